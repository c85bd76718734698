"""Tables and burst moments in one form: the motion over `t0`, in units of `delta`."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from atlas_jax._common.arrays import einsum
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import Moments


class Motion(NamedTuple):
    """The mean over `t0`, and a root of the covariance, that constant coefficients would give."""

    mean: Float[Array, "*charts dim"]
    spread: Float[Array, "*charts dim dim"]


def with_motion(atlas: Atlas, motion: Motion) -> Atlas:
    tables = motion.mean * (atlas.delta / atlas.t0), motion.spread * (atlas.delta / atlas.t0**0.5)
    return eqx.tree_at(lambda a: (a.drift, a.diffusion), atlas, tables)


def burst_motion(moments: Moments) -> Motion:
    """The growth of the bursts' mean and covariance over `t0`: the paper's fit."""
    dim, n = moments.burst_start.shape[1], lax.stop_gradient(moments.burst_count)[:, None, None]
    start, mean = moments.burst_start, moments.burst_change[:, :dim]
    index = np.zeros((dim, dim), int)
    index[np.triu_indices(dim)] = index.T[np.triu_indices(dim)] = dim + np.arange(
        dim * (dim + 1) // 2
    )
    covariance = moments.burst_change[:, index] - _square(start + mean) + _square(start)
    return Motion(mean, _root(covariance * (n / (n - 1)), jnp.sum((start + mean) ** 2, axis=1)))


def _square(a: Float[Array, "charts dim"]) -> Float[Array, "charts dim dim"]:
    return a[:, :, None] * a[:, None, :]


def _root(covariance: Float[Array, "charts dim dim"], subtracted: Float[Array, " charts"]) -> Array:
    """Cholesky's factor, which has a derivative where eigenvalues are equal.

    Along a fast direction the covariance does not grow, so its estimate may be negative. Its size
    is then the noise level, and takes its place.
    """
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(covariance))
    eps = jnp.finfo(values.dtype).eps
    rounding = 16 * eps * (abs(values).sum(1) + lax.stop_gradient(subtracted) + eps)
    lift = jnp.maximum(abs(values), rounding[:, None]) - values
    return jnp.linalg.cholesky(covariance + einsum("kia,ka,kja->kij", vectors, lift, vectors))
