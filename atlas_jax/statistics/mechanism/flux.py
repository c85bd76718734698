"""Transitions between two regions: how many there are, and which way they take."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy import sparse

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import times_power
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.progress import task
from atlas_jax.ensemble.guide import Guide
from atlas_jax.ensemble.questions import Transitions
from atlas_jax.markov.chain import N_EXITS, AtNodes, SparseChain
from atlas_jax.markov.transitions import Members, Regions, arriving
from atlas_jax.matrix.crossings import Borders, stops_at
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.solution import MOST_DIFFERENCE, Solution, stationary
from atlas_jax.metrics import Periodic
from atlas_jax.model.agreement import Errors, of_probability
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.embedding import Observable
from atlas_jax.model.state import State
from atlas_jax.statistics.correction import (
    FreshBursts,
    mapped,
    own_estimate,
    plain_result,
    setting_of,
    with_correction,
)
from atlas_jax.statistics.estimate import (
    Estimate,
    ergodic,
    error_of,
    errors_of,
    estimate,
    warn_unless,
    with_model_error,
)
from atlas_jax.statistics.mechanism.printing import can_print, table, with_error
from atlas_jax.statistics.recorded import counting_the_recording
from atlas_jax.statistics.regions import (
    Region,
    first_holding,
    stopping_in,
    time_error,
    warn_of_regions,
)

#: The dividing surface is where the committor is within about this of one half.
_THICKNESS = 0.04


class _Reactive(eqx.Module):
    """The transitions on the nodes of the fine level, which lie at `x` in units of delta.

    Attributes:
        from_source: The part of the stationary law that was last in the source, over `2**power`.
        committor: Zero in the source, and one in the target.
    """

    matrix: SparseChain
    x: Float[Array, "charts nodes dim"]
    from_source: AtNodes
    power: Int[Array, ""]
    committor: AtNodes


class Flux(eqx.Module):
    """The result of `flux`. A transition runs from its last state in the source to the target.

    Attributes:
        rate: An `Estimate` of the number of transitions in a unit of time. One too small for
            float32 is NumPy's float64, or under a transformation zero.
        via: An `Estimate` of their share that visits that region, or None if none was given.
        atlas: The model. The density, the current and the samples are always its own.
    """

    rate: Estimate
    via: Estimate | None
    atlas: Atlas | Guide
    _solved: _Reactive | None

    @property
    def _reactive(self) -> _Reactive:
        as_atlas(self.atlas)
        if self._solved is None:
            raise ValueError(
                "Under jit or grad, flux with correct= gives only the rate and the share. For "
                "the density, the current or samples, call it without correct=."
            )
        return self._solved

    @property
    def density(self) -> Float[Array, " charts"]:
        """The share of all time that transitions spend in each chart of `atlas.net`.

        Outside a transformation it is NumPy's float64 if float32 could not hold it.
        """
        reactive = self._reactive
        shares = (reactive.from_source * reactive.committor)[: as_atlas(self.atlas).n_charts].sum(1)
        return _in_true_unit(shares, reactive.power)

    def current(self, coordinate: Observable | None = None) -> Float[np.ndarray, "charts ..."]:
        """The net velocity of transitions in each chart, times their `density`. Not under `jit`.

        It is that of the state, flattened if it is a pytree, or of a `coordinate`: a continuous
        function of one state.
        """
        atlas = as_atlas(self.atlas)
        reactive = self._reactive
        matrix = reactive.matrix
        n_nodes = reactive.x.shape[1]
        x = np.asarray(reactive.x)[: atlas.n_charts].reshape(-1, atlas.dim)
        charts = jnp.arange(len(x), dtype=jnp.int32) // n_nodes
        nodes = State(atlas.delta * jnp.asarray(x), charts)
        observer = None if coordinate is None else atlas.embedding.pull_back(coordinate)
        places = np.asarray(
            observer.of(nodes) if observer else atlas.embedding.decode(nodes), float
        )
        wraps = coordinate is None and isinstance(atlas.metric, Periodic)

        moves = matrix.trimmed(matrix.probabilities)[..., :-N_EXITS].reshape(len(x), -1)
        tails, entries = moves.nonzero()
        slots, nodes_ahead = np.divmod(entries, n_nodes)
        heads = np.asarray(matrix.neighbours)[tails // n_nodes, slots] * n_nodes + nodes_ahead
        law, committor = (
            matrix.trimmed(a).ravel() for a in (reactive.from_source, reactive.committor)
        )
        flux = law[tails] * moves[tails, entries] * committor[heads]
        current = np.zeros((atlas.n_charts, *places.shape[1:]))
        n_at_once = max(1, 2**22 // places[0].size)
        for first in range(0, len(flux), n_at_once):
            tail, head, own = (a[first : first + n_at_once] for a in (tails, heads, flux))
            move = places[head] - places[tail]
            if wraps:
                move = atlas.metric.difference(0 * move, move)  # type: ignore[attr-defined]
            # Half of a step counts at each end, or the current would hold the density's own slope.
            for end in (tail, head):
                current += _summed(end // n_nodes, own / 2, move, atlas.n_charts)
        return np.ldexp(current / atlas.dt, int(reactive.power))

    def sample(self, n: int, *, key: PRNGKeyArray) -> State:
        """`n` reduced states on the dividing surface, where the committor is about one half.

        They are as likely as transitions are to be there.
        """
        n = checks.count("n", n)
        return _on_the_surface(self._reactive, as_atlas(self.atlas).delta, n, noise.checked(key))

    def __repr__(self) -> str:
        if not can_print(self.rate, 0):
            return f"Flux(rate={self.rate}, via={self.via})"
        rows = [["transitions in a unit of time", with_error(self.rate.value, self.rate.stderr)]]
        if self.via is not None:
            rows.append(["share by way of via", with_error(self.via.value, self.via.stderr)])
        if self._solved is not None:
            rows.append(["share of the time in transit", f"{float(self.density.sum()):.2g}"])
        return table(rows, self.rate if self.via is None or self.via.converged else self.via)


def _in_true_unit(values: Array, power: Int[Array, ""]) -> Any:
    """As NumPy's float64 if they would lose digits, unless they are traced."""
    limits = jnp.finfo(values.dtype)
    if checks.is_traced(values, power) or int(power) > limits.minexp // 2:
        return times_power(values, power)
    return np.ldexp(np.asarray(values, np.float64), int(power))


def _summed(chart: np.ndarray, weights: np.ndarray, moves: np.ndarray, n_charts: int) -> np.ndarray:
    adding = sparse.csr_array((weights, (chart, np.arange(len(chart)))), (n_charts, len(chart)))
    return (adding @ moves.reshape(len(moves), -1)).reshape(n_charts, *moves.shape[1:])


@compiled
def _on_the_surface(reactive: _Reactive, delta: float, n: int, key: PRNGKeyArray) -> State:
    density = (reactive.from_source * reactive.committor).clip(0)
    logits = jnp.log(density) - ((reactive.committor - 0.5) / _THICKNESS) ** 2 / 2
    chosen = jax.random.choice(key, logits.size, (n,), p=jax.nn.softmax(logits.ravel()))
    chart, node = jnp.divmod(chosen, logits.shape[1])
    return State(delta * reactive.x[chart, node], chart.astype(jnp.int32))


@task("flux")
@counting_the_recording
def flux(
    atlas: Atlas | Guide,
    source: Region,
    target: Region,
    *,
    key: PRNGKeyArray | None = None,
    via: Region | None = None,
    effort: float = 1.0,
    correct: FreshBursts | None = None,
) -> Flux:
    """The transitions from `source` to `target` in the stationary state (transition path theory).

    Nothing assumes reversibility. The rate and the share `via` are differentiable.

    Args:
        atlas: The model. With `correct` it may be a `Guide`.
        source, target: As for `committor`.
        via: A third region. The result then has the share of the transitions that visit it.
        key, effort: As for `stationary_mean`.
        correct: The same, for the rate and the share.
    """
    noise.checked_if_given(key)
    named = {"source": source, "target": target} | ({} if via is None else {"via": via})

    def solve() -> Flux:
        model = as_atlas(atlas)
        dynamics = ergodic(model)
        regions = stopping_in(model, list(named.values()))
        rate, share, reactive, fine = _flux(
            dynamics, errors_of(model, dynamics), Resolution.of(model, effort), regions, len(named)
        )
        value, stderr = (_in_true_unit(a, reactive.power) for a in (rate.value, rate.stderr))
        rate = Estimate(value, stderr, rate.converged)
        if not checks.is_transformed(rate.value):
            warn_of_regions(model, dynamics, named, fine.grid, fine.law)
        warn_unless(rate.converged, "flux (do all regions lie within the atlas?)")
        return Flux(rate, share, model, reactive)

    if correct is None:
        return solve()
    setting = setting_of(atlas, correct)
    question = Transitions(setting.closed(first_holding(list(named.values()))), len(named))
    own = own_estimate(setting, question, correct, key, "flux")
    plain = plain_result(atlas, solve, own)
    rate = with_correction(mapped(own, lambda values: values[0]), plain and plain.rate)
    share = via and with_correction(mapped(own, lambda values: values[1]), plain and plain.via)
    return Flux(rate, share, atlas, plain and plain._solved)


@driver
def _flux(
    team: Team,
    dynamics: Dynamics,
    errors: Errors,
    resolution: Resolution,
    regions: Borders,
    n_regions: int,
) -> tuple[Estimate, Estimate | None, _Reactive, Solution]:
    solved = stationary(team, dynamics, resolution)
    fluxes = []
    for solution in (solved.coarse, solved.fine):
        stops = stops_at(team, dynamics, regions, solution.grid.nodes.x)
        members = _members(stops, n_regions)
        ends = Regions(solution.matrix, resolution.band, members[:2])
        within, power = solution.within(members[0])
        from_source = ends.last_in(within)
        committor = ends.next_in(1)
        by_way = None
        if n_regions == 3:
            direct = Regions(solution.matrix, resolution.band, members).last_in(within)
            by_way = arriving(solution.matrix, direct, members[2]), committor
        fluxes.append((ends.flux(from_source), by_way, power))

    of_times = _rate_error(errors, stops)
    rate, share = _with_errors(dynamics.dt, of_times, fluxes[1], fluxes[0], solved.converged)
    fine = solved.fine
    reactive = _Reactive(
        fine.matrix, fine.grid.nodes.x, from_source, power, ends.with_ends(1, committor)
    )
    return rate, share, reactive, without_derivative(fine)


@compiled
def _members(first_region: Array, n_regions: int) -> list[Members]:
    return [first_region == i for i in range(n_regions)]


@compiled
def _rate_error(errors: Errors, first_region: Array) -> Float[Array, ""]:
    """Transitions are as frequent as the lighter of the source and the target allows."""
    to_source, to_target = (time_error(errors, jnp.where(first_region == i, 0, -1)) for i in (0, 1))
    return jnp.maximum(to_source, to_target)


@compiled
def _with_errors(
    dt: Array, of_times: Array, fine: tuple, coarse: tuple, converged: Bool[Array, ""]
) -> tuple[Estimate, Estimate | None]:
    """From the flux into each end and, for `via`, the first arrivals there and their committor.

    Each level has these in the unit of its power of two, and the rate is in that of the fine one.
    """
    rates = [times_power(into_ends[1], own - fine[2]) / dt for into_ends, _, own in (fine, coarse)]
    converged &= error_of(*rates) < MOST_DIFFERENCE * rates[0]
    rate = estimate(rates[0], with_model_error(error_of(*rates), of_times * rates[0]), converged)
    if fine[1] is None:
        return rate, None
    shares = [jnp.vdot(*by_way) / into_ends[1] for into_ends, by_way, _ in (fine, coarse)]
    error = with_model_error(error_of(*shares), of_probability(shares[0], of_times))
    return rate, estimate(shares[0].clip(0, 1), error, converged)
