"""The region that some points stand for, where they are sparser than the cells.

A ragged edge does harm: where the drift runs off a spit of charts, it holds paths against the tip.
So ends of bursts fill the bays, and lone points further out are left out.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from atlas_jax.geometry.cells import Cells
from atlas_jax.metrics import FlatMetric

#: In each direction, this share of the points lies beyond their hull.
_BEYOND = 0.003


class Region:
    """`axes` are those of a `Gauge`. If the points are `dense`, only whole cells are filled."""

    def __init__(
        self, metric: FlatMetric, features: np.ndarray, axes: np.ndarray, dense: bool
    ) -> None:
        self.metric = metric
        self.origin = features[:1].astype(float)
        self.axes = axes
        seen = self._seen(features)
        # In coordinates in which the points are round, as a grid of them is then about square.
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(seen.T)) + np.eye(len(axes)))
        self.whiten = vectors * values**-0.5 @ vectors.T
        self.tree = KDTree(np.unique(seen @ self.whiten, axis=0))
        gaps = self.tree.query(self.tree.data, [min(2, self.tree.n)])[0]
        self.radius = 0 if dense else len(axes) ** 0.5 / 2 * np.quantile(gaps, 0.9)
        self.in_cells = KDTree(seen)
        directions = np.random.default_rng(0).normal(size=(len(axes), 32 * len(axes)))
        self.directions = self.whiten @ np.c_[directions, -directions]
        self.reach = np.quantile(seen @ self.directions, 1 - _BEYOND, axis=0, method="higher")

    def lacks(self, features: np.ndarray) -> Bool[np.ndarray, " n"]:
        """Which of these states lie between the points."""
        seen = self._seen(features)
        is_in_bay = self._is_inside(seen) & (self.in_cells.query(seen)[0] > 1)
        return is_in_bay | (self.tree.query(seen @ self.whiten)[0] < self.radius)

    def is_lone(self, cells: Cells, dim: int) -> Bool[np.ndarray, " n"]:
        """Which places lie beyond the hull, with too few of the points nearby to fill a cell."""
        seen = self._seen(cells.features)
        lone = np.zeros(len(cells.features), bool)
        n = self.in_cells.n  # the points come first
        if dim > 1 and n > 4 * dim:
            beyond = np.flatnonzero(~self._is_inside(seen))
            for i, near in zip(beyond, self.in_cells.query(seen[beyond], 4 * dim)[1], strict=True):
                lone[i] = cells.gaps(int(i), cells.features[near]).max() > 2 * cells.delta
        return lone

    def _seen(self, features: np.ndarray) -> Float[np.ndarray, "n axes"]:
        return self.metric.measure(self.origin, features) @ self.axes.T

    def _is_inside(self, seen: np.ndarray) -> Bool[np.ndarray, " n"]:
        return (seen @ self.directions <= self.reach + 1e-6).all(1)
