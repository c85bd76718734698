"""The ordinary mistakes in stored data. Each is mended with a warning, or is an error."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from atlas_jax._common import checks
from atlas_jax._common.progress import task
from atlas_jax.bursts.recordings import Index, Recording
from atlas_jax.bursts.stamps import in_seconds
from atlas_jax.bursts.tables import in_order
from atlas_jax.geometry.distances import features_of, has_few_entries, paired_distances
from atlas_jax.metrics import Euclidean, Metric, Periodic
from atlas_jax.metrics.flat import FlatMetric
from atlas_jax.metrics.functions import as_metric
from atlas_jax.series.rows import evenly_spaced, refuse_labels

#: A jump is this many times as long as is usual, both overall and for the frames around it.
_JUMP = 6.0
_AROUND = 8

#: Jumps matter if one is so long, or if they hold this share of all the squared steps.
_SURE = 30.0
_SHARE = 0.03

#: For normal steps, this quantile of their lengths is about one standard deviation.
_USUAL = 0.7

_TURNS = {"radians": 2 * math.pi, "degrees": 360.0}


@task("screening")
def screened(
    data: Any, frame_time: Any, times: Any, t0: float | None, metric: Any
) -> tuple[Recording, Metric]:
    """The recording and the metric to use. That is `metric`, unless it is None."""
    frame_time = None if frame_time is None else in_seconds("frame_time", frame_time)
    recording = Recording(*in_order(data, frame_time, times), t0)
    used = as_metric(metric)
    if recording.dtype.kind != "f" and isinstance(used, FlatMetric):
        recording.dtype = np.dtype(float)
    if has_few_entries(used, recording.read(recording.excerpt(1))):
        if isinstance(used, FlatMetric):
            refuse_labels(recording, data)
        _drop_markers(recording, used)
        _drop_repeats(recording)
        before, after = _sampled_steps(recording, used)
        _refuse_clocks(before, after, used)
        used = _with_periods(recording, before, after, used, is_given=metric is not None)
    if recording.lengths.max() > _AROUND:
        _cut_at_jumps(recording, used)
    return evenly_spaced(recording, used), used


def _tell(recording: Recording, message: str) -> None:
    recording.notes.append(message)
    checks.warn(message)


def _steps(recording: Recording, index: Index) -> tuple[Index, Index]:
    """Those of some frames that follow each other in one run."""
    run = np.searchsorted(recording.borders, index, "right")
    is_step = run[1:] == run[:-1]
    return index[:-1][is_step], index[1:][is_step]


def _sample(recording: Recording) -> tuple[Index, Index]:
    first, second = _steps(recording, recording.excerpt(recording.size))
    if not len(first):
        raise ValueError("trajectories are too short: none has two frames that are not missing.")
    is_near = second - first <= 4 * np.median(second - first)
    return first[is_near], second[is_near]


def _columns(recording: Recording, metric: Metric, index: Index) -> Float[np.ndarray, "n columns"]:
    return features_of(metric, recording.read(index)).reshape(len(index), -1).astype(float)


def _sampled_steps(recording: Recording, metric: Metric) -> list[np.ndarray]:
    return [_columns(recording, metric, index) for index in _sample(recording)]


def _drop_markers(recording: Recording, metric: Metric) -> None:
    """A marker is a value far more common than any other, which is reached by long steps."""
    all_before, all_after = _sampled_steps(recording, metric)
    for column, (before, after) in enumerate(zip(all_before.T, all_after.T, strict=True)):
        marker = _marker_among(before, after)
        if marker is None:
            continue
        n_missing = recording.missing.sum()
        for index in recording.chunks():
            recording.missing[index] = _columns(recording, metric, index)[:, column] == marker
        _tell(
            recording,
            f"Column {column} jumps to exactly {marker:g} in "
            f"{recording.missing.sum() - n_missing} frames. That looks like padding or a marker "
            "for missing values, so these frames are left out. Replace it by NaN.",
        )


def _marker_among(before: np.ndarray, after: np.ndarray) -> float | None:
    values, counts = np.unique(after, return_counts=True)
    if len(values) < 16 or counts.max() < 4 * np.sort(counts)[-2]:
        return None
    commonest = values[counts.argmax()]
    lengths = abs(after - before)
    into_it = lengths[(before != commonest) & (after == commonest)]
    others = lengths[(before != commonest) & (after != commonest)]
    is_far = len(into_it) > 2 and len(others) > 2 and np.median(into_it) > 2 * np.median(others)
    return commonest if is_far else None


def _drop_repeats(recording: Recording) -> None:
    """Where no two other frames are alike, one that equals the last was filled in."""

    def repeats(first: Index, second: Index) -> np.ndarray:
        return (recording.read(first) == recording.read(second)).reshape(len(first), -1).all(1)

    first, second = _sample(recording)
    is_repeat = repeats(first, second)
    moving = recording.read(second[~is_repeat])
    if is_repeat.mean() > _SHARE and len(np.unique(moving, axis=0)) > 0.9 * len(moving) > 16:
        steps = (_steps(recording, np.r_[max(i[0] - 1, 0), i]) for i in recording.chunks())
        filled = np.concatenate([b[repeats(a, b) & (a < b)] for a, b in steps if len(a)])
        recording.missing[filled] = True
        _tell(
            recording,
            f"{len(filled)} frames repeat the one before exactly. They look like padding or filled "
            "gaps, and count as missing. Replace them by NaN.",
        )


def _periods(metric: Metric, n_columns: int) -> Float[np.ndarray, " columns"]:
    return np.resize(metric.base.period if isinstance(metric.base, Periodic) else np.inf, n_columns)


def _refuse_clocks(before: np.ndarray, after: np.ndarray, metric: Metric) -> None:
    steps = after - before
    for column in np.flatnonzero(np.isinf(_periods(metric, steps.shape[1])) & (len(steps) > 32)):
        step = steps[:, column]
        usual = np.median(steps[:, column])
        is_even = np.mean(abs(step - usual) < 1e-3 * abs(usual)) > 0.9
        follows = np.mean(before[1:, column] == after[:-1, column]) > 0.98
        if is_even or (follows and np.mean(step * usual >= 0) > 0.999 and usual):
            raise ValueError(
                f"trajectories: column {column} only ever {'rises' if usual > 0 else 'falls'}, as "
                "time stamps or row numbers do. Leave that column out, and pass it as times= if "
                "the frames are uneven."
            )


def _with_periods(
    recording: Recording, before: np.ndarray, after: np.ndarray, metric: Metric, is_given: bool
) -> Metric:
    """An angle fills a whole turn, and crosses from end to end far more often than half way."""
    periods = _periods(metric, before.shape[1])
    sizes = abs(after - before)
    for column, (size, width) in enumerate(zip(sizes.T, np.ptp(before, axis=0), strict=True)):
        unit = next((name for name, turn in _TURNS.items() if 0.97 < width / turn < 1.001), None)
        period = periods[column]
        if width > 2 * period and np.median(size) > period / 4:
            raise ValueError(
                f"The metric is periodic with period {period:g}, but column {column} moves by "
                f"{np.median(size):.3g} in one frame. For degrees, use aj.metrics.Periodic(360)."
            )
        if unit is None or math.isclose(period, _TURNS[unit], rel_tol=0.01):
            continue
        if np.sum(size > 0.8 * width) > np.sum(abs(size / width - 0.5) < 0.1):
            finding = f"Column {column} looks like an angle in {unit}, as it wraps around."
            periods[column] = _TURNS[unit]
            shown = [None if np.isinf(p) else round(float(p), 6) for p in periods]
            remedy = f"metric=aj.metrics.Periodic({shown if len(shown) > 1 else shown[0]})"
            if is_given or len(recording.shape) > 1:
                _tell(recording, f"{finding} It needs a periodic metric: {remedy}.")
                continue
            _tell(recording, f"{finding} A periodic metric is used. To confirm it, give {remedy}.")
            metric = Periodic(periods)
    return metric


def _step_lengths(
    recording: Recording, metric: Metric, first: Index, second: Index
) -> Float[np.ndarray, "n columns"]:
    """For each column if there are few, and as if the frames were next to each other."""
    before = features_of(metric, recording.read(first))
    after = features_of(metric, recording.read(second))
    if isinstance(metric.base, Euclidean | Periodic) and has_few_entries(metric.base, before):
        lengths = abs(metric.base.measure(before.astype(float), after.astype(float)))
    else:
        lengths = paired_distances(metric.base, before, after)[:, None]
    return lengths / np.sqrt(np.maximum(recording.elapsed(first, second), 1))[:, None]


def _jumps(recording: Recording, metric: Metric) -> tuple[Index, np.ndarray, float]:
    """The frames that end a jump, its size in usual steps, and the sum of all squared sizes."""
    sampled = _step_lengths(recording, metric, *_sample(recording))
    usual = [np.quantile(own[own > 0], _USUAL) if own.any() else np.inf for own in sampled.T]
    jumps = []
    jump_sizes = []
    total = 0.0
    last_frame = np.zeros(0, int)
    for index in recording.chunks():
        first, second = _steps(recording, np.r_[last_frame, index])
        last_frame = index[-1:]
        if not len(first):
            continue
        sizes = (_step_lengths(recording, metric, first, second) / usual).max(1)
        around = sliding_window_view(np.pad(sizes, _AROUND, "symmetric"), 2 * _AROUND + 1)
        is_long = sizes > _JUMP / 2
        sizes[is_long] /= np.maximum(np.quantile(around[is_long], _USUAL, axis=1), 1)
        jumps.append(second[sizes > _JUMP])
        jump_sizes.append(sizes[sizes > _JUMP])
        total += sizes @ sizes
    return np.concatenate(jumps), np.concatenate(jump_sizes), total


def _cut_at_jumps(recording: Recording, metric: Metric) -> None:
    jumps, sizes, total = _jumps(recording, metric)
    if not len(jumps) or (sizes.max() < _SURE and sizes @ sizes < _SHARE * total):
        return
    for i in np.flatnonzero(np.diff(jumps) < _AROUND):  # out and back
        recording.missing[jumps[i] : jumps[i + 1]] = True

    # Runs of one length that were joined may also meet without a jump.
    cuts = jumps
    action = "No pair across one is used."
    spacing = np.gcd.reduce(jumps)
    if len(jumps) > 4 and spacing > _AROUND:
        cuts = np.arange(0, recording.n_frames, spacing)
        action = f"It is cut into runs of {spacing} frames, as each jump lies between two of those."
    recording.borders = np.union1d(recording.borders, cuts)
    _tell(
        recording,
        f"The data has {len(jumps)} jumps of up to {sizes.max():.0f} usual steps, the first at "
        f"{recording.name(jumps[0])}. {action} Pass joined runs as a list, replace glitches and "
        "markers by NaN, and give an angle a periodic metric. Real jumps need faster frames.",
    )
