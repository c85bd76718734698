"""Array operations that JAX's defaults make slow or imprecise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Integer, PyTree, Shaped

#: Numbers that one chunk of any batched computation may hold.
CHUNK_ELEMENTS = 2**22

#: GPUs round the inputs of float32 products to ten bits unless they are told not to.
einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def rows(table: Shaped[Array, "n ..."], index: Integer[Array, "*batch"]) -> Array:
    """`table[index]` for indices known to be valid, without the cost of checking them."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def divide(a: Array, b: Array) -> Array:
    """`a / b`, with a derivative that does not overflow where the square of `b` would vanish."""
    scale = lax.stop_gradient(1 / b)
    return (a * scale) / (b * scale)


def map_in_chunks(
    function: Callable[[Any], PyTree], inputs: PyTree, batch: tuple[int, ...], cost: int
) -> PyTree:
    """`vmap` over the leading axes `batch`, in bounded memory. One item needs `cost` numbers."""
    n = math.prod(batch)
    flat = jax.tree.map(lambda a: a.reshape(n, *a.shape[len(batch) :]), inputs)
    size = max(1, CHUNK_ELEMENTS // cost)
    out = jax.vmap(function)(flat) if n <= size else lax.map(function, flat, batch_size=size)
    return jax.tree.map(lambda a: a.reshape((*batch, *a.shape[1:])), out)


def map_over_charts(function: Callable[..., PyTree], *tables: PyTree, cost: int) -> PyTree:
    """`function(chart, *rows)` for each chart, which runs `cost` paths.

    A gradient repeats each chart's work instead of storing it.
    """
    n_charts = len(jax.tree.leaves(tables)[0])
    batch = min(n_charts, paths_in_flight() // cost)
    one = jax.checkpoint(lambda row: function(*row))
    charts = jnp.arange(n_charts, dtype=jnp.int32)
    return lax.map(one, (charts, *tables), batch_size=batch if batch > 4 else None)


def paths_in_flight(entries: int = 1) -> int:
    """A CPU wants its paths, of `entries` numbers each, in the cache. An accelerator wants many."""
    return min(4096, max(128, 2**15 // entries)) if jax.default_backend() == "cpu" else 2**18
