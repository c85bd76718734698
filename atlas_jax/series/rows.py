"""Rows that are not what they seem: those of several particles, or spaced by the state itself."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from atlas_jax._common import checks
from atlas_jax.bursts.recordings import Recording
from atlas_jax.bursts.tables import column_name
from atlas_jax.metrics import Metric
from atlas_jax.series.coordinates import Coordinates, clusters

#: So many rows are looked at.
_SAMPLED = 2**16

#: Sorting by a label must shrink the other columns' squared steps to this share. Or else, where
#: the label changes, they must be so many times as long.
_SMOOTHER = 0.5
_APART = 3.0

#: Gaps depend on the state if, among so many groups of states, the typical gap of one is this many
#: times that of another.
_GROUPS = 8
_UNEVEN = 1.5

#: The frames that are kept are then so many of the longest gaps apart, so that none is missed.
_GAPS_IN_A_FRAME = 2


def refuse_labels(recording: Recording, data: Any) -> None:
    """A column of whole numbers that says which particle a row belongs to."""
    frames = np.arange(min(recording.lengths[0], _SAMPLED))
    frames = frames[~recording.missing[frames]]
    if len(recording.shape) != 1 or recording.shape[0] < 2 or len(frames) < 64:
        return
    rows = recording.read(frames).astype(float)
    is_whole = (rows == rows.round()).all(0)
    measured = rows[:, ~is_whole] / rows[:, ~is_whole].std(0).clip(1e-300)
    for column in np.flatnonzero(is_whole & ~is_whole.all()):
        if not _is_label(rows[:, column], measured):
            continue
        name = column_name(data, int(column))
        remedy = (
            f"[np.delete(y[y[:, {column}] == i], {column}, 1) for i in np.unique(y[:, {column}])]"
        )
        if name:
            remedy = f"[rows.drop(columns={name}) for _, rows in table.groupby({name})]"
        raise ValueError(
            f"trajectories seems to hold the rows of several particles, and column "
            f"{name or column} to say which. Pass a list with one track for each: {remedy}"
        )


def _is_label(labels: np.ndarray, measured: np.ndarray) -> bool:
    steps = np.sum(np.diff(measured, axis=0) ** 2, 1)
    changes = np.diff(labels) != 0
    if changes.mean() > 0.5:  # the particles take turns
        order = np.argsort(labels, kind="stable")
        is_same = np.diff(labels[order]) == 0
        own_steps = np.sum(np.diff(measured[order], axis=0) ** 2, 1)[is_same]
        return bool(is_same.mean() > 0.5 and own_steps.mean() < _SMOOTHER * steps.mean())
    never_returns = changes.sum() == len(np.unique(labels)) - 1 > 1
    return bool(never_returns and steps[changes].mean() > _APART * steps[~changes].mean())


def evenly_spaced(recording: Recording, metric: Metric) -> Recording:
    """Thinned, if its gaps depend on the state.

    Whether a pair has a frame at its end would otherwise depend on where it went.
    """
    if recording.times is None:
        return recording
    frames = recording.excerpt(min(recording.size, _SAMPLED), 1 + recording.n_frames // _SAMPLED)
    frames = frames[~np.isin(frames + 1, recording.borders)]
    frames = frames[~recording.missing[frames + 1]]
    gaps = recording.elapsed(frames, frames + 1)
    if len(frames) < 64 * _GROUPS or gaps.max() < _UNEVEN * gaps.min():
        return recording

    coordinates = Coordinates(recording, metric)
    _, group = KDTree(clusters(coordinates.sample, _GROUPS)).query(coordinates.at(frames))
    numbers, sizes = np.unique(group, return_counts=True)
    typical = [np.exp(np.log(gaps[group == i]).mean()) for i in numbers[sizes >= 32]]
    if max(typical) < _UNEVEN * min(typical):
        return recording

    skip = _GAPS_IN_A_FRAME * max(typical)
    kept = recording.thinned(skip)
    thinned = recording.replaced(kept, recording.read(kept), skip)
    thinned.notes.append(
        f"The gaps between frames depend on the state, by a factor of "
        f"{max(typical) / min(typical):.2g}. So only one frame in every {thinned.frame_time:.3g} "
        "is used. If you can, save the states at even times."
    )
    checks.warn(thinned.notes[-1])
    return thinned
