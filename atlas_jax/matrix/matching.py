"""Chances on a few points, adjusted so that their mean and covariance are those wanted.

Farmer and Toda (2017) do this by an exponential tilt. Here the tilt is linear, which needs no
iteration. Where a step is wider than the spacing of the points, the two hardly differ. Where it is
much narrower, as for a position that has no noise, no positive chances have so small a variance:
they would add a diffusion that the model does not have. The linear tilt then makes some of them
negative, as any interpolation of high order does.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from atlas_jax._common.arrays import einsum
from atlas_jax.matrix.gaussians import inverse


def matched(
    chances: Float[Array, " points"],
    z: Float[Array, "points dim"],
    covariance: Float[Array, "dim dim"],
    ridge: Float[Array, ""],
) -> Float[Array, " points"]:
    """The mean of `z` becomes zero. Under the given `chances` its spread should be about one.

    The `ridge` is added to the variances of the moments. One of their size leaves a quarter of the
    tilt undone.
    """
    first, second = np.triu_indices(z.shape[1])
    squares = [z[:, i] * z[:, j] - covariance[i, j] for i, j in zip(first, second, strict=True)]
    moments = jnp.stack([*z.T, *squares])
    excess = einsum("mp,p->m", moments, chances)
    centred = moments - excess[:, None]
    curvature = einsum("mp,np->mn", centred * chances[None], centred)

    softened = inverse(curvature + ridge * jnp.eye(len(moments), dtype=z.dtype))
    tilt = jnp.sum(softened * excess[None], 1)
    tilt += ridge * jnp.sum(softened * tilt[None], 1)  # what the ridge leaves is then its square
    return chances * (1 - einsum("m,mp->p", tilt, centred))
