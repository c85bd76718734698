"""The states that the charts are built on."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from atlas_jax._common.memory import check_fits
from atlas_jax._common.progress import task
from atlas_jax.bursts.lost import mended, refuse_identical_ends, report_losses
from atlas_jax.bursts.outliers import LEAST_WIDTH, is_outlier, report_outliers
from atlas_jax.bursts.runner import end_points, run_once, sweep
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.build import Landmarks, States
from atlas_jax.geometry.damping import is_damped
from atlas_jax.geometry.distances import distances
from atlas_jax.geometry.net import Graph
from atlas_jax.learning.settings import Points, Settings
from atlas_jax.metrics import FlatMetric
from atlas_jax.model.atlas import Atlas
from atlas_jax.simulators import Bursts

#: Averaging brings the fast fluctuations of a point down to this share of delta.
_LEFT = 1 / 6


class _Moves(NamedTuple):
    total: Float[Array, "*shape"]
    n_bad: Int[Array, ""]
    n_outliers: Int[Array, ""]


def on_slow_manifold(
    source: Source, settings: Settings, points: Points, key: PRNGKeyArray, progress: bool | None
) -> Points:
    """`points` without their fast fluctuations, as far as the metric allows means."""
    metric, scales = settings.metric, settings.scales
    if not scales.thickness or not isinstance(metric, FlatMetric):
        return points
    n = min(math.ceil((scales.thickness / (_LEFT * scales.delta)) ** 2), 4096)
    relaxing = source.at(points, key, duration=scales.relax, noun="point")
    points = np.asarray(relaxing.starts)
    extent = distances(metric, points, points[:1]).max()
    width = np.asarray(max(extent, LEAST_WIDTH * max(scales.delta, scales.thickness)), points.dtype)
    name = eqx.Partial(_moves, metric, relaxing.starts)
    summary = eqx.Partial(_moves, metric, relaxing.starts, width)
    moves = sweep(relaxing, summary, n, 0, progress, lambda: name)
    report_losses(moves.n_bad, n, "point")
    report_outliers(moves.n_outliers, n, points)
    return points + (moves.total.T / (n - moves.n_bad - moves.n_outliers)).T.astype(points.dtype)


def _moves(
    metric: FlatMetric,
    starts: Array,
    width: Float[Array, ""],
    i: Int[Array, ""],
    bursts: Bursts,
    index: Int[Array, " n"],
) -> _Moves:
    moves = metric.difference(starts[i][None], bursts.ends).reshape(len(index), -1)
    used = index >= 0
    finite = jnp.isfinite(moves).all(1)
    lengths = abs(metric.measure(starts[i][None], bursts.ends)).max(1)
    outliers = is_outlier(jnp.where(used & finite, lengths, 0), width)
    total = jnp.where((used & finite & ~outliers)[:, None], moves, 0).sum(0)
    return _Moves(total.reshape(starts.shape[1:]), jnp.sum(used & ~finite), jnp.sum(outliers))


@task("landmarks")
def draw_landmarks(
    source: Source,
    settings: Settings,
    graph: Graph,
    progress: bool | None,
    old: Atlas | None = None,
) -> Landmarks:
    """Each start of `source`, followed by the ends of bursts from it. `old` has the first ones."""
    source = dataclasses.replace(source, n_skipped=old.n_charts if old else 0)
    n = settings.n_landmarks
    check_fits(
        f"{len(graph):,} charts with n_landmarks={n:,}",
        source.starts.nbytes * (n + 1),
        "Raise delta, or lower n_landmarks.",
    )
    centres = np.asarray(source.starts)[source.numbers]
    ends = mended(end_points(source, n, progress), source.noun, source.n_skipped)
    refuse_identical_ends(ends)
    if centres.dtype.kind == "f" or np.array_equal(ends, ends.astype(centres.dtype)):
        ends = ends.astype(centres.dtype)
    states = np.concatenate([centres[:, None].astype(ends.dtype), ends], axis=1)
    if old:
        states = np.concatenate([np.asarray(old.embedding.frames.landmarks), states])
    if not (settings.scales.thickness or is_damped(settings.recipe.method, settings.scales.dim)):
        return Landmarks(states)
    needed = np.unique(np.concatenate(graph[source.n_skipped :]))
    return Landmarks(states, _one_burst_later(source, states, needed, progress))


def _one_burst_later(
    source: Source, states: States, charts: Int[np.ndarray, " n"], progress: bool | None
) -> States:
    """`states`, with those of some `charts` run on."""
    again = dataclasses.replace(source, key=jax.random.split(source.key)[0])
    ends = run_once(
        again, states[charts].reshape(-1, *states.shape[2:]), "landmarks", progress, charts
    )
    later = states.copy()
    later[charts] = ends.reshape(len(charts), *states.shape[1:])
    # Another burst's end is a poor stand-in, but one among a whole patch of landmarks.
    return mended(later, source.noun)
