"""The size and the shape of a cell at each point, from bursts at a few places among them.

Distance is measured by the bursts' own covariance, an idea of Singer and Coifman. Its logarithm,
which is called a shape here, is interpolated between the places.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from atlas_jax._common import checks
from atlas_jax._common.progress import task
from atlas_jax.bursts.lost import is_lost
from atlas_jax.geometry.cells import Cells
from atlas_jax.geometry.distances import boxes_of, features_of
from atlas_jax.geometry.limits import Limits, is_stuck
from atlas_jax.learning.limits import SHARP
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.learning.scales.filling import Region
from atlas_jax.metrics.flat import FlatMetric

Shapes = Float[np.ndarray, "n axes axes"]

#: From a round, and some places' numbers, states and cells, to as many starts and ends for each.
LocalBursts = Callable[[int, np.ndarray, Points, Cells], tuple[Points, Points]]

#: The places lie this many cells apart, and each gets so many bursts.
_SPACING = 2.0
BURSTS_A_PLACE = 256

#: Each round can follow the noise down by a factor of several.
_ROUNDS = 12

#: The most points that a net is chosen from, of those taken at random and of those spread evenly.
_CANDIDATES = 2**14

#: Within so many spacings of one place, at most twice as many and one fit along each direction.
_RADIUS = 5

#: Folds and a thick manifold may multiply their number by this, but by no more.
_CROWDED = 10


class _Sizer:
    """The plan's gauge, as NumPy arrays."""

    def __init__(self, plan: Plan) -> None:
        assert plan.gauge is not None and isinstance(plan.metric.base, FlatMetric)
        self.metric = plan.metric.base
        self.delta = plan.scales.delta
        self.dim = plan.scales.dim
        self.axes = np.asarray(plan.gauge.axes, float)
        self.floor = np.asarray(plan.gauge.floor, float)
        if plan.limits is not None:  # a cell is no narrower than a lattice
            spacing = self.metric.unit(self.axes.shape[1]) * np.asarray(plan.limits.lattice, float)
            steps = self.axes * spacing
            self.floor = self.floor + steps @ steps.T / (2 * self.dim)

    def moves(self, starts: np.ndarray, ends: np.ndarray) -> Float[np.ndarray, "n axes"]:
        return self.metric.measure(starts.astype(float), ends) @ self.axes.T

    def cells(self, features: np.ndarray, shapes: Shapes) -> Cells:
        logs, vectors = np.linalg.eigh(shapes)
        whiten = vectors * np.exp(-logs / 2)[:, None] @ vectors.mT
        rulers = self.delta / self.dim**0.5 * whiten @ self.axes
        return Cells(self.metric, features, self.delta, rulers)

    def shape(self, moves: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """Across the manifold a cell is as wide as along it."""
        if len(moves) < BURSTS_A_PLACE // 8 or not np.ptp(moves, axis=0).any():
            return otherwise
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(moves.T)) + self.floor)
        logs = np.log(np.maximum(values, 1e-9 * values[-1]))
        logs[: -self.dim] = logs[-self.dim :].mean()
        return vectors * logs @ vectors.T


@task("sizes")
def sized_cells(
    plan: Plan, points: Points, bursts: LocalBursts, max_charts: int | None
) -> tuple[Points, Cells, Int[np.ndarray, " n"]]:
    """Candidates for centres, their cells, and which of `points` they are.

    `max_charts` is given if the points stand for a region that the user chose. Ends of bursts then
    fill the gaps between them, and have the number -1.
    """
    sizer = _Sizer(plan)
    index = thinned(plan, points)
    points = points[index]
    features = features_of(plan.metric, points)
    region = None
    if max_charts:
        region = Region(sizer.metric, features, sizer.axes, dense=len(points) >= _CANDIDATES)

    shapes = np.zeros((len(points), len(sizer.axes), len(sizer.axes)))
    places = sizer.cells(features[:0], shapes[:0])
    shapes_at_places = shapes[:0]
    by_an_edge = list[np.ndarray]()
    for round_ in range(0 if plan.scales.thickness else _ROUNDS):  # fast noise would hide the slow
        spaced = sizer.cells(features, shapes)._replace(delta=_SPACING * sizer.delta)
        new = spaced.cover(places, max_charts)
        if not len(new):
            break
        starts, ends = bursts(round_, new, points[new], sizer.cells(features[new], shapes[new]))
        lost = is_lost(ends, 1)
        ends[lost] = starts[lost]
        ended = features_of(plan.metric, ends)
        moves = sizer.moves(features_of(plan.metric, starts), ended)
        is_free = ~lost & ~is_stuck(plan.limits, ended)

        measured = shapes[new]
        for i, own in enumerate(np.split(np.arange(len(moves)), len(new))):
            measured[i] = sizer.shape(moves[own][is_free[own]], otherwise=measured[i])
            if is_free[own].all() and _meets_a_wall(plan.limits, moves[own], ended[own], sizer.dim):
                by_an_edge.append(points[new[i]])
        places = places.joined(sizer.cells(features[new], measured))
        shapes_at_places = np.concatenate([shapes_at_places, measured])

        if region:
            _refuse_crowded(places, sizer.dim)
            is_among_first = np.arange(len(ends)) % BURSTS_A_PLACE < BURSTS_A_PLACE // 8
            tried = np.flatnonzero(is_free & is_among_first)
            filling = tried[region.lacks(ended[tried])]
            points = np.concatenate([points, ends[filling]])
            features = np.concatenate([features, ended[filling]])
            index = np.concatenate([index, np.full(len(filling), -1)])
        shapes = _interpolated(places, shapes_at_places, features)

    cells = sizer.cells(features, shapes)
    if region is None:
        return points, cells, index
    _warn_of_edges(by_an_edge)
    kept = ~region.is_lone(cells, sizer.dim)
    return points[kept], cells.take(kept), index[kept]


def thinned(plan: Plan, points: Points) -> Int[np.ndarray, " n"]:
    """A random sample serves where cells are small, and one from each box where points are few."""
    if len(points) <= 2 * _CANDIDATES:
        return np.arange(len(points))
    features = features_of(plan.metric, points)
    order = np.random.default_rng(0).permutation(len(points))
    in_cells = _Sizer(plan).moves(features[:1], features)[order]
    side = 0.25
    while True:
        _, one_a_box = np.unique(boxes_of(in_cells / side), return_index=True)
        if len(one_a_box) <= _CANDIDATES:
            return np.union1d(order[one_a_box], order[:_CANDIDATES])
        side *= 1.4


def _interpolated(places: Cells, shapes: Shapes, features: np.ndarray) -> Shapes:
    """With Gaussian weights one cell wide. Far from all places, the nearest serves."""
    total = np.zeros((len(features), *shapes.shape[1:]))
    weights = np.zeros(len(features))
    for i, shape in enumerate(shapes):
        gaps = places.gaps(i, features) / places.delta
        near = np.flatnonzero(gaps < 6)
        weight = np.exp(-(gaps[near] ** 2) / 2)
        total[near] += weight[:, None, None] * shape
        weights[near] += weight
    is_far = weights == 0
    if is_far.any():
        nearest, _ = places.nearest(features[is_far])
        total[is_far] = shapes[nearest]
        weights[is_far] = 1
    return total / weights[:, None, None]


def _refuse_crowded(places: Cells, dim: int) -> None:
    """Places in more dimensions than `dim` leave gaps that no number of bursts would fill."""
    # Places were spaced by a guess, which is too dense where the noise turned out to be larger.
    places = places.take(places._replace(delta=_SPACING * places.delta).cover())
    sample = np.unique(np.linspace(0, len(places.features) - 1, 32).astype(int))
    radius = _RADIUS * _SPACING * places.delta
    n_near = np.median([np.sum(places.gaps(i, places.features) < radius) for i in sample])
    room = (2 * _RADIUS + 1) ** dim
    if n_near > _CROWDED * room:
        raise checks.TooManyDimensionsError(
            f"points spread in more directions than dim={dim}: a typical one has {n_near:.0f} "
            f"separate places nearby, where that dim has room for {room}. Give a metric that sees "
            "only the slow coordinates, or raise dim."
        )


def _meets_a_wall(limits: Limits | None, moves: np.ndarray, ends: np.ndarray, dim: int) -> bool:
    """Whether bursts from one start stop short in some direction, away from the known walls."""
    is_on_a_lattice = len(np.unique(moves[:, 0])) < 0.9 * len(moves)  # which has edges everywhere
    if dim == 1 or is_on_a_lattice:
        return False
    if limits is not None:
        lower, upper = np.asarray(limits.sides)
        ends = ends.reshape(len(ends), -1)
        gaps = np.minimum(ends.min(0) - lower, upper - ends.max(0))
        if np.any(gaps <= ends.std(0)):
            return False
    components, _, _ = np.linalg.svd(moves - moves.mean(0), full_matrices=False)
    white = components[:, :dim] * len(moves) ** 0.5
    directions = np.random.default_rng(0).normal(size=(dim, 64 * dim))
    along = np.sort(white @ (directions / np.linalg.norm(directions, axis=0)), axis=0)
    return bool(np.min(along[len(along) // 10] - along[0]) < SHARP)


def _warn_of_edges(places: list[np.ndarray]) -> None:
    if len(places) > 2:  # one or two may be chance
        checks.warn(
            f"Bursts from {len(places)} places, such as {np.array2string(places[0], precision=3)}, "
            "end at a sharp edge. If that is a wall, the model crosses it, since it keeps only "
            "those along which one entry is constant. Use coordinates in which this one is."
        )
