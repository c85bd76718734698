"""The limits of the states: those that are given, and those that bursts show."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from atlas_jax._common.progress import task
from atlas_jax.bursts.lost import is_lost
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import features_of
from atlas_jax.geometry.limits import Limits
from atlas_jax.metrics import Euclidean, FlatMetric, Metric, Periodic
from atlas_jax.simulators import SimulatorError

Bounds = Float[np.ndarray, "2 *shape"]

#: Each side gets this many bursts in each of so many rounds, which work their way outwards.
_BURSTS, _ROUNDS = 256, 3

#: A tenth of Gaussian bursts fill the last 1.5 standard deviations. At a wall they fill this many.
_SHARP = 0.45


def checked_bounds(bounds: Any, points: np.ndarray, name: str | None = "points") -> Bounds | None:
    """Points with a `name` must lie within them. Measurements need not."""
    if bounds is None:
        return None
    shape = points.shape[1:]
    try:
        lower, upper = (
            np.broadcast_to(np.asarray(open_ if a is None else a, float), shape)
            for a, open_ in zip(bounds, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a pair (lower, upper), each a number or shaped like a state, {shape}, "
            f"but is {bounds!r}."
        ) from None
    if not (lower < upper).all():
        raise ValueError(f"bounds must have lower below upper in every entry, but is {bounds!r}.")
    low, high = (a.astype(np.result_type(points, np.float32)) for a in (lower, upper))
    outside = ((points < low) | (points > high)).reshape(len(points), -1).any(1)
    if name and outside.any():
        raise ValueError(f"{name}[{outside.argmax()}] lies outside bounds. Remove or clip it.")
    return np.stack([lower, upper])


class _Side(NamedTuple):
    """What bursts show of one side of one feature."""

    last: float = math.nan  # where they stop, if they do
    spread: float = 0.0
    sticks: bool = False
    is_crossed: bool = True  # by the slow motion. A curved manifold may only touch it.


@task("walls")
def find_limits(
    source: Source | None,
    metric: Metric,
    points: np.ndarray,
    bounds: Bounds | None,
    dim: int,
    axes: np.ndarray | None,
    dtype: np.dtype,
) -> tuple[Limits | None, tuple[str, ...]]:
    """The limits, and what to report. Without a `source` they are just the `bounds`.

    `axes` are those of any `Gauge`.
    """
    n, notes = features_of(metric, points[:1]).size, []
    outwards, sees_states = np.array([[-1], [1]]), isinstance(metric, Euclidean | Periodic)
    given = (
        np.tile(np.inf * outwards, points[0].size)
        if bounds is None
        else bounds.reshape(2, -1).copy()
    )
    sides = given.copy() if sees_states else np.tile(np.inf * outwards, n)
    found, lattice = [_Side(is_crossed=dim == n)] * (2 * n), np.zeros(n)
    try:
        if source is not None:
            found, lattice = _push_outwards(source, metric, points, dim, axes)
    except SimulatorError as error:  # it need not work so far out, and any other fault will recur
        notes.append(f"Walls were not looked for, as the simulator raised {error.__cause__!r}.")

    for (row, entry), side in zip(np.ndindex(2, n), found, strict=True):
        sign = outwards[row, 0]
        if not side.is_crossed:
            sides[row, entry] = sign * np.inf
        elif side.sticks or sign * (sides[row, entry] - side.last) > _SHARP * side.spread:
            sides[row, entry] = side.last
            kind = "stick" if side.sticks else "turn back"
            notes.append(f"Bursts {kind} where entry {entry} is {side.last:.4g}.")
            if sees_states and sign * (given[row, entry] - side.last) > 0:
                given[row, entry] = side.last
    if not (np.isfinite(given).any() or np.isfinite(sides).any() or lattice.any()):
        return None, tuple(notes)
    absorbs = np.reshape([side.sticks for side in found], (2, n))
    # A state of a lattice stands for the half step to either side of it.
    sides += outwards * np.where(absorbs, 0, lattice / 2)
    inwards = given.astype(dtype)
    is_out = outwards * inwards > outwards * given  # rounding must not let a state out
    inwards = np.where(is_out, np.nextafter(inwards, (-np.inf * outwards).astype(dtype)), inwards)
    arrays = inwards.reshape(2, *points.shape[1:]), sides.astype(dtype), absorbs
    return Limits(*map(jnp.asarray, (*arrays, lattice.astype(dtype)))), tuple(notes)


def meets_another_wall(
    limits: Limits | None, moves: np.ndarray, ends: np.ndarray, dim: int
) -> bool:
    """Whether bursts from one start stop short in some direction, away from the known walls."""
    if dim == 1 or len(np.unique(moves[:, 0])) < 0.9 * len(moves):  # a lattice has edges everywhere
        return False
    if limits is not None:
        (lower, upper), ends = np.asarray(limits.sides), ends.reshape(len(ends), -1)
        if np.any(np.minimum(ends.min(0) - lower, upper - ends.max(0)) <= ends.std(0)):
            return False
    white = np.linalg.svd(moves - moves.mean(0), full_matrices=False)[0][:, :dim]
    directions = np.random.default_rng(0).normal(size=(dim, 64 * dim))
    along = np.sort(white @ (directions / np.linalg.norm(directions, axis=0)), axis=0)
    return bool(np.min(along[len(along) // 10] - along[0]) * len(moves) ** 0.5 < _SHARP)


def _push_outwards(
    source: Source, metric: Metric, points: np.ndarray, dim: int, axes: np.ndarray | None
) -> tuple[list[_Side], Float[np.ndarray, " features"]]:
    """The lower sides and then the upper ones, and the spacing of each feature's lattice."""
    base = metric.base
    assert isinstance(base, FlatMetric)

    def flat(states: np.ndarray) -> np.ndarray:
        return features_of(metric, states).reshape(len(states), -1).astype(float)

    def run(starts: list[np.ndarray], round_: int) -> list[np.ndarray]:
        begun = np.concatenate([own[np.arange(_BURSTS) % len(own)] for own in starts])
        key = jax.random.fold_in(source.key, round_)
        ends = run_once(source.at(points[:1], key), begun, "walls", False)
        lost = is_lost(ends, 1).reshape(len(starts), -1)
        return [own[~bad] for own, bad in zip(np.split(ends, len(starts)), lost, strict=True)]

    points = points.astype(jax.dtypes.canonicalize_dtype(points.dtype))
    values = flat(points)
    sides = [(sign, entry) for sign in (1, -1) for entry in range(values.shape[1])]
    outermost = [np.argsort(sign * values[:, entry])[:_BURSTS] for sign, entry in sides]
    seen, heights = [points[i] for i in outermost], []
    for round_ in range(_ROUNDS + 1):
        heights = [
            sign * flat(own)[:, entry] for own, (sign, entry) in zip(seen, sides, strict=True)
        ]
        # What is on the wall itself may be stuck, and is tried last.
        chosen = [np.argsort(np.where(h > h.min(), h, np.inf))[: _BURSTS // 16] for h in heights]
        chosen = chosen if round_ < _ROUNDS else [h.argmin(keepdims=True) for h in heights]
        ends = run([own[i] for own, i in zip(seen, chosen, strict=True)], round_)
        seen = [
            np.concatenate([own, new.astype(own.dtype)])
            for own, new in zip(seen, ends, strict=True)
        ]

    def judge(i: int, sign: int, entry: int) -> _Side:
        if len(ends[i]) <= _BURSTS // 2 or not np.ptp(heights[i]) or np.isfinite(periods[entry]):
            return _Side()
        features = features_of(metric, ends[i]).astype(float)
        final = sign * features.reshape(len(features), -1)[:, entry]
        last = min(heights[i].min(), final.min())
        if not np.ptp(final):
            has_landed = np.sum(heights[i][len(outermost[i]) :] == last) > 2
            return _Side(sign * last, sticks=True) if has_landed and final[0] == last else _Side()
        moves = base.measure(features[:1], features)
        moves = moves if axes is None else moves @ axes.T
        slow = np.linalg.svd(moves - moves.mean(0), full_matrices=False)[0][:, :dim]
        is_crossed = np.sum((slow.T @ (final - final.mean())) ** 2) > 0.8 * len(final) * final.var()
        is_sharp = np.quantile(final, 0.1) - last < _SHARP * final.std()
        return _Side(sign * last if is_sharp else math.nan, final.std(), False, is_crossed)

    period = base.period if isinstance(base, Periodic) else np.inf
    periods = np.broadcast_to(period, features_of(metric, points[:1]).shape).ravel()
    lattice = [_spacing(column, points.dtype) for column in flat(np.concatenate(seen)).T]
    return [judge(i, *side) for i, side in enumerate(sides)], np.array(lattice)


def _spacing(values: np.ndarray, dtype: np.dtype) -> float:
    distinct = np.unique(values)
    if not 1 < len(distinct) < len(values) / 3:
        return 0.0
    gaps = np.diff(distinct)
    rounding = np.finfo(dtype if dtype.kind == "f" else float).eps * abs(distinct).max()
    steps = gaps / gaps.min()
    is_even = gaps.min() > 64 * rounding and abs(steps - steps.round()).max() < 0.05
    return float(gaps.sum() / steps.round().sum()) if is_even else 0.0
