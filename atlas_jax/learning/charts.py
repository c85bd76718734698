"""The net, its graph and its charts: an atlas that has geometry, and no dynamics yet."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from atlas_jax._common import checks
from atlas_jax._common.polynomials import n_monomials
from atlas_jax._common.progress import task
from atlas_jax.geometry.build import Landmarks, build_geometry
from atlas_jax.geometry.distances import features_of
from atlas_jax.geometry.net import Graph, delta_net, neighbour_graph
from atlas_jax.learning.settings import Points, Settings
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.embedding import Embedding
from atlas_jax.model.records import Moments


@task("net")
def place_net(settings: Settings, points: Points, limit: int) -> Points:
    """The centres: some of `points`, `delta` apart."""
    metric = settings.metric
    return points[delta_net(metric.base, features_of(metric, points), settings.scales.delta, limit)]


def link_neighbours(settings: Settings, centres: Points) -> Graph:
    metric, scales, method = settings.metric, settings.scales, settings.recipe.method
    if len(centres) == 1:
        raise ValueError(
            f"delta={scales.delta:g} gives a single chart, as all points lie within it of the "
            "first. Lower delta, or give points that cover the state space."
        )
    # On a curve, the paper's 2 delta just misses the next chart but one, where a step can land.
    reach = 2.5 if scales.dim == 1 and method != "paper" else 2.0
    return neighbour_graph(metric.base, features_of(metric, centres), scales.delta, reach)


@task("charts")
def build_charts(
    settings: Settings,
    landmarks: Landmarks,
    graph: Graph,
    points: Points,
    progress: bool | None,
    old: Atlas | None = None,
) -> Atlas:
    """`points` shows how angles wrap. The charts of `old` come first, in their own coordinates."""
    metric, scales, dt, recipe, _, dtype = settings
    dim = scales.dim
    charts, frames, decoder, overlaps = build_geometry(
        metric,
        landmarks,
        graph,
        delta=scales.delta,
        dim=dim,
        thickness=scales.thickness,
        step_share=dt / scales.t0,
        points=points,
        dtype=dtype,
        method=recipe.method,
        old=(old.charts, old.embedding.frames) if old else None,
        progress=progress,
    )
    if len(charts.parts) > 1:
        checks.warn(charts.describe_parts(frames.centres))

    def blank(*shape: int) -> Array:
        return jnp.asarray(np.zeros((len(graph), *shape), dtype))

    n = n_monomials(dim) - 1
    moments = Moments(blank(dim), blank(n), blank(n, n), blank(dim, dim), blank())
    embedding = Embedding(frames, decoder, overlaps)
    return Atlas(blank(dim), blank(dim, dim), charts, embedding, moments, scales.t0, dt, recipe)
