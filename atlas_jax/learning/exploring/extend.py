"""Further charts for an atlas, whose old ones stay as they are."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Int, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.checkpoint import Folder, keeping
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.limits import is_clear
from atlas_jax.learning.charts import Net, build_charts, candidates_among, link_neighbours
from atlas_jax.learning.landmarks import draw_landmarks, on_slow_manifold
from atlas_jax.learning.points import as_points
from atlas_jax.learning.scales.sizes import fresh_bursts
from atlas_jax.learning.settings import Points, Settings, settings_of, with_limits
from atlas_jax.learning.tables.fit import first_tables
from atlas_jax.learning.tables.moments import bursts_of, measure_bursts
from atlas_jax.learning.tables.pools import needs_pool, with_pool
from atlas_jax.learning.tables.slopes import affine_if_needed
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.records import Origin
from atlas_jax.simulators import Simulator


@task("extend")
def extend(
    atlas: Atlas,
    simulator: Simulator,
    points: ArrayLike,
    *,
    key: PRNGKeyArray,
    params: PyTree = None,
    max_charts: int = 50_000,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> Atlas:
    """`atlas` with further charts that cover `points`. Only these get bursts.

    The old charts keep their numbers and coordinates, so their states stay valid. `simulator` and
    `params` must be those that `atlas` was learned with, and other `params` get a warning. The
    arguments are as for `learn`.
    """
    checks.refuse_tracing("extend", key, as_atlas(atlas), points, params)
    settings, metric = settings_of(atlas), atlas.embedding.frames.metric
    points, net = as_points(points, simulator, metric), Net.of(atlas)
    if points.shape[1:] != (shape := net.centres.shape[1:]):
        raise ValueError(f"points has rows of shape {points.shape[1:]}, not {shape}.")
    room = checks.count("max_charts", max_charts, atlas.n_charts) - atlas.n_charts
    mean_key, learn_key = noise.split(key, 2)
    atlas.origin.warn_unless_from(params)
    with keeping(
        checkpoint, simulator, (without_origin(atlas), points), key, params, metric, call="extend"
    ):
        source = settings.source(simulator, params, net.centres, key)
        slow = on_slow_manifold(source, settings, points, mean_key, progress)
        size_key = jax.random.fold_in(key, 2)
        offered = candidates_among(fresh_bursts(source, size_key), settings, slow, max_charts)[0]
        if not len(chosen := offered.cells.cover(net.cells, room)):
            return atlas
        points, net = np.concatenate([net.centres, points]), net.joined(offered.take(chosen))
        return add_charts(atlas, source, settings, net, points, learn_key, progress)


def without_origin(start: Any) -> Any:
    """An atlas as checkpoints know it, which is by the arrays that every release has had."""
    return dataclasses.replace(start, origin=None) if isinstance(start, Atlas) else start  # type: ignore[arg-type]


def add_charts(
    old: Atlas | None,
    source: Source,
    settings: Settings,
    net: Net,
    points: Points,
    key: PRNGKeyArray,
    progress: bool | None,
    blocks: Int[np.ndarray, " n"] | None = None,
) -> Atlas:
    """An atlas on `net`, of whose charts `old` has the first ones. `blocks` is for `with_pool`."""
    if not settings.as_before and (old is None or settings.limits is not None):
        settings, net = _off_new_walls(source, settings, net, old.n_charts if old else 0)
    landmark_key, table_key = noise.split(key, 2)
    burst_key, fit_key = noise.split(table_key, 2)
    graph = link_neighbours(settings, net)
    landmarks = draw_landmarks(source.at(net.centres, landmark_key), settings, graph, progress, old)
    atlas = build_charts(settings, net, landmarks, graph, points, progress, old)
    if needs_pool(settings, net.centres, old):
        atlas = with_pool(atlas, points, blocks, old)
    bursts = bursts_of(atlas, source.simulator, source.params, burst_key)
    atlas = measure_bursts(atlas, bursts, progress, old)
    atlas = first_tables(atlas if old else affine_if_needed(atlas), fit_key)
    return dataclasses.replace(atlas, origin=old.origin if old else Origin.of(source.params))


def _off_new_walls(
    source: Source, settings: Settings, net: Net, n_old: int
) -> tuple[Settings, Net]:
    """The net may have grown to a wall that the first search could not reach."""
    bounds = None if settings.limits is None else np.asarray(settings.limits.bounds, float)
    searched = source.at(net.centres[:1], jax.random.fold_in(source.key, 2**21))
    if (settings := with_limits(settings, searched, net.centres, bounds)).limits is None:
        return settings, net
    return settings, net.take(
        is_clear(settings.limits, net.cells) | (np.arange(len(net.centres)) < n_old)
    )
