"""Fresh bursts from the charts, and the check for a slow direction that the charts leave out."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy import linalg

from atlas_jax._common.polynomials import monomials
from atlas_jax.bursts.runner import run_groups
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import features_of
from atlas_jax.metrics.flat import FlatMetric
from atlas_jax.model.atlas import Atlas

Ends = Shaped[np.ndarray, "starts n *shape"]

#: Free diffusion doubles its variance with the time. A direction that gains this factor still
#: remembers over half of a displacement after `t0`.
_FREE = 1.3

#: The kurtosis up to which bursts count as Gaussian, for which it is 3.
_GAUSSIAN = 4.5

#: A narrow direction is looked for among at most so many features.
_MOST_FEATURES = 128


def run_on(
    source: Source, starts: np.ndarray, n: int, duration: float, leg: int, progress: bool | None
) -> Ends:
    """One burst from each of `starts`, which come in runs of `n`."""
    key = jax.random.fold_in(source.key, leg)
    source = dataclasses.replace(source, key=key, duration=duration)
    return run_groups(source, starts, n, "bursts", progress)


def fresh_starts(
    atlas: Atlas, source: Source, charts: Int[np.ndarray, " starts"], n: int, progress: bool | None
) -> Shaped[np.ndarray, "starts*n *shape"]:
    """For each of `charts`, `n` states in it other than those that learning began at."""
    if atlas.pool is not None:
        pooled = _learned_from(atlas, np.repeat(charts, n))
        return run_on(source, pooled, n, atlas.t0, 100, progress).reshape(pooled.shape)
    landmarks = np.asarray(atlas.embedding.frames.landmarks)[charts]
    homes = np.repeat(charts, landmarks.shape[1]).astype(np.int32)
    x = _in_charts(atlas, homes, landmarks.reshape(-1, *landmarks.shape[2:]))
    gap = np.linalg.norm(x, axis=1).reshape(landmarks.shape[:2])
    gap[:, 0] = 0.5  # the centre itself serves only if the drift has swept all others away
    return np.repeat(landmarks[np.arange(len(charts)), gap.argmin(1)], n, axis=0)


def free_direction(
    atlas: Atlas, ends: list[Ends], seen: list[Float[np.ndarray, "starts n dim"]]
) -> float:
    """One if some direction that the coordinates do not explain still spreads, in any unit.

    `ends` holds bursts of two durations, and `seen` their coordinates.
    """
    metric = atlas.embedding.frames.metric
    base = metric.base
    size = features_of(metric, ends[0][0, :1]).size
    if not (isinstance(base, FlatMetric) and atlas.dim < size <= _MOST_FEATURES):
        return 0.0

    def unexplained(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        features = features_of(metric, y).astype(float)
        design = monomials(x - x.mean(0))
        change = base.measure(features[:1], features)
        return change - design @ np.linalg.lstsq(design, change, rcond=None)[0]

    first, second = (
        np.stack([unexplained(y, x.astype(float)) for y, x in zip(*run, strict=True)])
        for run in zip(ends, seen, strict=True)
    )
    largest = abs(features_of(metric, ends[0][:, 0])).max(0).ravel()
    rounding = 256 * np.finfo(atlas.drift.dtype).eps * np.ravel(base.unit(size) * largest)
    unit = np.sqrt(first.var((0, 1)) + rounding**2 + np.finfo(float).tiny)
    before, after = (np.cov((a / unit).reshape(-1, size).T) for a in (first, second))
    growth, directions = linalg.eigh(after, before + np.diag((rounding / unit) ** 2 + 1e-9))
    chance = 3 * (size / first[..., 0].size) ** 0.5
    free = growth > 1 + (_FREE - 1) * atlas.t0 / (atlas.recipe.relax + atlas.t0) + chance
    # What is left of the manifold's curvature grows too, but only a few bursts make all of it.
    along = (second / unit) @ directions[:, free]
    kurtosis = np.sum(np.mean(along**4, 1) / (along.var(1) + 1e-12), 0) / along.var(1).sum(0)
    return float(np.any(kurtosis < _GAUSSIAN))


def _learned_from(atlas: Atlas, charts: Int[np.ndarray, " n"]) -> np.ndarray:
    charts = charts.clip(max=atlas.n_charts - 1)
    if atlas.pool is None:
        return np.asarray(atlas.flat_net)[charts]
    return jax.tree.map(np.asarray, atlas.pool).draw(charts, np.arange(len(charts)))


def _in_charts(atlas: Atlas, charts: np.ndarray, y: Any) -> Float[np.ndarray, "n dim"]:
    return atlas.embedding.coordinates_in_blocks(charts, y).astype(float) / atlas.delta
