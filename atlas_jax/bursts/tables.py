"""Data frames as people keep them. Their times may be the index, a column, or given apart."""

from typing import Any

import numpy as np

from atlas_jax._common import checks
from atlas_jax.bursts.stamps import as_numbers


def in_order(data: Any, frame_time: float | None, times: Any) -> tuple[Any, Any, Any]:
    """The three arguments with any index of times as `times`, and with the oldest frames first."""
    is_list = isinstance(data, list | tuple) and len(data) > 0 and np.ndim(data[0]) > 0
    runs = list(data) if is_list else [data]
    if isinstance(times, str):
        clocks = [_column(run, times) for run in runs]
        runs = [run.drop(columns=times) for run in runs]
        data, times = (runs, clocks) if is_list else (runs[0], clocks[0])
    is_nested = isinstance(times, list | tuple) and len(times) > 0 and np.ndim(times[0]) > 0
    is_from_index = times is None and all(map(_has_times_as_index, runs))
    if is_from_index:
        clocks = [run.index for run in runs]
    elif times is not None and is_nested == is_list and (not is_list or len(times) == len(runs)):
        clocks = list(times) if is_list else [times]
    else:
        return data, frame_time, times

    gaps = []
    for i, clock in enumerate(clocks):
        stamps, _ = as_numbers(clock)
        steps = np.diff(stamps[np.isfinite(stamps)])
        if stamps.shape == np.shape(runs[i])[:1] and len(steps) and (steps < 0).all():
            runs[i] = _reversed(runs[i])
            clocks[i] = np.asarray(clock)[::-1]
        gaps.append(abs(np.diff(stamps)))

    # Beside a `frame_time` the index only says where frames are missing, in whatever unit.
    if is_from_index and frame_time is not None:
        all_gaps = np.concatenate(gaps)
        usual = np.nanmedian(all_gaps) if len(all_gaps) else 1
        if np.all(abs(all_gaps / usual - 1) < 0.2):  # months are not all alike
            return (runs if is_list else runs[0]), frame_time, None
        clocks = [as_numbers(clock)[0] * (frame_time / usual) for clock in clocks]
        frame_time = None
    return (runs, frame_time, clocks) if is_list else (runs[0], frame_time, clocks[0])


def column_name(data: Any, column: int) -> str | None:
    columns = getattr(data, "columns", None)
    return None if columns is None else repr(columns[column])


def _has_times_as_index(run: Any) -> bool:
    try:
        return checks.is_table(run) and as_numbers(run.index)[1]
    except TypeError:  # labels of another kind
        return False


def _column(table: Any, name: str) -> Any:
    if name not in getattr(table, "columns", ()):
        found = list(table.columns) if hasattr(table, "columns") else "no named columns"
        raise ValueError(f"times={name!r} names no column of trajectories, which has {found}.")
    return table[name]


def _reversed(run: Any) -> Any:
    return getattr(run, "iloc", run)[::-1]
