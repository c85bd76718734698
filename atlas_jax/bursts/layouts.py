"""The ways in which users hold trajectories, told apart by where the data changes least."""

from typing import Any

import numpy as np
from jaxtyping import Shaped

from atlas_jax._common import checks

Stack = Shaped[np.ndarray, "trajectories frames *shape"]


class PairStack:
    """The tuple `(starts, ends)` as a stack of trajectories of two frames, without a copy."""

    def __init__(self, data: Any) -> None:
        is_two = isinstance(data, tuple | list) and len(data) == 2
        self.both = [_rows(a) for a in data] if is_two else []
        if not is_two or self.both[0].shape != self.both[1].shape or not self.both[0].size:
            raise ValueError(
                "frame_time is needed for trajectories, or else times. Without them, the data must "
                "be a tuple (starts, ends) of two arrays of one shape, whose rows are t0 apart."
            )
        self.shape = len(self.both[0]), 2, *self.both[0].shape[1:]
        self.dtype = np.result_type(*self.both)

    def __getitem__(self, index: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        row, frame = index
        states = np.empty((len(index[0]), *self.shape[2:]), self.dtype)
        for i, array in enumerate(self.both):
            states[frame == i] = array[row[frame == i]]
        return states


def looks_paired(data: Any) -> bool:
    """Whether `data` is two arrays whose rows lie closer than those of independent paths."""
    if not isinstance(data, tuple | list) or len(data) != 2 or np.ndim(data[0]) == 0:
        return False
    first, second = map(_rows, data)
    if first.shape != second.shape or len(first) < 16:
        return False
    first, second = (a[:: max(1, len(a) // 512)].astype(float) for a in (first, second))
    return _mean_square(first - second) < _variance(first)


def as_stacks(data: Any) -> list[Stack]:
    """The trajectories, in stacks of equal length. A memory map is not read."""
    if isinstance(data, tuple | list) and len(data) and not _is_nested_numbers(data):
        arrays = [_rows(a) for a in data]
        if len(arrays) > 16 * len(arrays[0]) and len({a.shape for a in arrays}) == 1:
            across, along = _roughness(np.stack(arrays[:64]))
            if 4 * across < along and len(arrays[0]) > 2:
                raise ValueError(
                    "trajectories looks like a list of frames. Stack them in an array."
                )
        return [a[None] for a in arrays]
    array = _rows(data)
    if array.size == 0:
        raise ValueError(f"trajectories is empty: its shape is {array.shape}.")
    if array.shape[1] == 1:
        return [array[None]]
    corner = array[:64, :64].astype(float)
    first, second = _roughness(corner)
    if array.ndim == 2:  # frames, unless each row is a smooth series and unlike the next row
        series = 4 * second < first and first > _variance(corner) and array.shape[1] > 16
        return [array[..., None] if series else array[None]]
    two_frames = array.shape[1] == 2 and second < _variance(array[:: max(1, len(array) // 512), 0])
    if 4 * first < second and not two_frames:
        return [array[None]]
    if len(array) == 1 or 4 * second < first or two_frames or array.shape[-1] != 3:
        return [array]
    raise ValueError(
        f"trajectories has shape {array.shape}, and it is unclear which axis is time. Pass "
        "[trajectories] if the first is, or list(trajectories) if the second is."
    )


def _rows(value: Any) -> np.ndarray:
    """With a row for each state."""
    array = checks.real("trajectories", value)
    if array.ndim == 0:
        raise ValueError(f"trajectories must hold arrays of frames, but holds {value!r}.")
    return array[:, None] if array.ndim == 1 else array


def _is_nested_numbers(data: list | tuple) -> bool:
    """Whether plain lists spell out one array."""
    if isinstance(data[0], list | tuple):
        return len({len(row) for row in data}) == 1
    return np.ndim(data[0]) == 0


def _roughness(array: np.ndarray) -> list[float]:
    """The mean squared difference of neighbours along each of the first two axes."""
    return [_mean_square(np.diff(array.astype(float), axis=axis)) for axis in (0, 1)]


def _variance(rows: np.ndarray) -> float:
    rows = rows.astype(float)
    return _mean_square(rows - np.roll(rows, len(rows) // 2, axis=0)) / 2


def _mean_square(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.mean(finite**2)) if finite.size else np.nan
