"""The long-lived sets of an atlas, their weights, and the rates between them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.polynomials import monomials, n_monomials
from atlas_jax._common.progress import task
from atlas_jax._common.trees import as_flat, as_tree
from atlas_jax.chains.modes import real_parts
from atlas_jax.chains.sets import GAP, cores_of, n_sets_before_gap
from atlas_jax.matrix.host import HostMatrix, host_matrix, on_host
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.modes import polynomials_of
from atlas_jax.matrix.solves import AtNodes, times_power
from atlas_jax.matrix.transitions import Members, Regions
from atlas_jax.model.atlas import Atlas, as_state, dynamics_of
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.state import State
from atlas_jax.statistics.estimate import (
    Estimate,
    ergodic,
    error_of,
    estimate,
    reflecting,
    warn_unless,
)
from atlas_jax.statistics.mechanism.printing import can_print, table, with_error
from atlas_jax.statistics.recorded import with_recording_error
from atlas_jax.statistics.regions import Core, Region
from atlas_jax.statistics.solution import MOST_DIFFERENCE, Solution, stationary, stationary_solution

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
    n = _number_of_sets(without_derivative(dynamics), resolution, n, n_modes)

    entries = jnp.reshape(without_derivative(atlas.flat_net), (atlas.n_charts, -1))[:, :4]
    slant = _SLANT ** np.arange(entries.shape[1], dtype=atlas.drift.dtype)
    position = entries.astype(atlas.drift.dtype) @ slant
    cores, centres = _cores(without_derivative(dynamics), resolution, position, n, n_modes)

    def on_these_cores(atlas: Atlas) -> tuple[Estimate, Estimate]:
        return _weights_and_rates(reflecting(dynamics_of(atlas)), resolution, cores, n)

    weights, rates = with_recording_error(atlas, on_these_cores)
    warn_unless(rates.converged, "metastable_sets")
    polynomials = _memberships(without_derivative(dynamics), resolution, cores, n)
    typical = as_tree(atlas.embedding.form, atlas.flat_net[centres])
    return MetastableSets(weights, rates, typical, atlas, cores, polynomials)


def _number_of_sets(dynamics: Dynamics, resolution: Resolution, n: int | None, n_modes: int) -> int:
    """Where the timescales can be seen, a given `n` is checked against them."""
    if checks.is_transformed(dynamics):
        if n is None:
            raise TypeError("Under jit or vmap, the number of sets must be known. Give n.")
        return n
    matrix = stationary_solution(dynamics, resolution).coarse.matrix
    rates = host_matrix(matrix).modes(n_modes).rates[1:].real
    timescales = float(dynamics.dt) / rates.clip(np.finfo(float).eps)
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
    team: Team, dynamics: Dynamics, resolution: Resolution, cores: Int[Array, " charts"], n: int
) -> tuple[Estimate, Estimate]:
    solved = stationary(team, dynamics, resolution)
    levels = []
    for solution in (solved.coarse, solved.fine):
        regions = Regions(solution.matrix, _members(cores, solution.law, n))
        within, powers = zip(*map(solution.within, regions.members), strict=True)
        laws = [regions.last_in(own) for own in within]
        levels.append((laws, [regions.flux(law) for law in laws], powers))
    return _with_errors(dynamics.dt, levels[1], levels[0], solved.converged)


@driver
def _memberships(
    team: Team, dynamics: Dynamics, resolution: Resolution, cores: Int[Array, " charts"], n: int
) -> Float[Array, "charts monomials sets"]:
    fine = stationary(team, dynamics, resolution).fine
    regions = Regions(fine.matrix, _members(cores, fine.law, n))
    committors = [regions.with_ends(i, regions.next_in(i)) for i in range(n)]
    return _as_polynomials(fine, committors, len(cores))


@driver
def _cores(
    team: Team,
    dynamics: Dynamics,
    resolution: Resolution,
    position: Float[Array, " charts"],
    n: int,
    n_modes: int,
) -> tuple[Int[Array, " charts"], Int[Array, " sets"]]:
    """The set in whose core each chart lies, or -1, and the heaviest chart of each core."""
    solution = stationary(team, dynamics, resolution).coarse

    def find(host: HostMatrix, law: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, ...]:
        modes = host.modes(n_modes)
        slowest = real_parts(modes.right, modes.rates)[:, :n]
        of_charts = slowest.reshape(host.n_charts, host.n_nodes, n).mean(1)
        weights = host.trimmed(law).reshape(host.n_charts, -1).sum(1)
        cores = cores_of(of_charts, weights)
        centres = np.array([np.where(cores == i, weights, -1).argmax() for i in range(n)])
        order = np.argsort(position[centres])
        return np.where(cores < 0, -1, np.argsort(order)[cores]), centres[order]

    # As floats, they can be NaN if a solve fails.
    shapes = tuple(jax.ShapeDtypeStruct((size,), position.dtype) for size in (len(position), n))
    return _whole(on_host(find, shapes, solution.matrix, solution.law, position))


@compiled
def _whole(numbers: tuple[Array, Array]) -> tuple[Array, Array]:
    return jax.tree.map(lambda a: jnp.nan_to_num(a, nan=-1).astype(jnp.int32), numbers)


@compiled
def _members(cores: Int[Array, " charts"], like: AtNodes, n: int) -> list[Members]:
    with_padding = jnp.pad(cores, (0, len(like) - len(cores)), constant_values=-1)
    return [jnp.broadcast_to(with_padding[:, None] == i, like.shape) for i in range(n)]


@compiled
def _with_errors(
    dt: Array, fine: tuple, coarse: tuple, converged: Bool[Array, ""]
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
    return estimate(weights, errors[0], converged), estimate(rates, errors[1], converged)


def _as_polynomials(
    solution: Solution, functions: list[AtNodes], n_charts: int
) -> Float[Array, "charts monomials functions"]:
    def fit(host: HostMatrix, x: np.ndarray, *functions: np.ndarray) -> np.ndarray:
        tables = host.trimmed(x), host.trimmed(np.stack(functions, -1))
        return polynomials_of(*(a.reshape(n_charts, host.n_nodes, -1) for a in tables))

    x = solution.grid.nodes.x
    shape = jax.ShapeDtypeStruct((n_charts, n_monomials(x.shape[-1]), len(functions)), x.dtype)
    return jnp.asarray(on_host(fit, shape, solution.matrix, x, *functions))
