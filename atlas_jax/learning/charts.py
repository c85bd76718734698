"""The net, its graph and its charts: an atlas that has geometry, and no dynamics yet."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from atlas_jax._common import checks
from atlas_jax._common.polynomials import n_monomials
from atlas_jax._common.progress import task
from atlas_jax.geometry.build import Landmarks, build_geometry
from atlas_jax.geometry.cells import Cells
from atlas_jax.geometry.distances import features_of
from atlas_jax.geometry.limits import is_clear
from atlas_jax.geometry.net import Graph, parts_of
from atlas_jax.learning.scales.sizes import Bursts, sized_cells
from atlas_jax.learning.settings import Points, Settings
from atlas_jax.metrics import FlatMetric
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.embedding import Embedding
from atlas_jax.model.records import Moments

#: Separate parts of the net are dropped if together they hold less than this share of the points.
_STRAY = 0.01

#: A net is refused if it has more parts than this, and they have fewer charts than that on average.
_FEW_PARTS, _CHARTS_IN_A_PART = 10, 10

#: Cells that differ from balls of `delta` by no more than this factor might as well be those.
_ALIKE = 1.2


class Net(NamedTuple):
    """Some states, and their cells."""

    centres: Points
    cells: Cells

    @classmethod
    def of(cls, atlas: Atlas) -> "Net":
        return cls(np.asarray(atlas.net), atlas.embedding.frames.cells())

    @classmethod
    def even(cls, settings: Settings, centres: Points) -> "Net":
        metric = settings.metric
        return cls(centres, Cells(metric.base, features_of(metric, centres), settings.scales.delta))

    def take(self, index: np.ndarray) -> "Net":
        return Net(self.centres[index], self.cells.take(index))

    def joined(self, other: "Net") -> "Net":
        return Net(np.concatenate([self.centres, other.centres]), self.cells.joined(other.cells))


def candidates_among(
    bursts: Bursts, settings: Settings, points: Points, limit: int | None
) -> tuple[Net, Int[np.ndarray, " n"]]:
    """Where centres may go, and which of `points` these are. `limit` is as for `sized_cells`.

    None is against a wall, where bursts say little of the drift.
    """
    metric = settings.metric
    scales = settings.scales
    gauge = settings.gauge
    limits = settings.limits
    if gauge is None:
        found, index = Net.even(settings, points), np.arange(len(points))
    else:
        states, cells, index = sized_cells(bursts, metric, scales, gauge, limits, points, limit)
        found = Net(states, cells)
        _check_resolution(cells, settings.dtype)
    if limits is None:
        return found, index
    clear = is_clear(limits, found.cells)
    return found.take(clear), index[clear]


def _check_resolution(cells: Cells, dtype: np.dtype) -> None:
    assert cells.rulers is not None and isinstance(cells.metric, FlatMetric)
    flat = abs(cells.features.reshape(len(cells.features), -1))
    far = np.einsum("nae,ne->na", abs(cells.rulers), flat * cells.metric.unit(flat.shape[1]))
    if np.quantile(far.max(1), 0.95) * np.finfo(dtype).eps > cells.delta / 100:
        raise ValueError(
            f"points reach {flat.max():.3g}, where {dtype} cannot resolve their charts. "
            "Subtract their mean, or use float64 points with jax_enable_x64."
        )


@task("net")
def place_net(candidates: Net, limit: int) -> Net:
    """The centres: some of `candidates`, `delta` apart."""
    if not len(candidates.centres):
        raise ValueError("All points lie on a wall. Give some that are further inside.")
    if (rulers := candidates.cells.rulers) is not None:
        factors = abs(np.log(np.linalg.svd(rulers[:: 1 + len(rulers) // 2048], compute_uv=False)))
        if np.quantile(factors.max(1), 0.98) < np.log(_ALIKE):
            candidates = Net(candidates.centres, candidates.cells._replace(rulers=None))
    return candidates.take(candidates.cells.cover(None, limit))


def link_neighbours(settings: Settings, net: Net) -> Graph:
    scales, method = settings.scales, settings.recipe.method
    if len(net.centres) == 1:
        raise ValueError(
            f"delta={scales.delta:g} gives a single chart, as all points lie within it of the "
            "first. Lower delta, or give points that cover the state space."
        )
    # On a curve, the paper's 2 delta just misses the next chart but one, where a step can land.
    return net.cells.graph(2.5 if scales.dim == 1 and method != "paper" else 2.0)


def without_strays(
    settings: Settings, net: Net, graph: Graph, points: Points
) -> tuple[Settings, Net, Graph]:
    """Without the parts that hold a negligible share of `points`, and with a note of them."""
    if (part := parts_of(graph)).any():
        sample = points[np.random.default_rng(0).permutation(len(points))[: 2**15]]
        nearest = net.cells.nearest(features_of(settings.metric, sample))[0]
        shares = np.bincount(part[nearest], minlength=part.max() + 1) / len(sample)
        order = np.argsort(shares)
        if len(strays := order[np.cumsum(shares[order]) < _STRAY]):
            kept = ~np.isin(part, strays)
            first = checks.shown(net.centres[~kept][0])
            settings = settings.noting(
                f"{len(strays)} stray parts of the net, with {shares[strays].sum():.2%} of the "
                f"points, were dropped. One lay at {first}."
            )
            return settings, net.take(kept), link_neighbours(settings, net.take(kept))
    return settings, net, graph


def refuse_scattered(settings: Settings, graph: Graph) -> None:
    """A few parts are a few regions, and get a warning. Crumbs are no model of anything."""
    n_parts = parts_of(graph).max() + 1
    if n_parts > max(_FEW_PARTS, len(graph) / _CHARTS_IN_A_PART):
        raise ValueError(
            f"points lie too far apart for delta={settings.scales.delta:g}: their {len(graph):,} "
            f"charts fall into {n_parts:,} separate parts. In many dimensions no number of points "
            "fills the space, so give a metric that sees only the few slow coordinates. Otherwise "
            "give more points, or raise delta."
        )


@task("charts")
def build_charts(
    settings: Settings,
    net: Net,
    landmarks: Landmarks,
    graph: Graph,
    points: Points,
    progress: bool | None,
    old: Atlas | None = None,
) -> Atlas:
    """`points` shows how angles wrap. The charts of `old` come first, in their own coordinates."""
    metric, scales, dt, recipe, _, dtype, gauge, limits, _ = settings
    dim = scales.dim
    charts, frames, decoder, overlaps = build_geometry(
        metric,
        landmarks,
        graph,
        cells=net.cells,
        limits=limits,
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

    absorbs = charts.walls is not None and bool(np.asarray(charts.walls)[..., -1].any())
    recipe, n = dataclasses.replace(recipe, absorbs=absorbs), n_monomials(dim) - 1
    moments = Moments(blank(dim), blank(n), blank(n, n), blank(dim, dim), blank())
    embedding = Embedding(frames, decoder, overlaps, limits)
    atlas = Atlas(blank(dim), blank(dim, dim), charts, embedding, moments, scales.t0, dt, recipe)
    return atlas if frames.rulers is None else dataclasses.replace(atlas, gauge=gauge)
