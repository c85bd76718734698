"""Array operations that JAX's defaults make slow or imprecise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Integer, PyTree, Shaped

from atlas_jax._common.devices import Team

#: Numbers that one chunk of any batched computation may hold.
CHUNK_ELEMENTS = 2**22

#: GPUs round the inputs of float32 products to ten bits unless they are told not to.
einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def rows(table: Shaped[Array, "n ..."], index: Integer[Array, "*batch"]) -> Array:
    """`table[index]` for indices known to be valid, without the cost of checking them."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def padded(points: np.ndarray, n: int) -> np.ndarray:
    """`points` lengthened to `n` rows by repeating the last."""
    return points if len(points) == n else points[np.minimum(np.arange(n), len(points) - 1)]


def even_share(n: int, most: int) -> int:
    """The size of the fewest equal chunks of at most `most` that hold `n` items."""
    return math.ceil(n / math.ceil(n / most))


def inverse_unit(delta: float) -> float:
    """Scales `delta` to about one, so that squares stay in range. It rounds nothing."""
    return 2.0 ** -round(math.log2(delta))


def divide(a: Array, b: Array) -> Array:
    """`a / b`, with a derivative that does not overflow where the square of `b` would vanish."""
    scale = lax.stop_gradient(1 / b)
    return (a * scale) / (b * scale)


def magnitude(values: Float[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    """A positive constant to divide `values` by, in units where their squares would vanish."""
    return jnp.maximum(lax.stop_gradient(abs(values).max(axis)), jnp.finfo(values.dtype).tiny)


def root_mean_square(values: Float[Array, "n ..."]) -> Float[Array, "..."]:
    """Over the first axis."""
    scale = magnitude(values, 0)
    return scale * jnp.sqrt(jnp.mean((values / scale[None]) ** 2, axis=0))


def length(vector: Float[Array, "..."]) -> Float[Array, ""]:
    """The Euclidean norm of all entries."""
    scale = magnitude(vector)
    return scale * jnp.sqrt(jnp.sum((vector / scale) ** 2))


def map_in_chunks(
    function: Callable[[Any], PyTree], inputs: PyTree, batch: tuple[int, ...], cost: int
) -> PyTree:
    """`vmap` over the leading axes `batch`, in bounded memory. One item needs `cost` numbers."""
    n = math.prod(batch)
    flat = jax.tree.map(lambda a: a.reshape(n, *a.shape[len(batch) :]), inputs)
    size = max(1, CHUNK_ELEMENTS // cost)
    out = jax.vmap(function)(flat) if n <= size else lax.map(function, flat, batch_size=size)
    return jax.tree.map(lambda a: a.reshape((*batch, *a.shape[1:])), out)


def map_over_charts(
    team: Team, function: Callable[..., PyTree], *tables: PyTree, cost: int
) -> PyTree:
    """`function(chart, *rows)` for each chart, which runs `cost` paths.

    A gradient repeats each chart's work instead of storing it.
    """
    one = jax.checkpoint(lambda row: function(*row))

    def share(rows: tuple) -> PyTree:
        batch = min(len(rows[0]), paths_in_flight() // cost)
        return lax.map(one, rows, batch_size=batch if batch > 4 else None)

    return team.map(share, (jnp.arange(len(jax.tree.leaves(tables)[0]), dtype=jnp.int32), *tables))


def paths_in_flight(entries: int = 1) -> int:
    """A CPU wants its paths, of `entries` numbers each, in the cache. An accelerator wants many."""
    return min(4096, max(128, 2**15 // entries)) if jax.default_backend() == "cpu" else 2**18
