"""The bursts that a recording holds, at a lag that has no memory if there is one."""

import math
from typing import NamedTuple

import numpy as np

from atlas_jax._common import checks
from atlas_jax._common.progress import task
from atlas_jax.bursts.pairs import Pairing, Pairs
from atlas_jax.bursts.recordings import Index, Recording
from atlas_jax.metrics import Metric
from atlas_jax.series.denoising import can_denoise, denoised
from atlas_jax.series.lags import MOST_DOUBT, Scanner

#: Relaxing alone copes with noise up to this share of the squared step.
_LOUD = 0.4

_AS_LOUD = 0.9


class Stored(NamedTuple):
    pairing: Pairing
    metric: Metric
    relax: float  # the time in which noise is forgotten. Bursts of a denoised path skip none
    reasons: dict[str, str]  # as in `Scales`

    @property
    def recording(self) -> Recording:
        return self.pairing.recording

    @property
    def overlap(self) -> float:
        """So many consecutive pairs count as one independent burst."""
        there = 1 - self.recording.missing.mean()
        return max(1.0, there**2 * self.pairing.lag / 2)

    def onward(self, pairs: Pairs) -> Index:
        """The frames `t0` after their ends."""
        return self.recording.after(pairs.end, self.pairing.lag)

    def sample(self, n_pairs: int, generator: np.random.Generator) -> Pairs:
        """About one chunk's worth of the `n_pairs`, from all over, in random order."""
        share = self.recording.size / n_pairs
        parts = [own.take(generator.random(len(own.end)) < share) for own in self.pairing.chunks()]
        found = Pairs(*map(np.concatenate, zip(*parts, strict=True)))
        return found.take(generator.permutation(len(found.end)))

    def with_lag(self, lag: float, reason: str) -> "Stored":
        pairing = self.pairing._replace(lag=lag)
        return self._replace(pairing=pairing, reasons=self.reasons | {"t0": reason})


@task("lags")
def stored_bursts(
    scanner: Scanner, t0: float | None, relax: float | None, generator: np.random.Generator
) -> Stored:
    """What is not given is chosen by a scan of lags."""
    recording, metric, reasons = scanner.recording, scanner.metric, {}
    if recording.paired and relax:
        raise ValueError("relax needs trajectories: a pair has no frame in between.")
    lag = None if t0 is None else recording.frames_in("t0", t0)
    skip = None if relax is None else recording.frames_in("relax", relax)
    best = scanner.choice() if lag is None or skip is None else None
    if skip is None:
        skip = best.skip if best else 0
        if lag and best:  # a lag that is given need not be drowned, or made too long for the runs
            skip = min(skip, max(1, round(lag)), max(0, recording.lengths.max() - 1 - round(lag)))
        reasons["relax"] = "the shortest after which the data has no noise or memory"
    if lag is None:
        if best is None and recording.lengths.max() > 64:
            raise ValueError(
                "Found no lag: one frame of trajectories says nothing of the next. Record more "
                "often, or check that the rows are in the order of time."
            )
        lag = max(skip, best.lag if best else 1)
        reasons["t0"] = "the shortest lag at which the slowest timescale has settled"
    stored = Stored(Pairing(recording, skip, lag), metric, skip * recording.frame_time, reasons)
    return _without_noise(stored, scanner, generator)


def _without_noise(stored: Stored, scanner: Scanner, generator: np.random.Generator) -> Stored:
    recording, skip, lag = stored.pairing
    skips = [*range(1, math.ceil(skip)), skip]
    if recording.times is None and 0 < skip <= lag:  # thinning must leave frames `lag` apart
        skip = next(n for n in range(round(skip), round(lag) + 1) if lag % n == 0)
        skips = [n for n in range(1, skip + 1) if lag % n == 0]
    if (noise := scanner.noise(skip)) is None:
        return stored
    # Thinning loses what the other frames say, so it must show more noise to be of use.
    for finer in map(scanner.noise, skips[:-1][:: 1 + len(skips) // 4]):
        if finer and np.all(finer.sizes >= _AS_LOUD * noise.sizes):
            noise, skip = finer, finer.skip
            break
    if skip <= lag and can_denoise(recording, stored.metric):
        recording.notes.append(f"{noise} It was removed.")
        clean = denoised(recording, stored.metric, noise, generator)
        return stored._replace(pairing=Pairing(clean, 0, lag / skip))
    recording.notes.append(f"{noise} Relaxing keeps most of it out of the model.")
    if noise.shares.max() > _LOUD:
        checks.warn(
            f"{noise} So much of it makes barriers too low. It is removed in full only from states "
            "of up to four entries, with a Euclidean or periodic metric and relax up to t0."
        )
    return stored


def judged(stored: Stored, scanner: Scanner) -> Stored:
    """Reports noise and memory at the lag in use, whoever chose it."""
    recording, reasons = scanner.recording, stored.reasons
    t0 = stored.pairing.lag * stored.recording.frame_time
    skip, lag = (recording.frames_in("t0", time) for time in (stored.relax, t0))
    used = scanner.rates(skip, lag) if scanner.rows else None
    if used and (other := scanner.memory(used)):
        remedy = "Leave out t0 and relax, or choose them from aj.scan_lags."
        if "t0" in reasons and "relax" in reasons:
            remedy = "Add columns that show what is hidden, or give longer t0 and relax."
            reasons = reasons | dict.fromkeys(("t0", "relax"), "the longest that the data allows")
        recording.notes.append(f"{scanner.describe(used, other)} {remedy}")
        checks.warn(recording.notes[-1])
    elif used and stored.recording is not recording and (change := _change(stored, scanner, lag)):
        recording.notes.append(
            f"The noise is too strong for this lag: removing it changes the slowest timescale by a "
            f"factor of {change:.2g}. Record more often or more exactly, or raise t0."
        )
        checks.warn(recording.notes[-1])
    elif not skip and (noise := scanner.noise(1)) and noise.shares.max() > 0.1 * lag:
        remedy = "Inertia makes up for it." if "relax" in reasons else "Leave out relax."
        recording.notes.append(f"{noise} At this lag it passes for motion. {remedy}")
        if "relax" not in reasons:
            checks.warn(recording.notes[-1])
    elif used and used.doubt > MOST_DOUBT:
        recording.notes.append(
            f"The data is short: at this lag it gives the slowest timescale only to within "
            f"{min(used.doubt, 1):.0%} or so, and could hide memory. Give more data."
        )
        checks.warn(recording.notes[-1])
    return stored._replace(reasons=reasons)


def _change(stored: Stored, scanner: Scanner, lag: float) -> float | None:
    """The factor by which the denoised path's timescale differs from the data's, if it does."""
    clean = scanner.rates_in(stored.recording, lag)
    other = clean and scanner.memory(clean)
    return clean.ratio_to(other, 0) if clean and other else None
