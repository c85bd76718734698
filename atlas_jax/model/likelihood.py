"""The score of the model's step, by which calibration is differentiated.

Coefficients are constant in each chart, so a path's derivative feels no restoring force and is
wrong. Instead, paths are drawn with the tables held fixed, and each step is weighted by the slope
of its log-density. That is the sum of `score_terms`, which depend on the step, times
`score_weights`, which depend on the tables. So one run of paths serves many derivatives.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from atlas_jax._common.arrays import einsum
from atlas_jax.model.step import Vector


def score_terms(xi: Vector, duration: Float[Array, "*batch"]) -> Vector:
    """For a step of this `duration` with noise `xi`. Each has mean zero."""
    pairs = zip(*np.triu_indices(len(xi)), strict=True)
    return [duration**0.5 * a for a in xi] + [xi[i] * xi[j] - int(i == j) for i, j in pairs]


def score_weights(
    whiten: Float[Array, "charts dim dim"],
    d_drift: Float[Array, "charts dim"],
    d_diffusion: Float[Array, "charts dim dim"],
) -> Float[Array, "charts terms"]:
    """`whiten` is the inverse of the diffusion."""
    stretch = einsum("kij,kjl->kil", whiten, d_diffusion)
    pairs = zip(*np.triu_indices(d_drift.shape[1]), strict=True)
    second = [stretch[:, i, j] + (stretch[:, j, i] if i < j else 0) for i, j in pairs]
    return jnp.concatenate([einsum("kij,kj->ki", whiten, d_drift), jnp.stack(second, 1)], 1)
