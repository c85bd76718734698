"""Stored trajectories or pairs as one row of numbered frames, which need not fit in memory."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from atlas_jax._common.arrays import CHUNK_ELEMENTS
from atlas_jax.bursts import layouts
from atlas_jax.bursts.lost import is_lost
from atlas_jax.bursts.stamps import as_stamps, in_seconds
from atlas_jax.simulators import whole_steps

States = Shaped[np.ndarray, "n *shape"]

#: The numbers of some frames, with -1 where there is none.
Index = Int[np.ndarray, " n"]

#: With uneven stamps, a lag may be missed by half a frame or by this share of itself.
_SLACK = 0.2


class Recording:
    """Pairs `(starts, ends)` count as trajectories of two frames, which are `t0` apart.

    Attributes:
        frame_time: The time between two frames, or its median.
        lengths: Of the trajectories, as they were given.
        borders: The first frame of each run, and the number of frames. No pair crosses a border.
        missing: Which frames are left out.
        size: How many frames to read at once.
        notes: What was read, and what had to be left out.
    """

    def __init__(self, data: Any, frame_time: Any, times: Any, t0: float | None) -> None:
        if frame_time is not None and times is not None:
            raise ValueError("Give either frame_time or times, and not both.")
        frame_time = None if frame_time is None else in_seconds("frame_time", frame_time)
        self.paired = times is None and (frame_time is None or layouts.looks_paired(data))
        is_other = frame_time and not math.isclose(t0 or frame_time, frame_time)
        if self.paired and frame_time and (is_other or isinstance(data, list)):
            raise ValueError(
                "trajectories looks like (starts, ends), as its two arrays move together. "
                "Leave out frame_time for such pairs. Stack two real trajectories in one array."
            )
        stacks: list[Any] = [layouts.PairStack(data)] if self.paired else layouts.as_stacks(data)
        self.shape = stacks[0].shape[2:]
        for stack in stacks:
            if stack.shape[2:] != self.shape:
                raise ValueError(
                    f"trajectories holds states of the shapes {self.shape} and {stack.shape[2:]}."
                )
        self.dtype = np.result_type(*{stack.dtype for stack in stacks})
        self.size = max(64, min(2**16, CHUNK_ELEMENTS // math.prod(self.shape)))
        self.lengths = np.concatenate([np.full(*stack.shape[:2]) for stack in stacks])
        self.borders = np.r_[0, self.lengths.cumsum()]
        self.n_frames = int(self.lengths.sum())
        self._stacks: list[Any] = stacks
        self._firsts = np.cumsum([0] + [math.prod(stack.shape[:2]) for stack in stacks])
        self.notes = [f"Read {self.n_frames} frames from {len(self.lengths)} trajectories."]
        if self.paired:
            self.notes = [f"Read {len(self.lengths)} pairs."]

        self.missing = np.zeros(self.n_frames, bool)
        for index in self.chunks():
            self.missing[index] = is_lost(self.read(index), 1)
        self.times = None if times is None else self._clock(times)
        if times is None:
            frame_time = frame_time or t0
            if not frame_time:
                raise ValueError(
                    "t0 is needed for pairs (starts, ends): it is how far apart they are."
                )
            self.frame_time: float = frame_time
        if self.missing.all():
            raise ValueError(
                "trajectories has no frame without NaN or infinity. Is a column empty?"
            )
        n_missing = self.missing.sum()
        if n_missing:
            self.notes.append(f"{n_missing} frames hold NaN or infinity, and count as missing.")

    def chunks(self) -> Iterator[Index]:
        """All the frames that are there."""
        for first in range(0, self.n_frames, self.size):
            index = first + np.flatnonzero(~self.missing[first : first + self.size])
            if len(index):
                yield index

    def excerpt(self, n: int, stride: int = 1, reach: tuple[float, ...] = ()) -> Index:
        """About `n` frames, in stretches from all over, that have others `reach` frames later."""
        stride += self.times is None and stride % 2 == 0  # or it might fall in step with the gaps
        n_tried = (self.n_frames - 1) // stride + 1
        tried = n
        while True:
            index = stretches(n_tried, tried) * stride
            index = index[~self.missing[index]]
            for lag in reach:
                index = index[self.after(index, lag) >= 0]
            if 2 * len(index) >= n or tried >= min(n_tried, 64 * n):
                return index[stretches(len(index), n)]
            tried *= 4

    def after(self, index: Index, lag: float, like: float | None = None) -> Index:
        """The frames `lag` frames later in the same runs. Uneven stamps get the slack of `like`."""
        if self.times is None:
            later = index + round(lag)
            is_near = True
        else:
            wanted = self.times[index] + lag * self.frame_time
            later = np.searchsorted(self.times, wanted).clip(1, self.n_frames - 1)
            later -= wanted - self.times[later - 1] < self.times[later] - wanted
            slack = max(0.499, _SLACK * (like or lag)) * self.frame_time
            is_near = abs(self.times[later] - wanted) <= slack
        run = np.searchsorted(self.borders, index, "right").clip(1)
        is_there = (index >= 0) & (self.borders[run - 1] <= later) & (later < self.borders[run])
        return np.where(is_there & is_near & ~self.missing[later * is_there], later, -1)

    def elapsed(self, first: Index, second: Index) -> Float[np.ndarray, " n"]:
        """In frames."""
        if self.times is None:
            return (second - first).astype(float)
        return (self.times[second] - self.times[first]) / self.frame_time

    def read(self, index: Index) -> States:
        states = np.empty((len(index), *self.shape), self.dtype)
        part = np.searchsorted(self._firsts, index, "right") - 1
        order = np.argsort(part, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(part[order])) + 1) if len(index) else ():
            stack = self._stacks[part[own[0]]]
            first = self._firsts[part[own[0]]]
            states[own] = stack[np.divmod(index[own] - first, stack.shape[1])]
        return states

    def thinned(self, skip: float) -> Index:
        """One frame in every `skip`, missing or not. With stamps, none close behind another."""
        if self.times is None:
            return np.arange(0, self.n_frames, round(skip))
        there = np.flatnonzero(~self.missing)
        clock = self.times[there] / (skip * self.frame_time)
        first = np.unique(np.floor(clock + 0.5), return_index=True)[1] if skip > 1 else slice(None)
        return there[first][np.diff(clock[first], prepend=-1) >= 0.4]

    def replaced(self, kept: Index, states: States, skip: float) -> "Recording":
        """With other `states` for the frames that `thinned` gave, and without the rest."""
        new = copy.copy(self)
        new.frame_time = self.frame_time * skip
        new.n_frames = len(kept)
        new.missing = self.missing[kept]
        new.borders = np.unique(np.searchsorted(kept, self.borders))
        new.dtype = states.dtype
        new.lengths = np.diff(np.searchsorted(kept, np.r_[0, self.lengths.cumsum()]))
        new.times = None if self.times is None else self.times[kept]
        new._stacks = [states[None]]
        new._firsts = np.array([0, len(kept)])
        return new

    def frames_in(self, name: str, time: float) -> float:
        n, fraction = whole_steps(time, self.frame_time)
        if fraction and self.times is None:
            raise ValueError(
                f"{name}={time:g} is not a whole number of frames of frame_time="
                f"{self.frame_time:g}. Use {max(n, 1) * self.frame_time:g}, for example."
            )
        return n + fraction

    def name(self, frame: int) -> str:
        ends = self.lengths.cumsum()
        run = np.searchsorted(ends, frame, "right")
        own = f"frame {frame - ends[run] + self.lengths[run]}"
        return own if len(ends) == 1 else f"{own} of trajectory {run}"

    def _clock(self, times: Any) -> Float[np.ndarray, " frames"]:
        """One that runs on through all the trajectories."""
        stamps, are_dates = as_stamps(times, self.lengths)
        self.missing |= ~np.isfinite(stamps)
        gaps = np.diff(stamps[~self.missing])
        gaps = gaps[gaps > 0]
        if not len(gaps):
            raise ValueError("times leaves no two frames of one trajectory that are not missing.")
        self.frame_time = float(f"{np.quantile(gaps, 0.5, method='lower'):.6g}")
        unit = " Times are in seconds." * are_dates
        self.notes.append(f"The median time between frames is {self.frame_time:g}.{unit}")
        steps = np.diff(stamps[np.isfinite(stamps)], prepend=-np.inf)
        clock = np.zeros(self.n_frames)
        clock[np.isfinite(stamps)] = np.where(
            (steps > 0) & (steps < np.inf), steps, self.frame_time
        )
        return clock.cumsum()


def stretches(total: int, n: int) -> Index:
    """At most `n` of the numbers below `total`, in 64 evenly spaced stretches."""
    if total <= n:
        return np.arange(total)
    length = max(1, n // 64)
    return (np.arange(n // length)[:, None] * total // (n // length) + np.arange(length)).ravel()
