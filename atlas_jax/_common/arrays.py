"""Array operations that JAX's defaults make slow or imprecise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Integer, PyTree, Shaped

from atlas_jax._common.machine import on_cpu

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


@jax.custom_jvp
def stored(tree: PyTree) -> PyTree:
    """The same values, computed once.

    On a CPU, XLA would fuse their computation into each use, where it is repeated, and where it is
    not vectorised if that use stacks or gathers. Nothing is fused across a branch, which stands in
    for the barrier that JAX 0.10 removes too early.
    """
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(tree)
    return lax.platform_dependent(
        tree,
        cpu=lambda a: lax.cond(
            lax.optimization_barrier(True), lambda: a, lambda: jax.tree.map(jnp.zeros_like, a)
        ),
        default=lax.optimization_barrier,
    )


@stored.defjvp
def _stored_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    return stored(*primals), tangents[0]


def all_finite(tree: PyTree) -> Array:
    return jnp.stack([jnp.isfinite(a).all() for a in jax.tree.leaves(tree)]).all()


def joined(values: PyTree, n_axes: int) -> Float[Array, "*batch outputs"]:
    """The leaves side by side, flattened after their first axes."""
    leaves = jax.tree.leaves(values)
    return jnp.concatenate(
        [a.reshape(*a.shape[:n_axes], math.prod(a.shape[n_axes:])) for a in leaves], -1
    )


def like(values: np.ndarray, other: Array) -> Array:
    """`values` on the device that `other` is bound to, if any."""
    return jax.device_put(values, other.sharding if other.committed else None)


def even_share(n: int, most: int) -> int:
    """The size of the fewest equal chunks of at most `most` that hold `n` items."""
    return math.ceil(n / math.ceil(n / most))


def power_of_two(value: ArrayLike) -> Array:
    """The largest that is not above `value`, which is positive. Scaling by it rounds nothing."""
    value = jnp.asarray(value)
    bits = lax.bitcast_convert_type(value, f"int{8 * value.dtype.itemsize}")
    return lax.bitcast_convert_type(bits & -(2 ** jnp.finfo(value.dtype).nmant), value.dtype)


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


def small_inverse(
    matrix: Float[Array, "... n n"],
) -> tuple[Float[Array, "... n n"], Float[Array, "... n"]]:
    """The inverses and the pivots of matrices that are positive definite, or near the identity.

    Gauss-Jordan sweeps across the whole batch compile and run faster than calls of LAPACK.
    """
    index = lax.broadcasted_iota(jnp.int32, matrix.shape, matrix.ndim - 1)
    pivots = []
    for i in range(matrix.shape[-1]):
        row = matrix[..., i : i + 1, :]
        column = matrix[..., i : i + 1]
        pivots.append(row[..., 0, i])
        row = jnp.where(index == i, 1, row) / row[..., i : i + 1]
        matrix = jnp.where(index.mT == i, row, jnp.where(index == i, 0, matrix) - column * row)
    return matrix, jnp.stack(pivots, -1)


def map_in_chunks(
    function: Callable[[Any], PyTree], inputs: PyTree, batch: tuple[int, ...], cost: int
) -> PyTree:
    """`vmap` over the leading axes `batch`, in bounded memory. One item needs `cost` numbers."""
    n = math.prod(batch)
    flat = jax.tree.map(lambda a: a.reshape(n, *a.shape[len(batch) :]), inputs)
    size = max(1, CHUNK_ELEMENTS // cost)
    out = jax.vmap(function)(flat) if n <= size else lax.map(function, flat, batch_size=size)
    return jax.tree.map(lambda a: a.reshape((*batch, *a.shape[1:])), out)


def paths_in_flight(entries: int = 1) -> int:
    """A CPU wants its paths, of `entries` numbers each, in the cache. An accelerator wants many."""
    return min(4096, max(128, 2**15 // entries)) if on_cpu() else 2**18


def times_power(values: Array, powers: Integer[Array, "..."]) -> Array:
    """`values * 2**powers`, which have the same leading axes. The factor is kept finite."""
    limits = jnp.finfo(values.dtype)
    exponents = powers.astype(f"int{limits.bits}").clip(limits.minexp - 1, limits.maxexp - 1)
    factors = lax.bitcast_convert_type(exponents - limits.minexp + 1 << limits.nmant, values.dtype)
    return values * factors.reshape(factors.shape + (1,) * (values.ndim - factors.ndim))
