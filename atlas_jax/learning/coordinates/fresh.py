"""Coordinates from a simulator, and points whose other directions have settled."""

import collections
from collections.abc import Iterator

import numpy as np
from jaxtyping import PRNGKeyArray

from atlas_jax._common import noise
from atlas_jax._common.progress import task
from atlas_jax.geometry.distances import boxes_of
from atlas_jax.learning.coordinates.fit import Inputs
from atlas_jax.learning.coordinates.gap import MOST_DOUBLINGS, Coordinates, Pairs, first_gap
from atlas_jax.learning.coordinates.inputs import inputs_of, n_pairs_for
from atlas_jax.learning.coordinates.lags import Runs, burst_duration, first_lag
from atlas_jax.learning.coordinates.spreading import Walkers, even_shares
from atlas_jax.learning.fresh.problem import Problem
from atlas_jax.learning.options import Options
from atlas_jax.learning.plan import Points, model_dtype
from atlas_jax.metrics import Learned

#: Walkers are shared out so many times in a lag, before they slide far, and for so many lags.
_TIMES_IN_A_LAG = 8
_LAGS = 4

#: Beyond the user's points, walkers are kept down to this weight.
_NEGLIGIBLE = 1e-3

#: And for a guide down to this one, which is behind a barrier of 18 kT.
_DEEPEST = 1e-8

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
    search = _Search(problem, options, Runs(problem, options.t0, key))
    if tolerance is None:
        walkers = Walkers.at(problem.points, search.n_pairs)
        coordinates = search.fit(walkers)
    else:
        walkers = _explored(search, tolerance)[0]
        coordinates = search.fit(walkers, n_copies=search.n_pairs // len(walkers.states))
    metric = coordinates.as_metric(problem.metric, model_dtype(problem.points))

    generations = search.spread(walkers, coordinates, tolerance or _NEGLIGIBLE)
    points = np.stack([own.states for own in generations], axis=1)
    points = points.reshape(-1, *points.shape[2:])  # relatives stay together, for a pool's blocks
    if problem.points.dtype.kind == "f":
        points = points.astype(problem.points.dtype)  # which a host simulator may expect
    return problem._replace(metric=metric, points=points, why_learned=coordinates.reason)


@task("coordinates")
def with_rough_coordinates(problem: Problem, t0: float | None, runs: Runs) -> tuple[Problem, float]:
    """For bins, which need no gap: the slowest few coordinates, and states from all along them.

    With the duration of the bursts that spread the walkers.
    """
    assert isinstance(problem.metric, Learned)
    search = _Search(problem, Options(t0=t0), runs)
    search.t0 = t0 or burst_duration(runs, search.metric.on_inputs, search.points)
    walkers, coordinates = _explored(search, _DEEPEST)
    unfitted = Learned(problem.metric.function, coordinates.dim)
    metric = coordinates.as_metric(unfitted, model_dtype(problem.points))
    given = Walkers.at(problem.points, len(walkers.states)).states.astype(walkers.states.dtype)
    points = np.concatenate([given, walkers.states])
    return problem._replace(metric=metric, points=points), search.step_for(coordinates)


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
    return walkers, coordinates


def _is_new(places: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    side = places.std(0)
    return ~np.isin(boxes_of(places / side), boxes_of(earlier / side))


class _Search:
    """Runs the walkers."""

    def __init__(self, problem: Problem, options: Options, runs: Runs) -> None:
        assert isinstance(problem.metric, Learned)
        self.metric = problem.metric
        self.least_dim = options.dim or 1
        self.t0 = options.t0
        self.points = problem.points
        self.runs = runs
        self.random = np.random.default_rng(np.asarray(noise.seed_from(runs.source.key)))

        n_inputs = self.inputs(self.points[:1]).size
        self.n_pairs = n_pairs_for(n_inputs, self.points[0].size)
        self.first_lag = options.t0 or first_lag(self.runs, self.inputs)

    def inputs(self, states: Points) -> Inputs:
        return inputs_of(self.metric, states)

    def fit(self, walkers: Walkers, n_copies: int = 1) -> Coordinates:
        starts = np.repeat(walkers.states, n_copies, axis=0)
        return first_gap(self._ladder(starts), self.metric.dim, self.least_dim)

    def step_for(self, coordinates: Coordinates) -> float:
        """The time between two resamplings."""
        lag = coordinates.spectrum.lag
        return max(self.t0 or 0, self.runs.at_least_a_step(lag / _TIMES_IN_A_LAG))

    def spread(
        self, walkers: Walkers, coordinates: Coordinates, negligible: float, along_all: bool = False
    ) -> list[Walkers]:
        """The generations of the last lag, or as many of them as may be kept.

        The way out of a basin may be fast inside it. So with `along_all`, half of the walkers are
        shared out along each of the other modes in turn.
        """
        spectrum = coordinates.spectrum
        step = self.step_for(coordinates)
        slow = list(range(coordinates.dim))
        groups = [slow]
        if along_all:
            groups += [[mode] for mode in range(len(spectrum.memory))]
        wanted = spectrum.coordinates(self.inputs(Walkers.at(self.points, self.n_pairs).states))
        n_points = min(_MOST_POINTS, _MOST_NUMBERS // self.points[0].size)
        n_kept = min(max(1, n_points // len(walkers.states)), _TIMES_IN_A_LAG)
        latest = collections.deque[Walkers](maxlen=n_kept)

        for _ in range(_LAGS * _TIMES_IN_A_LAG):
            before = spectrum.coordinates(self.inputs(walkers.states))
            walkers = walkers._replace(states=self.runs.ends(walkers.states, step))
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
        states = self.runs.ends(states, lag)
        now = self.inputs(states)
        for _ in range(MOST_DOUBLINGS):
            states = self.runs.ends(states, lag)
            later = self.inputs(states)
            yield Pairs(lag, now, later)
            now = later
            lag *= 2
