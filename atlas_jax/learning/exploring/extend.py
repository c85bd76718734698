"""Further charts for an atlas, whose old ones stay as they are."""

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.checkpoint import Folder, keeping
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import features_of
from atlas_jax.geometry.net import further_centres
from atlas_jax.learning.charts import build_charts, link_neighbours
from atlas_jax.learning.landmarks import draw_landmarks, on_slow_manifold
from atlas_jax.learning.scales.choose import as_points
from atlas_jax.learning.settings import Points, Settings, settings_of
from atlas_jax.learning.tables.fit import fit_tables
from atlas_jax.learning.tables.moments import bursts_of, measure_bursts
from atlas_jax.model.atlas import Atlas, as_atlas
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
    `params` must be those that `atlas` was learned with. The arguments are as for `learn`.
    """
    checks.refuse_tracing("extend", key, as_atlas(atlas), points, params)
    settings, metric = settings_of(atlas), atlas.embedding.frames.metric
    points, net = as_points(points, simulator, metric), np.asarray(atlas.net)
    if points.shape[1:] != net.shape[1:]:
        raise ValueError(f"points has rows of shape {points.shape[1:]}, not {net.shape[1:]}.")
    room = checks.count("max_charts", max_charts, atlas.n_charts) - atlas.n_charts
    mean_key, learn_key = noise.split(key, 2)
    with keeping(checkpoint, simulator, (atlas, points), key, params, metric, call="extend"):
        source = settings.source(simulator, params, net, key)
        candidates = on_slow_manifold(source, settings, points, mean_key, progress)
        old, new = (features_of(metric, a) for a in (net, candidates))
        chosen = further_centres(metric.base, old, new, atlas.delta, room)
        if not len(chosen):
            return atlas
        centres = np.concatenate([net, candidates[chosen]])
        points = np.concatenate([net, points])
        return add_charts(atlas, source, settings, centres, points, learn_key, progress)


def add_charts(
    old: Atlas | None,
    source: Source,
    settings: Settings,
    centres: Points,
    points: Points,
    key: PRNGKeyArray,
    progress: bool | None,
) -> Atlas:
    """An atlas with a chart at each of `centres`, of which `old` has the first ones."""
    landmark_key, table_key = noise.split(key, 2)
    burst_key, fit_key = noise.split(table_key, 2)
    graph = link_neighbours(settings, centres)
    landmarks = draw_landmarks(source.at(centres, landmark_key), settings, graph, progress, old)
    atlas = build_charts(settings, landmarks, graph, points, progress, old)
    bursts = bursts_of(atlas, source.simulator, source.params, burst_key)
    return fit_tables(measure_bursts(atlas, bursts, progress, old), fit_key)
