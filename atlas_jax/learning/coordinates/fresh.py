"""Coordinates from a simulator, and points whose other directions have settled."""

import collections
import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.lost import is_lost, report_losses
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import boxes_of
from atlas_jax.learning.coordinates.fit import Inputs
from atlas_jax.learning.coordinates.gap import MOST_DOUBLINGS, Coordinates, Pairs, first_gap
from atlas_jax.learning.coordinates.inputs import inputs_of, n_pairs_for
from atlas_jax.learning.coordinates.spreading import Walkers, even_shares
from atlas_jax.learning.fresh.pilot import durations_of
from atlas_jax.learning.fresh.problem import Problem
from atlas_jax.learning.options import Options
from atlas_jax.learning.plan import Points, model_dtype
from atlas_jax.metrics import Learned

#: So many walkers find the first lag worth a fit. Until then, the variance of their moves grows by
#: more than this factor with each doubling, as that of free diffusion does.
_FEW = 256
_FREE = 1.6

#: A move of fewer roundings than this may be rounding alone, which does not grow.
_ROUNDINGS = 256

#: That search ends at so many of the simulator's steps, if these are known, or at this duration.
_MOST_STEPS = 2**16
_LONGEST = 1e12

#: Walkers are shared out so many times in a lag, before they slide far, and for so many lags.
_TIMES_IN_A_LAG = 8
_LAGS = 4

#: Beyond the user's points, walkers are kept down to this weight.
_NEGLIGIBLE = 1e-3

#: The most states, and numbers in them, that are kept as points.
_MOST_POINTS = 2**17
_MOST_NUMBERS = 2**25

#: So many walkers find the region. Only the last fit needs more.
_EXPLORERS = 2048

#: Exploring ends when two rounds in a row find fewer new boxes than this share, or after so many
#: rounds. One is not enough: a basin that was only just reached holds too few walkers to be fitted.
_NEW = 0.1
_MOST_ROUNDS = 8


@task("coordinates")
def with_coordinates(
    problem: Problem, options: Options, key: PRNGKeyArray, tolerance: float | None = None
) -> Problem:
    """With its metric fitted, and with points that outline the region and have settled.

    With a `tolerance` the points are only seeds, from which the region has to be found.
    """
    assert isinstance(problem.metric, Learned)
    search = _Search(problem, options, key)
    if tolerance is None:
        walkers = Walkers.at(problem.points, search.n_pairs)
        coordinates = search.fit(walkers)
    else:
        walkers, coordinates = _explored(search, tolerance)
    metric = coordinates.as_metric(problem.metric, model_dtype(problem.points))

    generations = search.spread(walkers, coordinates, tolerance or _NEGLIGIBLE)
    points = np.stack([own.states for own in generations], axis=1)
    points = points.reshape(-1, *points.shape[2:])  # relatives stay together, for a pool's blocks
    if problem.points.dtype.kind == "f":
        points = points.astype(problem.points.dtype)  # which a host simulator may expect
    return problem._replace(metric=metric, points=points, why_learned=coordinates.reason)


def _explored(search: "_Search", tolerance: float) -> tuple[Walkers, Coordinates]:
    """Spread along the coordinates so far, and fit again, until that finds nothing new."""
    walkers = Walkers.at(search.points, min(_EXPLORERS, search.n_pairs))
    coordinates = search.fit(walkers)
    was_quiet = False
    for _ in range(_MOST_ROUNDS):
        before = search.inputs(walkers.states)
        walkers = search.spread(walkers, coordinates, tolerance, along_all=True)[-1]
        coordinates = search.fit(walkers)
        after = search.inputs(walkers.states)
        is_quiet = bool(np.mean(_is_new(coordinates.of(after), coordinates.of(before))) < _NEW)
        if is_quiet and was_quiet:
            break
        was_quiet = is_quiet
    return walkers, search.fit(walkers, n_copies=search.n_pairs // len(walkers.states))


def _is_new(places: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    side = places.std(0)
    return ~np.isin(boxes_of(places / side), boxes_of(earlier / side))


class _Search:
    """Runs the walkers. Every run has noise of its own."""

    def __init__(self, problem: Problem, options: Options, key: PRNGKeyArray) -> None:
        assert isinstance(problem.metric, Learned)
        self.metric = problem.metric
        self.least_dim = options.dim or 1
        self.t0 = options.t0
        self.points = problem.points
        state_dtype = problem.accepted_dtype(options.t0, key)
        starts = Walkers.at(problem.points, _FEW).states
        self.source = Source(
            problem.simulator, problem.params, jnp.asarray(starts[:12]), key, 1.0, state_dtype
        )
        self.n_runs = 0
        self.random = np.random.default_rng(np.asarray(noise.seed_from(key)))

        n_inputs = self.inputs(starts[:1]).size
        self.n_pairs = n_pairs_for(n_inputs, starts[0].size)
        self.durations = durations_of(self.source)
        self.first_lag = options.t0 or self._first_lag(starts)

    def inputs(self, states: Points) -> Inputs:
        return inputs_of(self.metric, states)

    def fit(self, walkers: Walkers, n_copies: int = 1) -> Coordinates:
        starts = np.repeat(walkers.states, n_copies, axis=0)
        return first_gap(self._ladder(starts), self.metric.dim, self.least_dim)

    def spread(
        self, walkers: Walkers, coordinates: Coordinates, negligible: float, along_all: bool = False
    ) -> list[Walkers]:
        """The generations of the last lag, or as many of them as may be kept.

        The way out of a basin may be fast inside it. So with `along_all`, half of the walkers are
        shared out along each of the other modes in turn.
        """
        spectrum = coordinates.spectrum
        step = max(self.t0 or 0, self._at_least_a_step(spectrum.lag / _TIMES_IN_A_LAG))
        slow = list(range(coordinates.dim))
        groups = [slow]
        if along_all:
            groups += [[mode] for mode in range(len(spectrum.memory))]
        wanted = spectrum.coordinates(self.inputs(Walkers.at(self.points, self.n_pairs).states))
        n_points = min(_MOST_POINTS, _MOST_NUMBERS // self.source.entries)
        n_kept = min(max(1, n_points // len(walkers.states)), _TIMES_IN_A_LAG)
        latest = collections.deque[Walkers](maxlen=n_kept)

        for _ in range(_LAGS * _TIMES_IN_A_LAG):
            before = spectrum.coordinates(self.inputs(walkers.states))
            walkers = walkers._replace(states=self._ends(walkers.states, step))
            place = spectrum.coordinates(self.inputs(walkers.states))
            widths = np.maximum((place - before).std(0), np.finfo(place.dtype).tiny ** 0.5)
            shares = [
                even_shares(place[:, g], widths[g], walkers.weights, negligible, wanted[:, g])
                for g in groups
            ]
            walkers = walkers.resampled(shares[0] + np.mean(shares, axis=0), self.random)
            latest.append(walkers)
        return list(latest)

    def _ladder(self, states: Points) -> Iterator[Pairs]:
        """Each pair's walker has already run for as long as its lag, and so forgotten its start."""
        lag = self.first_lag
        states = self._ends(states, lag)
        now = self.inputs(states)
        for _ in range(MOST_DOUBLINGS):
            states = self._ends(states, lag)
            later = self.inputs(states)
            yield Pairs(lag, now, later)
            now = later
            lag *= 2

    def _first_lag(self, starts: Points) -> float:
        """The time in which some inputs begin to be held back."""
        lag = self.durations.first
        longest = _MOST_STEPS * self.durations.step if self.durations.step else _LONGEST
        origin = self.inputs(starts).astype(float)
        rounding = _ROUNDINGS * np.finfo(np.float32).eps * np.median(abs(origin))
        states = self._ends(starts, lag)
        was_held = False
        while lag < longest:
            halfway = self.inputs(states) - origin
            states = self._ends(states, lag)
            moves = self.inputs(states) - origin
            is_seen = np.mean(abs(halfway) > rounding, axis=0) > 0.25  # or a few jumps would decide
            growth = moves.var(0)[is_seen] / np.maximum(halfway.var(0)[is_seen], 1e-300)
            is_held = bool(is_seen.any() and np.quantile(growth, 0.25) < _FREE)
            if is_held and was_held:  # among dozens of doublings, one may seem so by chance
                return lag / 2
            was_held = is_held
            lag *= 2
        raise checks.TooManyDimensionsError(
            f"Found no slow coordinates: up to a time of {lag:g}, bursts spread freely or not at "
            "all, so no direction is faster than another. Give a metric, and delta or t0."
        )

    def _at_least_a_step(self, time: float) -> float:
        return self.durations.rounded(max(time, self.durations.first))

    def _ends(self, states: Points, duration: float) -> Points:
        """A walker whose burst is lost stays where it is."""
        self.n_runs += 1
        key = jax.random.fold_in(self.source.key, 2**10 + self.n_runs)
        source = dataclasses.replace(self.source, key=key, duration=duration)
        ends = run_once(source, states, "walkers for the coordinates", False)
        lost = is_lost(ends, 1)
        report_losses(lost.sum(keepdims=True), len(lost), "group of walkers")
        ends[lost] = states[lost]
        return ends
