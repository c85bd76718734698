"""Learning from stored trajectories, with no simulator."""

import math
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax.learning import assembly
from atlas_jax.learning.data.binning import bin_recording
from atlas_jax.learning.data.moments import landmarks_of, moments_of
from atlas_jax.learning.data.recordings import Recording
from atlas_jax.learning.data.scales import sample_of, scales_of
from atlas_jax.learning.fit import fit
from atlas_jax.learning.landmarks import default_count
from atlas_jax.learning.plan import refuse_tracing
from atlas_jax.learning.reach import warn_if_too_long
from atlas_jax.metrics import FlatMetric, as_metric
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import Recipe

#: Independent bursts that a chart needs by default.
_ENOUGH = 25


def learn_from_data(
    trajectories: Any,
    *,
    t0: float,
    key: PRNGKeyArray,
    frame_time: float | None = None,
    delta: float | None = None,
    dim: int | None = None,
    metric: Any = None,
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
    refuse_tracing("learn_from_data", key, trajectories)
    t0, relax = checks.positive("t0", t0), checks.positive("relax", relax, or_zero=True)
    method, metric = checks.one_of("method", method, assembly.METHODS), as_metric(metric)
    dt, max_charts = assembly.step_for(dt, t0), checks.count("max_charts", max_charts, 2)
    recording = Recording(trajectories, frame_time, t0, relax)
    if recording.dtype.kind != "f" and isinstance(metric, FlatMetric):
        recording.dtype = np.dtype(float)
    generator = np.random.default_rng(np.asarray(noise.seed_from(key)))
    sample, notes = sample_of(recording, generator), recording.notes
    scales = scales_of(sample, metric, delta, t0, dim, relax)
    dtype = assembly.model_dtype(sample.origin, metric, scales.delta)
    n_landmarks = default_count(scales) if n_landmarks is None else n_landmarks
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

    graph = assembly.graph_of(metric, bins.centres, scales, method)
    landmarks = landmarks_of(recording, bins, n_landmarks, generator)
    n_bursts = int(np.median(bins.counts))
    recipe = Recipe(method, n_bursts, relax, recording.dtype.name, scales.reasons, tuple(notes))
    options: dict[str, Any] = {"points": sample.origin, "dtype": dtype, "progress": progress}
    empty = assembly.empty_atlas(metric, landmarks, graph, scales, dt, recipe, **options)
    moments = moments_of(recording, bins, empty.embedding.frames, overlap, progress)
    warn_if_too_long(empty, moments)
    return fit(empty, moments, key)
