"""The plan for a simulator: its scales from pilot bursts, and the features that it can use."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax import legacy
from atlas_jax._common import checks, noise
from atlas_jax._common.devices import in_any_process
from atlas_jax._common.progress import task
from atlas_jax.bursts import checkpoint
from atlas_jax.bursts.clock import check_clock, traced_step
from atlas_jax.bursts.contract import check_noise
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import features_of, has_few_entries
from atlas_jax.learning.coordinates.choice import in_useful_coordinates
from atlas_jax.learning.fresh.pairs import plain_bursts
from atlas_jax.learning.fresh.pilot import FreshPilot
from atlas_jax.learning.fresh.problem import Problem
from atlas_jax.learning.fresh.walls import search_for_walls
from atlas_jax.learning.limits import with_limits
from atlas_jax.learning.options import N_BURSTS, Bounds, Options
from atlas_jax.learning.plan import (
    NOT_IN_THE_PAPER,
    Plan,
    Points,
    first_plan,
    obstacles_to_centroids,
)
from atlas_jax.learning.scales.choose import Chosen, chosen_scales
from atlas_jax.metrics.kinds import may_hide
from atlas_jax.model.records import Scales
from atlas_jax.simulators import SDE, Simulator

#: Pilot bursts from each start. If only `relax` is to be chosen, the fewer will do.
_PILOT_BURSTS = 512
_FEWEST_PILOT_BURSTS = 128

#: Among charts of one size, walls are looked for if the metric compares at most so many numbers.
#: Each costs 2,048 bursts.
_MOST_SEARCHED = 8

#: For an error of about 2% in the stationary law, in dim 1, 2 and more. On a line the errors of
#: the charts add up. In the plane paths go round them, and ever more so in higher dimensions.
_ENOUGH_BURSTS = (200_000, 30_000, 10_000)

#: An `SDE`'s own Brownian motion takes at least so much of the variance out.
_SAVED_BY_CONTROLS = 4


@task("choose_scales")
def choose_scales(
    simulator: Simulator,
    points: ArrayLike,
    *,
    key: PRNGKeyArray,
    delta: float | None = None,
    t0: float | None = None,
    dim: int | None = None,
    relax: float | None = None,
    params: PyTree = None,
    metric: Any = None,
    n_bursts: int = 512,
) -> Scales:
    """The scales that `learn` would choose, without learning. Print the result to see why.

    Those that are given are kept. `n_bursts` pilot bursts run from each of twelve points for each
    duration that is tried. The other arguments are as for `learn`.
    """
    noise.checked(key)
    options = Options(delta=delta, t0=t0, dim=dim, relax=relax).checked()
    n_bursts = checks.count("n_bursts", n_bursts, 64)
    problem = Problem.of(simulator, params, metric, points)

    def scales_of(problem: Problem) -> Scales:
        state_dtype = problem.accepted_dtype(options.t0, key)
        return _piloted(problem, state_dtype, options, n_bursts, key, is_exploring=False).scales

    return in_useful_coordinates(scales_of, problem, options, jax.random.fold_in(key, 2**23))


def plan_for(problem: Problem, options: Options, key: PRNGKeyArray, is_exploring: bool) -> Plan:
    """All choices that come before the net."""
    points = problem.points
    keeps_first_form = options.has_all_scales and legacy.is_first_form(checkpoint.form())
    state_dtype = points.dtype.name if keeps_first_form else problem.accepted_dtype(options.t0, key)

    n_pilot = _PILOT_BURSTS
    if None not in (options.delta, options.t0, options.dim):
        n_pilot = min(max(options.n_bursts or N_BURSTS, _FEWEST_PILOT_BURSTS), _PILOT_BURSTS)
    chosen = _piloted(problem, state_dtype, options, n_pilot, key, is_exploring)
    plan = first_plan(options, problem.metric, *chosen, points, state_dtype)
    plan = dataclasses.replace(plan.with_learned_metric(problem.why_learned), form=problem.form)

    plan = _with_n_bursts(plan, options, problem.simulator)
    plan = _with_pools(plan, points)
    obstacles = obstacles_to_centroids(plan, points)
    plan = plan.allow("from_centroids", "a centre may lie to one side of its cell", obstacles)
    plan = _with_wall_search(plan, points)
    if keeps_first_form:
        for name in legacy.FIRST_FORM_LACKS:
            if getattr(plan, name):
                plan = plan.choose(name, False, legacy.FIRST_FORM_REASON)
    bursts = plain_bursts(plan, problem.simulator, problem.params, points[:1], key)
    plan = dataclasses.replace(plan, own_step=_own_step(bursts, plan.scales.t0))
    return _with_walls(plan, bursts, points, problem.bounds, 2**20)


def _own_step(bursts: Source, t0: float) -> float:
    example = jax.ShapeDtypeStruct(bursts.starts.shape[1:], bursts.starts.dtype)
    try:
        step = traced_step(bursts.simulator, bursts.params, example, t0)
    except Exception:  # to refuse odd durations is honest, and any other fault will recur
        return 0.0
    return step.size if step else 0.0


def with_further_walls(plan: Plan, bursts: Source, points: Points) -> Plan:
    """For a net that has grown, perhaps to a wall that the first search could not reach."""
    bounds = None if plan.limits is None else np.asarray(plan.limits.bounds, float)
    return _with_walls(_with_wall_search(plan, points), bursts, points, bounds, 2**21)


def _with_wall_search(plan: Plan, points: Points) -> Plan:
    is_small = plan.gauge is not None or has_few_entries(plan.metric, points, _MOST_SEARCHED)
    obstacles = {
        NOT_IN_THE_PAPER: not plan.is_calibrated,
        "the metric does not compare a few plain numbers": not is_small,
    }
    return plan.allow("finds_walls", "bursts are sent outwards along each entry", obstacles)


def _with_walls(
    plan: Plan, bursts: Source, points: Points, bounds: Bounds | None, stream: int
) -> Plan:
    """`stream` keeps the noise of this search apart from all other."""
    search = None
    if plan.finds_walls:
        own_bursts = bursts.at(points[:1], jax.random.fold_in(bursts.key, stream))
        plan, search = search_for_walls(plan, own_bursts, points)
    return with_limits(plan, points, bounds, search)


@task("pilot bursts")
def _piloted(
    problem: Problem,
    state_dtype: str,
    options: Options,
    n_bursts: int,
    key: PRNGKeyArray,
    is_exploring: bool,
) -> Chosen:
    """The scales, between the two checks of the simulator."""
    pilot = FreshPilot(problem, state_dtype, options, n_bursts, key, is_exploring)
    trial = dataclasses.replace(pilot.source, key=jax.random.fold_in(key, 2**22), outliers=None)

    # A resumed run has passed them. Processes that share the work must agree on that.
    (is_new_run,) = in_any_process(np.array([not checkpoint.is_resumed()]), trial.starts)
    if is_new_run and trial.on_host:
        with checkpoint.not_keeping():
            duration = options.t0 or pilot.durations().first
            check_noise(dataclasses.replace(trial, duration=duration), options.t0 is None)

    chosen = chosen_scales(pilot, options)

    if is_new_run:
        with checkpoint.not_keeping():
            check_clock(dataclasses.replace(trial, duration=chosen.scales.t0))
    return chosen


def _with_n_bursts(plan: Plan, options: Options, simulator: Simulator) -> Plan:
    if options.n_bursts:
        return plan.choose("n_bursts", options.n_bursts, "given")
    if options.t0 or plan.gauge is None:
        return plan.choose("n_bursts", N_BURSTS, "the default")
    enough = _ENOUGH_BURSTS[min(plan.scales.dim, 3) - 1]
    if isinstance(simulator, SDE):
        enough = max(enough // _SAVED_BY_CONTROLS, N_BURSTS)
    return plan.choose("n_bursts", enough, "enough for an error of about 2% with so many cells")


def _with_pools(plan: Plan, points: Points) -> Plan:
    n_features = features_of(plan.metric, points[:1]).size
    obstacles = {
        NOT_IN_THE_PAPER: not plan.is_calibrated,
        "the metric sees all of a state": not may_hide(plan.metric, n_features, points[0].size),
    }
    return plan.allow("pooled", "the metric may not see all of a state", obstacles)
