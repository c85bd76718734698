"""Small covariance matrices in whole batches.

LAPACK is slow for so many small ones. The loops here are not unrolled, and their derivatives are
given by formulas, since every further kernel adds to the time that compiling takes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from atlas_jax.model.step import Vector

Matrices = Float[Array, "*batch n n"]


def product(a: Matrices, b: Matrices) -> Matrices:
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], -2)


@jax.custom_jvp
def inverse(matrix: Matrices) -> Matrices:
    """Of matrices that are positive definite, by Gauss and Jordan's sweeps."""
    index = lax.broadcasted_iota(jnp.int32, matrix.shape, matrix.ndim - 1)

    def sweep(i: Array, matrix: Array) -> Array:
        row, column, pivot = _cross(matrix, i)
        row = jnp.where(index == i, 1, row) / pivot
        return jnp.where(index.mT == i, row, jnp.where(index == i, 0, matrix) - column * row)

    return _swept(sweep, matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[Matrices, Matrices]:
    value = inverse(*primals)
    return value, -product(product(value, *tangents), value)


@jax.custom_jvp
def whitening(covariance: Matrices) -> Matrices:
    """The inverse of Cholesky's factor: what elimination does to an identity beside the matrix."""
    n = covariance.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(n, dtype=covariance.dtype), covariance.shape)
    both = jnp.concatenate([covariance, identity], -1)
    index = lax.broadcasted_iota(jnp.int32, both.shape, both.ndim - 2)

    def sweep(i: Array, both: Array) -> Array:
        row, column, pivot = _cross(both, i)
        below = jnp.where(index > i, both - column * row / pivot, both)
        return jnp.where(index == i, row * lax.rsqrt(pivot), below)

    return _swept(sweep, both)[..., n:]


@whitening.defjvp
def _whitening_jvp(
    primals: tuple[Matrices], tangents: tuple[Matrices]
) -> tuple[Matrices, Matrices]:
    value = whitening(*primals)
    change = product(product(value, *tangents), value.mT)
    return value, -product(jnp.tril(change) + jnp.tril(change, -1), value) / 2


def at_least(
    covariance: Float[Array, "charts dim dim"], width: ArrayLike
) -> Float[Array, "charts dim dim"]:
    """Smoothly widened to `width` where it is narrower, and hardly changed where it is wider."""
    floor = width**2 * jnp.eye(covariance.shape[1], dtype=covariance.dtype)[None]
    return covariance + width**4 * inverse(covariance + floor)


def whitened_points(triangle: Float[Array, "dim dim"], x: Vector) -> Vector:
    """By one matrix from `whitening`."""
    return [sum(triangle[i, j] * x[j] for j in range(i + 1)) for i in range(len(x))]  # type: ignore[misc]


def _swept(sweep: Callable[[Array, Array], Array], matrix: Array) -> Array:
    """Once for each row. Second derivatives pass through the loop, so its length must be known."""
    return lax.fori_loop(0, matrix.shape[-2], lambda i, a: sweep(jnp.int32(i), a), matrix)


def _cross(matrix: Array, i: Array) -> tuple[Array, Array, Array]:
    """The row and the column with this number, and the entry in which they meet."""
    row = lax.dynamic_index_in_dim(matrix, i, matrix.ndim - 2, allow_negative_indices=False)
    column = lax.dynamic_index_in_dim(matrix, i, matrix.ndim - 1, allow_negative_indices=False)
    return (
        row,
        column,
        lax.dynamic_index_in_dim(row, i, matrix.ndim - 1, allow_negative_indices=False),
    )
