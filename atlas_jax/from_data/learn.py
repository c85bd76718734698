"""`learn_from_data`: learning from stored trajectories, with no simulator."""

from typing import Any

from jaxtyping import PRNGKeyArray

from atlas_jax._common import checks
from atlas_jax._common.progress import task
from atlas_jax.bursts.stamps import in_seconds
from atlas_jax.from_data.trials import best_atlas
from atlas_jax.learning.coordinates.stored import fitted_to
from atlas_jax.learning.data.atlas import Task
from atlas_jax.learning.options import Options, checked_bounds
from atlas_jax.metrics.learned import is_unfitted
from atlas_jax.model.atlas import Atlas
from atlas_jax.series.scanner import Scanner
from atlas_jax.series.screening import screened


@task("learn_from_data")
def learn_from_data(
    trajectories: Any,
    *,
    key: PRNGKeyArray,
    frame_time: Any = None,
    times: Any = None,
    t0: Any = None,
    delta: float | None = None,
    dim: int | None = None,
    metric: Any = None,
    bounds: Any = None,
    dt: float | None = None,
    method: str = "calibrated",
    relax: Any = None,
    min_pairs: int | None = None,
    n_landmarks: int | None = None,
    max_charts: int = 50_000,
    progress: bool | None = None,
) -> Atlas:
    """Learn a reduced model from stored data. `print(atlas.report)` says what was used.

    Every two frames that are `t0` apart count as a burst. The data need not be in equilibrium, and
    is read in chunks, so memory maps larger than the memory work. Any frame may be NaN.

    Each quarter of the data is predicted by the model of the other three, as in `validate`. If
    that fails, other lags and sizes of charts are tried, unless they are given. If all fail, a
    warning names the likely cause.

    Args:
        trajectories: One array with a row for each frame, a list of such arrays of any lengths, or
            a stack of them. A data frame may have its times as the index. Or, without
            `frame_time`, a tuple `(starts, ends)` of two arrays whose rows are `t0` apart.
        key: A JAX random key.
        frame_time: The time between two frames.
        times: Or else a stamp for each frame, laid out like the trajectories, or the name of a
            column. They may be uneven. For dates, the model's unit of time is the second.
        t0: The lag, a whole number of frames. By default `scan_lags` gives the first to try.
        delta: Without it, each chart gets the size and the shape of its own bursts, or more where
            the data is thin.
        relax: The time between the frame that picks a burst's chart and the burst's start, in whole
            frames. Noise that is forgotten by then stays out of the model. By default it comes
            from `scan_lags`.
        min_pairs: A chart with fewer bursts is merged into its neighbours, or dropped. By default
            it is 25 times the number of consecutive pairs that mostly overlap.

    The other arguments are as for `learn`. For angles, pass `metric=aj.metrics.Periodic()`, and for
    many variables `aj.metrics.Learned()`.
    """
    checks.refuse_tracing("learn_from_data", key, trajectories)
    options = Options(
        delta=delta,
        t0=None if t0 is None else in_seconds("t0", t0),
        dim=dim,
        dt=dt,
        method=method,
        relax=None if relax is None else in_seconds("relax", relax, or_zero=True),
        n_landmarks=n_landmarks,
    ).checked()
    max_charts = checks.count("max_charts", max_charts, 2)
    why_learned = None
    if is_unfitted(metric):
        recording, _ = screened(trajectories, frame_time, times, options.t0, metric.on_inputs)
        metric, why_learned = fitted_to(recording, metric, options)
    else:
        recording, metric = screened(trajectories, frame_time, times, options.t0, metric)
    bounds = checked_bounds(bounds, recording.shape)
    scanner = Scanner(recording, metric, key)
    return best_atlas(
        Task(scanner, key, bounds, min_pairs, max_charts, why_learned, progress), options
    )
