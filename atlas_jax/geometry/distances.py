"""Many distances at a time: flat ones in float64, others in tiles that compile once."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped
from scipy.spatial.distance import cdist

from atlas_jax._common.arrays import CHUNK_ELEMENTS, map_in_chunks, padded
from atlas_jax._common.programs import Program
from atlas_jax._common.traced_functions import TracedFunction, once_a_call, trace_now, unchanging
from atlas_jax.metrics import Euclidean, Metric, Periodic
from atlas_jax.metrics.flat import FlatMetric
from atlas_jax.metrics.kinds import is_built_in

T = TypeVar("T")

_COLUMNS = 64

#: Whitening more numbers than these would sharpen the bends of a manifold among them.
_MOST_ENTRIES = 32


def tile_rows(points: np.ndarray) -> int:
    """How many of these points to handle at once."""
    return int(np.clip(CHUNK_ELEMENTS // (16 * math.prod(points.shape[1:])), _COLUMNS, 2048))


def with_metric_for_jit(
    tree: T, metric: Metric, probe: Callable[[T, Array, Array], Any], states: Any
) -> TracedFunction[T]:
    """`tree`, in which `probe` runs `metric` on two of `states`, as `jit` may be given it."""
    if is_built_in(metric):
        return unchanging(tree)
    one = jax.ShapeDtypeStruct(states.shape[1:], jax.dtypes.canonicalize_dtype(states.dtype))
    return once_a_call(tree, (probe, one), lambda: trace_now(tree, probe, one, one))


def _one_feature(metric: Metric, y: Array, _: Array) -> Array:
    return metric.features(y)


def _one_distance(metric: Metric, a: Array, b: Array) -> Array:
    return metric.distance(a, b)


@Program
def _features(metric: TracedFunction[Metric], points: np.ndarray) -> Array:
    return jax.vmap(metric.tree.features)(jnp.asarray(points))


@Program
def _pairwise(metric: TracedFunction[Metric], a: np.ndarray, b: np.ndarray) -> Float[Array, "a b"]:
    row = jax.vmap(metric.tree.distance, (None, 0))
    return jax.vmap(row, (0, None))(jnp.asarray(a), jnp.asarray(b))


def features_of(metric: Metric, points: Shaped[np.ndarray, "n ..."]) -> Shaped[np.ndarray, "n ..."]:
    if metric.base is metric:
        return points
    size = tile_rows(points) if len(points) > 1 else 1
    now = with_metric_for_jit(metric, metric, _one_feature, points)
    tiles = [
        _features(now, padded(points[i : i + size], size)) for i in range(0, len(points), size)
    ]
    features = np.concatenate(tiles)[: len(points)]
    if not np.isfinite(features).all():
        raise ValueError("metric: the feature function returned a value that is not finite.")
    return features


def paired_distances(metric: Metric, a: np.ndarray, b: np.ndarray) -> Float[np.ndarray, " n"]:
    """Between the rows of two sets of features."""
    return np.asarray(_paired(with_metric_for_jit(metric, metric, _one_distance, a), a, b), float)


@Program
def _paired(metric: TracedFunction[Metric], a: np.ndarray, b: np.ndarray) -> Float[Array, " n"]:
    return map_in_chunks(lambda pair: metric.tree.distance(*pair), (a, b), a.shape[:1], a[0].size)


def distances(metric: Metric, a: np.ndarray, b: np.ndarray) -> Float[np.ndarray, "a b"]:
    """The distances between two sets of features, checked."""
    if isinstance(metric, Euclidean):
        a, b, unit = a.reshape(len(a), -1), b.reshape(len(b), -1), metric.unit(a[0].size)
        return cdist(b * unit, a * unit).T if np.ndim(unit) else unit * cdist(b, a).T
    if isinstance(metric, Periodic):
        changes = (metric.measure(one[None].astype(float), a.astype(float)) for one in b)
        return np.stack([np.linalg.norm(change, axis=1) for change in changes], 1)
    height = tile_rows(a) if len(a) > _COLUMNS else _COLUMNS
    width = _COLUMNS if len(b) > 1 else 1
    columns = [padded(b[j : j + width], width) for j in range(0, len(b), width)]
    now = with_metric_for_jit(metric, metric, _one_distance, a)
    tiles = [
        [np.asarray(_pairwise(now, padded(a[i : i + height], height), tile)) for tile in columns]
        for i in range(0, len(a), height)
    ]
    result = np.block(tiles)[: len(a), : len(b)]
    valid = np.isfinite(result) & (result >= 0)
    if not valid.all():
        raise ValueError(
            f"metric returned {result[~valid][0]}. A distance must be finite and not negative, "
            "also between a state and itself."
        )
    return result


def boxes_of(x: Float[np.ndarray, "n axes"]) -> Int[np.ndarray, " n"]:
    """A number for the box of side one that each row lies in."""
    return np.floor(x).astype(np.int64) @ 1_000_003 ** np.arange(x.shape[1])


def largest_entry(metric: FlatMetric, points: np.ndarray) -> float:
    """In absolute value and in the metric's unit, without a copy of `points`."""
    unit = metric.unit(points[0].size)
    ends = [np.ravel(end(points, axis=0 if np.ndim(unit) else None)) for end in (np.min, np.max)]
    return float(np.max(unit * abs(np.array(ends, float))))


def has_few_entries(metric: Metric, points: np.ndarray, most: int = _MOST_ENTRIES) -> bool:
    """Whether the metric compares so few numbers that each can be looked at by itself."""
    is_plain = isinstance(metric.base, Euclidean | Periodic)
    return is_plain and features_of(metric, points[:1]).size <= most
