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
from atlas_jax._common.polynomials import monomials, n_monomials
from atlas_jax._common.progress import progress_bar, task
from atlas_jax._common.traced_functions import TracedFunction
from atlas_jax.geometry.build import Landmarks
from atlas_jax.geometry.frames import Frames, frames_for_jit
from atlas_jax.learning.data.binning import Bins
from atlas_jax.learning.data.bursts import Stored
from atlas_jax.model.padding import padded_frames
from atlas_jax.model.records import Moments

#: The errors come from so many blocks. Each has stretches as long as so many bursts, or longer.
_BLOCKS, _STRETCH = 64, 16


def landmarks_of(stored: Stored, bins: Bins, n: int, generator: np.random.Generator) -> Landmarks:
    """The ends of `n` random bursts from each chart, if possible of those that run on."""
    best: Any = None
    for pairs, chart in zip(stored.pairing.chunks(), bins.labels, strict=True):
        later = stored.onward(pairs)
        found = [chart, generator.random(len(chart)) + (later < 0), pairs.end, later]
        if best is not None:
            found = [np.concatenate(both) for both in zip(best, found, strict=True)]
        order = np.argsort(2.0 * found[0] + found[1])
        rank = np.arange(len(order)) - np.searchsorted(found[0][order], found[0][order])
        best = [a[order[(rank < n) & (found[0][order] >= 0)]] for a in found]
    (chart, ticket, end, later), centres = best, bins.net.centres
    charts = np.arange(len(centres))
    first, after = (np.searchsorted(chart, charts, side)[:, None] for side in ("left", "right"))
    index = first + np.arange(n)[None] % (after - first)

    def states(frames: np.ndarray) -> np.ndarray:
        return stored.recording.read(frames.ravel()).reshape(*frames.shape, *centres.shape[1:])

    now = np.concatenate([centres[:, None], states(end[index])], axis=1)
    if (ticket >= 1).any():
        return Landmarks(now)
    # The centre's own path is not known, but any burst from its cell ends much as it would.
    return Landmarks(now, states(np.c_[end[first], later[index]]))


@task("moments")
def moments_of(stored: Stored, bins: Bins, frames: Frames, progress: bool | None) -> Moments:
    (n_charts, dim), (recording, skip, lag) = frames.weights.shape[:2], stored.pairing
    n = n_monomials(dim) - 1
    cost = (1 + frames.anchors.shape[1]) * math.prod(frames.shape) + n
    size = max(16, min(recording.size, CHUNK_ELEMENTS // cost, 2**14))
    stretch = max(_STRETCH * (skip + lag), recording.n_frames / _BLOCKS**2)
    stretch = min(stretch, recording.n_frames / _BLOCKS)
    sums: Any = 0.0
    held = frames_for_jit(padded_frames(frames))
    chunks = zip(stored.pairing.chunks(), bins.labels, strict=True)
    for pairs, labels in progress_bar(chunks, "pairs", progress, len(bins.labels)):
        for i in range(0, len(used := np.flatnonzero(labels >= 0)), size):
            own, chart = pairs.take(index := used[i : i + size]), labels[index]
            states = np.stack([recording.read(padded(a, size)) for a in own], axis=1)
            x = np.asarray(_coordinates(held, padded(chart, size), states), float)
            origin, start, end = x[: len(index)].swapaxes(0, 1)
            duration = recording.elapsed(own.start, own.end) / lag
            change = (monomials(end) - monomials(start))[:, 1:]
            rows = np.c_[
                duration, change, origin, start, end, *map(_products, (origin, start, end))
            ]
            block = (own.start // stretch % _BLOCKS).astype(int)
            place = chart * _BLOCKS + block, np.arange(len(index))
            shape = n_charts * _BLOCKS, len(index)
            sums = sums + csr_array((np.ones(len(index)), place), shape) @ rows
    durations, changes, others = np.split(sums.reshape(n_charts, _BLOCKS, -1), [1, 1 + n], axis=2)
    total = durations.sum(1, keepdims=True)
    change = changes.sum(1, keepdims=True) / total
    n_blocks = np.maximum(total**2 / np.sum(durations**2, axis=1, keepdims=True), 2)
    pulls = (changes - durations * change) / total * np.sqrt(n_blocks / (n_blocks - 1))

    parts = np.split(others.sum(1) / bins.counts[:, None], np.cumsum([dim] * 3 + [dim**2] * 2), 1)
    at_origin, at_start, at_end = (
        (squares - _products(mean)).reshape(-1, dim, dim)
        for mean, squares in zip(parts[:3], parts[3:], strict=True)
    )
    # Noise in the frames hides some of the origins' true spread, and adds as much to the starts'.
    hidden = (at_start - at_origin - skip / lag * (at_end - at_start)) / 2
    values, vectors = np.linalg.eigh(at_origin + hidden)
    spread = vectors * np.sqrt(values.clip(0))[:, None]
    independent = np.maximum(bins.counts / stored.overlap, 2)
    found = parts[1], change[:, 0], pulls.mT @ pulls, spread, independent, pulls
    return Moments(*(jnp.asarray(a, frames.weights.dtype) for a in found))


def _products(a: Float[np.ndarray, "n m"]) -> Float[np.ndarray, "n m*m"]:
    return (a[:, :, None] * a[:, None, :]).reshape(len(a), -1)


@compiled
def _coordinates(
    held: TracedFunction[Frames], chart: np.ndarray, y: np.ndarray
) -> Float[Array, "n 3 dim"]:
    frames = held.tree
    return jax.vmap(frames.coordinates)(jnp.asarray(chart), jnp.asarray(y)) / frames.delta
