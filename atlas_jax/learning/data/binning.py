"""A net for stored data, on which every chart has enough bursts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from atlas_jax._common.progress import task
from atlas_jax.bursts.pairs import Pairs
from atlas_jax.geometry.cells import Cells
from atlas_jax.geometry.distances import boxes_of, features_of
from atlas_jax.geometry.net import parts_of
from atlas_jax.learning.charts import Net, candidates_among, place_net
from atlas_jax.learning.data.bursts import Stored
from atlas_jax.learning.scales.sizes import nearest_bursts
from atlas_jax.learning.settings import Settings
from atlas_jax.metrics import FlatMetric

#: A burst belongs to the nearest centre within this many delta.
_REACH = 1.75

#: A separate part of the net that has less than this share of the bursts is an outlier.
_STRAY = 0.01

#: A cell is widened until it holds so many times `min_pairs`, but by no more than this.
_PLENTY, _WIDEST = 4, 3.0

#: Stored bursts start all over a cell, which blurs a sharp barrier. So a cell with this many times
#: as many again is narrowed, down to this share. On a line it is narrow enough already.
_AMPLE, _NARROWEST = 8, 0.72


class Bins(NamedTuple):
    net: Net
    labels: list[Int[np.ndarray, " n"]]  # for each chunk of pairs: a chart, or -1
    counts: Int[np.ndarray, " charts"]
    n_thin: int  # charts that were given up


@task("net")
def first_net(stored: Stored, settings: Settings, sample: Pairs, least: float, limit: int) -> Net:
    """On a random `sample`, of whose pairs a chart needs `least`."""
    n, rare = len(sample.end), _rare(stored, settings, sample)
    starts, ends = (
        stored.recording.read(np.r_[a, b]) for a, b in zip(sample[1:], rare[1:], strict=True)
    )
    limits, bursts = settings.limits, nearest_bursts(stored.metric, starts, ends)
    points = starts
    if limits is not None:  # measurements may stray beyond them
        lower, upper = np.asarray(limits.bounds)
        points = starts[((lower <= starts) & (starts <= upper)).reshape(len(starts), -1).all(1)]
        if 2 * len(points) < len(starts):
            raise ValueError("Most frames of trajectories lie outside bounds. Check their unit.")
    found = candidates_among(bursts, settings, points, None)[0]
    if settings.gauge is not None:
        axes, seen = np.asarray(settings.gauge.axes, float), features_of(stored.metric, starts[:n])
        may_narrow = settings.scales.dim > 1 and not (limits and np.any(limits.lattice))
        sizes = _PLENTY * least, _NARROWEST if may_narrow else 1, settings.scales.dim
        cells = _resized(found.cells, axes, seen, *sizes)
        found = found._replace(cells=cells)
        if len(axes) < axes.shape[1] and len(found.centres):  # balls would see what these leave out
            return found.take(cells.cover(None, limit))
    return place_net(found, limit)


def _rare(stored: Stored, settings: Settings, sample: Pairs) -> Pairs:
    """Pairs from where the sample has hardly any, such as the barriers."""
    metric, found = stored.metric, [sample.take(np.zeros(0, int))]
    if 2 * len(sample.end) < stored.recording.size:  # it is all that there is
        return found[0]
    seen = features_of(metric, stored.recording.read(sample.start))
    if settings.gauge is None:
        cells = Cells(metric.base, seen, settings.scales.delta)
        cells = cells.take(cells.cover(None, len(seen)))

        def is_far(features: np.ndarray) -> np.ndarray:
            return cells.nearest(features)[1] > cells.delta
    else:
        base, axes = metric.base, np.asarray(settings.gauge.axes, float)
        assert isinstance(base, FlatMetric)

        def boxes(features: np.ndarray) -> np.ndarray:
            x = base.measure(seen[:1].astype(float), features) @ axes[: settings.scales.dim].T
            return boxes_of(x)

        names, counts = np.unique(boxes(seen), return_counts=True)

        def is_far(features: np.ndarray) -> np.ndarray:
            return ~np.isin(boxes(features), names[counts > 8])

    for pairs in stored.pairing.chunks():
        found.append(pairs.take(is_far(features_of(metric, stored.recording.read(pairs.start)))))
    rare = Pairs(*map(np.concatenate, zip(*found, strict=True)))
    return rare.take(np.arange(0, len(rare.end), 1 + 2 * len(rare.end) // len(sample.end)))


def _resized(
    cells: Cells, axes: np.ndarray, sample: np.ndarray, wanted: float, least: float, dim: int
) -> Cells:
    metric, k = cells.metric, min(int(np.clip(wanted, 16, 64)), len(sample))
    assert cells.rulers is not None and isinstance(metric, FlatMetric)
    seen, own = (
        metric.measure(sample[:1].astype(float), a) @ axes.T for a in (sample, cells.features)
    )
    radius = KDTree(seen).query(own, [k], eps=0.2)[0][:, 0] * (wanted / k) ** (1 / dim)
    stretch = np.linalg.svd(cells.rulers @ np.linalg.pinv(axes), compute_uv=False)[:, :dim]
    factor = 2 * radius * np.exp(np.log(stretch).mean(1)) / cells.delta
    factor = factor.clip((factor * _AMPLE ** (1 / dim)).clip(least, 1), _WIDEST)
    return cells._replace(rulers=cells.rulers / factor[:, None, None])


@task("net")
def bin_pairs(stored: Stored, net: Net, least: int) -> Bins:
    """Each chart has at least `least` bursts. A thinner one hands its bursts to its neighbours."""
    delta, n_before = net.cells.delta, len(net.centres)

    def label(net: Net, origin: np.ndarray) -> np.ndarray:
        chart, gap = net.cells.nearest(features_of(stored.metric, stored.recording.read(origin)))
        return np.where(gap < _REACH * delta, chart, -1).astype(np.int32)

    labels = [label(net, pairs.origin) for pairs in stored.pairing.chunks()]
    while True:
        counts = np.sum([np.bincount(k[k >= 0], minlength=len(net.centres)) for k in labels], 0)
        if (kept := _survivors(net.cells, counts, least)).all():
            return Bins(net, labels, counts, n_before - len(net.centres))
        if kept.sum() < 2:
            raise ValueError(
                f"Too little data: at delta={delta:g}, fewer than two charts get min_pairs={least} "
                f"of the {sum(map(len, labels))} pairs. Give more data, or change delta."
            )
        net, numbers = net.take(kept), np.r_[np.where(kept, kept.cumsum() - 1, -2), -1]
        for pairs, chart in zip(stored.pairing.chunks(), labels, strict=True):
            chart[:] = numbers[chart]
            if (is_orphan := chart == -2).any():
                chart[is_orphan] = label(net, pairs.origin[is_orphan])


def _survivors(cells: Cells, counts: np.ndarray, least: int) -> np.ndarray:
    kept, expected = np.ones(len(counts), bool), counts.astype(float)
    balls = cells.within(_REACH * cells.delta)
    for k in np.argsort(counts, kind="stable"):
        if expected[k] < least:
            kept[k] = False
            heirs = balls[k][0][kept[balls[k][0]]]
            expected[heirs] += counts[k] / max(1, len(heirs))
    if kept.any():
        part = parts_of(cells.take(kept).graph(2.0))
        kept[kept] = np.bincount(part, counts[kept])[part] >= _STRAY * counts.sum()
    return kept
