"""Outliers among the ends of bursts, as the metric sees them."""

import numpy as np
from jaxtyping import Bool, Float

from atlas_jax._common.arrays import padded
from atlas_jax.bursts.lost import is_lost
from atlas_jax.bursts.outliers import LEAST_WIDTH, is_outlier
from atlas_jax.geometry.distances import features_of, paired_distances, tile_rows
from atlas_jax.metrics import Euclidean, Metric, Periodic


def outliers_among(metric: Metric, starts: np.ndarray, ends: np.ndarray) -> Bool[np.ndarray, " n"]:
    """For a `Source`. The starts stand for the region, and what the metric hides does no harm."""
    moves = _distances(metric, starts, ends)
    if not moves.any():
        return np.zeros(len(moves), bool)
    least_width = LEAST_WIDTH * np.median(moves[moves > 0])
    if moves.max() <= least_width:
        return np.zeros(len(moves), bool)
    width = _distances(metric, np.broadcast_to(starts[:1], starts.shape), starts).max()
    return is_outlier(moves, max(width, least_width))


def _distances(metric: Metric, starts: np.ndarray, ends: np.ndarray) -> Float[np.ndarray, " n"]:
    """Row by row, and zero for an end that is lost."""
    distances = np.zeros(len(starts))
    finite = np.flatnonzero(~is_lost(ends, 1))
    size = tile_rows(starts)  # tiles of one size share a program, and bound the memory
    for i in range(0, len(finite), size):
        rows = finite[i : i + size]
        a, b = (features_of(metric, states[rows]) for states in (starts, ends))
        if isinstance(metric.base, Euclidean | Periodic):  # which need no compiling
            change = metric.base.measure(a.astype(float), b.astype(float))
            distances[rows] = np.linalg.norm(change, axis=1)
        else:
            tiles = padded(a, size), padded(b, size)
            distances[rows] = paired_distances(metric.base, *tiles)[: len(rows)]
    return distances
