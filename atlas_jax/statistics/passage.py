"""How long paths take to reach a region, and which of two they reach first."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver, replicated
from atlas_jax._common.progress import task
from atlas_jax.ensemble.guide import Guide
from atlas_jax.ensemble.questions import Committor, Passage
from atlas_jax.markov.chain import N_EXITS, AtNodes, SparseChain
from atlas_jax.markov.propagation import Distributions
from atlas_jax.markov.solver import Solver
from atlas_jax.matrix.crossings import Borders, stops_at
from atlas_jax.matrix.grid import Grid
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.rows import Origins, Stops, first_steps, matrix_of
from atlas_jax.matrix.seen import one_step_on
from atlas_jax.matrix.solution import (
    MOST_DIFFERENCE,
    Solution,
    is_covered,
    meets_the_net,
    on_both_levels,
)
from atlas_jax.model.agreement import Errors, of_probability
from atlas_jax.model.atlas import Atlas, as_atlas, as_state
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.state import State
from atlas_jax.statistics.correction import (
    FreshBursts,
    inverted,
    mapped,
    own_estimate,
    plain_result,
    setting_of,
    with_correction,
)
from atlas_jax.statistics.estimate import (
    Estimate,
    as_starts,
    connected,
    encoded,
    error_of,
    errors_of,
    estimate,
    warn_unless,
    with_model_error,
)
from atlas_jax.statistics.evolution import entered
from atlas_jax.statistics.recorded import counting_the_recording
from atlas_jax.statistics.regions import (
    Region,
    first_holding,
    is_outside,
    stopping_in,
    time_error,
    warn_of_regions,
)

#: Paths that never stop are lost in the solve. At most this share may be.
_MOST_LOST = 1e-2


class _Stopped(NamedTuple):
    """The paths that end in some regions, on one level."""

    dynamics: Dynamics
    start: State
    grid: Grid
    stops: Stops
    solver: Solver

    @classmethod
    def on_both_levels(
        cls, team: Team, dynamics: Dynamics, resolution: Resolution, start: State, regions: Borders
    ) -> list["_Stopped"]:
        grids = on_both_levels(team, dynamics, resolution)
        stops = stops_at(team, dynamics, regions, grids[0][1].probes.ends)
        levels = []
        for (tables, grid), own in zip(grids, (start, without_derivative(start)), strict=True):
            solver = Solver.of(matrix_of(team, tables, grid, stops), resolution.band)
            levels.append(cls(tables, own, grid, stops, solver))
        return levels

    def visits(self, source: AtNodes) -> Solution:
        return Solution(self.grid, self.solver.chain, self.solver.visits(source))

    def meets_the_net(self, n_regions: int) -> Bool[Array, ""]:
        return meets_the_net(self.dynamics, self.grid.probes, self.stops, n_regions)


@task("mean_passage_time")
@counting_the_recording
def mean_passage_time(
    atlas: Atlas | Guide,
    start: State | ArrayLike,
    region: Region,
    *,
    key: PRNGKeyArray | None = None,
    effort: float = 1.0,
    correct: FreshBursts | None = None,
) -> Estimate:
    """The mean time until a path is first in `region`, as the simulator's own steps would see it.

    Outside `jit` there is a warning if it is so narrow that paths step over it. No path is run to
    its end, so a long time costs no more than a short one.

    Args:
        atlas: The model. With `correct` it may be a `Guide`.
        start: One state, or several to average over. One that is in the region counts as zero.
            They may be reduced, or states of the original space, which `correct` uses whole.
        region: A function that says whether one state of the original space lies in it.
        key, effort: As for `stationary_mean`.
        correct: The same.
    """
    noise.checked_if_given(key)
    solve = partial(plain_passage_time, atlas, start, region, effort)
    if correct is None:
        return solve()
    setting = setting_of(atlas, correct)
    stops = setting.closed(first_holding([region]))
    starts, inside, _ = setting.starts(start, stops)
    rate = own_estimate(setting, Passage(stops, starts, inside), correct, key, "mean_passage_time")
    own = inverted(
        mapped(rate, lambda values: values[0]), jnp.mean(inside < 0, dtype=setting.dtype)
    )
    return with_correction(own, plain_result(atlas, solve, own))


def plain_passage_time(
    model: Atlas | Guide, start: State | ArrayLike, region: Region, effort: float
) -> Estimate:
    atlas = as_atlas(model)
    state = as_starts(atlas, encoded(atlas, start))
    dynamics = connected(atlas)
    stops = stopping_in(atlas, [region])
    resolution = Resolution.of(atlas, effort, absorbs=True)
    keep = not checks.is_transformed(dynamics, state, stops)
    errors = errors_of(atlas, dynamics)
    plain, solution = _passage_time(dynamics, errors, resolution, state, stops, keep)
    if keep:
        warn_of_regions(atlas, dynamics, {"region": region}, solution.grid, solution.law)
    warn_unless(plain.converged, "mean_passage_time (does the region lie within the atlas?)")
    return plain


@driver
def _passage_time(
    team: Team,
    dynamics: Dynamics,
    errors: Errors,
    resolution: Resolution,
    start: State,
    region: Borders,
    keep: bool,
) -> tuple[Estimate, Solution | None]:
    """The source is where the first step leads, and each visit counts for `dt`."""
    levels = _Stopped.on_both_levels(team, dynamics, resolution, start, region)
    is_moving = is_outside(region, start)
    firsts = [entered(a.dynamics, a.grid, a.stops, a.start, is_moving) for a in levels]
    fine, coarse = (a.visits(b.at_nodes[..., 0]) for a, b in zip(levels, firsts, strict=True))
    is_met = levels[0].meets_the_net(1)
    solved = firsts[0], fine.matrix, fine.law, coarse.law
    result = _time(dynamics.dt, time_error(errors, levels[0].stops), is_moving, is_met, *solved)
    if not checks.is_known_false(dynamics.cover_unchecked):
        result = _unless_uncovered(team, dynamics, fine, result)
    return result, fine if keep else None


@compiled
def _time(
    dt: Array,
    of_times: Float[Array, ""],
    is_moving: Bool[Array, " starts"],
    is_met: Bool[Array, ""],
    first: Distributions,
    matrix: SparseChain,
    fine_visits: AtNodes,
    coarse_visits: AtNodes,
) -> Estimate:
    moving = jnp.mean(is_moving, dtype=dt.dtype)
    fine, coarse = (dt * (moving + counts.sum()) for counts in (fine_visits, coarse_visits))
    error = error_of(fine, coarse)
    stopped = first.stopped[0] + jnp.sum(fine_visits * matrix.probabilities[..., -N_EXITS:].sum(-1))
    is_sure = (error <= MOST_DIFFERENCE * fine) & (abs(stopped - 1) < _MOST_LOST)
    return estimate(fine, with_model_error(error, of_times * fine), is_sure & is_met)


@compiled
def _unless_uncovered(team: Team, dynamics: Dynamics, fine: Solution, time: Estimate) -> Estimate:
    dynamics, grid, counts = without_derivative((dynamics, fine.grid, fine.law))
    mass = one_step_on(team, dynamics, grid, counts, counts)
    is_sure = is_covered(dynamics, grid.probes, mass) | ~counts.any()
    return estimate(time.value, time.stderr, time.converged & is_sure)


@task("committor")
@counting_the_recording
def committor(
    atlas: Atlas | Guide,
    start: State | ArrayLike,
    source: Region,
    target: Region,
    *,
    key: PRNGKeyArray | None = None,
    effort: float = 1.0,
    correct: FreshBursts | None = None,
) -> Estimate:
    """For each start, the probability of reaching `target` before `source`.

    One solve serves all starts, and the result has their batch shape. It is 0 in `source`, and 1
    in the rest of `target`, with a warning if the two overlap. The other arguments are as for
    `mean_passage_time`.
    """
    noise.checked_if_given(key)
    solve = partial(_plain_committor, atlas, start, source, target, effort)
    if correct is None:
        return solve()
    setting = setting_of(atlas, correct)
    stops = setting.closed(first_holding([source, target]))
    starts, inside, batch = setting.starts(start, stops)
    own = own_estimate(setting, Committor(stops, starts, inside), correct, key, "committor")
    own = mapped(own, lambda values: values.reshape(batch))
    clipped = own.value + lax.stop_gradient(own.value.clip(0, 1) - own.value)
    own = dataclasses.replace(own, value=clipped)
    return with_correction(own, plain_result(atlas, solve, own))


def _plain_committor(
    model: Atlas | Guide, start: State | ArrayLike, source: Region, target: Region, effort: float
) -> Estimate:
    atlas = as_atlas(model)
    state = replicated(as_state(atlas, encoded(atlas, start), "start"))
    dynamics = connected(atlas)
    stops = stopping_in(atlas, [source, target])
    resolution = Resolution.of(atlas, effort, absorbs=True)
    keep = not checks.is_transformed(dynamics, state, stops)
    errors = errors_of(atlas, dynamics)
    plain, solution = _committor(dynamics, errors, resolution, state, stops, keep)
    if keep:
        named = {"source": source, "target": target}
        warn_of_regions(atlas, dynamics, named, solution.grid, solution.law)
    warn_unless(plain.converged, "committor (do both regions lie within the atlas?)")
    return plain


@driver
def _committor(
    team: Team,
    dynamics: Dynamics,
    errors: Errors,
    resolution: Resolution,
    start: State,
    regions: Borders,
    keep: bool,
) -> tuple[Estimate, Solution | None]:
    """The reward is a step into the target. The visits that are kept are of paths from anywhere."""
    levels = _Stopped.on_both_levels(team, dynamics, resolution, start, regions)
    rewards = [a.solver.chain.probabilities[..., -1] for a in levels]
    chances = [
        _after_a_step(a.dynamics, a.grid, a.stops, a.solver.total(own), a.start)
        for a, own in zip(levels, rewards, strict=True)
    ]
    of_times = time_error(errors, levels[0].stops)
    result = _chances(regions, start, levels[0].meets_the_net(2), of_times, *chances)
    return result, levels[0].visits(jnp.ones_like(rewards[0])) if keep else None


@compiled
def _after_a_step(
    dynamics: Dynamics, grid: Grid, stops: Stops, at_nodes: AtNodes, start: State
) -> Float[Array, "*batch"]:
    flat = State(start.x.reshape(-1, dynamics.dim), start.chart.ravel())
    origins = Origins.of(dynamics, flat)
    chances = first_steps(dynamics, grid, stops, origins)
    ahead = at_nodes[grid.neighbours[origins.chart]].reshape(chances[:, :-N_EXITS].shape)
    return (jnp.sum(chances[:, :-N_EXITS] * ahead, 1) + chances[:, -1]).reshape(start.shape)


@compiled
def _chances(
    regions: Borders, start: State, both_met: Array, of_times: Array, fine: Array, coarse: Array
) -> Estimate:
    which = regions.regions(lax.stop_gradient(start))
    is_lost = jnp.isnan(start.x).any(-1)
    value = jnp.where(which < 0, fine.clip(0, 1), which.astype(fine.dtype))
    error = jnp.where(which < 0, error_of(fine, coarse), 0)
    converged = both_met & (is_lost | (error < MOST_DIFFERENCE)).all()
    error = with_model_error(error, of_probability(value, of_times))
    return estimate(jnp.where(is_lost, jnp.nan, value), error, converged)
