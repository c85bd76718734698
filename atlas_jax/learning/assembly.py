"""From centres and their landmarks to an atlas that has geometry, and no dynamics yet."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from atlas_jax._common import checks
from atlas_jax._common.polynomials import n_monomials
from atlas_jax.geometry.build import Landmarks, build_geometry
from atlas_jax.geometry.distances import features_of, largest_entry
from atlas_jax.geometry.net import Graph, neighbour_graph
from atlas_jax.metrics import FlatMetric, Metric
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.embedding import Embedding
from atlas_jax.model.records import Moments, Recipe, Scales

METHODS = ("calibrated", "paper")


def graph_of(metric: Metric, centres: np.ndarray, scales: Scales, method: str) -> Graph:
    if len(centres) == 1:
        raise ValueError(
            f"delta={scales.delta:g} gives a single chart, as all points lie within it of the "
            "first. Lower delta, or give points that cover the state space."
        )
    # On a curve, the paper's 2 delta just misses the next chart but one, where a step can land.
    reach = 2.5 if scales.dim == 1 and method != "paper" else 2.0
    return neighbour_graph(metric.base, features_of(metric, centres), scales.delta, reach)


def needs_later(scales: Scales, method: str) -> bool:
    """Whether the geometry is helped by knowing where the landmarks go next."""
    return scales.thickness > 0 or (method == "calibrated" and scales.dim > 1)


def empty_atlas(
    metric: Metric,
    landmarks: Landmarks,
    graph: Graph,
    scales: Scales,
    dt: float,
    recipe: Recipe,
    *,
    points: Shaped[np.ndarray, "n *shape"],
    dtype: np.dtype,
    progress: bool | None,
    old: Atlas | None = None,
) -> Atlas:
    """The charts of `old` come first, and keep their coordinates."""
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
        calibrated=recipe.method == "calibrated",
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


def step_for(dt: float | None, t0: float) -> float:
    dt = t0 / 5 if dt is None else checks.positive("dt", dt)
    if dt > t0 * (1 + 1e-6):
        raise ValueError(f"dt={dt:g} is longer than t0={t0:g}. Leave dt out to get t0 / 5.")
    return dt


def model_dtype(points: np.ndarray, metric: Metric, delta: float) -> np.dtype:
    """Float32 or float64, checked to resolve the charts."""
    wide = points.dtype.kind != "f" or points.dtype.itemsize >= 8
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))
    if isinstance(metric, FlatMetric):
        largest = largest_entry(points)
        if metric.unit(points[0].size) * largest * np.finfo(dtype).eps > delta / 100:
            raise ValueError(
                f"points reach {largest:.3g}, where {dtype} cannot resolve delta={delta:g}. "
                "Subtract their mean, or use float64 points with jax_enable_x64."
            )
    return dtype
