"""The bursts that a recording holds, at a lag that has no memory if there is one."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from atlas_jax._common import checks
from atlas_jax._common.progress import task
from atlas_jax.bursts.pairs import Pairing, Pairs
from atlas_jax.bursts.recordings import Index, Recording, States
from atlas_jax.metrics import Metric
from atlas_jax.series.lags import Scanner
from atlas_jax.series.noise import Noise


class Stored(NamedTuple):
    pairing: Pairing
    metric: Metric
    noise: Noise | None
    reasons: dict[str, str]  # as in `Scales`

    @property
    def recording(self) -> Recording:
        return self.pairing.recording

    @property
    def overlap(self) -> float:
        """So many consecutive pairs count as one independent burst."""
        there = 1 - self.recording.missing.mean()
        return max(1.0, there**2 * self.pairing.lag / 2)

    def places(self, index: Index) -> States:
        """The states at some frames, with as little noise as their past allows."""
        if self.noise is None:
            return self.recording.read(index)
        return self.noise.filtered(self.recording, self.metric, index)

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
    recording: Recording, metric: Metric, t0: Any, relax: Any, key: PRNGKeyArray
) -> tuple[Stored, Scanner]:
    """What is not given is chosen by a scan of lags."""
    if recording.paired and relax:
        raise ValueError("relax needs trajectories: a pair has no frame in between.")
    lag = None if t0 is None else recording.frames_in("t0", t0)
    skip = None if relax is None else recording.frames_in("relax", relax)
    scanner, reasons = Scanner(recording, metric, key), {}
    best = scanner.choice() if lag is None or skip is None else None
    if skip is None:
        skip = best.skip if best else 0
        if lag and best:  # a lag that is given need not be drowned, or made too long for the runs
            skip = min(skip, 4 * round(lag), max(0, recording.lengths.max() - 1 - round(lag)))
        reasons["relax"] = "the shortest after which the data has no noise or memory"
    if lag is None:
        if best is None and recording.lengths.max() > 64:
            raise ValueError(
                "Found no lag: one frame of trajectories says nothing of the next. Record more "
                "often, or check that the rows are in the order of time."
            )
        lag = max(skip, best.lag if best else 1)
        reasons["t0"] = "the shortest lag at which the slowest timescale has settled"
    return Stored(Pairing(recording, skip, lag), metric, scanner.noise(skip), reasons), scanner


def judged(stored: Stored, scanner: Scanner) -> Stored:
    """Reports noise and memory at the lag in use, whoever chose it."""
    (recording, skip, lag), reasons = stored.pairing, stored.reasons
    if stored.noise:
        recording.notes.append(f"{stored.noise} It is kept out of the model.")
    used = scanner.rates(skip, lag) if scanner.rows else None
    if used and (other := scanner.memory(used)):
        remedy = "Leave out t0 and relax, or choose them from aj.scan_lags."
        if "t0" in reasons and "relax" in reasons:
            remedy = "Add columns that show what is hidden, or give longer t0 and relax."
            reasons = reasons | dict.fromkeys(("t0", "relax"), "the longest that the data allows")
        recording.notes.append(f"{scanner.describe(used, other)} {remedy}")
        checks.warn(recording.notes[-1])
    elif not skip and (noise := scanner.noise(1)) and noise.shares.max() > 0.1 * lag:
        recording.notes.append(f"{noise} At this lag it passes for motion. Leave out relax.")
        checks.warn(recording.notes[-1])
    return stored._replace(reasons=reasons)
