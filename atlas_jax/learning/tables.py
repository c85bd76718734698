"""From moments over `t0` to the drift and diffusion tables."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from atlas_jax.learning.moments import Moments


@eqx.filter_jit
def tables(
    moments: Moments, delta: float, t0: float
) -> tuple[Float[Array, "charts dim"], Float[Array, "charts dim dim"]]:
    """The constant coefficients whose motion over `t0` has these moments.

    The paper takes the symmetric root of the covariance. Cholesky's factor gives the same law,
    and unlike an eigendecomposition it has a derivative where eigenvalues are equal.
    """
    mean, covariance = moments
    dim = mean.shape[-1]
    size = jnp.trace(covariance, axis1=1, axis2=2) + jnp.sum(mean**2, axis=1)
    rounding = 8 * jnp.finfo(mean.dtype).eps * (size + jnp.finfo(mean.dtype).eps)
    factor = jnp.linalg.cholesky(
        covariance + rounding[:, None, None] * jnp.eye(dim, dtype=mean.dtype)[None]
    )
    return mean * (delta / t0), factor * (delta / t0**0.5)
