"""A recording, read as bursts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from atlas_jax._common import checks
from atlas_jax.bursts.recordings import Index, Recording


class Pairs(NamedTuple):
    """The numbers of the frames that some bursts are made of."""

    origin: Index  # decides the chart
    start: Index  # after relaxing
    end: Index  # after t0 more

    @classmethod
    def joined(cls, parts: list["Pairs"]) -> "Pairs":
        return cls(*(np.concatenate(frames) for frames in zip(*parts, strict=True)))

    def take(self, index: np.ndarray) -> "Pairs":
        return Pairs(*(a[index] for a in self))


class Pairing(NamedTuple):
    """Each frame that has others `skip` and `skip + lag` frames later begins a burst."""

    recording: Recording
    skip: float
    lag: float

    def of(self, origin: Index) -> Pairs:
        start = self.recording.after(origin, self.skip) if self.skip else origin
        pairs = Pairs(origin, start, self.recording.after(start, self.lag))
        return pairs.take(pairs.end >= 0)

    def chunks(self) -> Iterator[Pairs]:
        return (pairs for pairs in map(self.of, self.recording.chunks()) if len(pairs.end))

    def n_pairs(self) -> int:
        """The bursts. Trajectories that are too short for one are reported."""
        lengths = self.recording.lengths
        needed = round(self.skip + self.lag) + 1
        n = sum(len(pairs.end) for pairs in self.chunks())
        if not n:
            cause = "are too short" if lengths.max() < needed else "lack the frames for a pair"
            raise ValueError(
                f"All {len(lengths)} trajectories {cause}: a burst needs {needed} frames, and the "
                f"longest has {lengths.max()}. Change t0."
            )
        n_short = np.sum(lengths < needed)
        if n_short:
            self.recording.notes.append(
                f"{n_short} of {len(lengths)} trajectories are too short, and are left out: a "
                f"burst needs {needed} frames."
            )
            checks.warn(self.recording.notes[-1])
        return n
