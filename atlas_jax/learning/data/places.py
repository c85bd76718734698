"""Where the centres for stored data may go, with cells that suit how much data there is."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool
from scipy.spatial import KDTree

from atlas_jax._common.progress import task
from atlas_jax.bursts.pairs import Pairs
from atlas_jax.geometry.cells import Cells
from atlas_jax.geometry.distances import boxes_of, features_of
from atlas_jax.learning.data.bursts import Stored
from atlas_jax.learning.net import Net, places_among
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.learning.scales.sizes import BURSTS_A_PLACE, LocalBursts
from atlas_jax.metrics import Metric
from atlas_jax.metrics.flat import FlatMetric

#: A cell is widened until it holds so many times `min_pairs`, but by no more than this.
_PLENTY = 4
_WIDEST = 3.0

#: Stored pairs start all over a cell, which blurs a sharp barrier: the three wells' timescale comes
#: out 15% short. So a cell with this many times as many again is narrowed, down to this share.
_AMPLE = 8
_NARROWEST = 0.72

#: A cell in which the sample has no more frames than this is rare.
_RARE = 8


@task("net")
def offered_places(plan: Plan, stored: Stored, sample: Pairs, needed: float, width: float) -> Net:
    """Among a random `sample`, of whose pairs a chart has `needed` so many."""
    pairs = Pairs.joined([sample, *_rare_pairs(plan, stored, sample)])
    starts = stored.recording.read(pairs.start)
    bursts = _nearest_pairs(plan.metric, starts, stored.recording.read(pairs.end))
    places, _ = places_among(plan, _within_bounds(plan, starts), bursts)
    if plan.gauge is None or not places.size:
        return places
    sampled = features_of(plan.metric, starts[: len(sample.start)])
    return Net(places.centres, _resized(plan, places.cells, sampled, _PLENTY * needed, width))


def _within_bounds(plan: Plan, frames: Points) -> Points:
    """Measurements may stray beyond them."""
    if plan.limits is None:
        return frames
    lower, upper = np.asarray(plan.limits.bounds)
    is_inside = ((lower <= frames) & (frames <= upper)).reshape(len(frames), -1).all(1)
    if is_inside.mean() < 0.5:
        raise ValueError("Most frames of trajectories lie outside bounds. Check their unit.")
    return frames[is_inside]


def _nearest_pairs(metric: Metric, starts: Points, ends: Points) -> LocalBursts:
    features = features_of(metric, starts)
    n = min(BURSTS_A_PLACE, len(starts)) - 1

    def pick(
        round_: int, numbers: np.ndarray, places: Points, cells: Cells
    ) -> tuple[Points, Points]:
        near = np.ravel([cells.gaps(i, features).argpartition(n)[:n] for i in range(len(places))])
        return starts[near], ends[near]

    return pick


def _rare_pairs(plan: Plan, stored: Stored, sample: Pairs) -> list[Pairs]:
    """From where the sample has hardly any. A high barrier would otherwise get no chart."""
    recording = stored.recording
    if 2 * len(sample.end) < recording.size:  # the sample is all that there is
        return []
    is_rare = _rarity(plan, features_of(plan.metric, recording.read(sample.start)))
    parts = []
    for pairs in stored.pairing.chunks():
        parts.append(pairs.take(is_rare(features_of(plan.metric, recording.read(pairs.start)))))
    rare = Pairs.joined(parts)
    stride = 1 + 2 * len(rare.end) // len(sample.end)  # for at most half as many as the sample has
    return [rare.take(np.arange(0, len(rare.end), stride))]


def _rarity(plan: Plan, sampled: np.ndarray) -> Callable[[np.ndarray], Bool[np.ndarray, " n"]]:
    """Which of some features lie where few of the `sampled` ones do."""
    if plan.gauge is None:
        balls = Cells(plan.metric.base, sampled, plan.scales.delta)
        net = balls.take(balls.cover(None, len(sampled)))
        return lambda features: net.nearest(features)[1] > net.delta

    def boxes(features: np.ndarray) -> np.ndarray:
        return boxes_of(_in_cells(plan, sampled[:1], features)[:, : plan.scales.dim])

    names, counts = np.unique(boxes(sampled), return_counts=True)
    return lambda features: ~np.isin(boxes(features), names[counts > _RARE])


def _resized(plan: Plan, cells: Cells, sampled: np.ndarray, wanted: float, width: float) -> Cells:
    """So that each holds about the `wanted` number of the `sampled` features."""
    assert cells.rulers is not None and plan.gauge is not None
    dim = plan.scales.dim

    # The radius that holds as many follows from that to the k-th nearest.
    k = min(int(np.clip(wanted, 16, 64)), len(sampled))
    tree = KDTree(_in_cells(plan, sampled[:1], sampled))
    to_kth, _ = tree.query(_in_cells(plan, sampled[:1], cells.features), [k], eps=0.2)
    radius = to_kth[:, 0] * (wanted / k) ** (1 / dim)

    to_own_lengths = cells.rulers @ np.linalg.pinv(np.asarray(plan.gauge.axes, float))
    stretches = np.linalg.svd(to_own_lengths, compute_uv=False)[:, :dim]
    for_plenty = 2 * radius * np.exp(np.log(stretches).mean(1)) / cells.delta

    narrowest = _NARROWEST if dim > 1 else 1  # on a line a cell is as wide as one axis already
    for_ample = np.clip(for_plenty * _AMPLE ** (1 / dim), narrowest, 1)
    factors = width * np.clip(for_plenty, for_ample, _WIDEST)
    return cells._replace(rulers=cells.rulers / factors[:, None, None])


def _in_cells(plan: Plan, origin: np.ndarray, features: np.ndarray) -> np.ndarray:
    metric = plan.metric.base
    assert plan.gauge is not None and isinstance(metric, FlatMetric)
    return metric.measure(origin.astype(float), features) @ np.asarray(plan.gauge.axes, float).T
