"""The pairs of a recording sorted into charts, so that every chart has enough."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from atlas_jax._common.progress import task
from atlas_jax.bursts.recordings import Index
from atlas_jax.geometry.cells import Cells
from atlas_jax.geometry.distances import features_of
from atlas_jax.geometry.net import parts_of
from atlas_jax.learning.data.bursts import Stored
from atlas_jax.learning.net import STRAY, Net

#: A pair belongs to the nearest centre within this many delta, which is as far as a step goes.
_REACH = 1.75

_NO_CHART = -1
_ORPHAN = -2


class Bins(NamedTuple):
    """`labels` has, for each chunk of pairs, the chart of each. It is negative if there is none."""

    net: Net
    labels: list[Int[np.ndarray, " n"]]
    counts: Int[np.ndarray, " charts"]

    @property
    def n_pairs(self) -> int:
        return sum(map(len, self.labels))


@task("net")
def bin_pairs(stored: Stored, net: Net, min_pairs: int) -> Bins:
    """A chart with fewer than `min_pairs` is given up, and hands its pairs to its neighbours."""
    delta = net.cells.delta

    def charts_of(frames: Index, net: Net) -> Int[np.ndarray, " n"]:
        chart, gap = net.cells.nearest(features_of(stored.metric, stored.recording.read(frames)))
        return np.where(gap < _REACH * delta, chart, _NO_CHART).astype(np.int32)

    labels = [charts_of(pairs.origin, net) for pairs in stored.pairing.chunks()]
    while True:
        counts = np.sum([np.bincount(own[own >= 0], minlength=net.size) for own in labels], 0)
        bins = Bins(net, labels, counts)
        survives = _survivors(net.cells, counts, min_pairs)
        if survives.all():
            return bins
        if survives.sum() < 2:
            raise ValueError(
                f"Too little data: at delta={delta:g}, fewer than two charts get "
                f"min_pairs={min_pairs} of the {bins.n_pairs} pairs. "
                "Give more data, or change delta."
            )

        net = net.take(survives)
        new_numbers = np.where(survives, survives.cumsum() - 1, _ORPHAN)
        for pairs, own in zip(stored.pairing.chunks(), labels, strict=True):
            own[own >= 0] = new_numbers[own[own >= 0]]
            is_orphan = own == _ORPHAN
            if is_orphan.any():
                own[is_orphan] = charts_of(pairs.origin[is_orphan], net)


def _survivors(
    cells: Cells, counts: Int[np.ndarray, " charts"], min_pairs: int
) -> Bool[np.ndarray, " charts"]:
    """The thinnest go first, since what they hand on may save the next."""
    survives = np.ones(len(counts), bool)
    expected = counts.astype(float)
    within_reach = cells.within(_REACH * cells.delta)
    for k in np.argsort(counts, kind="stable"):
        if expected[k] < min_pairs:
            survives[k] = False
            neighbours, _ = within_reach[k]
            heirs = neighbours[survives[neighbours]]
            expected[heirs] += counts[k] / max(1, len(heirs))

    if survives.any():  # an island that this leaves, with hardly any of the pairs, goes too
        part = parts_of(cells.take(survives).graph(2.0))
        pairs_in_part = np.bincount(part, counts[survives])
        survives[survives] = pairs_in_part[part] >= STRAY * counts.sum()
    return survives
