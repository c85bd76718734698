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


def map_in_chunks(
    function: Callable[[Any], PyTree], inputs: PyTree, batch: tuple[int, ...], cost: int
) -> PyTree:
    """`vmap` over the leading axes `batch`, in bounded memory. One item needs `cost` numbers."""
    n = math.prod(batch)
    flat = jax.tree.map(lambda a: a.reshape(n, *a.shape[len(batch) :]), inputs)
    size = max(1, CHUNK_ELEMENTS // cost)
    out = jax.vmap(function)(flat) if n <= size else lax.map(function, flat, batch_size=size)
    return jax.tree.map(lambda a: a.reshape((*batch, *a.shape[1:])), out)
