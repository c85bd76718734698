"""The delta-net and its neighbour graph (section 3.1 of the paper)."""

import functools
import math
from collections.abc import Callable, Iterator
from itertools import islice

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from atlas_jax.geometry.distances import distances, largest_entry, tile_rows
from atlas_jax.metrics import Euclidean, Metric, Periodic
from atlas_jax.metrics.flat import FlatMetric

#: Beyond this many coordinates a k-d tree is slower than comparing with every net point.
_TREE_DIMENSIONS = 8

#: The most points, and the most numbers, that the net is grown on before its gaps are filled.
_SAMPLE_POINTS = 2**15
_SAMPLE_ELEMENTS = 2**24

#: A net of fewer centres than this is built no more slowly than its size is estimated.
_FEW = 1000

#: The estimate looks at this many points for each centre allowed, and probes at most so many.
_OVERSAMPLING = 16
_PROBES = 2000

#: A net within its limit is refused with a chance below the exponential of minus this.
_SURE = 12.0

Graph = list[Int[np.ndarray, " n"]]
Neighbourhood = tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"]]


def further_centres(
    metric: Metric,
    centres: Shaped[np.ndarray, "charts ..."],
    points: Shaped[np.ndarray, "n ..."],
    delta: float,
    limit: int | None = None,
) -> Int[np.ndarray, " new"]:
    """The points that make a net of `centres` cover them all. More than `limit` are an error.

    The paper takes the points in the order given. In random order that leaves cells up to twice
    as wide as they need be, and half as much error again in the stationary law. So the net first
    grows outwards like a crystal, by the free point that fits most snugly against two others.
    """
    radius = delta - _rounding(metric, points, delta)
    free = np.arange(len(points))
    if len(centres):
        free = np.flatnonzero(nearest_centre(metric, centres, points)[1] >= radius)
        points = points[free]
    if not len(points):
        return free
    limit = len(points) if limit is None else limit
    too_many = too_many_charts(delta, len(centres) + limit)
    if _surely_exceeds(metric, points, radius, limit):
        raise too_many
    net = list(islice(_grow(metric, centres, points, radius), limit + 1))
    if len(net) <= limit:
        net += islice(_fill(metric, points, radius, net[:]), limit + 1 - len(net))
    if len(net) > limit:
        raise too_many
    return free[net]


def too_many_charts(delta: float, limit: int) -> ValueError:
    return ValueError(
        f"delta={delta:g} gives more than max_charts={limit} charts. "
        "Raise delta, or max_charts if you mean it."
    )


def nearest_centre(metric: Metric, centres: np.ndarray, points: np.ndarray) -> Neighbourhood:
    """For each point, which of `centres` is nearest, and how far it is."""
    tree = _tree(metric, centres)
    if tree is not None:
        gap, index = tree.query(_tree_coordinates(metric, points))
        return index, gap
    size = tile_rows(points)
    tiles = (distances(metric, points[i : i + size], centres) for i in range(0, len(points), size))
    index, gap = zip(*((tile.argmin(1), tile.min(1)) for tile in tiles), strict=True)
    return np.concatenate(index), np.concatenate(gap)


def _surely_exceeds(metric: Metric, points: np.ndarray, radius: float, limit: int) -> bool:
    """Whether a net would have more than `limit` centres, found without building it.

    Take the points in random order, and keep each that no kept one covers. The chance that a point
    is kept depends only on those around it, so a few probes estimate the size of that net. Growing
    it like a crystal gives one at least as dense.
    """
    if len(points) <= limit or limit < _FEW:
        return False
    order = np.random.default_rng(0).permutation(len(points))[: _OVERSAMPLING * limit]
    sample = points[order]

    @functools.cache
    def is_kept(i: int) -> bool:
        gaps = distances(metric, sample[:i], sample[i : i + 1])[:, 0] if i else np.zeros(0)
        return not any(is_kept(j) for j in np.flatnonzero(gaps < radius).tolist())

    # Wald's sequential test, of a net that just meets the limit against a clearly larger one.
    within = limit / len(sample)
    beyond = min(2 * within, (1 + within) / 2)
    log_odds = 0.0
    for i in np.random.default_rng(1).integers(len(sample), size=_PROBES).tolist():
        log_odds += math.log(beyond / within if is_kept(i) else (1 - beyond) / (1 - within))
        if not -3 < log_odds < _SURE:
            break
    return log_odds >= _SURE


def _grow(metric: Metric, centres: np.ndarray, points: np.ndarray, radius: float) -> Iterator[int]:
    size = min(len(points), _SAMPLE_POINTS, max(64, _SAMPLE_ELEMENTS // points[0].size))
    left = np.sort(np.random.default_rng(0).choice(len(points), size, replace=False))
    sample = points[left]
    nearest = np.full((size, 2), 4 * radius)
    for i in range(0, len(centres), 64):
        nearest = np.sort(np.c_[nearest, distances(metric, sample, centres[i : i + 64])])[:, :2]

    def gaps(i: int, others: np.ndarray) -> np.ndarray:
        return distances(metric, others, sample[i : i + 1])[:, 0]

    return (int(left[i]) for i in crystal(sample, nearest, gaps, radius))


def crystal(
    points: np.ndarray,
    nearest: Float[np.ndarray, "n 2"],
    gaps: Callable[[int, np.ndarray], Float[np.ndarray, " others"]],
    radius: float,
) -> Iterator[int]:
    """Each free point in turn that fits most snugly.

    `nearest` holds the distances to the two nearest centres so far, and `gaps(i, others)` gives
    those from point `i`.
    """
    left = np.arange(len(points))
    first, second = nearest.T
    while len(left):
        # Rounded, so that exact ties on a grid are broken alike in every unit.
        best = int(np.argmin(np.round((first + second) / radius, 4)))
        yield int(left[best])
        new = gaps(left[best], points)
        new[best] = 0
        first, second = np.minimum(first, new), np.minimum(second, np.maximum(first, new))
        free = first >= radius
        left, points, first, second = (
            np.compress(free, a, 0) for a in (left, points, first, second)
        )


def _fill(metric: Metric, points: np.ndarray, radius: float, net: list[int]) -> Iterator[int]:
    """Each point in turn that is still not covered."""
    size = 8 * _SAMPLE_POINTS if _tree(metric, points[:1]) else _SAMPLE_POINTS // 4
    for first in range(0, len(points), size):  # in blocks, so that a refusal need not see them all
        block = points[first : first + size]
        left = first + np.flatnonzero(nearest_centre(metric, points[net], block)[1] >= radius)
        for centre in _greedy(metric, points, left, radius):
            net.append(centre)
            yield centre


def _greedy(metric: Metric, points: np.ndarray, left: np.ndarray, radius: float) -> Iterator[int]:
    """Each of the points `left` in turn that no earlier one of them covers."""
    tree = _tree(metric, points[left]) if len(left) else None
    if tree is not None:
        free = np.ones(len(left), bool)
        for i in range(len(left)):
            if free[i]:
                yield int(left[i])
                free[tree.query_ball_point(tree.data[i], radius, return_sorted=False)] = False
        return
    while len(left):
        yield int(left[0])
        left = left[1:][distances(metric, points[left], points[left[:1]])[1:, 0] >= radius]


def _rounding(metric: Metric, points: np.ndarray, delta: float) -> float:
    """The error of a distance, which must not decide about grid points exactly delta apart."""
    if isinstance(metric, FlatMetric) and points.dtype.kind == "f":
        extent = largest_entry(metric, points)
        return min(4 * float(np.finfo(points.dtype).eps) * (delta + extent), delta / 100)
    return 32 * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps) * delta


def within(metric: Metric, centres: np.ndarray, radius: np.ndarray | float) -> list[Neighbourhood]:
    """For each centre, the centres within `radius` and their distances, nearest first."""
    radii = np.broadcast_to(radius, len(centres))
    balls = []
    tree = _tree(metric, centres)
    if tree is not None:
        for k, ball in enumerate(tree.query_ball_point(tree.data, radii, return_sorted=True)):
            balls.append((np.array(ball), distances(metric, centres[ball], centres[[k]])[:, 0]))
    else:
        for first in range(0, len(centres), 64):
            for k, row in enumerate(distances(metric, centres[first : first + 64], centres), first):
                row[k] = 0
                ball = np.flatnonzero(row <= radii[k])
                balls.append((ball, row[ball]))
    orders = [np.argsort(length, kind="stable") for _, length in balls]
    return [(ball[o], length[o]) for (ball, length), o in zip(balls, orders, strict=True)]


def neighbour_graph(metric: Metric, centres: np.ndarray, delta: float, reach: float = 2.0) -> Graph:
    """For each chart: itself, then the charts within `reach` times `delta`, at most 2.5."""
    radius = reach * delta + _rounding(metric, centres, 2 * delta)
    return linked(within(metric, centres, 2.5 * delta), radius)


def linked(candidates: list[Neighbourhood], radius: float) -> Graph:
    """The graph of the `candidates` within `radius`.

    A net on finitely many points can leave two adjacent centres slightly further apart, which
    would cut a curve in two. So others are linked as well if no neighbour of both lies between.
    """
    close = [set(ball[length <= radius].tolist()) for ball, length in candidates]
    links = [set(own) for own in close]
    for k, (ball, _) in enumerate(candidates):
        for j in ball.tolist():
            if j in close[k] or close[k].isdisjoint(close[j]):
                links[k].add(j)
                links[j].add(k)
    return graph_of(links)


def graph_of(links: list[set[int]]) -> Graph:
    """Each chart comes first among its own neighbours."""
    return [np.array([k, *sorted(own - {k})]) for k, own in enumerate(links)]


def parts_of(graph: Graph) -> Int[np.ndarray, " charts"]:
    """The number of the connected part that each chart lies in."""
    tails = np.repeat(np.arange(len(graph)), [*map(len, graph)])
    heads = np.concatenate(graph)
    return connected_components(csr_array((np.ones(len(heads)), (tails, heads))))[1]


def _tree(metric: Metric, points: np.ndarray) -> KDTree | None:
    if not isinstance(metric, Euclidean | Periodic) or points[0].size > _TREE_DIMENSIONS:
        return None
    box = _box(metric, points)
    return KDTree(_tree_coordinates(metric, points), boxsize=box if box.any() else None)


def _tree_coordinates(metric: Metric, points: np.ndarray) -> Float[np.ndarray, "n entries"]:
    assert isinstance(metric, FlatMetric)
    data = metric.unit(points[0].size) * points.reshape(len(points), -1).astype(float)
    box = _box(metric, points)
    # The second remainder maps a tiny negative number to zero, and not to the period itself.
    data[:, box > 0] = data[:, box > 0] % box[box > 0] % box[box > 0]
    return data


def _box(metric: FlatMetric, points: np.ndarray) -> Float[np.ndarray, " entries"]:
    """The period of each entry in the metric's unit, or zero."""
    period = np.nan_to_num(metric.period, posinf=0) if isinstance(metric, Periodic) else 0
    return np.ravel(metric.unit(points[0].size) * np.broadcast_to(period, points.shape[1:]).ravel())
