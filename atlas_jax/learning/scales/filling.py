"""The region that some points stand for, where they are sparser than the cells.

A ragged edge does harm: where the drift runs off a spit of charts, it holds paths against the tip,
as with an oscillator on random points. So ends of bursts fill the bays, and lone points further out
are left out.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from atlas_jax.geometry.cells import Cells
from atlas_jax.metrics.flat import FlatMetric

#: In each direction, this share of the points lies beyond their hull.
_BEYOND = 0.003

#: The hull has twice so many faces for each axis.
_FACES = 32


class Region:
    """`axes` are those of a `Gauge`. If the points are `dense`, only whole cells are filled."""

    def __init__(
        self, metric: FlatMetric, features: np.ndarray, axes: np.ndarray, dense: bool
    ) -> None:
        self.metric = metric
        self.origin = features[:1].astype(float)
        self.axes = axes
        n_axes = len(axes)
        points = self._in_cells(features)
        self.points = KDTree(points)

        # A grid is about square in the coordinates in which the points are round. There, each
        # point stands for the ball that reaches the far corner of its square.
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(points.T)) + np.eye(n_axes))
        self.whiten = vectors * values**-0.5 @ vectors.T
        self.white_points = KDTree(np.unique(points @ self.whiten, axis=0))
        gaps, _ = self.white_points.query(self.white_points.data, [min(2, self.white_points.n)])
        self.radius = 0 if dense else n_axes**0.5 / 2 * np.quantile(gaps, 0.9)

        normals = np.random.default_rng(0).normal(size=(n_axes, _FACES * n_axes))
        self.normals = self.whiten @ np.c_[normals, -normals]
        self.heights = np.quantile(points @ self.normals, 1 - _BEYOND, axis=0, method="higher")

    def lacks(self, features: np.ndarray) -> Bool[np.ndarray, " n"]:
        """Which of these states lie between the points."""
        x = self._in_cells(features)
        gap_in_cells, _ = self.points.query(x)
        white_gap, _ = self.white_points.query(x @ self.whiten)
        is_in_a_bay = self._is_inside(x) & (gap_in_cells > 1)
        return is_in_a_bay | (white_gap < self.radius)

    def is_lone(self, cells: Cells, dim: int) -> Bool[np.ndarray, " n"]:
        """Which places lie beyond the hull, with too few of the points nearby to fill a cell.

        The points are the first of the places.
        """
        x = self._in_cells(cells.features)
        is_lone = np.zeros(len(x), bool)
        n_needed = 4 * dim
        if dim > 1 and self.points.n > n_needed:
            beyond = np.flatnonzero(~self._is_inside(x))
            _, nearest_points = self.points.query(x[beyond], n_needed)
            for i, near in zip(beyond.tolist(), nearest_points, strict=True):
                is_lone[i] = cells.gaps(i, cells.features[near]).max() > 2 * cells.delta
        return is_lone

    def _in_cells(self, features: np.ndarray) -> Float[np.ndarray, "n axes"]:
        return self.metric.measure(self.origin, features) @ self.axes.T

    def _is_inside(self, x: np.ndarray) -> Bool[np.ndarray, " n"]:
        return (x @ self.normals <= self.heights + 1e-6).all(1)
