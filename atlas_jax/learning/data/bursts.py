"""The bursts that a recording holds, at a lag that has no memory if there is one."""

import copy
import math
from typing import NamedTuple

import numpy as np

from atlas_jax._common.progress import task
from atlas_jax.bursts.pairs import Pairing, Pairs
from atlas_jax.bursts.recordings import Index, Recording
from atlas_jax.learning.options import Options
from atlas_jax.metrics import Metric
from atlas_jax.series.denoising import can_denoise, denoised
from atlas_jax.series.noise import Noise
from atlas_jax.series.scanner import Scanner

#: Closer frames serve for denoising if they show this share of the noise.
_AS_LOUD = 0.9


class Stored(NamedTuple):
    """The pairs of a recording.

    Attributes:
        relax: The time in which noise is forgotten. Pairs of a denoised path skip none of it.
    """

    pairing: Pairing
    metric: Metric
    relax: float

    @property
    def recording(self) -> Recording:
        return self.pairing.recording

    @property
    def t0(self) -> float:
        return _without_rounding(self.pairing.lag * self.recording.frame_time)

    @property
    def is_denoised(self) -> bool:
        return bool(self.relax and not self.pairing.skip)

    @property
    def overlap(self) -> float:
        """So many consecutive pairs count as one independent burst."""
        share_there = 1 - self.recording.missing.mean()
        return max(1.0, share_there**2 * self.pairing.lag / 2)

    def lasting(self, t0: float) -> "Stored":
        lag = self.pairing.lag if t0 == self.t0 else round(t0 / self.recording.frame_time)
        return self._replace(pairing=self.pairing._replace(lag=lag))

    def onward(self, pairs: Pairs) -> Index:
        """The frames `t0` after their ends."""
        return self.recording.after(pairs.end, self.pairing.lag)

    def sample(self, n_pairs: int, generator: np.random.Generator) -> Pairs:
        """About one chunk's worth of the `n_pairs`, from all over, in random order."""
        share = self.recording.size / n_pairs
        parts = [own.take(generator.random(len(own.end)) < share) for own in self.pairing.chunks()]
        sample = Pairs.joined(parts)
        return sample.take(generator.permutation(len(sample.end)))


@task("lags")
def stored_bursts(scanner: Scanner, options: Options, generator: np.random.Generator) -> Stored:
    """If `t0` or `relax` is not given, it is the shortest that a scan of lags allows."""
    recording = copy.copy(scanner.recording)
    recording.notes = list(recording.notes)  # those of this atlas alone
    if recording.paired and options.relax:
        raise ValueError("relax needs trajectories: a pair has no frame in between.")
    lag = None if options.t0 is None else recording.frames_in("t0", options.t0)
    skip = None if options.relax is None else recording.frames_in("relax", options.relax)
    best = scanner.choice() if lag is None or skip is None else None

    if skip is None:
        skip = best.skip if best else 0
        if lag and best:  # a lag that is given need not be drowned, or made too long for the runs
            spare_frames = max(0, recording.lengths.max() - 1 - round(lag))
            skip = min(skip, max(1, round(lag)), spare_frames)
    if lag is None:
        if best is None and recording.lengths.max() > 64:
            raise ValueError(
                "Found no lag: one frame of trajectories says nothing of the next. Record more "
                "often, or check that the rows are in the order of time."
            )
        lag = max(skip, best.lag if best else 1)

    relax = _without_rounding(skip * recording.frame_time)
    return _without_noise(
        Stored(Pairing(recording, skip, lag), scanner.metric, relax), scanner, generator
    )


def _without_noise(stored: Stored, scanner: Scanner, generator: np.random.Generator) -> Stored:
    recording, _, lag = stored.pairing
    noise = _noise_at_closest_frames(stored.pairing, scanner)
    if noise is None:
        return stored
    if noise.skip <= lag and can_denoise(recording, stored.metric):
        recording.notes.append(f"{noise} It was removed.")
        clean = denoised(recording, stored.metric, noise, generator)
        return stored._replace(pairing=Pairing(clean, 0, lag / noise.skip))

    recording.notes.append(f"{noise} Relaxing keeps most of it out of the model.")
    return stored


def _noise_at_closest_frames(pairing: Pairing, scanner: Scanner) -> Noise | None:
    """Denoising keeps one frame in every `Noise.skip`, and loses what the others say."""
    _, skip, lag = pairing
    closer = list(range(1, math.ceil(skip)))
    if 0 < skip <= lag and skip % 1 == lag % 1 == 0:  # the kept frames must still lie `lag` apart
        skip = next(n for n in range(round(skip), round(lag) + 1) if lag % n == 0)
        closer = [n for n in range(1, skip) if lag % n == 0]

    noise = scanner.noise(skip)
    if noise is None:
        return None
    for n in closer[:: 1 + (len(closer) + 1) // 4]:
        sooner = scanner.noise(n)
        if sooner and np.all(sooner.sizes >= _AS_LOUD * noise.sizes):
            return sooner
    return noise


def _without_rounding(time: float) -> float:
    """So that three frames of 0.1 last 0.3."""
    return float(f"{time:.12g}")
