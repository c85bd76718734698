"""The rates of a recording at growing lags, and the shortest lag that has no memory."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from atlas_jax.bursts.recordings import Recording
from atlas_jax.metrics import Metric
from atlas_jax.series.noise import Noise, measured_noise
from atlas_jax.series.rates import RateMeter, Rates


class Test(NamedTuple):
    """Two timescales differ if their ratio exceeds a `factor` by so many standard errors."""

    factor: float
    sigmas: float


#: A lag is preferred if no longer one differs even slightly, and is warned of if one clearly does.
_SLIGHTLY = Test(1.05, 3.0)
_CLEARLY = Test(1.15, 2.5)

#: Data that leaves a larger relative error in the slowest timescale is too short.
MOST_DOUBT = 0.3

#: A lag is chosen only if the data is so many lags long, and the slowest timescale so many.
_LAGS_IN_DATA = 400
_LAGS_IN_TIMESCALE = 8


class Scanner:
    """Lags and skips are in frames."""

    def __init__(self, recording: Recording, metric: Metric, key: PRNGKeyArray) -> None:
        self.recording = recording
        self.metric = metric
        self._meter = RateMeter(recording, metric, key)
        self.coordinates = self._meter.coordinates

    @cached_property
    def rows(self) -> list[Rates]:
        """At growing lags, each with a skip as long, until little of the slowest mode is left."""
        rows = []
        longest_run = np.diff(self.recording.borders).max()
        lag = 1
        while 2 * lag < longest_run:
            row = self.rates(lag, lag)
            if row:
                if not np.isfinite(row.rate + row.error + row.plain[0]):
                    break
                rows.append(row)
                if lag > 2 and lag * row.plain[0] > 0.7 and lag * row.rate > 0.35:
                    break
            lag = max(lag + 1, round(1.5 * lag))
        return rows

    def rates(self, skip: float, lag: float) -> Rates | None:
        """None if there are too few pairs."""
        return self._meter.rates(skip, lag)

    def noise(self, skip: float) -> Noise | None:
        return measured_noise(self.recording, self.metric, skip)

    def memory(self, used: Rates, test: Test = _CLEARLY) -> Rates | None:
        """The longer lag whose slowest timescale differs most, if it does."""
        rows = [row for row in self._longer(used) if not self._has_inertia(row)]
        ratios = [used.ratio_to(row, test.sigmas) for row in rows]
        return rows[np.argmax(ratios)] if max(ratios, default=0) > test.factor else None

    def choice(self) -> Rates | None:
        """The shortest skip and lag that have no memory, or else the longest that will do."""
        usable = self._usable()
        for tests in ((_SLIGHTLY, _CLEARLY), (_CLEARLY,)):
            for row in usable:
                if not any(self.memory(row, test) for test in tests):
                    return row
        return usable[-1] if usable else None

    def describe(self, used: Rates, other: Rates) -> str:
        time = self.recording.frame_time

        def timescale(rates: Rates) -> str:
            return f"{time / rates.rate:.3g} +- {time * rates.error / rates.rate**2:.2g}"

        return (
            f"The data has memory: its slowest timescale is {timescale(used)} at the lag t0="
            f"{used.lag * time:g} with relax={used.skip * time:g}, but {timescale(other)} with "
            f"both at {other.lag * time:g}."
        )

    def _usable(self) -> list[Rates]:
        """The rows that a model could be built at, shortest first."""
        rows = [row for row in self.rows if row.rate > 0]
        if not rows:
            return []
        first, *others = rows
        slowest = min((row.rate + row.error for row in rows if row.doubt < MOST_DOUBT), default=1)
        usable = [first]
        for row in others:
            is_short = row.lag * min(row.rate, slowest) * _LAGS_IN_TIMESCALE < 1
            if is_short and row.n_lags >= _LAGS_IN_DATA:
                usable.append(row)

        # Noise shortens the timescale and inertia lengthens it, so with both no skip may be right.
        if self._has_inertia(first) or not self.noise(first.lag):
            without_skip = self.rates(0, first.lag)
            if without_skip and without_skip.rate > 0:
                usable.insert(0, without_skip)

        # A lag must not pass only because it is measured badly.
        most_doubt = max(0.15, 3 * min(row.doubt for row in usable))
        return [row for row in usable if row.doubt <= most_doubt]

    def _longer(self, used: Rates) -> list[Rates]:
        """The rows to judge by. Near its own length, any motion that turns shortens a timescale."""
        rows = []
        for row in self.rows:
            is_longer = row.skip > used.skip and 2 * row.lag > used.lag
            may_be_turning = row.rate >= used.rate and row.lag * row.rate >= 0.2
            if is_longer and row.doubt < 0.5 and not may_be_turning:
                rows.append(row)
        return rows

    def _has_inertia(self, used: Rates) -> bool:
        """Whether its timescale is longer than at a longer lag."""
        faster = (row for row in self._longer(used) if row.rate > used.rate)
        return any(used.ratio_to(row, _CLEARLY.sigmas) > _CLEARLY.factor for row in faster)
