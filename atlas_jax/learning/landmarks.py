"""The states that the charts are built on."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

from atlas_jax.geometry.build import Landmarks
from atlas_jax.learning.bursts import Source, end_points, run_once, sweep
from atlas_jax.learning.moments import refuse_identical_ends, refuse_lost_ends
from atlas_jax.metrics import FlatMetric
from atlas_jax.model.records import Scales
from atlas_jax.simulators import Bursts

#: Averaging brings the fast fluctuations of a point down to this share of delta.
_LEFT = 1 / 6


def default_count(scales: Scales) -> int:
    """Fast fluctuations are noise in every fit to the landmarks, so they call for more."""
    factor = np.clip(4 * (scales.thickness / scales.delta) ** 2, 1, 40)
    return round(8 * (scales.dim + 2) * factor)


def on_slow_manifold(
    source: Source, metric: FlatMetric, scales: Scales, progress: bool | None
) -> Shaped[np.ndarray, "n *shape"]:
    """Each start of `source` replaced by the mean of relaxed bursts."""
    points = np.asarray(source.starts)
    n = min(math.ceil((scales.thickness / (_LEFT * scales.delta)) ** 2), 4096)
    relaxing = dataclasses.replace(source, duration=scales.relax)
    moves = np.asarray(sweep(relaxing, eqx.Partial(_moves, metric, source.starts), n, 0, progress))
    refuse_lost_ends(moves[:, None], "point")
    return points + moves.astype(points.dtype) / n


def _moves(
    metric: FlatMetric, starts: Array, i: Int[Array, ""], bursts: Bursts, used: Bool[Array, " n"]
) -> Array:
    moves = metric.difference(starts[i][None], bursts.ends)
    return jnp.where(used.reshape(-1, *(1,) * (moves.ndim - 1)), moves, 0).sum(0)


def draw_landmarks(source: Source, n: int, run_on: bool, progress: bool | None) -> Landmarks:
    """Each start of `source`, followed by the ends of `n` bursts from it, which may `run_on`."""
    centres, ends = np.asarray(source.starts), end_points(source, n, progress)
    refuse_lost_ends(ends)
    refuse_identical_ends(ends)
    if centres.dtype.kind == "f" or np.array_equal(ends, ends.astype(centres.dtype)):
        ends = ends.astype(centres.dtype)
    states = np.concatenate([centres[:, None].astype(ends.dtype), ends], axis=1)
    if not run_on:
        return Landmarks(states)
    again = dataclasses.replace(
        source,
        starts=jnp.asarray(states.reshape(-1, *states.shape[2:])),
        key=jax.random.split(source.key)[0],
    )
    later = run_once(again, "landmarks again", progress).reshape(states.shape).astype(states.dtype)
    refuse_lost_ends(later)
    return Landmarks(states, later)
