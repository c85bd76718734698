"""The states that the charts are built on."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

from atlas_jax.geometry.build import Landmarks, States
from atlas_jax.learning.bursts import end_points, run_once, sweep
from atlas_jax.learning.losses import mended, refuse_identical_ends, report_losses
from atlas_jax.learning.source import Source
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
    summary = eqx.Partial(_moves, metric, source.starts)
    moves, n_lost = map(np.asarray, sweep(relaxing, summary, n, 0, progress))
    report_losses(n_lost, n, "point")
    return points + (moves.T / (n - n_lost)).T.astype(points.dtype)


def _moves(
    metric: FlatMetric, starts: Array, i: Int[Array, ""], bursts: Bursts, used: Bool[Array, " n"]
) -> tuple[Array, Int[Array, ""]]:
    moves = metric.difference(starts[i][None], bursts.ends).reshape(len(used), -1)
    finite = jnp.isfinite(moves).all(1)
    total = jnp.where((used & finite)[:, None], moves, 0).sum(0)
    return total.reshape(starts.shape[1:]), jnp.sum(used & ~finite)


def draw(source: Source, n: int, progress: bool | None) -> States:
    """Each start of `source`, followed by the ends of `n` bursts from it."""
    centres = np.asarray(source.starts)[source.charts]
    ends = mended(end_points(source, n, progress), first=source.first_chart)
    refuse_identical_ends(ends)
    if centres.dtype.kind == "f" or np.array_equal(ends, ends.astype(centres.dtype)):
        ends = ends.astype(centres.dtype)
    return np.concatenate([centres[:, None].astype(ends.dtype), ends], axis=1)


def run_on(
    source: Source, states: States, charts: Int[np.ndarray, " n"], progress: bool | None
) -> Landmarks:
    """`states`, and where those of some `charts` are after one more burst."""
    again = dataclasses.replace(source, key=jax.random.split(source.key)[0])
    ends = run_once(
        again, states[charts].reshape(-1, *states.shape[2:]), "landmarks", progress, charts
    )
    later = states.copy()
    later[charts] = ends.reshape(len(charts), *states.shape[1:])
    # Another burst's end is a poor stand-in, but one among a whole patch of landmarks.
    return Landmarks(states, mended(later))
