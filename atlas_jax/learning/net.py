"""The net: where centres may go, which of these are taken, and how they are linked."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from atlas_jax._common import checks
from atlas_jax._common.progress import task
from atlas_jax.geometry.cells import Cells
from atlas_jax.geometry.distances import features_of
from atlas_jax.geometry.limits import is_clear
from atlas_jax.geometry.net import Graph, graph_of, parts_of
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.learning.scales.sizes import LocalBursts, sized_cells
from atlas_jax.metrics.flat import FlatMetric
from atlas_jax.model.atlas import Atlas

#: Separate parts of the net are strays if they hold less than this share of the points.
STRAY = 0.01

#: A net is refused if it has more parts than this, and they have fewer charts than that on average.
_FEW_PARTS = 10
_CHARTS_IN_A_PART = 10


class Net(NamedTuple):
    """Some states, and their cells."""

    centres: Points
    cells: Cells

    @classmethod
    def of(cls, atlas: Atlas) -> "Net":
        return cls(np.asarray(atlas.flat_net), atlas.embedding.frames.cells())

    @property
    def size(self) -> int:
        return len(self.centres)

    def take(self, index: np.ndarray | slice) -> "Net":
        return Net(self.centres[index], self.cells.take(index))

    def joined(self, other: "Net") -> "Net":
        return Net(np.concatenate([self.centres, other.centres]), self.cells.joined(other.cells))


class Candidates(NamedTuple):
    """What a net is made from.

    Attributes:
        placed: Centres that are certain, and come first: an earlier atlas's, or those of scouts.
        offered: Places that the net must cover, and from which it takes further centres.
        max_charts: More centres than this are an error.
    """

    placed: Net | None
    offered: Net | None
    max_charts: int

    @property
    def n_placed(self) -> int:
        return self.placed.size if self.placed else 0


def places_among(
    plan: Plan, points: Points, bursts: LocalBursts, max_charts: int | None = None
) -> tuple[Net, Int[np.ndarray, " n"]]:
    """Where centres may go, with their cells, and which of `points` these are.

    None is against a wall, where bursts say little of the drift. `bursts` and `max_charts` serve
    `sized_cells`, if charts have sizes of their own.
    """
    if plan.gauge is None:
        balls = Cells(plan.metric.base, features_of(plan.metric, points), plan.scales.delta)
        places = Net(points, balls)
        index = np.arange(len(points))
    else:
        states, cells, index = sized_cells(plan, points, bursts, max_charts)
        _check_resolution(cells, plan.dtype)
        places = Net(states, cells)
    if plan.limits is None:
        return places, index
    clear = is_clear(plan.limits, places.cells)
    return places.take(clear), index[clear]


@task("net")
def place_net(candidates: Candidates) -> Net:
    """Centres that are `delta` apart."""
    placed, offered, max_charts = candidates
    if placed and offered:
        further = offered.cells.cover(placed.cells, max_charts - placed.size)
        return placed.joined(offered.take(further)) if len(further) else placed
    if placed:
        return placed
    if offered is None or not offered.size:
        raise ValueError("All points lie on a wall. Give some that are further inside.")
    return offered.take(offered.cells.cover(None, max_charts))


def link_neighbours(plan: Plan, net: Net) -> Graph:
    if net.size == 1:
        raise ValueError(
            f"delta={plan.scales.delta:g} gives a single chart, as all points lie within it of the "
            "first. Lower delta, or give points that cover the state space."
        )
    # On a curve, the paper's 2 delta just misses the next chart but one, where a step can land.
    is_curve = plan.scales.dim == 1
    return net.cells.graph(2.5 if is_curve and plan.is_calibrated else 2.0)


def bridged(plan: Plan, net: Net, graph: Graph, points: Points) -> Graph:
    """With links between any separate parts whose `points` leave no hole of size `delta`.

    Each of two such points can lie `delta` from its own centre, and settling moves them besides.
    """
    part = parts_of(graph)
    if not part.any():
        return graph
    cells = net.cells
    features = features_of(plan.metric, _sample_of(points))
    owner, _ = cells.nearest(features)

    def touch(k: int, j: int) -> bool:
        """Judged from the point of `k` that is nearest to `j`, in the cell of `k`."""
        own, others = features[owner == k], features[owner == j]
        if not (len(own) and len(others)):
            return False
        border = cells.take(np.array([k]))._replace(features=own[[cells.gaps(j, own).argmin()]])
        return bool(border.gaps(0, others).min() <= cells.delta)

    links = [set(own.tolist()) for own in graph]
    for k, (ball, _) in enumerate(cells.within(3 * cells.delta)):
        for j in ball[part[ball] != part[k]].tolist():
            if touch(k, j):
                links[k].add(j)
                links[j].add(k)
    return graph_of(links)


def _sample_of(points: Points) -> Points:
    return points[np.random.default_rng(0).permutation(len(points))[: 2**15]]


def without_strays(
    plan: Plan, net: Net, graph: Graph, points: Points, n_placed: int
) -> tuple[Plan, Net]:
    """Without the smallest parts, as long as together they hold a negligible share of `points`.

    One far outlier among the points would otherwise leave an atlas with no stationary law.
    """
    part = parts_of(graph)
    if not part.any():
        return plan, net
    sample = _sample_of(points)
    nearest, _ = net.cells.nearest(features_of(plan.metric, sample))
    shares = np.bincount(part[nearest], minlength=part.max() + 1) / len(sample)
    shares[part[:n_placed]] = 1

    smallest_first = np.argsort(shares)
    strays = smallest_first[np.cumsum(shares[smallest_first]) < STRAY]
    if not len(strays):
        return plan, net
    is_stray = np.isin(part, strays)
    plan = plan.note(
        f"{len(strays)} stray parts of the net, with {shares[strays].sum():.2%} of the points, "
        f"were dropped. One lay at {checks.shown(net.centres[is_stray][0])}."
    )
    return plan, net.take(~is_stray)


def refuse_scattered(plan: Plan, graph: Graph, n_placed: int, n_entries: int) -> None:
    """A few parts are a few regions, and get a warning. Crumbs are no model of anything."""
    part = parts_of(graph)
    n_parts = len(np.setdiff1d(part, part[:n_placed]))
    if n_parts > max(_FEW_PARTS, len(graph) / _CHARTS_IN_A_PART):
        is_wide = plan.scales.dim < n_entries
        raise (checks.TooManyDimensionsError if is_wide else ValueError)(
            f"points lie too far apart for delta={plan.scales.delta:g}: their {len(graph):,} "
            f"charts fall into {n_parts:,} separate parts. In many dimensions no number of points "
            "fills the space, so give a metric that sees only the few slow coordinates. Otherwise "
            "give more points, or raise delta."
        )


def _check_resolution(cells: Cells, dtype: np.dtype) -> None:
    """Rounding must move a state by less than a hundredth of its cell."""
    assert cells.rulers is not None and isinstance(cells.metric, FlatMetric)
    entries = abs(cells.features.reshape(len(cells.features), -1))
    lengths = entries * cells.metric.unit(entries.shape[1])
    from_zero = np.einsum("nae,ne->na", abs(cells.rulers), lengths).max(1)
    if np.quantile(from_zero, 0.95) * np.finfo(dtype).eps > cells.delta / 100:
        raise ValueError(
            f"points reach {entries.max():.3g}, where {dtype} cannot resolve their charts. "
            "Subtract their mean, or use float64 points with jax_enable_x64."
        )
