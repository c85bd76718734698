"""Learning from stored trajectories, with no simulator."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.recordings import Recording
from atlas_jax.learning.charts import Net, build_charts, link_neighbours
from atlas_jax.learning.data.binning import bin_recording
from atlas_jax.learning.data.moments import landmarks_of, moments_of
from atlas_jax.learning.scales.stored import sample_of, scales_of
from atlas_jax.learning.scales.walls import checked_bounds, find_limits
from atlas_jax.learning.settings import Settings, checked_dim, default_landmarks, model_dtype
from atlas_jax.learning.tables.fit import fit_tables
from atlas_jax.learning.tables.reach import warn_if_too_long
from atlas_jax.metrics import FlatMetric, as_metric
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import METHODS, Recipe, step_for

#: Independent bursts that a chart needs by default.
_ENOUGH = 25


@task("learn_from_data")
def learn_from_data(
    trajectories: Any,
    *,
    t0: float,
    key: PRNGKeyArray,
    frame_time: float | None = None,
    delta: float | None = None,
    dim: int | None = None,
    metric: Any = None,
    bounds: Any = None,
    dt: float | None = None,
    method: str = "calibrated",
    relax: float = 0.0,
    min_pairs: int | None = None,
    n_landmarks: int | None = None,
    max_charts: int = 50_000,
    progress: bool | None = None,
) -> Atlas:
    """Learn a reduced model from stored data. `print(atlas.report)` says what was used.

    Every two frames that are `t0` apart count as a burst. The data need not be in equilibrium, and
    is read in chunks, so memory maps larger than the memory work.

    Args:
        trajectories: One array with a row for each frame, a list of such arrays of any lengths, or
            a stack of them. Or, without `frame_time`, a tuple `(starts, ends)` of two arrays whose
            rows are `t0` apart.
        t0: The lag, a whole number of frames.
        key: A JAX random key.
        frame_time: The time between two frames.
        delta: By default, the root mean square distance moved in `t0` along one axis.
        relax: The time between the frame that picks a burst's chart and the burst's start, in whole
            frames. Give it if the frames have measurement noise or small fast fluctuations.
        min_pairs: A chart with fewer bursts is merged into its neighbours, or dropped. By default
            it is 25 times the number of consecutive pairs that mostly overlap.

    The other arguments are as for `learn`. For angles, pass `metric=aj.metrics.Periodic()`.
    """
    checks.refuse_tracing("learn_from_data", key, trajectories)
    t0, relax = checks.positive("t0", t0), checks.positive("relax", relax, or_zero=True)
    method, metric = checks.one_of("method", method, METHODS), as_metric(metric)
    dt, max_charts = step_for(dt, t0), checks.count("max_charts", max_charts, 2)
    dim = None if dim is None else checked_dim(dim)
    recording = Recording(trajectories, frame_time, t0, relax)
    if recording.dtype.kind != "f" and isinstance(metric, FlatMetric):
        recording.dtype = np.dtype(float)
    generator = np.random.default_rng(np.asarray(noise.seed_from(key)))
    sample, notes = sample_of(recording, generator), recording.notes
    bounds = checked_bounds(bounds, sample.origin, None)
    scales = scales_of(sample, metric, delta, t0, dim, relax)
    dtype = model_dtype(sample.origin, metric, scales.delta)
    limits = find_limits(None, metric, sample.origin, bounds, scales.dim, None, dtype)[0]
    n_landmarks = default_landmarks(scales) if n_landmarks is None else n_landmarks
    n_landmarks = checks.count("n_landmarks", n_landmarks, scales.dim)

    overlap = max(1.0, recording.lag / 2)
    least = math.ceil(_ENOUGH * overlap) if min_pairs is None else min_pairs
    least = checks.count("min_pairs", least, scales.dim + 2)
    bins = bin_recording(recording, metric, sample.origin, scales.delta, least, max_charts)
    if bins.n_thin:
        n_finite = sum(map(len, bins.labels))
        notes.append(
            f"{bins.n_thin} charts had fewer than {least} pairs or lay apart, and were merged into "
            f"their neighbours or dropped. That leaves out {n_finite - bins.counts.sum()} of "
            f"{n_finite} pairs."
        )
        if bins.counts.sum() < 0.99 * n_finite:
            checks.warn(f"{notes[-1]} Raise delta, or give more data.")

    n_bursts = int(np.median(bins.counts))
    recipe = Recipe(method, n_bursts, relax, recording.dtype.name, scales.reasons, tuple(notes))
    settings = Settings(metric, scales, dt, recipe, n_landmarks, dtype, None, limits)
    net = Net.even(settings, bins.centres)
    graph = link_neighbours(settings, net)
    landmarks = landmarks_of(recording, bins, n_landmarks, generator)
    atlas = build_charts(settings, net, landmarks, graph, sample.origin, progress)
    moments = moments_of(recording, bins, atlas.embedding.frames, overlap, progress)
    warn_if_too_long(atlas, moments)
    return fit_tables(dataclasses.replace(atlas, moments=moments), key)
