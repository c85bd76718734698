"""The size and the shape of a cell at each point, from bursts at a few places among them."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from atlas_jax._common import checks
from atlas_jax._common.progress import task
from atlas_jax.bursts.lost import is_lost
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.cells import Cells
from atlas_jax.geometry.distances import boxes_of, features_of
from atlas_jax.geometry.limits import Limits, is_stuck
from atlas_jax.learning.scales.filling import Region
from atlas_jax.learning.scales.walls import meets_another_wall
from atlas_jax.metrics import FlatMetric, Metric
from atlas_jax.model.records import Gauge, Scales

Shapes = Float[np.ndarray, "n axes axes"]

Ends = tuple[np.ndarray, np.ndarray]

#: From a round, and some places' numbers, states and cells, to as many starts and ends for each.
Bursts = Callable[[int, np.ndarray, np.ndarray, Cells], Ends]

#: The places lie this many cells apart, and each gets so many bursts.
_SPACING, _BURSTS = 2.0, 256

#: Each round can follow the noise down by a factor of several.
_ROUNDS = 12

#: The most points that a net is chosen from, of those taken at random and of those spread evenly.
_CANDIDATES = 2**14

#: Within so many spacings of one place, at most twice as many and one fit along each direction.
#: Folds and a thick manifold may multiply their number by the second factor, but by no more.
_RADIUS, _CROWDED = 5, 10


def fresh_bursts(source: Source, key: PRNGKeyArray) -> Bursts:
    def run(round_: int, numbers: np.ndarray, places: np.ndarray, _: Cells) -> Ends:
        moved = source.at(places[:1], jax.random.fold_in(key, round_))
        starts = np.repeat(places, _BURSTS, 0)
        return starts, run_once(moved, starts, "sizes", False, numbers)

    return run


def nearest_bursts(metric: Metric, starts: np.ndarray, ends: np.ndarray) -> Bursts:
    """Of some that are known."""
    features, n = features_of(metric, starts), min(_BURSTS, len(starts)) - 1

    def pick(round_: int, numbers: np.ndarray, places: np.ndarray, cells: Cells) -> Ends:
        near = np.ravel([cells.gaps(i, features).argpartition(n)[:n] for i in range(len(places))])
        return starts[near], ends[near]

    return pick


@task("sizes")
def sized_cells(
    bursts: Bursts,
    metric: Metric,
    scales: Scales,
    gauge: Gauge,
    limits: Limits | None,
    points: np.ndarray,
    limit: int | None,
) -> tuple[np.ndarray, Cells, Int[np.ndarray, " n"]]:
    """Candidates for centres, their cells, and which of `points` they are.

    More than `limit` places are an error. With a limit, ends of bursts fill the gaps between sparse
    points, and have the number -1.
    """
    base, (axes, floor) = metric.base, (np.asarray(a, float) for a in (gauge.axes, gauge.floor))
    assert isinstance(base, FlatMetric)
    index = _thinned(base, axes, features := features_of(metric, points))
    points, features = points[index], features[index]
    region = Region(base, features, axes, len(features) >= _CANDIDATES) if limit else None
    if limits is not None:  # a cell is no narrower than a lattice
        steps = axes * (base.unit(axes.shape[1]) * np.asarray(limits.lattice, float))
        floor = floor + steps @ steps.T / (2 * scales.dim)

    def cells(features: np.ndarray, shapes: Shapes) -> Cells:
        """`shapes` are the logarithms of covariances."""
        rulers = scales.delta / scales.dim**0.5 * _apply(lambda a: np.exp(-a / 2), shapes) @ axes
        return Cells(base, features, scales.delta, rulers)

    shapes = np.zeros((len(points), len(axes), len(axes)))
    places, known, edges = cells(features[:0], shapes[:0]), shapes[:0], list[np.ndarray]()
    for round_ in range(0 if scales.thickness else _ROUNDS):  # fast noise would hide the slow
        new = cells(features, shapes)._replace(delta=_SPACING * scales.delta).cover(places, limit)
        if not len(new):
            break
        starts, ends = bursts(round_, new, points[new], cells(features[new], shapes[new]))
        lost = is_lost(ends, 1)
        ends[lost] = starts[lost]
        ended = features_of(metric, ends)
        moves = base.measure(features_of(metric, starts).astype(float), ended) @ axes.T
        free = ~lost & ~is_stuck(limits, ended)
        measured, by_place = [], (np.split(a, len(new)) for a in (moves, ended, free))
        for k, own, there, used in zip(new, *by_place, strict=True):
            measured.append(_shape(own[used], floor, scales.dim, shapes[k]))
            if used.all() and meets_another_wall(limits, own, there, scales.dim):
                edges.append(points[k])
        known = np.concatenate([known, measured])
        places = places.joined(cells(features[new], np.array(measured)))
        if region:
            _refuse_crowded(places, scales.dim)
            tried = np.flatnonzero(free & (np.arange(len(free)) % _BURSTS < _BURSTS // 8))
            inside = tried[region.lacks(ended[tried])]
            points, features = np.r_[points, ends[inside]], np.r_[features, ended[inside]]
        shapes = _interpolated(places, known, features)
    if limit and len(edges) > 2:
        checks.warn(
            f"Bursts from {len(edges)} places, such as {np.array2string(edges[0], precision=3)}, "
            "end at a sharp edge. If that is a wall, the model crosses it, since it keeps only "
            "those along which one entry is constant. Use coordinates in which this one is."
        )
    found, index = cells(features, shapes), np.r_[index, np.full(len(points) - len(index), -1)]
    kept = ~region.is_lone(found, scales.dim) if region else slice(None)
    return points[kept], found.take(kept), index[kept]


def _refuse_crowded(places: Cells, dim: int) -> None:
    """Places in more dimensions than `dim` leave gaps that no number of bursts would fill."""
    n = len(places.features)
    sample = np.unique(np.linspace(0, n - 1, 32).astype(int))
    reach = _RADIUS * _SPACING * places.delta
    n_near = np.median([np.sum(places.gaps(i, places.features) < reach) for i in sample])
    if n_near > _CROWDED * (most := (2 * _RADIUS + 1) ** dim):
        raise ValueError(
            f"points spread in more directions than dim={dim}: a typical one has {n_near:.0f} "
            f"separate places nearby, where that dim has room for {most}. Give a metric that sees "
            "only the slow coordinates, or raise dim."
        )


def _thinned(metric: FlatMetric, axes: np.ndarray, features: np.ndarray) -> Int[np.ndarray, " n"]:
    """A random sample serves where cells are small, and one from each box where points are few."""
    if len(features) <= 2 * _CANDIDATES:
        return np.arange(len(features))
    seen = metric.measure(features[:1].astype(float), features) @ axes.T
    order, side = np.random.default_rng(0).permutation(len(features)), 0.25
    while True:
        boxes = boxes_of(seen[order] / side)
        if len(even := np.unique(boxes, return_index=True)[1]) <= _CANDIDATES:
            return np.unique(np.r_[order[even], order[:_CANDIDATES]])
        side *= 1.4


def _shape(moves: np.ndarray, floor: np.ndarray, dim: int, otherwise: np.ndarray) -> np.ndarray:
    """The logarithm of a cell's covariance. Across the manifold it is as wide as along it."""
    if len(moves) < _BURSTS // 8 or not np.ptp(moves, axis=0).any():
        return otherwise
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(moves.T)) + floor)
    logs = np.log(np.maximum(values, 1e-9 * values[-1]))
    logs[:-dim] = logs[-dim:].mean()
    return vectors * logs @ vectors.T


def _interpolated(places: Cells, shapes: Shapes, features: np.ndarray) -> Shapes:
    total, weights = np.zeros((len(features), *shapes.shape[1:])), np.zeros(len(features))
    for i, shape in enumerate(shapes):
        squared = (places.gaps(i, features) / places.delta) ** 2
        near = np.flatnonzero(squared < 36)
        weight = np.exp(-squared[near] / 2)
        total[near] += weight[:, None, None] * shape
        weights[near] += weight
    if len(far := np.flatnonzero(weights == 0)):
        total[far], weights[far] = shapes[places.nearest(features[far])[0]], 1
    return total / weights[:, None, None]


def _apply(function: Callable[[np.ndarray], np.ndarray], matrices: Shapes) -> Shapes:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[:, None] @ vectors.mT
