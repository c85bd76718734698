"""Learning from stored trajectories, with no simulator."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.sparse import csr_array

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import CHUNK_ELEMENTS
from atlas_jax._common.polynomials import monomials, n_monomials
from atlas_jax._common.progress import progress_bar
from atlas_jax.geometry import spectra
from atlas_jax.geometry.build import Landmarks
from atlas_jax.geometry.distances import distances, features_of, padded, paired_distances
from atlas_jax.geometry.frames import Frames
from atlas_jax.learning import assembly
from atlas_jax.learning.binning import Bins, bin_recording
from atlas_jax.learning.fit import fit
from atlas_jax.learning.landmarks import default_count
from atlas_jax.learning.pilot import embed, most_charts
from atlas_jax.learning.plan import refuse_tracing
from atlas_jax.learning.recordings import Pairs, Recording
from atlas_jax.metrics import FlatMetric, Metric, as_metric
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import Moments, Recipe, Scales

#: Independent bursts that a chart needs by default.
_ENOUGH = 25

#: A diffusion doubles its squared displacement with the lag, or a little less in a well.
_DOUBLING = (1.25, 2.6)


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
    sample, notes = _sample(recording, generator), recording.notes
    scales = _scales(sample, metric, delta, t0, dim, relax)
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
    landmarks = _landmarks(recording, bins, n_landmarks, generator)
    n_bursts = int(np.median(bins.counts))
    recipe = Recipe(method, n_bursts, relax, recording.dtype.name, scales.reasons, tuple(notes))
    options: dict[str, Any] = {"points": sample.origin, "dtype": dtype, "progress": progress}
    empty = assembly.empty_atlas(metric, landmarks, graph, scales, dt, recipe, **options)
    return fit(empty, _moments(recording, bins, empty.embedding.frames, overlap, progress), key)


def _sample(recording: Recording, generator: np.random.Generator) -> Pairs:
    """About one chunk's worth, from all over the recording."""
    share, parts, n_finite = recording.size / recording.n_pairs, [], 0
    for pairs in recording:
        n_finite += len(pairs.origin)
        parts.append(pairs.take(generator.random(len(pairs.origin)) < share))
    if n_lost := recording.n_pairs - n_finite:
        message = f"{n_lost} of {recording.n_pairs} pairs of frames hold NaN or infinity"
        if 2 * n_lost > recording.n_pairs:
            raise ValueError(f"trajectories is mostly not finite: {message}.")
        recording.notes.append(f"{message}, and are left out.")
        checks.warn(recording.notes[-1])
    sample = Pairs(*map(np.concatenate, zip(*parts, strict=True)))
    return sample.take(generator.permutation(len(sample.origin)))


def _scales(
    sample: Pairs, metric: Metric, delta: float | None, t0: float, dim: int | None, relax: float
) -> Scales:
    start, end = (features_of(metric, a) for a in (sample.start, sample.end))
    moved, reasons = (
        paired_distances(metric.base, start[:4096], end[:4096]),
        {} if relax else {"relax": "none was asked for"},
    )
    if not moved.any():
        raise ValueError(f"trajectories does not move in t0={t0:g}, as this metric sees it.")
    if len(both := np.flatnonzero(sample.has_later[:4096])) >= 500:
        further = paired_distances(
            metric.base, start[both], features_of(metric, sample.later[both])
        )
        ratio = np.mean(further**2) / np.mean(moved[both] ** 2)
        if ratio > _DOUBLING[1] or (ratio < _DOUBLING[0] and not relax):
            checks.warn(
                f"The data does not look like a diffusion at t0={t0:g}: twice the lag gives "
                f"{ratio:.2f} times the squared displacement. Near 4, raise t0. Near 1, lower t0 "
                "or, if the frames are noisy, give relax."
            )
    travelled = float(np.sqrt(np.mean(moved**2)))
    if dim is None:
        scale = travelled if delta is None else checks.positive("delta", delta)
        clouds = []
        for apart in distances(metric.base, start, start[:12]).T:
            near = apart.argsort()[: np.clip(np.sum(apart < scale / 2), 64, 512)]
            clouds.append(embed(metric.base, end[None, near])[0])
        dim = most_charts([spectra.dimension(cloud, scale) for cloud in clouds])
        reasons["dim"] = "the wide axes of the bursts' MDS spectrum, curvature aside"
    dim = checks.count("dim", dim)
    if delta is None:
        delta = float(f"{travelled / dim**0.5:.2g}")
        reasons["delta"] = "the distance moved in t0, along one axis"
    delta = checks.positive("delta", delta)
    if isinstance(metric.base, FlatMetric) and dim > start[0].size:
        raise ValueError(f"dim={dim}, but a state has only {start[0].size} entries. Lower dim.")
    return Scales(delta, t0, dim, relax, 0.0, tuple(reasons.items()))


def _landmarks(
    recording: Recording, bins: Bins, n: int, generator: np.random.Generator
) -> Landmarks:
    """The ends of `n` random bursts from each chart, if possible of those that run on."""
    best: Any = None
    for pairs, chart in zip(recording, bins.labels, strict=True):
        found = [chart, generator.random(len(chart)) + ~pairs.has_later, pairs.end, pairs.later]
        if best is not None:
            found = [np.concatenate(both) for both in zip(best, found, strict=True)]
        order = np.lexsort((found[1], found[0]))
        rank = np.arange(len(order)) - np.searchsorted(found[0][order], found[0][order])
        best = [a[order[(rank < n) & (found[0][order] >= 0)]] for a in found]
    chart, ticket, end, later = best
    charts = np.arange(len(bins.centres))
    first, after = (np.searchsorted(chart, charts, side)[:, None] for side in ("left", "right"))
    index = first + np.arange(n)[None] % (after - first)
    states = np.concatenate([bins.centres[:, None], end[index]], axis=1)
    if (ticket >= 1).any():
        return Landmarks(states)
    # The centre's own path is not known, but any burst from its cell ends much as it would.
    return Landmarks(states, np.concatenate([end[first], later[index]], axis=1))


def _moments(
    recording: Recording, bins: Bins, frames: Frames, overlap: float, progress: bool | None
) -> Moments:
    """`overlap` consecutive pairs count as one independent burst."""
    n_charts, dim = frames.weights.shape[:2]
    n = n_monomials(dim) - 1
    cost = (1 + frames.anchors.shape[1]) * math.prod(frames.shape) + n * n
    size = max(16, min(recording.size, CHUNK_ELEMENTS // cost))
    sums: Any = 0.0
    chunks = progress_bar(
        zip(recording, bins.labels, strict=True), "pairs", progress, len(bins.labels)
    )
    for pairs, labels in chunks:
        for i in range(0, len(used := np.flatnonzero(labels >= 0)), size):
            index = used[i : i + size]
            whole = padded(index, size)
            x = _coordinates(frames, labels[whole], np.stack([a[whole] for a in pairs[:3]], axis=1))
            origin, start, end = np.asarray(x, float)[: len(index)].swapaxes(0, 1)
            change = (monomials(end) - monomials(start))[:, 1:]
            rows = np.c_[origin, start, end, change]
            rows = np.c_[rows, *map(_products, (origin, start, end, change))]
            place = labels[index], np.arange(len(index))
            sums = sums + csr_array((np.ones(len(index)), place), (n_charts, len(index))) @ rows
    sizes = [dim, dim, dim, n]
    parts = np.split(sums / bins.counts[:, None], np.cumsum(sizes + [dim * dim] * 3), axis=1)
    at_origin, at_start, at_end, scatter = (
        (squares - _products(mean)).reshape(-1, m, m)
        for mean, squares, m in zip(parts[:4], parts[4:], sizes, strict=True)
    )
    # Noise in the frames hides some of the origins' true spread, and adds as much to the starts'.
    hidden = (at_start - at_origin - recording.skip / recording.lag * (at_end - at_start)) / 2
    values, vectors = np.linalg.eigh(at_origin + hidden)
    independent = np.maximum(bins.counts / overlap, 2)
    spread = vectors * np.sqrt(values.clip(0))[:, None]
    found = parts[1], parts[3], scatter / independent[:, None, None], spread, independent
    return Moments(*(jnp.asarray(a, frames.weights.dtype) for a in found))


def _products(a: Float[np.ndarray, "n m"]) -> Float[np.ndarray, "n m*m"]:
    return (a[:, :, None] * a[:, None, :]).reshape(len(a), -1)


@eqx.filter_jit
def _coordinates(frames: Frames, chart: np.ndarray, y: np.ndarray) -> Float[Array, "n 3 dim"]:
    return jax.vmap(frames.coordinates)(jnp.asarray(chart), jnp.asarray(y)) / frames.delta
