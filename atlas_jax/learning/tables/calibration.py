"""Tables for which the model itself reproduces the bursts' means and covariances.

The paper gives each chart the constant coefficients that would produce its bursts' moments. But
bursts feel the coefficients of all the charts that they cross, so that is biased at first order in
`t0`. Here bursts of the model are compared with the real ones, and the difference is added to the
tables, several times. Everything is in units of `delta` and `t0`.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum
from atlas_jax._common.devices import Team
from atlas_jax.learning.tables.model_bursts import ModelBursts, noise_rotations
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.motion import Motion
from atlas_jax.model.records import Moments

Matrix = Float[Array, "charts dim dim"]

#: Smooth errors are gone after a few rounds. The last ones are averaged, as each has its own noise.
_ROUNDS, _AVERAGED = 8, 4

#: The share of the covariance's residual that a round adds. A chart's diffusion also moves the
#: means around it, and full steps can oscillate.
_GAIN = 0.7

#: Calibration undoes a smoothing, so it amplifies noise. Each round therefore shrinks a chart's
#: correction towards that of the charts around it, by this many times the variance of its bursts'
#: mean over that of a single burst.
_SHRINK = 50.0


def calibrate(
    team: Team, atlas: Atlas, target: Motion, moments: Moments, seed: noise.Seed
) -> Motion:
    """The coefficients whose bursts move by `target`."""
    dim = atlas.dim
    identity = jnp.eye(dim, dtype=target.mean.dtype)[None]
    whiten = jnp.linalg.inv(target.spread)
    rotations = noise_rotations(atlas, lax.stop_gradient(target.spread))
    error = jnp.trace(moments.burst_error[:, :dim, :dim], axis1=1, axis2=2)
    keep = lax.stop_gradient(1 / (1 + _SHRINK * error / jnp.sum(target.spread**2, axis=(1, 2))))
    overlaps, nearest = atlas.embedding.overlaps, slice(1 + dim * (dim + 1))
    assert overlaps is not None
    around, carry_back = (
        overlaps.overlapping[:, nearest],
        overlaps.overlap_maps[:, nearest, 1 : dim + 1],
    )

    def corrected(shift: Array, stretch: Matrix) -> Motion:
        root = identity + _limited(stretch, 2.0) / 4  # so the covariance stays positive definite
        return Motion(target.mean + shift, einsum("kij,kjl,klm->kim", target.spread, root, root))

    def shrunk(shift: Array, stretch: Matrix) -> tuple[Array, Matrix]:
        usual_shift = einsum("koji,koj->ki", carry_back, shift[around]) / around.shape[1]
        size = jnp.trace(stretch, axis1=1, axis2=2)[around].mean(1) / dim
        usual_stretch = size[:, None, None] * identity
        return (
            usual_shift + keep[:, None] * (shift - usual_shift),
            usual_stretch + keep[:, None, None] * (stretch - usual_stretch),
        )

    def improve(carry: tuple[Array, Matrix, Array], round_: Array) -> tuple[tuple, tuple]:
        shift, stretch, origin = carry
        bursts = ModelBursts(atlas, corrected(shift, stretch))
        means, covariances = bursts.moments(team, Motion(origin, scatter), rotations, seed, round_)
        mean, covariance = (a[:, 1] - a[:, 0] for a in (means, covariances))
        residual = identity - einsum("kij,kjl,kml->kim", whiten, covariance, whiten)
        shift, stretch = shrunk(
            shift + target.mean - mean, stretch + _GAIN * _limited(residual, 1.0)
        )
        # The model's bursts start wherever makes them relax to the same mean as the real ones.
        origin += _GAIN * (moments.burst_start - means[:, 0])
        return (shift, stretch, origin), (shift, stretch)

    scatter = lax.stop_gradient(moments.burst_spread)
    origin = moments.burst_start - atlas.recipe.relax / atlas.t0 * target.mean
    first = jnp.zeros_like(target.mean), jnp.zeros_like(target.spread), origin
    history = lax.scan(improve, first, jnp.arange(_ROUNDS))[1]
    return corrected(*(a[-_AVERAGED:].mean(0) for a in history))


def _limited(matrix: Matrix, most: float) -> Matrix:
    size = jnp.sum(matrix**2, axis=(1, 2), keepdims=True)
    return matrix * lax.rsqrt(jnp.maximum(size / most**2, 1))
