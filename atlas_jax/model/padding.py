"""The parts of an atlas as compiled code gets them, so that similar atlases share their programs.

Sizes are rounded up, scales are arrays, and what a program does not read is left out. An added
chart is a copy of the last one, which nothing leads to. Under a transformation, or on a mesh, the
sizes stay as they are, since the caller's own program depends on them anyway.
"""

import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from atlas_jax._common import checks
from atlas_jax._common.arrays import CHUNK_ELEMENTS, like, padded
from atlas_jax._common.compiling import rounded_up
from atlas_jax._common.devices import mesh_of
from atlas_jax.geometry.charts import Charts
from atlas_jax.geometry.frames import Frames
from atlas_jax.geometry.overlaps import Overlaps
from atlas_jax.metrics.flat import FlatMetric


class PaddedFrames(Frames):
    delta: Float[Array, ""] = eqx.field()  # type: ignore[assignment]


def capacity_for(n_charts: int) -> int:
    return rounded_up(n_charts, 32, 2048)


def can_pad(*trees: PyTree) -> bool:
    return not checks.is_transformed(trees) and mesh_of(trees) is None


def by_charts(function: Callable[..., PyTree], tables: PyTree, *others: Any) -> PyTree:
    """`function(tables, *others)`, which takes and gives arrays with a row for each chart."""
    n_charts = len(jax.tree.leaves(tables)[0])
    if can_pad(others):
        tables = padded_rows(tables)
    return without_padding(function(tables, *others), n_charts)


def without_padding(tables: PyTree, n_charts: int) -> PyTree:
    def trimmed(table: Array) -> Array:
        if len(table) == n_charts:
            return table
        return like(np.asarray(table)[:n_charts], table)  # by NumPy, which compiles nothing

    return jax.tree.map(trimmed, tables)


def padded_rows(tree: PyTree) -> PyTree:
    """For arrays with a row for each chart. Large ones run for longer than they compile."""
    if not can_pad(tree) or any(a.size > 4 * CHUNK_ELEMENTS for a in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(padded_table, tree)


def padded_table(table: Array) -> Array:
    return _kept(table, "rows", lambda a: padded(a, capacity_for(len(a))))


def padded_frames(frames: Frames, centres_only: bool | None = None) -> PaddedFrames:
    """By default the landmarks are kept only if the coordinates are measured against them."""
    landmarks = frames.landmarks
    if isinstance(frames.metric.base, FlatMetric) if centres_only is None else centres_only:
        eager = can_pad(landmarks)
        landmarks = _kept(landmarks, "centres", lambda a: a[:, :1]) if eager else landmarks[:, :1]
    arrays = landmarks, frames.anchors, frames.weights, frames.rulers
    landmarks, anchors, weights, rulers = padded_rows(arrays)
    delta: Any = np.asarray(frames.delta, frames.weights.dtype)
    return PaddedFrames(frames.metric, landmarks, anchors, weights, delta, frames.thickness, rulers)


def padded_charts(charts: Charts, slots_only: bool = False) -> Charts:
    """With `slots_only`, no charts are added: they remain those of an atlas."""
    n, n_slots, dim = charts.centres.shape
    # The step is as fast with these slots as with fewer, since it searches them in such blocks.
    n_slots = max(n_slots, 5) if n_slots * dim <= 12 else max(24, -(n_slots // -8) * 8)
    own = np.arange(n if slots_only else capacity_for(n), dtype=np.int32)
    neighbours, centres, matrix, offset = [
        _filled(a, (len(own), n_slots), filling)
        for a, filling in [
            (charts.neighbours, own[:, None]),
            (charts.centres, 0),
            (charts.switch_matrix, np.eye(dim)),
            (charts.switch_offset, 0),
        ]
    ]
    if slots_only:
        return Charts(
            neighbours,
            centres,
            matrix,
            offset,
            charts.damping,
            charts.walls,
            charts.parts,
            charts.band,
        )
    damping, walls = jax.tree.map(padded_table, (charts.damping, charts.walls))
    return Charts(neighbours, centres, matrix, offset, damping, walls, parts=())


def padded_overlaps(overlaps: Overlaps, shape: tuple[int, int] | None = None) -> Overlaps:
    n, width, n_terms, dim = overlaps.overlap_maps.shape
    shape = shape or (capacity_for(n), rounded_up(width, 32, 256))
    return Overlaps(
        _filled(overlaps.overlapping, shape, np.arange(shape[0])[:, None]),
        _filled(overlaps.overlap_maps, shape, np.eye(n_terms, dim, -1)),
        _filled(overlaps.overlap_noise, shape, 0),
    )


def _filled(table: Array, shape: tuple[int, ...], filling: Any) -> Array:
    """`table` in the corner of one whose first axes have this `shape`."""

    def fill(table: np.ndarray) -> np.ndarray:
        larger = np.empty(shape + table.shape[len(shape) :], table.dtype)
        larger[...] = filling
        larger[tuple(map(slice, table.shape))] = table
        return larger

    return _kept(table, shape, fill)


_copies = dict[tuple[int, Any], Array]()


def _kept(table: Array, name: Any, change: Callable[[np.ndarray], np.ndarray]) -> Array:
    """`change(table)` by NumPy, which compiles nothing. It is kept for as long as `table` lives."""
    if not isinstance(table, jax.Array):  # it could be changed in place
        return jax.device_put(change(np.asarray(table)))
    key = (id(table), name)
    if key not in _copies:
        _copies[key] = like(np.array(change(np.asarray(table))), table)
        weakref.finalize(table, _copies.pop, key, None)
    return _copies[key]
