"""The timescales of stored data against the lag, and whether they have settled.

They are those of the best linear prediction among smooth functions of a frame (the variational
approach of Wu and Noé). Noise in the frames shortens them at every lag. But it leaves alone how
the correlations fall from one lag to a longer one, which is what `relax` makes use of.
"""

import copy
import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.pairs import Pairing
from atlas_jax.bursts.recordings import Recording
from atlas_jax.metrics import Metric
from atlas_jax.series.coordinates import Coordinates, clusters, memberships
from atlas_jax.series.noise import Noise, measured_noise
from atlas_jax.series.screening import screened

_BLOCKS, _RESAMPLES, _SHOWN = 32, 128, 3

#: Timescales differ if their ratio exceeds a factor by so many standard errors. A lag is kept if
#: they do in neither of these ways, and is warned of if they do in the last.
_SLIGHTLY, _PERHAPS, _CLEARLY = (1.05, 3.0), (1.3, 1.0), (1.15, 2.5)

#: Data that leaves a larger relative error in the slowest timescale is too short.
MOST_DOUBT = 0.3

#: A lag is chosen only if the data is so many lags long, and the slowest timescale so many.
_LAGS_IN_DATA, _LAGS_IN_TIMESCALE = 400, 8


class Rates(NamedTuple):
    """For one lag, in frames. The slowest comes first, and the errors are standard errors."""

    skip: float
    lag: float
    plain: Float[np.ndarray, " shown"]
    plain_error: Float[np.ndarray, " shown"]
    resampled: Float[np.ndarray, " resamples"]  # the slowest after `skip`, first from all the data
    n_lags: float  # in all the data

    @property
    def rate(self) -> float:
        return float(self.resampled[0])

    @property
    def error(self) -> float:
        return float(np.std(self.resampled[1:], ddof=1))

    @property
    def doubt(self) -> float:
        """The relative error."""
        return self.error / self.rate if self.rate > 0 else np.inf

    def ratio_to(self, other: "Rates", sigmas: float) -> float:
        """The factor by which the two timescales differ beyond doubt."""
        low, high = sorted((self.rate, other.rate))
        doubt = sigmas * np.std(self.resampled[1:] - other.resampled[1:], ddof=1)
        return high / max(low + doubt, 1e-3 * high) if high > 0 else 0.0


@dataclasses.dataclass(frozen=True, repr=False)
class LagScan:
    """The result of `scan_lags`. Print it, or pass it to `aj.plot.lags`.

    Attributes:
        lags: In units of time.
        timescales: The three slowest at each lag, as a model without `relax` would have them. One
            that the data does not resolve is NaN.
        stderr: Their standard errors, from resampling blocks of the data.
        relaxed, relaxed_stderr: The slowest with `relax` equal to the lag, which is free of noise.
        t0, relax: The shortest that give the settled timescale, or else the longest that will do.
        settled: Whether longer lags give the same slowest timescale.
        notes: What was read and found.
    """

    lags: Float[np.ndarray, " lags"]
    timescales: Float[np.ndarray, "lags 3"]
    stderr: Float[np.ndarray, "lags 3"]
    relaxed: Float[np.ndarray, " lags"]
    relaxed_stderr: Float[np.ndarray, " lags"]
    t0: float
    relax: float
    settled: bool
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        def cell(value: float, error: float) -> str:
            return f"{value:11.4g} +- {error:<8.2g}" if np.isfinite(value) else " " * 23

        titles = "".join(f"{a:>11}{'':12}" for a in ("slowest", "with relax", "second"))
        lines = [f"{'lag':>9}{titles}"]
        for i, lag in enumerate(self.lags):
            first, second = (cell(self.timescales[i, j], self.stderr[i, j]) for j in (0, 1))
            lines.append(
                f"{lag:9.4g}{first}{cell(self.relaxed[i], self.relaxed_stderr[i])}{second}"
            )
        return "\n".join(line.rstrip() for line in (*lines, *self.notes))


class Scanner:
    """Measures the rates of a recording at any lag."""

    def __init__(self, recording: Recording, metric: Metric, key: PRNGKeyArray) -> None:
        self.recording = recording
        self.coordinates = Coordinates(recording, metric)
        self.metric = metric
        sample = self.coordinates.sample
        generator = np.random.default_rng(np.asarray(noise.seed_from(key)))
        draws = generator.multinomial(_BLOCKS, np.full(_BLOCKS, 1 / _BLOCKS), _RESAMPLES)
        self._weights = np.r_[np.ones((1, _BLOCKS)), draws]
        # Functions that are too coarse for a barrier would pass for memory.
        n = max(min(8 * sample.shape[1], 32), int(np.sum(~recording.missing) ** 0.5 / 16))
        self._centres = clusters(sample, min(n, 24 * sample.shape[1], 48, 2 + len(sample) // 100))

    @cached_property
    def rows(self) -> list[Rates]:
        """At growing lags, each with a skip as long."""
        return list(self._rows())

    def rates_in(self, thinned: Recording, lag: float) -> Rates | None:
        """Of another version of the recording, but in the frames of this one."""
        other = copy.copy(self)
        ratio = thinned.frame_time / self.recording.frame_time
        other.recording = thinned
        other.coordinates = copy.copy(self.coordinates)
        other.coordinates.recording = thinned
        found = other.rates(lag / ratio, lag / ratio)
        return found and found._replace(skip=lag, lag=lag, resampled=found.resampled / ratio)

    def rates(self, skip: float, lag: float) -> Rates | None:
        """None if there are too few pairs."""
        recording = self.recording
        stride = max(1, int(lag) // 4)
        n = min(2**17, 32 * recording.size)
        origins = recording.excerpt(n, stride, (skip, skip + lag))
        pairs = Pairing(recording, skip, lag).of(origins)
        n_lags = len(pairs.end) * stride / lag
        if n_lags < 16 or len(pairs.end) < 2 * _BLOCKS:
            return None
        frames, where = np.unique(pairs, return_inverse=True)
        x = self.coordinates.at(frames)
        basis = np.c_[np.ones(len(x), "f"), x.astype("f"), memberships(x, self._centres)]
        sums = []
        for origin, start, end in np.array_split(where.reshape(3, -1), _BLOCKS, axis=1):
            own = basis[origin].astype(float)  # changes are small, and must not drown in rounding
            sums.append([own.T @ own, own.T @ basis[start], own.T @ basis[end]])
        products = np.tensordot(self._weights, np.array(sums), 1)
        products /= products[..., :1, :1]
        covariances = (products - products[..., :1] * products[..., :1, :])[..., 1:, 1:]
        values, vectors = np.linalg.eigh(covariances[0, 0])
        whiten = vectors[:, values > 1e-4 * values[-1]] / values[values > 1e-4 * values[-1]] ** 0.5
        now, then, last = np.moveaxis(whiten.T @ covariances @ whiten, 1, 0)
        skipped, lagged = (recording.elapsed(*ends).mean() for ends in (pairs[:2], pairs[1:]))
        chance = 2 * (len(now[0]) / n_lags) ** 0.5
        plain = _rates(now, then if skip else last, 0.0, chance) / (skipped or lagged)
        slowest = _rates(then, last, 0.6, chance)[:, 0] / lagged if skip else plain[:, 0]
        return Rates(skip, lag, plain[0], np.std(plain[1:], axis=0, ddof=1), slowest, n_lags)

    def memory(self, used: Rates, test: tuple[float, float] = _CLEARLY) -> Rates | None:
        """The longer lag whose slowest timescale differs most, if it does."""
        rows = [row for row in self._longer(used) if not self._has_inertia(row)]
        ratios = [used.ratio_to(row, test[1]) for row in rows]
        return rows[np.argmax(ratios)] if max(ratios, default=0) > test[0] else None

    def choice(self) -> Rates | None:
        """The shortest skip and lag that have no memory, or else the longest that will do."""
        rows = [row for row in self.rows if row.rate > 0]
        if not rows:
            return None
        slowest = min((row.rate + row.error for row in rows if row.doubt < MOST_DOUBT), default=1)
        usable = rows[:1] + [
            row
            for row in rows[1:]
            if row.n_lags >= _LAGS_IN_DATA
            and row.lag * min(row.rate, slowest) * _LAGS_IN_TIMESCALE < 1
        ]
        # Noise shortens the timescale and inertia lengthens it, so with both it may be right.
        may_be_plain = self._has_inertia(rows[0]) or not self.noise(rows[0].lag)
        if may_be_plain and (plain := self.rates(0, rows[0].lag)):
            usable = [plain] * (plain.rate > 0) + usable
        # A lag must not pass only because it is measured badly.
        enough = max(0.15, 3 * min(row.doubt for row in usable))
        usable = [row for row in usable if row.doubt <= enough]
        for tests in ((_SLIGHTLY, _PERHAPS, _CLEARLY), (_CLEARLY,)):
            for row in usable:
                if not any(self.memory(row, test) for test in tests):
                    plain = None if not row.skip or self.noise(row.skip) else self.rates(0, row.lag)
                    is_alike = plain and plain.ratio_to(row, 0) < _SLIGHTLY[0]
                    return plain if is_alike else row
        return usable[-1]

    def noise(self, skip: float) -> Noise | None:
        return measured_noise(self.recording, self.metric, skip)

    def describe(self, used: Rates, other: Rates) -> str:
        time = self.recording.frame_time
        now, later = (
            f"{time / r.rate:.3g} +- {time * r.error / r.rate**2:.2g}" for r in (used, other)
        )
        return (
            f"The data has memory: its slowest timescale is {now} at the lag t0="
            f"{used.lag * time:g} with relax={used.skip * time:g}, but {later} with both at "
            f"{other.lag * time:g}."
        )

    def _longer(self, used: Rates) -> list[Rates]:
        """The rows to judge by. Near its own length, any motion that turns shortens a timescale."""
        rows = [row for row in self.rows if row.skip > used.skip and 2 * row.lag > used.lag]
        return [r for r in rows if r.doubt < 0.5 and (r.rate < used.rate or r.lag * r.rate < 0.2)]

    def _has_inertia(self, used: Rates) -> bool:
        """Whether its timescale is longer than at a longer lag."""
        faster = (row for row in self._longer(used) if row.rate > used.rate)
        return any(used.ratio_to(row, _CLEARLY[1]) > _CLEARLY[0] for row in faster)

    def _rows(self) -> Iterator[Rates]:
        lag = 1
        longest = np.diff(self.recording.borders).max()
        while 2 * lag < longest:
            row = self.rates(lag, lag)
            if row:
                if not np.isfinite(row.rate + row.error + row.plain[0]):
                    return
                yield row
                if lag * row.plain[0] > 0.7 and lag * row.rate > 0.35 and lag > 2:
                    return
            lag = max(lag + 1, round(1.5 * lag))


def _rates(first: np.ndarray, second: np.ndarray, share: float, chance: float) -> np.ndarray:
    """At which the modes fall from one correlation to the next, for each resample.

    Only those count that keep `share` of the best one's, and more than `chance` gives.
    """
    left, values, right = np.linalg.svd(second[0] + first[0] * bool(share))
    found = np.full((len(first), _SHOWN), np.nan)
    n = min(8, int(np.sum(values > max(share * values[0], chance * (1 + bool(share))))))
    if n:
        a, b = (left[:, :n].T @ matrix @ right[:n].T for matrix in (first, second))
        sizes = np.sort(abs(np.linalg.eigvals(np.linalg.pinv(a) @ b)))[:, ::-1][:, :_SHOWN]
        found[:, :n] = -np.log(sizes + 1e-300)
    return found


@task("scan_lags")
def scan_lags(
    trajectories: Any,
    *,
    key: PRNGKeyArray,
    frame_time: Any = None,
    times: Any = None,
    metric: Any = None,
) -> LagScan:
    """The slowest timescales of stored data at many lags, and the lag that a model needs.

    For data without memory they are the same at every lag. The arguments are as for
    `learn_from_data`.
    """
    checks.refuse_tracing("scan_lags", key, trajectories)
    if frame_time is None and times is None:
        raise ValueError("scan_lags needs frame_time or times.")
    recording, metric = screened(trajectories, frame_time, times, None, metric)
    scanner = Scanner(recording, metric, key)
    used = scanner.choice()
    if used is None:
        raise ValueError(
            "trajectories has no lag to scan: it is too short, or one frame says nothing of the "
            "next."
        )
    time = recording.frame_time
    rows = scanner.rows
    notes = recording.notes
    notes += [str(found)] if (found := scanner.noise(used.skip)) else []
    settled = f"The slowest timescale has settled at t0={used.lag * time:g}"
    other = scanner.memory(used)
    notes.append(
        scanner.describe(used, other) if other else f"{settled}, relax={used.skip * time:g}."
    )

    def inverted(rates: list, errors: list) -> tuple[np.ndarray, np.ndarray]:
        positive = np.where(np.array(rates) > 0, rates, np.nan)
        return time / positive, time * np.array(errors) / positive**2

    return LagScan(
        time * np.array([row.lag for row in rows]),
        *inverted([row.plain for row in rows], [row.plain_error for row in rows]),
        *inverted([row.rate for row in rows], [row.error for row in rows]),
        used.lag * time,
        used.skip * time,
        other is None,
        tuple(notes),
    )
