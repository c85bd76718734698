"""Learning without knowing the state space: from a few states, or on from an atlas."""

import dataclasses
import math
from typing import Any

from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.checkpoint import Folder, keeping
from atlas_jax.learning.charts import Net, place_net
from atlas_jax.learning.exploring.extend import add_charts, without_origin
from atlas_jax.learning.exploring.growth import grow
from atlas_jax.learning.exploring.scouting import Scouts
from atlas_jax.learning.exploring.walkers import Walkers
from atlas_jax.learning.landmarks import on_slow_manifold
from atlas_jax.learning.points import as_points
from atlas_jax.learning.scales.walls import checked_bounds
from atlas_jax.learning.settings import Options, choose_settings, settings_of
from atlas_jax.learning.tables.pools import needs_pool
from atlas_jax.metrics import as_metric
from atlas_jax.model.atlas import Atlas, as_atlas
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
    If the metric hides part of a state, further bursts let that part settle: at most eight times
    `n_bursts`, or 2,048 if that is more.

    Args:
        simulator: As for `learn`.
        start: One or a few states, one a row. Or an atlas to go on from: its settings are kept,
            and its charts only send out scouts.
        key: A JAX random key.
        tolerance: Growth ends when a burst from the stationary law leaves with a smaller chance.
            Barriers are crossed up to a height of about `-log(tolerance)` in units of kT.
        max_charts, max_bursts: The budget. If it is spent first there is a `ConvergenceWarning`.
            Pilot bursts, and those that average out fast variables, do not count.

    The other arguments are as for `learn`, but `delta` or `t0` is needed.
    """
    checks.refuse_tracing("explore", key, start, params)
    if (tolerance := checks.positive("tolerance", tolerance)) >= 1:
        raise ValueError(f"tolerance is a probability, so it must be below 1, but is {tolerance}.")
    max_charts = checks.count("max_charts", max_charts, 2)
    budget = math.inf if max_bursts is None else checks.count("max_bursts", max_bursts)
    given: dict[str, Any] = {"delta": delta, "t0": t0, "dim": dim, "n_bursts": n_bursts, "dt": dt}
    given |= {"method": method, "relax": relax, "n_landmarks": n_landmarks}
    pilot_key, mean_key, scout_key, learn_key = noise.split(key, 4)
    old = as_atlas(start) if isinstance(start, Atlas) else None
    if isinstance(start, Atlas):
        others = given | {"metric": metric, "bounds": bounds}
        if names := [name for name, v in others.items() if v is not None]:
            raise ValueError(f"start is an atlas, whose settings are kept. Leave out {names}.")
        start.origin.warn_unless_from(params)
    else:
        if delta is None and t0 is None:
            raise ValueError("A few states set no scale. Give delta or t0.")
        options = Options(delta, t0, dim, n_bursts, dt, method or "calibrated", relax, n_landmarks)
        metric = as_metric(metric)
        first = checks.point_cloud("start", start)
        start, bounds = as_points(first, simulator, metric), checked_bounds(bounds, first, "start")
        given["bounds"] = bounds

    # The budget may be raised for a resumed run, which then finds the scouts that it has in common.
    with keeping(
        checkpoint, simulator, without_origin(start), key, params, metric, call="explore", **given
    ):
        if isinstance(start, Atlas):
            settings, net = settings_of(start), Net.of(start)
            source = settings.source(simulator, params, net.centres, key)
        else:
            # A few states cannot show which directions count elsewhere, so all charts are alike.
            settings = choose_settings(
                simulator, params, start, first.dtype, metric, bounds, options, pilot_key, False
            )
            source = settings.source(simulator, params, start, key)
            slow = on_slow_manifold(source, settings, start, mean_key, progress)
            net = place_net(Net.even(settings, slow), max_charts)
        walks = needs_pool(settings, net.centres, old)
        walkers = Walkers(source, settings, old.pool if old else None) if walks else None
        scouts = Scouts(source, settings, net, walkers, progress)
        stopped_by, leaving, spent = grow(
            scouts, old is not None, scout_key, tolerance, max_charts, budget
        )
        if len(scouts.net.centres) == 1 and stopped_by == "tolerance":
            raise ValueError(
                f"No burst of t0={settings.scales.t0:g} went as far as "
                f"delta={settings.scales.delta:g} from start. Lower delta, or raise t0."
            )
        if old and len(scouts.net.centres) == old.n_charts:
            atlas = old
        else:
            points, blocks = walkers.starts() if walkers else (scouts.net.centres, None)
            atlas = add_charts(
                old, source, settings, scouts.net, points, learn_key, progress, blocks
            )
    result = Exploration(atlas, stopped_by, leaving, spent)
    if stopped_by != "tolerance":
        checks.warn(f"{result} To go on, pass its atlas as start.", checks.ConvergenceWarning)
    return result
