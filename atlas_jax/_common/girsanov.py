"""The derivative of a Gaussian step by Girsanov's theorem: with its end held still.

A change of the end is undone by the change of the noise that would cancel it. On a rough potential
this is the only way: paths that start alike part so fast that their own derivatives are wrong
without looking noisy. Whatever is not undone is carried along the path, and any share of it may be,
if that share is fixed before the noise is drawn. Three things are carried:

- What the noise cannot reach, such as the position in a second-order equation.
- What it hardly reaches, as where it vanishes. Undoing that would have no finite variance.
- With continuous coefficients, most of the change for a few steps. Changes of the diffusion then
  cancel each other first, which takes away nine tenths of their variance.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from atlas_jax._common.arrays import einsum

#: A flat diagonal, or a matrix.
Sigma = Float[Array, "entries *noises"]

#: Noise this much weaker than the rest of its row counts as none.
_FAINT = 1e-3

#: At most this share is carried on, and less if the change would grow by more than this factor.
_CARRIED = 0.75
_GROWTH = 1.1


def apply(sigma: Sigma, xi: Array) -> Array:
    return sigma * xi if sigma.ndim == 1 else einsum("ij,j->i", sigma, xi)


def sizes_of(sigma: Sigma) -> Float[Array, " entries"]:
    return abs(sigma) if sigma.ndim == 1 else abs(sigma).max(1)


def carried_share(size: Float[Array, " entries"], moved: Float[Array, " entries"]) -> Array:
    """For a step whose mean turns a change of `size` into one of `moved`."""
    growth = jnp.max(jnp.where(size > 0, abs(moved) / size, 0))
    return jnp.minimum(_CARRIED, _GROWTH / growth)


@jax.custom_jvp
def girsanov_step(
    y: Array, move: Array, sigma: Sigma, xi: Array, floor: Array, carried: Array | None
) -> tuple[Array, Array, Array]:
    """The end `y + move + sigma xi`, the noise, and the log-likelihood ratio, which is zero.

    Noise below the `floor` of an entry holds it only in part. `carried` is the share of the mean's
    change that stays in the path, with all of the diffusion's. If it is None, both are undone.
    """
    return y + (move + apply(sigma, xi)), xi, 0 * xi[0]


@girsanov_step.defjvp
def _girsanov_step_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    _, _, sigma, xi, floor, carried = primals
    d_y, d_move, d_sigma, *_ = tangents
    inverse = _inverse(sigma, floor)
    d_mean = d_y + d_move
    d_end = d_mean + apply(d_sigma, xi)
    if carried is None:
        shift = apply(inverse, d_end)
        d_volume = jnp.sum(inverse.T * d_sigma)
    else:
        shift = apply((1 - carried) * inverse, d_mean)
        d_volume = jnp.zeros_like(xi[0])
    return girsanov_step(*primals), (
        d_end - apply(sigma, shift),
        -shift,
        jnp.sum(xi * shift) - d_volume,
    )


def _inverse(sigma: Sigma, floor: Array) -> Array:
    # In these units a singular value below one is not inverted in full, whatever the rows' own.
    unit = jnp.maximum(floor, _FAINT * sizes_of(sigma))
    scale = jnp.where(unit > 0, 1 / unit, 0)
    if sigma.ndim == 1:
        return scale * (scale * sigma) / jnp.maximum((scale * sigma) ** 2, 1)
    left, values, right = jnp.linalg.svd(scale[:, None] * sigma, full_matrices=False)
    return einsum("aj,a,ia->ji", right, values / jnp.maximum(values**2, 1), scale[:, None] * left)
