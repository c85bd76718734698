"""From the bursts' moments to the drift and diffusion tables."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum
from atlas_jax._common.devices import Team, team_jit
from atlas_jax.learning.calibration import calibrate
from atlas_jax.learning.model_bursts import Motion, with_motion
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import Moments


def fit(atlas: Atlas, moments: Moments, key: PRNGKeyArray) -> Atlas:
    """`atlas` with the tables that its method gives for these moments."""
    new = *_tables(atlas, moments, key), lax.stop_gradient(moments)
    return eqx.tree_at(lambda a: (a.drift, a.diffusion, a.moments), atlas, new)


@team_jit
def _tables(team: Team, atlas: Atlas, moments: Moments, key: PRNGKeyArray) -> tuple[Array, Array]:
    atlas = lax.stop_gradient(atlas)
    motion = burst_motion(atlas, moments)
    if atlas.recipe.method == "calibrated":
        motion = calibrate(team, atlas, motion, moments, noise.seed_from(key))
    fitted = with_motion(atlas, motion)
    return fitted.drift, fitted.diffusion


def burst_motion(atlas: Atlas, moments: Moments) -> Motion:
    """The growth of the bursts' mean and covariance over `t0`: the paper's fit."""
    dim, n = atlas.dim, lax.stop_gradient(moments.burst_count)[:, None, None]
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
