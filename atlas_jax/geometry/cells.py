"""The cells of a net: balls of the metric, or else each an ellipsoid of its own."""

from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from atlas_jax._common.arrays import einsum, padded
from atlas_jax.geometry import net
from atlas_jax.geometry.distances import distances
from atlas_jax.metrics import Metric
from atlas_jax.metrics.flat import FlatMetric

#: For each cell, a linear map under which a displacement's length is its distance.
Rulers = Float[np.ndarray, "n axes entries"]

#: So many distances are worth compiling for. They are taken for this many points at a time.
_MANY = 2**24
_TILE = 2**13


class Cells(NamedTuple):
    """Places with the means to measure from them. `metric` compares their `features`."""

    metric: Metric
    features: Shaped[np.ndarray, "n ..."]
    delta: float
    rulers: Rulers | None = None

    def take(self, index: np.ndarray | slice) -> "Cells":
        rulers = None if self.rulers is None else self.rulers[index]
        return self._replace(features=self.features[index], rulers=rulers)

    def joined(self, others: "Cells") -> "Cells":
        features = np.concatenate([self.features, others.features])
        if self.rulers is None or others.rulers is None:
            return self._replace(features=features)
        return self._replace(features=features, rulers=np.concatenate([self.rulers, others.rulers]))

    def gaps(self, i: int, points: np.ndarray) -> Float[np.ndarray, " points"]:
        """From one of the places."""
        if self.rulers is None:
            return distances(self.metric, points, self.features[i : i + 1])[:, 0]
        assert isinstance(self.metric, FlatMetric)
        change = self.metric.measure(self.features[i : i + 1].astype(float), points)
        seen = self.rulers[i] @ change.T
        return np.sqrt(np.einsum("an,an->n", seen, seen))

    def distances(self, points: np.ndarray) -> Float[np.ndarray, "points n"]:
        if self.rulers is None:
            return distances(self.metric, points, self.features)
        return np.stack([self.gaps(i, points) for i in range(len(self.features))], 1)

    def nearest(self, points: np.ndarray) -> net.Neighbourhood:
        """For each point, which place is nearest, and how far it is."""
        if self.rulers is None:
            return net.nearest_centre(self.metric, self.features, points)
        if len(points) * len(self.features) > _MANY:
            return self._nearest_of_many(points)
        index = np.zeros(len(points), int)
        gap = np.full(len(points), np.inf)
        for i in range(len(self.features)):
            new = self.gaps(i, points)
            index[new < gap] = i
            gap = np.minimum(gap, new)
        return index, gap

    def _nearest_of_many(self, points: np.ndarray) -> net.Neighbourhood:
        assert self.rulers is not None
        size = 2 ** len(self.features).bit_length()
        features, rulers = (padded(a, size) for a in (self.features, self.rulers / self.delta))
        tiles = (padded(points[i : i + _TILE], _TILE) for i in range(0, len(points), _TILE))
        by_tile = [_nearest(self.metric, features, rulers, len(self.features), a) for a in tiles]
        index, squared = (np.concatenate(a)[: len(points)] for a in zip(*by_tile, strict=True))
        return index, self.delta * np.sqrt(squared)

    def within(self, radius: np.ndarray | float) -> list[net.Neighbourhood]:
        """For each place, those within `radius` and their distances, nearest first."""
        if self.rulers is None:
            return net.within(self.metric, self.features, radius)
        balls = []
        for i, reach in enumerate(np.broadcast_to(radius, len(self.features))):
            gaps = self.gaps(i, self.features)
            ball = np.flatnonzero(gaps <= reach)
            ball = ball[np.argsort(gaps[ball], kind="stable")]
            balls.append((ball, gaps[ball]))
        return balls

    def graph(self, reach: float) -> net.Graph:
        if self.rulers is None:
            return net.neighbour_graph(self.metric, self.features, self.delta, reach)
        return net.linked(self.within(2.5 * self.delta), reach * self.delta)

    def cover(
        self, old: "Cells | None" = None, limit: int | None = None
    ) -> Int[np.ndarray, " new"]:
        """Which of these places a net needs, besides `old`. More than `limit` are an error."""
        old = self.take(slice(0)) if old is None else old
        if self.rulers is None:
            return net.further_centres(self.metric, old.features, self.features, self.delta, limit)
        first = second = np.full(len(self.features), 4 * self.delta)
        for i in range(len(old.features)):
            new = old.gaps(i, self.features)
            first, second = np.minimum(first, new), np.minimum(second, np.maximum(first, new))
        free = np.flatnonzero(first >= self.delta)
        own = self.take(free)
        limit = len(free) if limit is None else limit
        grown = net.crystal(own.features, np.c_[first, second][free], own.gaps, self.delta)
        chosen = list(islice(grown, limit + 1))
        if len(chosen) > limit:
            raise net.too_many_charts(self.delta, len(old.features) + limit)
        return free[chosen]


@jax.jit
def _nearest(
    metric: FlatMetric, features: Array, rulers: Array, n: Array, points: Array
) -> tuple[Int[Array, " points"], Float[Array, " points"]]:
    """Among the first `n` places, with the squared distance."""
    points = points.astype(rulers.dtype)

    def closer(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        change = metric.measure(features[i][None].astype(rulers.dtype), points)
        squared = jnp.sum(einsum("ae,ne->an", rulers[i], change) ** 2, axis=0)
        return jnp.where(squared < best[1], i, best[0]), jnp.minimum(squared, best[1])

    first = jnp.zeros(len(points), jnp.int32), jnp.full(len(points), jnp.inf, rulers.dtype)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(n), closer, first)
