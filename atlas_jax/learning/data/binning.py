"""A net for stored data, on which every chart has enough bursts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from atlas_jax._common.progress import task
from atlas_jax.bursts.recordings import Recording, States
from atlas_jax.geometry.distances import features_of
from atlas_jax.geometry.net import (
    delta_net,
    further_centres,
    nearest_centre,
    neighbour_graph,
    parts_of,
    within,
)
from atlas_jax.metrics import Metric

#: A burst belongs to the nearest centre within this many delta.
_REACH = 1.75

#: A separate part of the net that has less than this share of the bursts is an outlier.
_STRAY = 0.01


class Bins(NamedTuple):
    centres: States
    labels: list[Int[np.ndarray, " n"]]  # for each chunk of the recording: a chart, or -1
    counts: Int[np.ndarray, " charts"]
    n_thin: int  # charts that were given up


@task("net")
def bin_recording(
    recording: Recording, metric: Metric, sample: States, delta: float, least: int, limit: int
) -> Bins:
    """Each chart has at least `least` bursts. A thinner one hands its bursts to its neighbours."""
    base = metric.base
    centres = sample[delta_net(base, features_of(metric, sample), delta, limit)]
    features = features_of(metric, centres)
    for pairs in recording:  # the sample may have missed the rare states, such as the barriers
        seen = features_of(metric, pairs.origin)
        chosen = further_centres(base, features, seen, delta, limit - len(centres))
        centres = np.concatenate([centres, pairs.origin[chosen]])
        features = np.concatenate([features, seen[chosen]])

    n_before = len(centres)
    while True:
        found = (nearest_centre(base, features, features_of(metric, p.origin)) for p in recording)
        labels = [np.where(gap < _REACH * delta, k, -1).astype(np.int32) for k, gap in found]
        counts = np.sum([np.bincount(k[k >= 0], minlength=len(centres)) for k in labels], axis=0)
        kept = _survivors(base, features, counts, delta, least)
        if kept.all():
            return Bins(centres, labels, counts, n_before - len(centres))
        if kept.sum() < 2:
            raise ValueError(
                f"Too little data: at delta={delta:g}, fewer than two charts get min_pairs={least} "
                f"of the {recording.n_pairs} pairs. Give more data, or change delta."
            )
        centres, features = centres[kept], features[kept]


def _survivors(
    metric: Metric, centres: np.ndarray, counts: np.ndarray, delta: float, least: int
) -> np.ndarray:
    kept, expected = np.ones(len(centres), bool), counts.astype(float)
    balls = within(metric, centres, _REACH * delta)
    for k in np.argsort(counts, kind="stable"):
        if expected[k] < least:
            kept[k] = False
            heirs = balls[k][0][kept[balls[k][0]]]
            expected[heirs] += counts[k] / max(1, len(heirs))
    if kept.any():
        part = parts_of(neighbour_graph(metric, centres[kept], delta))
        kept[kept] = np.bincount(part, counts[kept])[part] >= _STRAY * counts.sum()
    return kept
