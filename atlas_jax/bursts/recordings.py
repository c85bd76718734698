"""Stored trajectories or pairs, read as bursts in chunks, so that they need not fit in memory."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Shaped

from atlas_jax._common import checks
from atlas_jax._common.arrays import CHUNK_ELEMENTS
from atlas_jax.bursts import layouts
from atlas_jax.bursts.lost import is_lost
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
        self.lag, self.skip = 1, 0
        if frame_time is not None:
            frame_time = checks.positive("frame_time", frame_time)
            self.lag, self.skip = _frames("t0", t0, frame_time), _frames("relax", relax, frame_time)
        self.paired = frame_time is None or layouts.looks_paired(data)
        if self.paired:
            if frame_time is not None and (self.lag > 1 or isinstance(data, list)):
                raise ValueError(
                    "trajectories looks like (starts, ends), as its two arrays move together. "
                    "Leave out frame_time for such pairs. Stack two real trajectories in one array."
                )
            if relax:
                raise ValueError("relax needs trajectories: a pair has no frame in between.")
            self.stacks = [a[None] for a in layouts.as_pairs(data)]
            self.n_pairs = self.stacks[0].shape[1]
            self.notes = [f"Read {self.n_pairs} pairs."]
        else:
            self.stacks = layouts.as_stacks(data)
            self.notes = self._drop_short_ones()
            self.n_pairs = sum(len(a) * (a.shape[1] - self.skip - self.lag) for a in self.stacks)
        self.shape = self.stacks[0].shape[2:]
        for stack in self.stacks:
            if stack.shape[2:] != self.shape:
                raise ValueError(
                    f"trajectories holds states of the shapes {self.shape} and {stack.shape[2:]}."
                )
        self.dtype = np.result_type(*{stack.dtype for stack in self.stacks})
        self.size = max(64, min(2**16, CHUNK_ELEMENTS // math.prod(self.shape)))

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
                start, end = (np.asarray(a[0, i : i + self.size]) for a in self.stacks)
                yield Pairs(start, start, end, end, np.zeros(len(end), bool))
            return
        span = self.skip + self.lag
        for stack in self.stacks:
            length = stack.shape[1] - span
            height = max(1, self.size // length)
            for j, i in itertools.product(
                range(0, len(stack), height), range(0, length, self.size)
            ):
                n = min(self.size, length - i)
                block = np.asarray(stack[j : j + height, i : i + n + span + self.lag])
                later, last = span + self.lag + np.arange(n), block.shape[1] - 1
                states = [block[:, first : first + n] for first in (0, self.skip, span)]
                states.append(block[:, np.minimum(later, last)])
                origin, start, end, after = (a.reshape(-1, *self.shape) for a in states)
                yield Pairs(origin, start, end, after, np.tile(later <= last, len(block)))

    def _drop_short_ones(self) -> list[str]:
        needed = self.skip + self.lag + 1
        lengths = np.concatenate([np.full(len(a), a.shape[1]) for a in self.stacks])
        notes = [f"Read {lengths.sum()} frames from {len(lengths)} trajectories."]
        self.stacks = [a for a in self.stacks if a.shape[1] >= needed]
        if not self.stacks:
            raise ValueError(
                f"All {len(lengths)} trajectories are too short: a burst needs {needed} frames, "
                f"and the longest has {lengths.max()}. Lower t0."
            )
        if n_short := np.sum(lengths < needed):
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
