"""The search for walls: bursts work their way outwards from the extreme points of each feature.

A wall shows as ends that pile up against a last value. It absorbs if bursts land on it, and never
leave.
"""

import math

import jax
import numpy as np
from jaxtyping import Float

from atlas_jax._common.progress import task
from atlas_jax.bursts.lost import is_lost
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import features_of
from atlas_jax.learning.limits import SHARP, Search, Side
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.metrics import Periodic
from atlas_jax.metrics.flat import FlatMetric
from atlas_jax.simulators import SimulatorError

#: Each side gets this many bursts in each of so many rounds, from so many of its outermost states.
#: A last round starts from the very outermost.
_BURSTS = 256
_ROUNDS = 3
_STARTS = 16

#: A side absorbs only if runs of so many bursts do not leave it either.
_LONGER = 32

#: The slow motion runs into a side if it explains this share of the feature's variance there.
_CROSSED = 0.8


class _Front:
    """The states that have been seen near one side of one feature.

    Attributes:
        sign: One for the lower side, and minus one for the upper.
        heights: How far each state lies from that side, up to a constant.
        n_points: So many of the states, the first ones, are the user's.
        starts_seen, moves: The heights that bursts began at, and how those changed.
    """

    def __init__(
        self, plan: Plan, sign: int, entry: int, points: Points, values: np.ndarray
    ) -> None:
        self.plan = plan
        self.sign = sign
        self.entry = entry
        outermost = np.argsort(sign * values)[:_BURSTS]
        self.states = points[outermost]
        self.heights = sign * values[outermost]
        self.n_points = len(outermost)
        self.starts_seen = [np.zeros(0)]
        self.moves = [np.zeros(0)]

    def starts(self, is_last_round: bool) -> Points:
        """What lies on the wall itself may be stuck, and is tried last."""
        if is_last_round:
            chosen = self.heights.argmin(keepdims=True)
        else:
            is_off_wall = self.heights > self.heights.min()
            chosen = np.argsort(np.where(is_off_wall, self.heights, np.inf))[:_STARTS]
        return self.states[chosen[np.arange(_BURSTS) % len(chosen)]]

    def add(self, starts: Points, ends: Points) -> None:
        if not len(ends):
            return
        ends = ends.astype(self.states.dtype)
        before, after = self._heights_of(starts), self._heights_of(ends)
        self.starts_seen.append(before)
        self.moves.append(after - before)
        self.states = np.concatenate([self.states, ends])
        self.heights = np.concatenate([self.heights, after])

    def judged(self, ends: Points) -> Side:
        """By the `ends` of the last round."""
        if len(ends) <= _BURSTS // 2 or not np.ptp(self.heights):
            return Side()
        final = self._heights_of(ends)
        lowest = min(self.heights.min(), final.min())
        if not np.ptp(final):
            has_landed = np.sum(self.heights[self.n_points :] == lowest) > 2
            sticks = has_landed and final[0] == lowest
            return Side(self.sign * lowest, sticks=True) if sticks else Side()

        is_sharp = np.quantile(final, 0.1) - lowest < SHARP * final.std()
        explained = np.sum((self._slow_components(ends).T @ (final - final.mean())) ** 2)
        return Side(
            starts=self.sign * np.concatenate(self.starts_seen),
            moves=self.sign * np.concatenate(self.moves),
            last=self.sign * lowest if is_sharp else math.nan,
            spread=final.std(),
            is_crossed=explained > _CROSSED * len(final) * final.var(),
        )

    def lets_go(self, source: Source, stuck: Points) -> bool:
        """Whether a longer run leaves a side at which bursts were `stuck`, as a switch does."""
        key = jax.random.fold_in(source.key, _ROUNDS + 1)
        longer = source.at(stuck[:1], key, duration=_LONGER * source.duration)
        ends = run_once(longer, stuck, "walls", False)
        return bool(np.any(self._heights_of(ends) > self._heights_of(stuck)))

    def _heights_of(self, states: Points) -> Float[np.ndarray, " n"]:
        return self.sign * _columns(self.plan, states)[:, self.entry]

    def _slow_components(self, ends: Points) -> Float[np.ndarray, "n dim"]:
        """The widest principal components, each of length one."""
        metric = self.plan.metric.base
        assert isinstance(metric, FlatMetric)
        features = features_of(self.plan.metric, ends).astype(float)
        moves = metric.measure(features[:1], features)
        if self.plan.gauge is not None:
            moves = moves @ np.asarray(self.plan.gauge.axes, float).T
        components, _, _ = np.linalg.svd(moves - moves.mean(0), full_matrices=False)
        return components[:, : self.plan.scales.dim]


@task("walls")
def search_for_walls(plan: Plan, source: Source, points: Points) -> tuple[Plan, Search | None]:
    try:
        return plan, _search(plan, source, points)
    except SimulatorError as error:  # it need not work so far out, and any other fault will recur
        cause = repr(error.__cause__)
        return plan.note(f"Walls were not looked for, as the simulator raised {cause}."), None


def _search(plan: Plan, source: Source, points: Points) -> Search:
    points = points.astype(jax.dtypes.canonicalize_dtype(points.dtype))
    columns = _columns(plan, points).T
    fronts = [
        _Front(plan, sign, entry, points, values)
        for sign in (1, -1)
        for entry, values in enumerate(columns)
    ]

    def run(round_: int) -> list[tuple[Points, Points]]:
        starts = np.concatenate([front.starts(round_ == _ROUNDS) for front in fronts])
        of_this_round = source.at(points[:1], jax.random.fold_in(source.key, round_))
        ends = run_once(of_this_round, starts, "walls", False)
        pairs = zip(np.split(starts, len(fronts)), np.split(ends, len(fronts)), strict=True)
        return [(a[~is_lost(b, 1)], b[~is_lost(b, 1)]) for a, b in pairs]

    for round_ in range(_ROUNDS):
        for front, (starts, ends) in zip(fronts, run(round_), strict=True):
            front.add(starts, ends)

    base = plan.metric.base
    period = base.period if isinstance(base, Periodic) else np.inf
    is_angle = np.isfinite(np.broadcast_to(period, features_of(plan.metric, points[:1]).shape))
    sides = []
    for front, (starts, ends) in zip(fronts, run(_ROUNDS), strict=True):
        side = Side() if is_angle.ravel()[front.entry] else front.judged(ends)
        sides.append(Side() if side.sticks and front.lets_go(source, ends) else side)
        front.add(starts, ends)

    seen = _columns(plan, np.concatenate([front.states for front in fronts]))
    return Search(sides, np.array([_lattice_spacing(values, points.dtype) for values in seen.T]))


def _columns(plan: Plan, states: Points) -> Float[np.ndarray, "n features"]:
    return features_of(plan.metric, states).reshape(len(states), -1).astype(float)


def _lattice_spacing(values: Float[np.ndarray, " n"], dtype: np.dtype) -> float:
    """If values recur, and lie whole steps apart that are no mere rounding. Otherwise zero."""
    distinct = np.unique(values)
    if not 1 < len(distinct) < len(values) / 3:
        return 0.0
    gaps = np.diff(distinct)
    steps = gaps / gaps.min()
    rounding = np.finfo(dtype if dtype.kind == "f" else float).eps * abs(distinct).max()
    is_even = gaps.min() > 64 * rounding and abs(steps - steps.round()).max() < 0.05
    return float(gaps.sum() / steps.round().sum()) if is_even else 0.0
