"""A few numbers for each frame, whatever the metric and the units."""

import math
import warnings

import numpy as np
from jaxtyping import Float
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

from atlas_jax.bursts.recordings import Index, Recording, States
from atlas_jax.geometry.distances import distances, features_of, has_few_entries
from atlas_jax.metrics import Metric, Periodic
from atlas_jax.metrics.flat import FlatMetric

Rows = Float[np.ndarray, "n axes"]

#: Wide states are reduced to so many principal components, or distances to so many frames.
_MOST = 16

_SAMPLED = 2**13


class Coordinates:
    """They have mean zero and variance one, and are uncorrelated.

    Attributes:
        sample: Those of some frames from all over the recording.
    """

    def __init__(self, recording: Recording, metric: Metric) -> None:
        self.recording = recording
        self.metric = metric
        n = min(recording.size, _SAMPLED)
        states = recording.read(recording.excerpt(n, max(1, recording.n_frames // (2 * n))))
        self._anchors = features_of(metric, states[:: math.ceil(len(states) / _MOST)])
        raw = self._raw(features_of(metric, states))
        self._mean = raw.mean(0)
        spread = raw.std(0)
        moves = spread > 8 * np.finfo(np.float32).eps ** 2 * abs(self._mean)
        if not moves.any():
            raise ValueError("trajectories does not move, as this metric sees it.")

        # A few columns may each have a unit of their own. Many share one, as pixels do.
        is_narrow = has_few_entries(metric, states)
        unit = np.where(moves, spread if is_narrow else spread.max(), np.inf)
        scaled = ((raw - self._mean) / unit)[: 2**21 // raw.shape[1]]
        _, values, vectors = np.linalg.svd(scaled, full_matrices=False)
        kept = np.flatnonzero(values > 1e-4 * values[0])[: None if is_narrow else _MOST]
        self._axes = (vectors[kept] / unit).T / values[kept] * len(scaled) ** 0.5
        self.sample = (raw - self._mean) @ self._axes

    def at(self, index: Index) -> Rows:
        recording = self.recording
        size = recording.size
        parts = (recording.read(index[i : i + size]) for i in range(0, len(index), size))
        return np.concatenate([self.of(states) for states in parts])

    def of(self, states: States) -> Rows:
        return self.of_features(features_of(self.metric, states))

    def of_features(self, features: np.ndarray) -> Rows:
        return (self._raw(features) - self._mean) @ self._axes

    def _raw(self, features: np.ndarray) -> Rows:
        base = self.metric.base
        if not isinstance(base, FlatMetric):
            return distances(base, features, self._anchors) ** 2
        if not isinstance(base, Periodic):
            return np.asarray(base.measure(self._anchors[:1].astype(float), features), float)
        flat = features.reshape(len(features), -1).astype(float)
        period = np.resize(base.period, flat.shape[1])
        angles = 2 * np.pi * (flat / period)[:, np.isfinite(period)]
        return np.c_[flat[:, np.isinf(period)], np.cos(angles), np.sin(angles)]


def clusters(sample: Rows, n: int) -> Rows:
    """The centres of at most `n` groups of `sample`, none of which is a handful of outliers."""
    distinct = np.unique(sample, axis=0)
    first = distinct[np.random.default_rng(0).permutation(len(distinct))[:n]]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, labels = kmeans2(sample, first, 20, minit="matrix")
    return centres[np.bincount(labels, minlength=len(centres)) > len(sample) / (10 * n)]


def memberships(x: Rows, centres: Rows) -> Float[np.ndarray, "n centres"]:
    """Smooth functions that add up to one, each large around a centre."""
    apart = np.sort(cdist(centres, centres, "sqeuclidean"), axis=1)[:, min(1, len(centres) - 1)]
    squared = cdist(x, centres, "sqeuclidean").astype(np.float32)
    squared -= squared.min(1, keepdims=True)
    weights = np.exp(np.maximum(squared / -np.float32(2 * np.median(apart) or 1), -30))
    return weights / weights.sum(1, keepdims=True)
