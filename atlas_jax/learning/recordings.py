"""Stored trajectories or pairs, read as bursts in chunks, so that they need not fit in memory."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Shaped

from atlas_jax._common import checks
from atlas_jax._common.arrays import CHUNK_ELEMENTS
from atlas_jax.learning.losses import is_lost
from atlas_jax.simulators import whole_steps

States = Shaped[np.ndarray, "n *shape"]


class Pairs(NamedTuple):
    origin: States  # decides the chart
    start: States  # after relaxing
    end: States  # after t0 more
    later: States  # and after another t0
    has_later: Bool[np.ndarray, " n"]

    def take(self, index: Any) -> "Pairs":
        return Pairs(*(a[index] for a in self))


class Recording:
    """Each frame that has another `relax + t0` later begins a burst.

    Attributes:
        lag: The frames in `t0`.
        notes: What was read, and what had to be left out.
    """

    def __init__(self, data: Any, frame_time: float | None, t0: float, relax: float) -> None:
        self.paired, self.lag, self.skip = frame_time is None, 1, 0
        if frame_time is None:
            self.arrays = _as_pairs(data, relax)
            self.notes = [f"Read {len(self.arrays[0])} pairs."]
        else:
            frame_time = checks.positive("frame_time", frame_time)
            self.lag, self.skip = _frames("t0", t0, frame_time), _frames("relax", relax, frame_time)
            self.arrays = _as_trajectories(data)
            self.notes = self._drop_short_ones()
        self.shape = self.arrays[0].shape[1:]
        for i, array in enumerate(self.arrays):
            if array.dtype.kind not in "biuf":
                raise TypeError(f"trajectories[{i}] must hold numbers, but has {array.dtype}.")
            if array.shape[1:] != self.shape:
                raise ValueError(
                    f"trajectories holds states of the shapes {self.shape} and {array.shape[1:]}."
                )
        self.dtype = np.result_type(*{array.dtype for array in self.arrays})
        self.size = max(64, min(2**16, CHUNK_ELEMENTS // math.prod(self.shape)))
        span = self.skip + self.lag
        self.n_pairs = (
            len(self.arrays[0]) if self.paired else sum(len(a) - span for a in self.arrays)
        )

    def __iter__(self) -> Iterator[Pairs]:
        """Chunks of the pairs that are finite."""
        held, n_held = [], 0
        for piece in self._pieces():
            held.append(piece)
            n_held += len(piece.origin)
            if n_held >= self.size:
                yield from self._joined(held)
                held, n_held = [], 0
        yield from self._joined(held)

    def _joined(self, pieces: list[Pairs]) -> Iterator[Pairs]:
        if pieces:
            *states, has_later = (np.concatenate(column) for column in zip(*pieces, strict=True))
            origin, start, end, later = (a.astype(self.dtype, copy=False) for a in states)
            lost = is_lost(origin, 1) | is_lost(start, 1) | is_lost(end, 1)
            pairs = Pairs(origin, start, end, later, has_later & ~is_lost(later, 1))
            if not lost.all():
                yield pairs.take(~lost) if lost.any() else pairs

    def _pieces(self) -> Iterator[Pairs]:
        if self.paired:
            for i in range(0, self.n_pairs, self.size):
                start, end = (np.asarray(a[i : i + self.size]) for a in self.arrays)
                yield Pairs(start, start, end, end, np.zeros(len(end), bool))
            return
        span = self.skip + self.lag
        for array in self.arrays:
            for i in range(0, len(array) - span, self.size):
                n = min(self.size, len(array) - span - i)
                block = np.asarray(array[i : i + n + span + self.lag])
                later = span + self.lag + np.arange(n)
                start, end = block[self.skip : self.skip + n], block[span : span + n]
                last = len(block) - 1
                yield Pairs(block[:n], start, end, block[np.minimum(later, last)], later <= last)

    def _drop_short_ones(self) -> list[str]:
        needed, lengths = self.skip + self.lag + 1, [len(a) for a in self.arrays]
        notes = [f"Read {len(lengths)} trajectories with {sum(lengths)} frames in all."]
        self.arrays = [a for a in self.arrays if len(a) >= needed]
        if not self.arrays:
            raise ValueError(
                f"All {len(lengths)} trajectories are too short: a burst needs {needed} frames, "
                f"and the longest has {max(lengths)}. Lower t0."
            )
        if n_short := len(lengths) - len(self.arrays):
            notes.append(
                f"{n_short} of {len(lengths)} trajectories are too short, and are left out: a "
                f"burst needs {needed} frames."
            )
            checks.warn(notes[-1])
        return notes


def _frames(name: str, time: float, frame_time: float) -> int:
    n, fraction = whole_steps(time, frame_time)
    if fraction:
        raise ValueError(
            f"{name}={time:g} is not a whole number of frames of frame_time={frame_time:g}. "
            f"Use {max(n, 1) * frame_time:g}, for example."
        )
    return n


def _as_array(value: Any) -> np.ndarray:
    """With a row for each state. A memory map is not read."""
    array = np.asarray(value)
    if array.ndim == 0:
        raise ValueError(f"trajectories must hold arrays of frames, but holds {value!r}.")
    return array[:, None] if array.ndim == 1 else array


def _as_pairs(data: Any, relax: float) -> list[np.ndarray]:
    arrays = (
        [_as_array(a) for a in data] if isinstance(data, tuple | list) and len(data) == 2 else []
    )
    if not arrays or arrays[0].shape != arrays[1].shape or not arrays[0].size:
        raise ValueError(
            "frame_time is needed for trajectories. Without it, the data must be a tuple "
            "(starts, ends) of two arrays of one shape, whose rows are t0 apart."
        )
    if relax:
        raise ValueError("relax needs trajectories: a pair has no frame in between.")
    return arrays


def _as_trajectories(data: Any) -> list[np.ndarray]:
    if isinstance(data, tuple | list) and len(data) and np.ndim(data[0]) > 0:
        arrays = [_as_array(a) for a in data]
        if len(arrays) == 2 and arrays[0].shape == arrays[1].shape and len(arrays[0]) > 2:
            across, along = _roughness(np.stack([a[:64] for a in arrays]))
            if isinstance(data, tuple) or 4 * across < along:
                raise ValueError(
                    "trajectories looks like (starts, ends). Leave out frame_time for such pairs, "
                    "or pass two trajectories as a list."
                )
        return arrays
    array = _as_array(data)
    if array.size == 0:
        raise ValueError(f"trajectories is empty: its shape is {array.shape}.")
    if array.ndim == 2:
        return [array]
    # Time runs along whichever of the first two axes changes least from one entry to the next.
    first, second = _roughness(array[:64, :64])
    if array.shape[1] == 1 or 4 * first < second:
        return [array]
    if len(array) == 1 or 4 * second < first or array.shape[-1] != 3:
        return list(array)
    raise ValueError(
        f"trajectories has shape {array.shape}, and it is unclear which axis is time. Pass "
        "[trajectories] if the first is, or list(trajectories) if the second is."
    )


def _roughness(array: np.ndarray) -> list[float]:
    """The mean squared difference of neighbours along each of the first two axes."""
    changes = (np.diff(array.astype(float), axis=axis) ** 2 for axis in (0, 1))
    return [c[np.isfinite(c)].mean() if np.isfinite(c).any() else np.nan for c in changes]
