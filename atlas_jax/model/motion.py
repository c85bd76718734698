"""Tables and burst moments in one form: the motion over `t0`, in units of `delta`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.polynomials import symmetric
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import Moments


class Motion(NamedTuple):
    """The mean over `t0`, and a root of the covariance, that constant coefficients would give."""

    mean: Float[Array, "*charts dim"]
    spread: Float[Array, "*charts dim dim"]

    def tables(self, units: Float[Array, "2"]) -> tuple[Array, Array]:
        """As a drift and a diffusion, in `units_of` an atlas."""
        return units[0] * self.mean, units[1] * self.spread


def units_of(atlas: Atlas) -> Any:
    return np.array([atlas.delta / atlas.t0, atlas.delta / atlas.t0**0.5], atlas.drift.dtype)


@compiled
def plain_tables(moments: Moments, units: Any) -> tuple[Array, Array]:
    return burst_motion(moments).tables(units)


def burst_motion(moments: Moments) -> Motion:
    """The growth of the bursts' mean and covariance over `t0`: the paper's fit."""
    dim = moments.burst_start.shape[1]
    n = lax.stop_gradient(moments.burst_count)[:, None, None]
    start = moments.burst_start
    mean = moments.burst_change[:, :dim]
    covariance = symmetric(moments.burst_change[:, dim:]) - _square(start + mean) + _square(start)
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
