"""Points brought to where the simulator lives, however wide they are in its fast directions."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from atlas_jax.bursts.lost import is_lost, report_losses
from atlas_jax.bursts.outliers import LEAST_WIDTH, is_outlier, report_outliers
from atlas_jax.bursts.runner import run_once, sweep
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import distances
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.learning.scales.sizes import thinned
from atlas_jax.metrics.flat import FlatMetric
from atlas_jax.simulators import Bursts

#: Averaging brings the fast fluctuations of a point down to this share of delta, if so many bursts
#: are enough for that.
_LEFT = 1 / 6
_MOST_BURSTS = 4096


class _Moves(NamedTuple):
    total: Float[Array, "*shape"]
    n_bad: Int[Array, ""]
    n_outliers: Int[Array, ""]


def settled(
    plan: Plan, source: Source, points: Points, key: PRNGKeyArray, progress: bool | None
) -> Points:
    """The user's `points`, as centres may be chosen from them."""
    if plan.scales.thickness or not plan.ignores_a_direction:
        return averaged(plan, source, points, key, progress)

    # The net would not notice a centre that lies far off in that direction, but its bursts and its
    # decoder would. One burst forgets it.
    starts = points[thinned(plan, points)]
    ends = run_once(source.at(starts[:1], key), starts, "points", progress)
    return ends[~is_lost(ends, 1)].astype(points.dtype)


def averaged(
    plan: Plan, source: Source, points: Points, key: PRNGKeyArray, progress: bool | None
) -> Points:
    """`points` without their fast fluctuations, if there are any and the metric allows means."""
    metric = plan.metric
    scales = plan.scales
    if not scales.thickness or not isinstance(metric, FlatMetric):
        return points
    n = min(math.ceil((scales.thickness / (_LEFT * scales.delta)) ** 2), _MOST_BURSTS)
    relaxing = source.at(points, key, duration=scales.relax, noun="point")
    points = np.asarray(relaxing.starts)

    extent = distances(metric, points, points[:1]).max()
    width = max(extent, LEAST_WIDTH * max(scales.delta, scales.thickness))
    summary = eqx.Partial(_moves, metric, relaxing.starts, np.asarray(width, points.dtype))
    moves = sweep(relaxing, summary, lambda: (metric, relaxing.starts), n, 0, progress)
    report_losses(moves.n_bad, n, "point")
    report_outliers(moves.n_outliers, n, points)

    n_counted = n - moves.n_bad - moves.n_outliers
    mean_moves = (moves.total.T / n_counted).T
    return points + mean_moves.astype(points.dtype)


def _moves(
    metric: FlatMetric,
    starts: Array,
    width: Float[Array, ""],
    number: Int[Array, ""],
    bursts: Bursts,
    index: Int[Array, " n"],
) -> _Moves:
    start = starts[number][None]
    moves = metric.difference(start, bursts.ends).reshape(len(index), -1)
    lengths = abs(metric.measure(start, bursts.ends)).max(1)
    is_wanted = index >= 0
    is_finite = jnp.isfinite(moves).all(1)
    outliers = is_outlier(jnp.where(is_wanted & is_finite, lengths, 0), width)
    is_counted = is_wanted & is_finite & ~outliers
    total = jnp.where(is_counted[:, None], moves, 0).sum(0).reshape(starts.shape[1:])
    return _Moves(total, jnp.sum(is_wanted & ~is_finite), jnp.sum(outliers))
