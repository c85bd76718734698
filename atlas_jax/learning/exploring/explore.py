"""Learning without knowing the state space: from a few states, or on from an atlas."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.checkpoint import Folder, keeping
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.limits import is_clear
from atlas_jax.learning.agreement.agree import agreed, without_walkers
from atlas_jax.learning.build import build
from atlas_jax.learning.coordinates.choice import in_useful_coordinates
from atlas_jax.learning.exploring.budget import is_only_a_guide, widened, with_reasons
from atlas_jax.learning.exploring.growth import grow
from atlas_jax.learning.exploring.scouting import Scouts
from atlas_jax.learning.exploring.walkers import Walkers
from atlas_jax.learning.fresh.pairs import FreshPairs, local_bursts, plain_bursts
from atlas_jax.learning.fresh.planning import plan_for, with_further_walls
from atlas_jax.learning.fresh.problem import Problem
from atlas_jax.learning.fresh.settling import averaged
from atlas_jax.learning.net import Candidates, Net, place_net, places_among
from atlas_jax.learning.options import Options
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.metrics.learned import is_unfitted
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.records import Origin
from atlas_jax.simulators import Simulator


@dataclasses.dataclass(frozen=True)
class Exploration:
    """The result of `explore`.

    Attributes:
        atlas: The model.
        stopped_by: `"tolerance"`, or else the budget that was spent: `"max_charts"` or
            `"max_bursts"`.
        leaving: The estimated chance that a burst from the stationary law leaves the charts.
        n_bursts: The bursts that were run, as `max_bursts` counts them.
    """

    atlas: Atlas
    stopped_by: str
    leaving: float
    n_bursts: int

    def __str__(self) -> str:
        chance = f"about {self.leaving:.1g}" if self.leaving else "too small for the scouts to see"
        return (
            f"Exploration was stopped by {self.stopped_by} at {self.atlas.n_charts} charts and "
            f"{self.n_bursts} bursts. The chance that a burst leaves is {chance}."
        )


@task("explore")
def explore(
    simulator: Simulator,
    start: ArrayLike | Atlas,
    *,
    key: PRNGKeyArray,
    tolerance: float = 1e-8,
    max_charts: int = 1000,
    max_bursts: int | None = None,
    delta: float | None = None,
    t0: float | None = None,
    dim: int | None = None,
    params: PyTree = None,
    metric: Any = None,
    bounds: Any = None,
    n_bursts: int | None = None,
    dt: float | None = None,
    method: str | None = None,
    relax: float | None = None,
    n_landmarks: int | None = None,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> Exploration:
    """Add charts where bursts leave those that there are, and learn them.

    Each chart first sends out scouts, a twentieth of `n_bursts` but 64 to 512. A way out that none
    of them takes is not found, so a barrier should rise by less than about 3 kT in one `delta`.
    If the metric hides part of a state, a weighted ensemble lets that part settle. For each chart
    it runs up to about twelve times `n_bursts`, or 2,048 bursts if that is more.

    Args:
        simulator: As for `learn`.
        start: One or a few states, one a row. Or an atlas to go on from: its settings are kept,
            and its charts only send out scouts.
        key: A JAX random key.
        tolerance: Growth ends when a burst from the stationary law leaves with a smaller chance.
            Barriers are crossed up to a height of about `-log(tolerance)` in units of kT.
        max_charts, max_bursts: The budget. If it is spent first there is a `ConvergenceWarning`.
            Bursts that learn coordinates, choose the scales, size the charts, look for walls or
            average out fast variables do not count.

    The other arguments are as for `learn`. With a metric other than `Learned`, `delta` or `t0` is
    needed.
    """
    checks.refuse_tracing("explore", key, start, params)
    tolerance = checks.positive("tolerance", tolerance)
    if tolerance >= 1:
        raise ValueError(f"tolerance is a probability, so it must be below 1, but is {tolerance}.")
    max_charts = checks.count("max_charts", max_charts, 2)
    budget = math.inf if max_bursts is None else checks.count("max_bursts", max_bursts)
    settings: dict[str, Any] = {
        "delta": delta,
        "t0": t0,
        "dim": dim,
        "n_bursts": n_bursts,
        "dt": dt,
        "method": method,
        "relax": relax,
        "n_landmarks": n_landmarks,
    }
    pilot_key, settling_key, scout_key, build_key = noise.split(key, 4)

    earlier = as_atlas(start) if isinstance(start, Atlas) else None
    if earlier:
        _refuse_settings(settings | {"metric": metric, "bounds": bounds})
        earlier.origin.warn_unless_from(params)
    else:
        if delta is None and t0 is None and not (metric is None or is_unfitted(metric)):
            raise ValueError(
                "A few states set no scale for this metric. Give delta or t0, or use "
                "aj.metrics.Learned."
            )
        given = {name: value for name, value in settings.items() if value is not None}
        options = Options(**given).checked()
        problem = Problem.of(simulator, params, metric, start, bounds, "start")  # type: ignore[arg-type]
        start = seeds = problem.points
        metric = problem.metric
        settings["bounds"] = problem.bounds
    origin = earlier.origin if earlier else Origin.of(params)

    def begin(problem: Problem) -> tuple[Plan, Net]:
        """Learning coordinates leaves points that outline the region, and so set the scales."""
        has_outline = problem.points is not seeds
        plan = plan_for(problem, options, pilot_key, is_exploring=not has_outline)
        wider = None if delta or t0 else widened(plan, problem.points, options, max_charts)
        if wider:
            plan = with_reasons(plan_for(problem, wider, pilot_key, is_exploring=False), plan)

        bursts = plain_bursts(plan, simulator, params, seeds, key)
        # The net begins on the whole outline: scouts are few, and may not find its basins again.
        return plan, _net_on(plan, bursts, problem.points, max_charts, settling_key, progress)

    # The budget may be raised for a resumed run, which then finds the scouts that it has in common.
    with keeping(checkpoint, simulator, start, key, params, metric, call="explore", **settings):
        if earlier:
            plan = Plan.of(earlier)
            first_net = Net.of(earlier)
        else:
            plan, first_net = in_useful_coordinates(
                begin, problem, options, jax.random.fold_in(pilot_key, 2**23), tolerance
            )
        bursts = plain_bursts(plan, simulator, params, first_net.centres if earlier else seeds, key)

        pool = earlier.pool if earlier else None
        walkers = Walkers(bursts, plan, pool, tolerance) if plan.pooled else None
        scouts = Scouts(bursts, plan, first_net, walkers, progress)
        stopped_by, leaving, spent = grow(
            scouts, earlier is not None, scout_key, tolerance, max_charts, budget
        )
        if scouts.net.size == 1 and stopped_by == "tolerance":
            raise ValueError(
                f"No burst of t0={plan.scales.t0:g} went as far as delta={plan.scales.delta:g} "
                "from start. Lower delta, or raise t0."
            )
        if earlier and scouts.net.size == earlier.n_charts:
            atlas = earlier
        else:
            atlas = _learned(scouts, earlier, max_charts, build_key)
            walk_key = jax.random.fold_in(key, 4)
            if is_only_a_guide(plan):
                found = without_walkers(atlas, "its charts are too wide. Raise max_charts")
            else:
                found = agreed(atlas, simulator, params, walk_key, budget - spent, keeps_pool=True)
            atlas = dataclasses.replace(found.atlas, origin=origin)
            spent += found.n_bursts

    result = Exploration(atlas, stopped_by, leaving, spent)
    if stopped_by != "tolerance":
        checks.warn(f"{result} To go on, pass its atlas as start.", checks.ConvergenceWarning)
    return result


def _refuse_settings(settings: dict[str, Any]) -> None:
    names = [name for name, value in settings.items() if value is not None]
    if names:
        raise ValueError(f"start is an atlas, whose settings are kept. Leave out {names}.")


def _net_on(
    plan: Plan,
    bursts: Source,
    points: Points,
    max_charts: int,
    key: PRNGKeyArray,
    progress: bool | None,
) -> Net:
    """A point may lie on a wall. It still sends out scouts, and is dropped when they are done."""
    points = averaged(plan, bursts, points, key, progress)
    without_walls = dataclasses.replace(plan, limits=None)
    offered, _ = places_among(
        without_walls, points, local_bursts(bursts, jax.random.fold_in(key, 1))
    )
    return place_net(Candidates(None, offered, max_charts))


def _learned(scouts: Scouts, earlier: Atlas | None, max_charts: int, key: PRNGKeyArray) -> Atlas:
    net = scouts.net
    plan = with_further_walls(scouts.plan, scouts.source, net.centres)
    points, blocks = scouts.walkers.starts(net) if scouts.walkers else (net.centres, None)
    if plan.limits is not None:
        is_earlier = np.arange(net.size) < (earlier.n_charts if earlier else 0)
        net = net.take(is_earlier | is_clear(plan.limits, net.cells))
    source = FreshPairs(scouts.source, points, net.centres, key, scouts.progress, blocks)
    return build(plan, source, Candidates(net, None, max_charts), earlier)
