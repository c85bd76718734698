"""What the choice of scales asks of a few trial pairs, be they run or read."""

import math
from typing import NamedTuple, Protocol

from atlas_jax.learning.plan import Points
from atlas_jax.learning.scales.look import Look
from atlas_jax.learning.scales.survey import Survey
from atlas_jax.metrics import Metric


class Durations(NamedTuple):
    """Those that pairs can have.

    Attributes:
        too_short: All are longer than this.
        first: The one to try first.
        step: They are multiples of this, if it is known.
        settled: If `first` is known to be the shortest that is free of memory, the reason.
    """

    too_short: float
    first: float
    longest: float = math.inf
    step: float | None = None
    settled: str | None = None

    def rounded(self, time: float) -> float:
        """To whole steps or, if the step is unknown, to one digit, which it is likely to divide."""
        time = min(time, self.longest)
        if self.step is None:
            return float(f"{time:.0e}")
        return max(1, round(time / self.step)) * self.step


class Relaxation(NamedTuple):
    """How long pairs relax, and the variance of what settles in that time.

    Attributes:
        reason: None if `relax` was given.
    """

    relax: float
    fast_variance: float
    reason: str | None


class Pilot(Protocol):
    """`FreshPilot` runs its pairs, and `StoredPilot` reads them."""

    metric: Metric
    points: Points
    may_learn_metric: bool

    def obstacle_to_sizes(self) -> str | None:
        """What in the pairs themselves keeps charts from having sizes of their own."""

    def has_only_seeds(self) -> bool:
        """Whether the points do not outline the region, like the first states of an exploration."""

    def durations(self) -> Durations: ...

    def survey(self, duration: float) -> Survey | None:
        """Of pairs from all over the points. None if too few of this duration are there."""

    def look(self, duration: float, survey: Survey | None) -> Look:
        """At many pairs from a few places. With a `survey`, lengths are in its coordinates."""

    def relaxation(self, t0: float, survey: Survey | None, has_room: bool) -> Relaxation:
        """A state `has_room` for fast variables if it has more entries than the charts."""
