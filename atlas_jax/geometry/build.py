"""From a net and its landmarks to all the geometry of an atlas."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Shaped

from atlas_jax._common.progress import progress_bar
from atlas_jax.geometry.cells import Cells
from atlas_jax.geometry.charts import Charts, fit_charts
from atlas_jax.geometry.decoders import Decoder, fit_decoder
from atlas_jax.geometry.distances import distances, features_of
from atlas_jax.geometry.frames import Frames, fit_frames, locate
from atlas_jax.geometry.limits import Limits, fit_walls
from atlas_jax.geometry.net import Graph
from atlas_jax.geometry.overlaps import Overlaps, fit_overlaps
from atlas_jax.geometry.slowness import fit_pull
from atlas_jax.metrics import Metric
from atlas_jax.metrics.flat import FlatMetric

States = Shaped[np.ndarray, "charts landmarks *shape"]
Pull = Float[np.ndarray, "charts dim dim"]


class Landmarks(NamedTuple):
    """Each chart's centre, followed by states around it."""

    states: States
    later: States | None = None  # the same after t0, which shows what is fast


class Geometry(NamedTuple):
    """The `damping` of the charts is their pull alone."""

    charts: Charts
    frames: Frames
    decoder: Decoder
    overlaps: Overlaps | None


class Earlier(NamedTuple):
    """What the first charts keep, if an atlas is extended."""

    frames: Frames
    pull: Pull | None


def build_geometry(
    metric: Metric,
    cells: Cells,
    graph: Graph,
    landmarks: Landmarks,
    *,
    dim: int,
    thickness: float,
    limits: Limits | None,
    pull_step: float | None,
    with_overlaps: bool,
    points: Shaped[np.ndarray, "n *shape"],
    dtype: np.dtype,
    earlier: Earlier | None,
    progress: bool | None,
) -> Geometry:
    """`thickness` is as for `Frames`, and `points` shows how angles wrap.

    `pull_step` is `dt / t0`, or None if narrow axes get no pull.
    """
    delta = cells.delta
    n_landmarks = landmarks.states.shape[1]
    now = _features(metric, landmarks.states)
    later = None if landmarks.later is None else _features(metric, landmarks.later)

    # A chart's patch is the landmarks of all its neighbours, as flat indices.
    patches = [(own[:, None] * n_landmarks + np.arange(n_landmarks)).ravel() for own in graph]

    # Landmarks are located many times over, so until the end the frames hold their features.
    earlier_frames = earlier.frames if earlier else None
    frames = fit_frames(
        cells, now, later if thickness else None, patches, dim, dtype, earlier_frames
    )
    frames = dataclasses.replace(frames, thickness=thickness)
    charts_in_turn = progress_bar(range(len(graph)), "charts", progress)
    positions = [locate(frames, k, patches[k]) for k in charts_in_turn]

    pull = None
    if later is not None and pull_step:
        moved = jnp.asarray(later)
        ends = [locate(frames, k, patch, moved) / delta for k, patch in enumerate(patches)]
        pull = fit_pull([x / delta for x in positions], ends, pull_step)
    if earlier:
        pull = _with_earlier_pull(pull, earlier, len(graph))

    by_neighbour = [x.reshape(-1, n_landmarks, dim) for x in positions]
    trusted = None
    walls = None
    if not isinstance(metric.base, FlatMetric):
        trusted = [
            _is_unfolded(metric.base, now[own], x, delta)
            for own, x in zip(graph, by_neighbour, strict=True)
        ]
        patches = [patch[kept.ravel()] for patch, kept in zip(patches, trusted, strict=True)]
        positions = [x[kept] for x, kept in zip(by_neighbour, trusted, strict=True)]
    elif limits is not None:
        walls = fit_walls(limits, metric.base, now, patches, positions, delta)

    charts = fit_charts(graph, by_neighbour, trusted, pull, walls, delta, dtype)
    overlaps = fit_overlaps(frames, graph, progress) if with_overlaps else None
    frames = dataclasses.replace(frames, metric=metric, landmarks=jnp.asarray(landmarks.states))
    return Geometry(charts, frames, fit_decoder(frames, patches, positions, points), overlaps)


def _features(metric: Metric, states: States) -> States:
    features = features_of(metric, states.reshape(-1, *states.shape[2:]))
    return features.reshape(*states.shape[:2], *features.shape[1:])


def _with_earlier_pull(pull: Pull | None, earlier: Earlier, n_charts: int) -> Pull | None:
    if pull is None and earlier.pull is None:
        return None
    n_earlier, dim, _ = earlier.frames.weights.shape
    joined = np.tile(np.eye(dim), (n_charts, 1, 1))
    if earlier.pull is not None:
        joined[:n_earlier] = earlier.pull
    if pull is not None:
        joined[n_earlier:] = pull[n_earlier:]
    return joined


def _is_unfolded(
    metric: Metric, patch: States, x: Float[np.ndarray, "charts landmarks dim"], delta: float
) -> Bool[np.ndarray, "charts landmarks"]:
    """Which landmarks of a patch are about as far from its centre as their coordinates say.

    A metric may saturate, as between images that no longer overlap. MDS then folds distant states
    back towards the centre.
    """
    distance = distances(metric, patch.reshape(-1, *patch.shape[2:]), patch[0, :1])
    excess = distance.reshape(x.shape[:2]) - np.linalg.norm(x, axis=2)
    usual_excess = max(0, np.median(excess[0]))  # of the chart's own landmarks
    return excess <= usual_excess + delta / 2
