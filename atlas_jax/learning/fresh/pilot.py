"""A few trial bursts of a simulator, from which its scales can be read."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from atlas_jax import legacy
from atlas_jax._common.memory import check_fits
from atlas_jax.bursts import checkpoint
from atlas_jax.bursts.lost import is_lost, mended
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import features_of
from atlas_jax.learning.fresh.problem import Problem
from atlas_jax.learning.fresh.screening import outliers_among
from atlas_jax.learning.options import Options
from atlas_jax.learning.plan import Points
from atlas_jax.learning.scales.look import Look, embedded, look_at
from atlas_jax.learning.scales.pilot import Durations, Relaxation
from atlas_jax.learning.scales.survey import Survey, Trials, rounding_of, survey_of
from atlas_jax.metrics.flat import FlatMetric
from atlas_jax.simulators import SDE, SimulatorError, whole_steps

T = TypeVar("T")

_STARTS = 12

#: The most numbers in the ends of one round of pilot bursts, and the rounds held at a time.
_MOST_NUMBERS = 2**27
_ROUNDS_HELD = 6

#: Fewer different points than this do not outline a region.
_FEWEST_POINTS = 8

#: Bursts must relax if this share of their variance is there at once, as fast noise is.
_AT_ONCE = 0.08

#: Or if this share comes late, as when a chaotic simulator's bursts take a while to part.
_LATE = 0.05


class FreshPilot:
    """A `Pilot` with `n` bursts from each of a few of the points.

    Attributes:
        source: Has those points as its starts. Its own duration is ignored.
    """

    def __init__(
        self,
        problem: Problem,
        state_dtype: str,
        options: Options,
        n: int,
        key: PRNGKeyArray,
        is_exploring: bool,
    ) -> None:
        self.metric = problem.metric
        self.points = problem.points
        self.may_learn_metric = problem.may_learn_metric
        self.options = options
        self.is_exploring = is_exploring
        self.step = problem.simulator.dt if isinstance(problem.simulator, SDE) else None
        self.source = Source(
            problem.simulator,
            problem.params,
            jnp.asarray(self._some_points(_STARTS)),
            key,
            1.0,
            state_dtype,
            outliers=partial(outliers_among, problem.metric),
        )
        self.n = n
        if not legacy.is_released_form(checkpoint.form()):
            self.n = min(n, max(64, _MOST_NUMBERS // self.source.starts.size))
        self._surveys = dict[float, Survey | None]()
        self._looks = dict[tuple[float, bool], Look]()
        self._refuse_if_too_large()

    def obstacle_to_sizes(self) -> str | None:
        return None

    def has_only_seeds(self) -> bool:
        distinct = np.unique(features_of(self.metric, self.points[:4096]), axis=0)
        return self.is_exploring or len(distinct) < _FEWEST_POINTS

    def durations(self) -> Durations:
        return durations_of(self.source)

    def survey(self, duration: float) -> Survey | None:
        if duration not in self._surveys:
            self._surveys[duration] = self._surveyed(duration)
        return self._surveys[duration]

    def look(self, duration: float, survey: Survey | None) -> Look:
        name = duration, survey is None
        if name not in self._looks:
            self._looks[name] = look_at(self._clouds(duration, (1, 2), survey))
            if not self._looks[name].spread:
                self._refuse_if_never_random(duration)
        return self._looks[name]

    def relaxation(self, t0: float, survey: Survey | None, has_room: bool) -> Relaxation:
        relax = self.options.relax
        if relax is not None:
            fast_variance = 0.0
            if relax and has_room:  # slow variance doubles with the time, and fast variance stays
                once, twice = self._variances(relax, (1, 2), survey).mean(0)
                fast_variance = max(0.0, 2 * once - twice)
            return Relaxation(relax, fast_variance, None)
        if self.options.method == "paper":
            return Relaxation(0.0, 0.0, "as in the paper")

        half = self._in_whole_steps(t0 / 2)
        by_growth = self._by_early_growth(t0, survey) if has_room else None
        if by_growth and by_growth.relax:
            return by_growth
        if survey and survey.has_fast and half:
            return Relaxation(half, 0.0, "some directions forget their past within t0")
        if by_growth:
            return by_growth

        # From the centre itself, its place on a ridge would enter the drift. On the rough double
        # well that makes the error of the law five times as large.
        briefly = self._in_whole_steps(t0 / 32) if self.step else 0.0
        if briefly:
            return Relaxation(briefly, 0.0, "enough to forget the start's place on any fine ridges")
        return Relaxation(0.0, 0.0, "no sign of fast variables")

    def _by_early_growth(self, t0: float, survey: Survey | None) -> Relaxation | None:
        """None if the variance grows from zero, as that of a diffusion does."""
        eighth = self._in_whole_steps(t0 / 8)
        if not eighth:
            return None
        variances = unless_refused(self._variances, eighth, (1, 2, 4, 8), survey)
        if isinstance(variances, Exception):
            reason = "the simulator refused t0 / 8, so fast variables were not looked for"
            return Relaxation(0.0, 0.0, reason)
        variances = variances[variances[:, -1] > 0]
        if not len(variances):
            return None

        # Extrapolating to time zero by a parabola leaves out the slow drift's own effect.
        shares = variances @ [8 / 3, -2, 1 / 3, 0] / variances[:, -1]
        share = float(np.median(shares))
        error_of_median = 1.86 * np.median(abs(shares - share)) / len(shares) ** 0.5
        half = self._in_whole_steps(t0 / 2)
        if share > max(_AT_ONCE, 3 * error_of_median):
            by_a_line = np.mean(variances @ [0, 0, 2, -1])  # which also counts what settles later
            fast_variance = max(by_a_line, share * variances[:, -1].mean())
            reason = f"{share:.0%} of the bursts' variance is there at once"
            return Relaxation(half, fast_variance, reason)
        if share < -max(_LATE, 3 * error_of_median):
            return Relaxation(half, 0.0, "bursts from one start take a while to part")
        return None

    def _surveyed(self, duration: float) -> Survey | None:
        """The points first run for one burst, in which they forget how wide they were."""
        points = self._some_points(self.n * _STARTS // 2)
        lost = np.zeros(len(points), bool)

        def after_a_burst(starts: Points, leg: int) -> Points:
            ends = self._ends(duration, starts, leg)
            lost[is_lost(ends, 1)] = True
            ends[lost] = starts[lost]
            return ends

        starts = after_a_burst(points, 3)
        ends = after_a_burst(starts, 0)
        twins = after_a_burst(starts, 1)
        later = after_a_burst(ends, 2)
        if lost.mean() > 0.5:
            return None

        start, end, twin, last = (
            features_of(self.metric, states[~lost]).astype(float)
            for states in (starts, ends, twins, later)
        )
        metric = self.metric.base
        assert isinstance(metric, FlatMetric)
        rounding = rounding_of(metric, features_of(self.metric, points), self.source.starts.dtype)
        trials = Trials(start, end, last, start, twin, rounding)
        return survey_of(metric, trials, self.options.dim or 1)

    def _clouds(
        self, leg: float, stops: tuple[int, ...], survey: Survey | None
    ) -> list[Float[np.ndarray, "stops n coordinates"]]:
        """For each start, its paths after these numbers of legs, in common coordinates."""
        states = np.repeat(np.asarray(self.source.starts), self.n, axis=0)
        at_stops = []
        for i in range(stops[-1]):
            ends = self._ends(leg, states, i)
            by_start = ends.reshape(_STARTS, self.n, *ends.shape[1:])
            states = mended(by_start, "pilot start").reshape(ends.shape)
            if i + 1 in stops:
                features = features_of(self.metric, states)
                at_stops.append(features.reshape(_STARTS, self.n, *features.shape[1:]))

        metric = self.metric.base
        clouds = []
        for paths in map(np.stack, zip(*at_stops, strict=True)):
            if survey and isinstance(metric, FlatMetric):
                flat = paths.reshape(-1, *paths.shape[2:]).astype(float)
                seen = metric.measure(flat[:1], flat) @ survey.axes.T
                clouds.append(seen.reshape(len(stops), self.n, -1))
            else:
                clouds.append(embedded(metric, paths))
        return clouds

    def _variances(
        self, leg: float, stops: tuple[int, ...], survey: Survey | None
    ) -> Float[np.ndarray, "starts stops"]:
        return np.array([cloud.var(1).sum(1) for cloud in self._clouds(leg, stops, survey)])

    def _ends(self, duration: float, starts: Points, leg: int) -> Points:
        return _ends(self.source, duration, starts, leg)

    def _some_points(self, n: int) -> Points:
        shuffled = np.random.default_rng(0).permutation(len(self.points))
        return self.points[np.resize(shuffled, n)]

    def _in_whole_steps(self, time: float) -> float:
        return time if self.step is None else whole_steps(time, self.step)[0] * self.step

    def _refuse_if_never_random(self, duration: float) -> None:
        """Bursts that are very short may fail to spread only by rounding, or for lack of a jump."""
        if duration <= 1e3 * min(time for time, _ in self._looks):
            return
        starts = np.repeat(np.asarray(self.source.starts), self.n, axis=0)
        ends = self._ends(duration, starts, 0)
        if (ends == np.repeat(ends[:: self.n], self.n, axis=0)).all():
            raise ValueError(
                f"simulator has no randomness: bursts of up to {duration:g} do not spread. If it "
                "is deterministic and chaotic, wrap it in aj.perturb_starts."
            )

    def _refuse_if_too_large(self) -> None:
        options = self.options
        may_relax = options.method != "paper" if options.relax is None else options.relax > 0
        if may_relax or None in (options.delta, options.t0, options.dim):
            check_fits(
                f"Pilot bursts of a state with {self.source.entries:,} numbers",
                _ROUNDS_HELD * self.n * self.source.starts.nbytes,
                "Give delta, t0, dim and relax=0, which need no pilot.",
            )


def durations_of(source: Source) -> Durations:
    """A simulator's resolution is found by running it for ever longer, on the same noise."""
    if isinstance(source.simulator, SDE):
        return Durations(0.0, source.simulator.dt, step=source.simulator.dt)
    unmoved: np.ndarray | None = None
    refusal: Exception | None = None
    for power in range(-18, 10, 2):
        ends = unless_refused(_ends, source, 10.0**power, np.asarray(source.starts), 0)
        if isinstance(ends, Exception):
            refusal = ends
        elif is_lost(ends, 1).all():
            refusal = ValueError("simulator returned NaN or infinity. Shorten its time step.")
        elif unmoved is None and refusal is None:
            unmoved = ends
        elif unmoved is None or not np.array_equal(ends, unmoved, ends.dtype.kind == "f"):
            return Durations(10.0 ** (power - 2), 10.0**power)
    raise refusal or ValueError("simulator returns the same ends whatever the duration.")


def _ends(source: Source, duration: float, starts: Points, leg: int) -> Points:
    source = dataclasses.replace(source, key=jax.random.fold_in(source.key, leg), duration=duration)
    return run_once(source, starts, "the pilot starts", False)


def unless_refused(function: Callable[..., T], *arguments: Any) -> T | Exception:
    """The result, or an error such as a simulator raises when asked for less than a step."""
    try:
        return function(*arguments)
    except Exception as error:
        cause = error.__cause__ if isinstance(error, SimulatorError) else error
        if not isinstance(cause, ArithmeticError | AssertionError | ValueError):
            raise
        return error
