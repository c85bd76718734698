"""The choice of `t0`: the shortest bursts that look like a diffusion and fill cells wide enough.

One search serves every case, and assumes no unit of time. Only the width that is wanted differs:
even charts aim at a distance, and charts with sizes of their own at a number of cells.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from atlas_jax._common import checks
from atlas_jax.geometry.distances import distances, features_of
from atlas_jax.learning.options import Options
from atlas_jax.learning.plan import Points
from atlas_jax.learning.scales.pilot import Durations, Pilot
from atlas_jax.metrics import Metric

#: Charts can cover about so many dimensions.
MOST_DIM = 5

#: Variance that grows with a higher power of time is still ballistic.
_BALLISTIC = 1.15

#: With a lower power it is confined, and with one below the second it has stopped growing.
_CONFINED = 0.5
_STOPPED = 0.2

#: Cells are right if the logarithm of their width is off by less than this.
_CLOSE = 0.1

#: One try is at most so many times as long, or as short, as the one before.
_LEAP = 100

#: The search gives up after so many tries that came no nearer, or at this duration.
_STALLS = 11
_LONGEST = 1e12

#: Without a given scale, even charts are no finer than needed to cover the points with this many,
#: and no finer than this share of the points' diameter.
_CHARTS = 400
_FINEST = 1 / 25


class Verdict(NamedTuple):
    """On one duration.

    Attributes:
        widening: The factor by which cells should be wider.
        power: The duration has to grow by this power of that factor.
        is_settled: Whether the bursts look like a diffusion in few dimensions.
        is_usable: Whether there are enough of them.
    """

    widening: float
    power: float = 2.0
    is_settled: bool = True
    is_usable: bool = True


def choose_duration(pilot: Pilot, options: Options, is_surveyed: bool) -> tuple[float, str]:
    """`t0`, and the reason."""
    durations = pilot.durations()
    if is_surveyed:
        return _for_enough_cells(pilot, durations, options.dim)
    if durations.settled:
        return durations.first, durations.settled
    return _for_a_spread(pilot, durations, options)


def _search(durations: Durations, judge: Callable[[float], Verdict], close: float) -> float:
    """Extrapolate, within a bracket that narrows."""
    too_short = durations.too_short
    long_enough = math.inf
    misses = dict[float, float]()  # of the durations that are settled
    time = durations.first
    while too_short < time < long_enough:
        verdict = judge(time)
        if not verdict.is_settled:  # whatever is shorter cannot have been settled either
            misses = {longer: miss for longer, miss in misses.items() if longer > time}
        elif verdict.is_usable:
            misses[time] = abs(math.log(verdict.widening))
            if misses[time] < close:
                break

        factor = np.clip(verdict.widening**verdict.power, 1 / _LEAP, _LEAP)
        if verdict.is_settled and verdict.widening < 1:
            long_enough = time
        else:
            too_short = time
            factor = factor if verdict.is_settled else max(factor, 2)

        guess = time * float(factor)
        if not too_short < guess < long_enough:
            is_bound_by_settling = too_short > durations.too_short and too_short not in misses
            if is_bound_by_settling and long_enough <= 2 * too_short:  # which sets in gradually
                break
            guess = math.sqrt(too_short * long_enough)
        time = durations.rounded(guess)
        if time <= too_short and long_enough == math.inf:
            time = durations.rounded(2 * too_short)
    return min(misses, key=misses.__getitem__, default=durations.first)


def _for_enough_cells(pilot: Pilot, durations: Durations, dim: int | None) -> tuple[float, str]:
    """The longest direction gets its number first, so that what is far faster has died out."""
    coarse = _search(durations, _ByCells(pilot, dim, is_final=False), 3 * _CLOSE)
    judge = _ByCells(pilot, dim, is_final=True)
    t0 = _search(durations._replace(first=coarse), judge, _CLOSE)
    if durations.settled and t0 == durations.first:
        return t0, durations.settled
    if judge.n_ballistic:
        return t0, "the shortest bursts that are not ballistic"
    return t0, "the longest bursts that resolve the points"


class _ByCells:
    def __init__(self, pilot: Pilot, dim: int | None, is_final: bool) -> None:
        self.pilot = pilot
        self.dim = dim
        self.is_final = is_final
        self.last_widening = math.inf
        self.has_been_too_wide = False
        self.n_ballistic = 0

    def __call__(self, time: float) -> Verdict:
        survey = self.pilot.survey(time)
        if survey is None:  # the bursts blow up, or the recording ends
            self.has_been_too_wide = True
            return Verdict(1 / 3, is_usable=False)
        dim = self.dim or survey.dim
        widening = survey.widening(dim) if self.is_final else survey.widening_by_number(1)

        self.has_been_too_wide |= widening < 1
        has_stalled = survey.goes_far and 10 < self.last_widening < 1.2 * widening
        if time > _LONGEST or (has_stalled and not self.has_been_too_wide):
            raise ValueError(
                f"Found no t0: bursts of up to {time:g} do not cross the points in some "
                "direction. If the simulator conserves something, give points that agree in "
                "it. Or else give delta and t0."
            )
        self.last_widening = widening

        # What the charts leave out, such as a velocity, has to be forgotten within a burst.
        is_ballistic = False
        if self.is_final and dim < self.pilot.points[0].size and math.log(widening) < _CLOSE:
            look = self.pilot.look(time, survey)
            leaves_out = (self.dim or look.n_slow) < self.pilot.points[0].size
            is_ballistic = leaves_out and look.exponent > _BALLISTIC
        self.n_ballistic += is_ballistic
        if self.n_ballistic > _STALLS:
            raise ValueError(f"Found no t0: up to {time:g}, bursts stay ballistic. Give t0.")

        # Noise spreads like the root of the time. From afar, drift would overshoot such a step.
        return Verdict(widening, 1.25 if survey.floor.any() else 2, not is_ballistic)


def _for_a_spread(pilot: Pilot, durations: Durations, options: Options) -> tuple[float, str]:
    aim = options.delta or _finest_delta(pilot)
    if aim == 0:
        raise ValueError("points are all the same, so they set no scale. Give delta or t0.")
    t0 = _search(durations, _BySpread(pilot, options, aim), _CLOSE)
    look = pilot.look(t0, None)
    if options.delta is None:
        return t0, (
            f"the shortest bursts that are not ballistic (their variance grows like "
            f"t ** {look.exponent:.2f}) and spread by {aim:.3g}, which the points resolve"
        )
    if look.useful_spread > 2 * aim:
        checks.warn(
            f"The shortest bursts that look like a diffusion, of t0={t0:g}, spread by "
            f"{look.useful_spread:.3g}, far beyond delta={aim:g}. Raise delta, or give t0."
        )
    return t0, f"bursts this long spread by {look.useful_spread:.3g}"


class _BySpread:
    """Wide fast variables reach the `aim` almost at once.

    They give themselves away first by the slow ones beside them, which are still thin, and then by
    being confined.
    """

    def __init__(self, pilot: Pilot, options: Options, aim: float) -> None:
        self.pilot = pilot
        self.aim = aim
        self.most_dim = options.dim or MOST_DIM
        self.may_be_ballistic = options.delta is not None
        self.has_been_settled = False
        self.has_been_too_wide = False
        self.has_had_too_many = False
        self.n_stalls = 0

    def __call__(self, time: float) -> Verdict:
        look = self.pilot.look(time, None)
        widening = self.aim / max(look.useful_spread, 1e-9 * self.aim)
        is_ballistic = look.exponent > _BALLISTIC and not self.may_be_ballistic
        is_confined = look.exponent < _CONFINED and not self.has_been_settled  # or it is a well
        is_settled = look.n_slow <= self.most_dim
        is_settled &= not (is_ballistic or is_confined or look.is_lopsided)

        self.has_been_settled |= is_settled and look.spread > 0
        self.has_been_too_wide |= is_settled and widening < 1
        if not self.has_been_too_wide:
            self.n_stalls += widening < 1 or look.exponent < _STOPPED

        # Longer bursts may yet show a thin slow direction, but learned coordinates find it sooner.
        self.has_had_too_many |= look.n_slow > self.most_dim
        is_buried = self.has_had_too_many and not self.has_been_settled
        has_stopped = look.exponent < _STOPPED and not look.is_lopsided
        gives_way = self.pilot.may_learn_metric and is_buried and has_stopped
        if gives_way or self.n_stalls > _STALLS or time > _LONGEST:
            raise (checks.TooManyDimensionsError if is_buried else ValueError)(
                f"Found no t0: up to {time:g}, bursts do not become a diffusion that spreads by "
                f"{self.aim:.3g} in at most {self.most_dim} dimensions. There they spread by "
                f"{look.useful_spread:.3g} in {look.n_slow}"
                f"{', and far more slowly in another' if look.is_lopsided else ''}. "
                f"Give t0, or a {'larger' if widening < 1 else 'smaller'} delta."
            )
        # From afar, ballistic bursts would overshoot a step made for diffusive ones.
        return Verdict(widening, 2 if widening < 2 else 1.25, is_settled)


def _finest_delta(pilot: Pilot) -> float:
    diameter, finest = extents_of(pilot.metric, pilot.points, _CHARTS)
    return max(finest, _FINEST * diameter)


def extents_of(metric: Metric, points: Points, n_balls: int) -> tuple[float, float]:
    """The diameter of some of the points, and the radius at which so many balls cover them.

    The balls are placed by farthest-point sampling, and hold at least four points on average.
    """
    chosen = np.random.default_rng(0).permutation(len(points))[: 10 * _CHARTS]
    sample = features_of(metric, points[chosen])
    gaps = distances(metric.base, sample, sample[:1])[:, 0]
    diameter = 0.0
    for _ in range(max(2, min(n_balls, len(sample) // 4))):
        from_furthest = distances(metric.base, sample, sample[[gaps.argmax()]])[:, 0]
        gaps = np.minimum(gaps, from_furthest)
        diameter = diameter or from_furthest.max()
    return float(diameter), float(gaps.max())
