"""A recording's pairs in each chart, reduced to the `Sums` that give their moments."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import csr_array

from atlas_jax._common.arrays import CHUNK_ELEMENTS, padded
from atlas_jax._common.compiling import compiled
from atlas_jax._common.polynomials import monomials, n_monomials
from atlas_jax._common.progress import progress_bar, task
from atlas_jax._common.traced_functions import TracedFunction
from atlas_jax.bursts.pairs import Pairs
from atlas_jax.geometry.frames import Frames
from atlas_jax.learning.data.binning import Bins
from atlas_jax.learning.data.bursts import Stored
from atlas_jax.learning.tables.moments import Sums, moments_from
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.blocks import N_BLOCKS, N_FOLDS, fold_of
from atlas_jax.model.records import Moments

#: Pairs overlap, so the errors come from how blocks differ. Those of a fold take turns, in
#: stretches that are as long as so many pairs, or longer.
_STRETCH = 16

#: The origin, the start and the end of each pair, in its chart and in units of delta.
Positions = Float[np.ndarray, "n 3 dim"]


@task("moments")
def stored_moments(stored: Stored, bins: Bins, atlas: Atlas, progress: bool | None) -> Moments:
    recording, skip, lag = stored.pairing
    n_charts = atlas.n_charts
    stretch = max(_STRETCH * (skip + lag), recording.n_frames / N_BLOCKS**2)
    stretch = min(stretch, recording.n_frames / N_BLOCKS)
    in_a_fold = N_BLOCKS // N_FOLDS

    by_block: Any = 0.0
    second: Any = 0.0
    positions: Any = 0.0
    squared_positions: Any = 0.0
    for pairs, chart, x in _located(stored, bins, atlas, progress):
        _, start, end = x.swapaxes(0, 1)
        weight = recording.elapsed(pairs.start, pairs.end)[:, None] / lag
        rows = np.c_[weight, weight * start, (monomials(end) - monomials(start))[:, 1:]]
        block = (pairs.start // stretch % in_a_fold).astype(int)
        block += in_a_fold * fold_of(pairs.start, recording.n_frames)
        by_block += _summed(rows, chart * N_BLOCKS + block, n_charts * N_BLOCKS)
        second += _summed(_outer(rows), chart, n_charts)
        positions += _summed(x, chart, n_charts)
        squared_positions += _summed(_outer(x), chart, n_charts)

    dtype = atlas.drift.dtype
    by_block = by_block.reshape(n_charts, N_BLOCKS, -1)
    none: Any = np.zeros(n_charts, np.int32)
    first = by_block.sum(1).astype(dtype)
    sums = Sums(first, second.astype(dtype), none, by_block.astype(dtype), none)

    means = positions / bins.counts[:, None, None]
    covariances = squared_positions / bins.counts[:, None, None, None] - _outer(means)
    return dataclasses.replace(
        moments_from(sums, atlas.dim, atlas.recipe.method),
        burst_spread=jnp.asarray(_true_spread(covariances, skip / lag), dtype),
        burst_count=jnp.asarray(np.maximum(bins.counts / stored.overlap, 2), dtype),
    )


def _located(
    stored: Stored, bins: Bins, atlas: Atlas, progress: bool | None
) -> Iterator[tuple[Pairs, Int[np.ndarray, " n"], Positions]]:
    """All pairs that have a chart, in batches of one size, which share a program."""
    recording = stored.recording
    frames = atlas.embedding.frames
    cost = (1 + frames.anchors.shape[1]) * math.prod(frames.shape) + n_monomials(atlas.dim) ** 2
    size = max(16, min(recording.size, CHUNK_ELEMENTS // cost, 2**14))
    shared_frames = atlas.embedding.shared_frames()

    chunks = zip(stored.pairing.chunks(), bins.labels, strict=True)
    for chunk, labels in progress_bar(chunks, "pairs", progress, len(bins.labels)):
        used = np.flatnonzero(labels >= 0)
        for i in range(0, len(used), size):
            batch = used[i : i + size]
            pairs = chunk.take(batch)
            states = np.stack([recording.read(padded(index, size)) for index in pairs], axis=1)
            x = _coordinates(shared_frames, padded(labels[batch], size), states)
            yield pairs, labels[batch], np.asarray(x, float)[: len(batch)]


def _true_spread(
    covariances: Float[np.ndarray, "charts 3 dim dim"], relaxing_share: float
) -> Float[np.ndarray, "charts dim dim"]:
    """A root of the covariance of the origins, as it would be without noise in the frames.

    That noise hides some of the origins' true spread, and adds as much to the starts'.
    """
    at_origin, at_start, at_end = covariances.swapaxes(0, 1)
    by_diffusion = relaxing_share * (at_end - at_start)
    hidden = (at_start - at_origin - by_diffusion) / 2
    values, vectors = np.linalg.eigh(at_origin + hidden)
    return vectors * np.sqrt(values.clip(0))[:, None]


def _summed(values: np.ndarray, group: Int[np.ndarray, " n"], n_groups: int) -> np.ndarray:
    n = len(group)
    membership = csr_array((np.ones(n), (group, np.arange(n))), (n_groups, n))
    return (membership @ values.reshape(n, -1)).reshape(n_groups, *values.shape[1:])


def _outer(a: Float[np.ndarray, "*batch m"]) -> Float[np.ndarray, "*batch m m"]:
    return a[..., :, None] * a[..., None, :]


@compiled
def _coordinates(
    traced_frames: TracedFunction[Frames], chart: np.ndarray, y: np.ndarray
) -> Float[Array, "n 3 dim"]:
    frames = traced_frames.tree
    return jax.vmap(frames.coordinates)(jnp.asarray(chart), jnp.asarray(y)) / frames.delta
