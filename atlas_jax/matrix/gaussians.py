"""Small covariance matrices in whole batches, without calls of LAPACK."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from atlas_jax._common.arrays import small_inverse
from atlas_jax.model.step import Vector


def at_least(
    covariance: Float[Array, "charts dim dim"], width: ArrayLike
) -> Float[Array, "charts dim dim"]:
    """Smoothly widened to `width` where it is narrower, and hardly changed where it is wider."""
    floor = width**2 * jnp.eye(covariance.shape[1], dtype=covariance.dtype)[None]
    return covariance + width**4 * small_inverse(covariance + floor)[0]


def whitening(covariance: Float[Array, "charts dim dim"]) -> Float[Array, "charts dim dim"]:
    """The inverse of Cholesky's factor, by Gram and Schmidt's process on whole batches."""
    dim = covariance.shape[1]
    vectors = jnp.broadcast_to(jnp.eye(dim, dtype=covariance.dtype), covariance.shape)
    for i in range(dim):
        products = jnp.sum(vectors * jnp.sum(covariance * vectors[:, i, None], -1)[:, None], -1)
        unit = vectors[:, i] * lax.rsqrt(products[:, i, None])
        later = vectors - (products / products[:, i, None])[..., None] * vectors[:, i, None]
        index = np.arange(dim)[None, :, None]
        vectors = jnp.where(index < i, vectors, jnp.where(index == i, unit[:, None], later))
    return vectors


def whitened_points(triangle: Float[Array, "dim dim"], x: Vector) -> Vector:
    """By one matrix from `whitening`."""
    return [sum(triangle[i, j] * x[j] for j in range(i + 1)) for i in range(len(x))]  # type: ignore[misc]
