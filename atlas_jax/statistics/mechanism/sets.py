"""The long-lived sets of an atlas, their weights, and the rates between them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import einsum, times_power
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.polynomials import monomials
from atlas_jax._common.progress import task
from atlas_jax._common.trees import as_flat, as_tree
from atlas_jax.markov.chain import AtNodes
from atlas_jax.markov.sets import GAP, cores_of, n_sets_before_gap
from atlas_jax.markov.spectrum import Modes, slowest_modes
from atlas_jax.markov.transitions import Members, Regions
from atlas_jax.matrix.grid import polynomials_of
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.solution import MOST_DIFFERENCE, Solution, stationary
from atlas_jax.model.agreement import Errors, combined
from atlas_jax.model.atlas import Atlas, as_state, dynamics_of
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.state import State
from atlas_jax.statistics.estimate import (
    Estimate,
    ergodic,
    error_of,
    errors_of,
    estimate,
    reflecting,
    warn_unless,
    with_model_error,
)
from atlas_jax.statistics.mechanism.printing import can_print, table, with_error
from atlas_jax.statistics.recorded import with_recording_error
from atlas_jax.statistics.regions import Core, Region

#: A gap is looked for among so many timescales.
_LOOKED_AT = 10

#: Sets are numbered along a direction in which each entry counts for this share of the one before.
#: So they run from left to right, and keep their numbers when their weights change.
_SLANT = 0.2


class MetastableSets(eqx.Module):
    """The result of `metastable_sets`. They are numbered by rising first entry, roughly.

    Attributes:
        weights: An `Estimate` of the chance that each set's region was visited last.
        rates: An `Estimate`. `rates[i, j]` is the flux from region `i` to region `j` with no other
            region between, over `weights[i]`. The diagonal makes each row add up to zero.
        centres: A typical state of each set.
        atlas: The model.
    """

    weights: Estimate
    rates: Estimate
    centres: PyTree
    atlas: Atlas
    _cores: Int[Array, " charts"]
    _polynomials: Float[Array, "charts features sets"]

    @property
    def regions(self) -> list[Region]:
        """The core of each set, as a function that says whether one state lies in it."""
        atlas = without_derivative(self.atlas)
        return [Core.of(atlas, self._cores, i) for i in range(len(self))]

    def __len__(self) -> int:
        return self._polynomials.shape[-1]

    def __call__(self, y: ArrayLike | State) -> Float[Array, "*batch sets"]:
        """The memberships of some states: the chance that each region is the next one visited."""
        atlas = self.atlas
        state = as_state(atlas, y, "y") if isinstance(y, State) else atlas.encode(y)
        features = monomials(state.x / atlas.delta)
        chances = einsum("...f,...fs->...s", features, self._polynomials[state.chart]).clip(0)
        return chances / chances.sum(-1, keepdims=True)

    def __repr__(self) -> str:
        if not can_print(self.weights, 1):
            return f"MetastableSets(weights={self.weights}, rates={self.rates})"
        numbers = range(len(self))
        centres = as_flat(self.atlas.embedding.form, self.centres, "centres")
        rows = [["set", "around", "weight", *(f"rate to {j}" for j in numbers)]]
        for i in numbers:
            weight = with_error(self.weights.value[i], self.weights.stderr[i])
            rates = list(map(with_error, self.rates.value[i], self.rates.stderr[i]))
            rates[i] = ""
            entries = [f"{a:.3g}" for a in np.ravel(centres[i])[:4].astype(float)]
            entries[3:] = ["..."] * len(entries[3:])
            rows.append([str(i), ", ".join(entries), weight, *rates])
        return table(rows, self.rates)


@task("metastable_sets")
def metastable_sets(
    atlas: Atlas, *, key: PRNGKeyArray | None = None, n: int | None = None, effort: float = 1.0
) -> MetastableSets:
    """The long-lived sets of states, with their weights and the rates between them.

    Nothing assumes reversibility. The weights and the rates are differentiable.

    Args:
        atlas: The model.
        n: The number of sets, which is needed under `jit`. By default it follows from the last
            place, among the ten slowest timescales, at which one is over five times the next. It is
            an error if there is no such gap.
        key, effort: As for `stationary_mean`.
    """
    dynamics = ergodic(atlas)
    noise.checked_if_given(key)
    resolution = Resolution.of(atlas, effort)
    if n is not None and checks.count("n", n, 2) > atlas.n_charts // 2:
        raise ValueError(f"n={n}, but {atlas.n_charts} charts resolve at most half as many sets.")
    n_modes = max(min(_LOOKED_AT, atlas.n_charts // 2), n or 0)
    rates, shapes, weights = _slow_modes(without_derivative(dynamics), resolution, n_modes)
    n = _number_of_sets(rates, atlas.dt, n)

    entries = jnp.reshape(without_derivative(atlas.flat_net), (atlas.n_charts, -1))[:, :4]
    slant = _SLANT ** np.arange(entries.shape[1], dtype=atlas.drift.dtype)
    position = entries.astype(atlas.drift.dtype) @ slant
    cores, centres = _cores(shapes, weights, position, n)

    def on_these_cores(atlas: Atlas) -> tuple[Estimate, Estimate]:
        own = reflecting(dynamics_of(atlas))
        return _weights_and_rates(own, errors_of(atlas, own), resolution, cores, n)

    found = with_recording_error(atlas, on_these_cores)
    warn_unless(found[1].converged, "metastable_sets")
    polynomials = _memberships(without_derivative(dynamics), resolution, cores, n)
    typical = as_tree(atlas.embedding.form, atlas.flat_net[centres])
    return MetastableSets(*found, typical, atlas, cores, polynomials)


@driver
def _slow_modes(
    team: Team, dynamics: Dynamics, resolution: Resolution, n: int
) -> tuple[Float[Array, "2 modes"], Float[Array, "charts modes"], Float[Array, " charts"]]:
    """Their rates, their means in each chart, and the charts' weights."""
    coarse = stationary(team, dynamics, resolution).coarse
    return _by_charts(coarse, slowest_modes(coarse.matrix, resolution.band, coarse.law, n))


@compiled
def _by_charts(solution: Solution, modes: Modes) -> tuple[Array, Array, Array]:
    n_nodes = solution.matrix.n_nodes.astype(modes.shapes.dtype)
    return modes.rates, modes.shapes.sum(1) / n_nodes, solution.law.sum(1)


def _number_of_sets(rates: Float[Array, "2 modes"], dt: float, n: int | None) -> int:
    """Where the timescales can be seen, a given `n` is checked against them."""
    if not checks.is_readable(rates):
        if n is None:
            raise TypeError("Under jit or vmap, the number of sets must be known. Give n.")
        return n
    timescales = dt * np.exp(-np.asarray(rates, float)[0])
    shown = ", ".join(f"{time:.3g}" for time in timescales)
    if n is None:
        n = n_sets_before_gap(timescales)
    elif timescales[n - 2] < 2 * timescales[n - 1]:
        checks.warn(
            f"There is no gap after n={n} sets: the slowest timescales are {shown}. So these sets "
            "are not long-lived, and their rates depend on where their regions end."
        )
    if n is None:
        raise ValueError(
            f"Found no gap, and so no long-lived sets: of the slowest timescales, {shown}, none is "
            f"{GAP:g} times the next. Give n to part the states in any case."
        )
    return n


@driver
def _weights_and_rates(
    team: Team,
    dynamics: Dynamics,
    errors: Errors,
    resolution: Resolution,
    cores: Int[Array, " charts"],
    n: int,
) -> tuple[Estimate, Estimate]:
    solved = stationary(team, dynamics, resolution)
    levels = []
    for solution in (solved.coarse, solved.fine):
        regions = Regions(solution.matrix, resolution.band, _members(cores, solution.law, n))
        within, powers = zip(*map(solution.within, regions.members), strict=True)
        laws = [regions.last_in(own) for own in within]
        levels.append((laws, [regions.flux(law) for law in laws], powers))
    return _with_errors(dynamics.dt, errors, levels[1], levels[0], solved.converged)


@driver
def _memberships(
    team: Team, dynamics: Dynamics, resolution: Resolution, cores: Int[Array, " charts"], n: int
) -> Float[Array, "charts monomials sets"]:
    fine = stationary(team, dynamics, resolution).fine
    regions = Regions(fine.matrix, resolution.band, _members(cores, fine.law, n))
    committors = [regions.with_ends(i, regions.next_in(i)) for i in range(n)]
    return _as_polynomials(fine, committors, len(cores))


@compiled
def _cores(
    shapes: Float[Array, "charts modes"],
    weights: Float[Array, " charts"],
    position: Float[Array, " charts"],
    n: int,
) -> tuple[Int[Array, " charts"], Int[Array, " sets"]]:
    """The set in whose core each chart lies, or -1, and the heaviest chart of each core."""
    weights = weights[: len(position)]
    cores = cores_of(shapes[: len(position), : n - 1], weights)
    is_member = cores[None] == jnp.arange(n, dtype=jnp.int32)[:, None]
    centres = jnp.where(is_member, weights[None], -1).argmax(1).astype(jnp.int32)
    order = jnp.argsort(position[centres])
    return jnp.where(cores < 0, -1, jnp.argsort(order)[cores]).astype(jnp.int32), centres[order]


@compiled
def _members(cores: Int[Array, " charts"], like: AtNodes, n: int) -> list[Members]:
    with_padding = jnp.pad(cores, (0, len(like) - len(cores)), constant_values=-1)
    return [jnp.broadcast_to(with_padding[:, None] == i, like.shape) for i in range(n)]


@compiled
def _with_errors(
    dt: Array, of_model: Errors, fine: tuple, coarse: tuple, converged: Bool[Array, ""]
) -> tuple[Estimate, Estimate]:
    """From the law that was last in each region, its flux into each, and the unit of both."""

    def weights_and_rates(
        laws: list[AtNodes], fluxes: list[Array], powers: tuple
    ) -> tuple[Array, Array]:
        weights = jnp.stack(laws).sum((1, 2))
        is_diagonal = jnp.eye(len(laws), dtype=bool)
        rates = jnp.where(is_diagonal, 0, jnp.stack(fluxes)) / (dt * weights[:, None])
        weights = times_power(weights, jnp.stack(powers))
        return weights, jnp.where(is_diagonal, -rates.sum(1, keepdims=True), rates)

    weights, rates = weights_and_rates(*fine)
    errors = jax.tree.map(error_of, (weights, rates), weights_and_rates(*coarse))
    least = jnp.finfo(dt.dtype).tiny / jnp.finfo(dt.dtype).eps / dt  # below this, rates underflow
    converged &= (jnp.diag(errors[1]) < least - MOST_DIFFERENCE * jnp.diag(rates)).all()

    # A set that weighs too much is left too seldom.
    laws = jnp.stack(fine[0]).sum(2)
    changes = einsum("sk,kc->sc", laws / laws.sum(1, keepdims=True), of_model.weight_errors)
    of_sets = combined(changes - einsum("s,sc->c", weights, changes)[None])
    of_weights = with_model_error(errors[0], of_sets * weights)
    of_rates = with_model_error(errors[1], jnp.hypot(of_sets, of_model.time_error)[:, None] * rates)
    return estimate(weights, of_weights, converged), estimate(rates, of_rates, converged)


@compiled
def _as_polynomials(
    solution: Solution, functions: list[AtNodes], n_charts: int
) -> Float[Array, "charts monomials functions"]:
    return polynomials_of(solution.grid, jnp.stack(functions, -1))[:n_charts]
