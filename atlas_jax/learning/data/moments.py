"""What each chart takes from a recording: landmarks, and the moments of its bursts."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import csr_array

from atlas_jax._common.arrays import CHUNK_ELEMENTS, padded
from atlas_jax._common.compiling import compiled
from atlas_jax._common.current import Current
from atlas_jax._common.polynomials import monomials, n_monomials
from atlas_jax._common.progress import progress_bar
from atlas_jax.bursts.recordings import Recording
from atlas_jax.geometry.build import Landmarks
from atlas_jax.geometry.frames import Frames, current_frames
from atlas_jax.learning.data.binning import Bins
from atlas_jax.model.padding import padded_frames
from atlas_jax.model.records import Moments


def landmarks_of(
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


def moments_of(
    recording: Recording, bins: Bins, frames: Frames, overlap: float, progress: bool | None
) -> Moments:
    """`overlap` consecutive pairs count as one independent burst."""
    n_charts, dim = frames.weights.shape[:2]
    n = n_monomials(dim) - 1
    cost = (1 + frames.anchors.shape[1]) * math.prod(frames.shape) + n * n
    size = max(16, min(recording.size, CHUNK_ELEMENTS // cost))
    sums: Any = 0.0
    held = current_frames(padded_frames(frames))
    chunks = progress_bar(
        zip(recording, bins.labels, strict=True), "pairs", progress, len(bins.labels)
    )
    for pairs, labels in chunks:
        for i in range(0, len(used := np.flatnonzero(labels >= 0)), size):
            index = used[i : i + size]
            whole = padded(index, size)
            x = _coordinates(held, labels[whole], np.stack([a[whole] for a in pairs[:3]], axis=1))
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


@compiled
def _coordinates(
    held: Current[Frames], chart: np.ndarray, y: np.ndarray
) -> Float[Array, "n 3 dim"]:
    frames = held.tree
    return jax.vmap(frames.coordinates)(jnp.asarray(chart), jnp.asarray(y)) / frames.delta
