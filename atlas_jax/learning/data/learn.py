"""Learning from stored trajectories, with no simulator."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.stamps import in_seconds
from atlas_jax.learning.build import build
from atlas_jax.learning.coordinates.stored import fitted_to
from atlas_jax.learning.data.bursts import stored_bursts
from atlas_jax.learning.data.doubts import report_doubts, warn_if_smooth
from atlas_jax.learning.data.pairs import StoredPairs
from atlas_jax.learning.data.pilot import StoredPilot
from atlas_jax.learning.data.places import offered_places
from atlas_jax.learning.limits import with_limits
from atlas_jax.learning.net import Candidates
from atlas_jax.learning.options import Options, checked_bounds
from atlas_jax.learning.plan import first_plan, obstacles_to_centroids
from atlas_jax.learning.scales.choose import chosen_scales
from atlas_jax.metrics import is_unfitted
from atlas_jax.model.atlas import Atlas
from atlas_jax.series.scanner import Scanner
from atlas_jax.series.screening import screened

#: Independent bursts that a chart needs by default.
_ENOUGH = 25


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
    is read in chunks, so memory maps larger than the memory work. Any frame may be NaN. Check the
    model with `validate`.

    Args:
        trajectories: One array with a row for each frame, a list of such arrays of any lengths, or
            a stack of them. Or, without `frame_time`, a tuple `(starts, ends)` of two arrays whose
            rows are `t0` apart.
        key: A JAX random key.
        frame_time: The time between two frames.
        times: Or else a stamp for each frame, laid out like the trajectories. They may be uneven.
            For dates, the model's unit of time is the second.
        t0: The lag, a whole number of frames. By default it comes from `scan_lags`.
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
    generator = np.random.default_rng(np.asarray(noise.seed_from(key)))
    why_learned = None
    if is_unfitted(metric):
        recording, _ = screened(trajectories, frame_time, times, options.t0, metric.on_inputs)
        metric, why_learned = fitted_to(recording, metric, options)
    else:
        recording, metric = screened(trajectories, frame_time, times, options.t0, metric)
    bounds = checked_bounds(bounds, recording.shape)

    # The scales
    scanner = Scanner(recording, metric, key)
    stored = stored_bursts(scanner, options, generator)
    pilot = StoredPilot(stored, options)
    scales, gauge, sizing = chosen_scales(pilot, pilot.options)
    stored = stored.lasting(scales.t0)
    n_pairs = stored.pairing.n_pairs()
    scales = report_doubts(stored, scanner, options, dataclasses.replace(scales, t0=stored.t0))
    if gauge is None and scales.dim >= math.prod(recording.shape):
        warn_if_smooth(pilot)

    # The rest of the plan. Centroids concern only a simulator that refits or extends the atlas.
    sample = stored.sample(n_pairs, generator)
    points = stored.recording.read(sample.origin)
    plan = first_plan(options, metric, scales, gauge, sizing, points, stored.recording.dtype.name)
    plan = plan.with_learned_metric(why_learned)
    has_centroids = not any(obstacles_to_centroids(plan, points).values())
    plan = dataclasses.replace(plan, denoised=stored.is_denoised, from_centroids=has_centroids)
    plan = with_limits(plan.note(*recording.notes), points, bounds, None)

    if min_pairs is None:
        min_pairs = math.ceil(_ENOUGH * stored.overlap)
    min_pairs = checks.count("min_pairs", min_pairs, scales.dim + 2)
    offered = offered_places(plan, stored, sample, min_pairs * len(points) / n_pairs)
    ends = stored.recording.read(sample.end)
    source = StoredPairs(stored, points, ends, min_pairs, key, generator, progress)
    return build(plan, source, Candidates(None, offered, max_charts))
