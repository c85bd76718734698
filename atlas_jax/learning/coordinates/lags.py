"""The times of a simulator that is known only by a few states: its fastest, and that of a burst."""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import linalg

from atlas_jax._common import checks
from atlas_jax.bursts.clock import OwnStep, own_step
from atlas_jax.bursts.lost import is_lost, report_losses
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import features_of, paired_distances
from atlas_jax.learning.coordinates.fit import Inputs
from atlas_jax.learning.coordinates.spreading import Walkers
from atlas_jax.learning.fresh.pilot import durations_of, unless_refused
from atlas_jax.learning.fresh.problem import Problem
from atlas_jax.learning.plan import Points
from atlas_jax.learning.scales.pilot import Durations
from atlas_jax.metrics import Metric
from atlas_jax.metrics.flat import FlatMetric

Differences = Float[np.ndarray, "pairs features"]

#: So many walkers find the first lag worth a fit. Until then, the variance of their moves grows by
#: more than this factor with each doubling, as that of free diffusion does.
_FEW = 256
_FREE = 1.6

#: A move of fewer roundings than this may be rounding alone, which does not grow.
_ROUNDINGS = 256

#: A search ends at so many of the simulator's steps, if these are known, or at this duration.
_MOST_STEPS = 2**16
_LONGEST = 1e12

#: The slowest direction is sought among so many features, by twice `_FEW` pairs of siblings.
_CANDIDATES = 8

#: Differences count up to so many times their median, so that the few pairs that a barrier has come
#: between do not decide. A growth of Gaussian ones by `sqrt(2)` then shows as the second number.
_CAP = 2.0
_RELAXING = 1.31

#: A feature counts once this share of the siblings differ in it, or a few jumps would decide.
_PARTED = 0.1


class Runs:
    """Plain runs of a simulator, each with noise of its own."""

    def __init__(self, problem: Problem, t0: float | None, key: PRNGKeyArray) -> None:
        state_dtype = problem.accepted_dtype(t0, key)
        self.starts = Walkers.at(problem.points, _FEW).states
        self.source = Source(
            problem.simulator, problem.params, jnp.asarray(self.starts[:12]), key, 1.0, state_dtype
        )
        self.n_runs = 0
        self.durations = durations_of(self.source)

    def ends(self, states: Points, duration: float) -> Points:
        """A walker whose burst is lost stays where it is."""
        self.n_runs += 1
        key = jax.random.fold_in(self.source.key, 2**10 + self.n_runs)
        source = dataclasses.replace(self.source, key=key, duration=duration)
        ends = run_once(source, states, "the pilot's walkers", False)
        lost = is_lost(ends, 1)
        report_losses(lost.sum(keepdims=True), len(lost), "group of walkers")
        ends[lost] = states[lost]
        return ends

    def find_step(self) -> None:
        """From now on durations are whole steps, or else begin where nothing has happened yet."""
        step = unless_refused(
            own_step, dataclasses.replace(self.source, duration=self.durations.first)
        )
        if isinstance(step, OwnStep):
            size = float(f"{step.size:.4g}")
            self.durations = Durations(0.0, size, step=size)
        elif step is None:
            self.durations = self.durations._replace(first=self.durations.too_short)

    def doubling(self, states: Points) -> Iterator[tuple[float, Points]]:
        """The same paths at ever twice the time. Running out of time is an error."""
        step = self.durations.step
        time = self.durations.first
        states = self.ends(states, time)
        while time < (_MOST_STEPS * step if step else _LONGEST):
            yield time, states
            states = self.ends(states, time)
            time *= 2
        raise checks.TooManyDimensionsError(
            f"Up to a time of {time:g}, bursts spread freely or not at all. So they set no scale, "
            "and no direction is slower than another. Give t0, and a metric if a state has many "
            "entries."
        )

    def at_least_a_step(self, time: float) -> float:
        return self.durations.rounded(max(time, self.durations.first))


def first_lag(runs: Runs, inputs_of: Callable[[Points], Inputs]) -> float:
    """The time in which some inputs begin to be held back."""
    origin = inputs_of(runs.starts).astype(float)
    rounding = _ROUNDINGS * np.finfo(np.float32).eps * np.median(abs(origin))
    moves = ((time, inputs_of(y) - origin) for time, y in runs.doubling(runs.starts))
    halfway = next(moves)[1]
    was_held = False
    while True:
        time, whole = next(moves)
        is_seen = np.mean(abs(halfway) > rounding, axis=0) > 0.25  # or a few jumps would decide
        growth = whole.var(0)[is_seen] / np.maximum(halfway.var(0)[is_seen], 1e-300)
        is_held = bool(is_seen.any() and np.quantile(growth, 0.25) < _FREE)
        if is_held and was_held:  # among dozens of doublings, one may seem so by chance
            return time / 4
        was_held = is_held
        halfway = whole


def burst_duration(runs: Runs, metric: Metric, points: Points) -> float:
    """About a tenth of the time `T` in which the slowest direction relaxes within a well.

    Two paths from one state drift apart until they have forgotten it. Unlike a path's own move,
    that does not depend on where the state lies, nor on any rotation. In a harmonic well,

        |difference at 4 t| / |difference at t| = sqrt((1 - exp(-8 t / T)) / (1 - exp(-2 t / T))),

    which falls from two to one, and is `sqrt(2)` at `t = T / 3`.
    """
    runs.find_step()
    starts = np.repeat(Walkers.at(points, 2 * _FEW).states, 2, axis=0)
    paths = ((time, _differences(metric, y)) for time, y in runs.doubling(starts))
    seen = [next(paths), next(paths)]
    while True:
        seen = [*seen[-2:], next(paths)]
        (time, early), _, (_, late) = seen
        if _growth(early, late) < _RELAXING:
            return runs.at_least_a_step(time / 5)


def _differences(metric: Metric, states: Points) -> Differences:
    """Between each two rows. What may be rounding alone is zero."""
    features = features_of(metric, states)
    base = metric.base
    if not isinstance(base, FlatMetric):
        return paired_distances(base, features[::2], features[1::2]).astype(float)[:, None]
    features = features.astype(float)
    rounding = _ROUNDINGS * np.finfo(np.float32).eps * abs(base.measure(0 * features, features))
    differences = base.measure(features[::2], features[1::2])
    return np.where(abs(differences) > rounding[::2], differences, 0)


def _growth(early: Differences, late: Differences) -> float:
    """Along the direction in which it is largest. Half of the pairs choose, and half measure."""
    has_parted = np.mean(early != 0, axis=0) > _PARTED
    if not has_parted.any():
        return np.inf
    is_parting = np.mean(late != 0, axis=0) > _PARTED
    unit = abs(early).mean(0) + abs(late).mean(0)
    early, late = ((a / unit.clip(1e-300))[:, has_parted | is_parting] for a in (early, late))

    half = len(early) // 2
    candidates = np.argsort(-abs(late[:half]).mean(0))[:_CANDIDATES]
    early, late = early[:, candidates], late[:, candidates]
    before, after = (a[:half].T @ a[:half] / half for a in (early, late))
    direction = linalg.eigh(after, before + after + 1e-6 * np.eye(len(candidates)))[1][:, -1]
    early, late = (abs(a[half:] @ direction) for a in (early, late))
    if not late.any():
        return 0.0
    cap = _CAP * np.median(late[late > 0])
    return float(late.clip(max=cap).mean() / max(early.clip(max=cap).mean(), 1e-300))
