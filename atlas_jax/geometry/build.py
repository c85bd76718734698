"""From a net and its landmarks to all the geometry of an atlas."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from atlas_jax._common.progress import progress_bar
from atlas_jax.geometry.cells import Cells
from atlas_jax.geometry.charts import Charts, fit_charts
from atlas_jax.geometry.damping import fit_damping, is_damped
from atlas_jax.geometry.decoders import Decoder, fit_decoder
from atlas_jax.geometry.distances import distances, features_of
from atlas_jax.geometry.frames import Frames, fit_frames, locate
from atlas_jax.geometry.limits import Limits, fit_walls
from atlas_jax.geometry.overlaps import Overlaps, fit_overlaps
from atlas_jax.metrics import FlatMetric, Metric

States = Shaped[np.ndarray, "charts landmarks *shape"]


class Landmarks(NamedTuple):
    """Each chart's centre, followed by states around it."""

    states: States
    later: States | None = None  # the same after t0, which shows what is fast or stiff


def build_geometry(
    metric: Metric,
    landmarks: Landmarks,
    graph: list[Int[np.ndarray, " n"]],
    *,
    cells: Cells,
    limits: Limits | None,
    dim: int,
    thickness: float,
    step_share: float,
    points: Shaped[np.ndarray, "n *shape"],
    dtype: np.dtype,
    method: str,
    old: tuple[Charts, Frames] | None,
    progress: bool | None,
) -> tuple[Charts, Frames, Decoder, Overlaps | None]:
    """`thickness` is as for `Frames`, and `step_share` is `dt / t0`.

    The first charts keep the coordinates and the damping that they have in `old`.
    """
    stride, delta = landmarks.states.shape[1], cells.delta
    patches = [(own[:, None] * stride + np.arange(stride)).ravel() for own in graph]

    def features(states: States) -> States:
        found = features_of(metric, states.reshape(-1, *states.shape[2:]))
        return found.reshape(len(graph), stride, *found.shape[1:])

    # Landmarks are located many times over, so these frames hold their features.
    later = None if landmarks.later is None else features(landmarks.later)
    now, fast = features(landmarks.states), later if thickness else None
    plain = fit_frames(cells, now, fast, patches, dim, dtype, old and old[1])
    plain = dataclasses.replace(plain, thickness=thickness)
    positions = [
        locate(plain, k, patches[k]) for k in progress_bar(range(len(graph)), "charts", progress)
    ]
    damping = None
    if later is not None and is_damped(method, dim):
        moved = jnp.asarray(later)
        ends = [locate(plain, k, patch, moved) / delta for k, patch in enumerate(patches)]
        damping = fit_damping([x / delta for x in positions], ends, step_share)
    if old and (old[0].damping is not None or damping is not None):
        damping = np.tile(np.eye(dim), (len(graph), 1, 1)) if damping is None else damping
        damping[: len(old[0].rank)] = np.eye(dim) if old[0].damping is None else old[0].damping
    by_chart, trusted = [x.reshape(-1, stride, dim) for x in positions], None
    if not isinstance(metric.base, FlatMetric):
        trusted = [
            _unfolded(metric.base, now[own], x, delta)
            for own, x in zip(graph, by_chart, strict=True)
        ]
        patches = [patch[kept.ravel()] for patch, kept in zip(patches, trusted, strict=True)]
        positions = [x[kept] for x, kept in zip(by_chart, trusted, strict=True)]
    walls = None
    if limits is not None and isinstance(metric.base, FlatMetric):
        walls = fit_walls(limits, metric.base, now, patches, positions, delta)
    charts = fit_charts(graph, by_chart, trusted, damping, walls, delta, dtype)
    overlaps = fit_overlaps(plain, graph, progress) if method == "calibrated" else None
    frames = dataclasses.replace(plain, metric=metric, landmarks=jnp.asarray(landmarks.states))
    return charts, frames, fit_decoder(frames, patches, positions, points), overlaps


def _unfolded(
    metric: Metric, patch: States, x: Float[np.ndarray, "charts landmarks dim"], delta: float
) -> Bool[np.ndarray, "charts landmarks"]:
    """Which landmarks of a patch are about as far from its centre as their coordinates say.

    A metric may saturate, as between images that no longer overlap. MDS then folds distant states
    back towards the centre.
    """
    distance = distances(metric, patch.reshape(-1, *patch.shape[2:]), patch[0, :1])
    excess = distance.reshape(x.shape[:2]) - np.linalg.norm(x, axis=2)
    return excess <= max(0, np.median(excess[0])) + delta / 2
