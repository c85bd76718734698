"""Long-lived sets of a chain's states, from its slowest modes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from atlas_jax._common.float64 import in_float64

#: At a gap, one timescale is more than so many times the next. Free diffusion has a ratio of four.
GAP = 5.0

#: A core reaches this far below the typical membership of its set. A rate between two cores is
#: too high by about what their memberships lack.
_SLACK = 0.005


def n_sets_before_gap(timescales: Float[np.ndarray, " modes"]) -> int | None:
    """The last gap counts, so that a long-lived set is not lost beside one that lives longer."""
    gaps = np.flatnonzero(timescales[:-1] > GAP * timescales[1:])
    return int(gaps[-1]) + 2 if len(gaps) else None


@in_float64
def likeliest_sets(modes: Float[Array, "states sets-1"]) -> Int[Array, " states"]:
    return _memberships(modes).argmax(1).astype(jnp.int32)


@in_float64
def cores_of(
    modes: Float[Array, "states sets-1"], stationary: Float[Array, " states"]
) -> Int[Array, " states"]:
    """The set in whose core each state lies, or -1."""
    memberships = _memberships(modes)
    likeliest = memberships.argmax(1)
    own = memberships.max(1)

    def median(i: Array) -> Array:
        order = jnp.argsort(own)
        below = jnp.cumsum(
            jnp.where(likeliest == i, stationary.astype(float).clip(1e-300), 0)[order]
        )
        return own[order[jnp.argmax(below >= below[-1] / 2)]]

    typical = jax.vmap(median)(jnp.arange(memberships.shape[1]))
    return jnp.where(own >= typical[likeliest] - _SLACK, likeliest, -1).astype(jnp.int32)


def _memberships(modes: Float[Array, "states sets-1"]) -> Float[Array, "states sets"]:
    """In the slow `modes` the states fill a simplex, whose corners are the sets.

    That is PCCA+, by Deuflhard and Weber. It holds without reversibility too.
    """
    basis, _ = jnp.linalg.qr(jnp.c_[jnp.ones(len(modes)), modes])

    def next_corner(rest: Array, _: None) -> tuple[Array, Array]:
        """The state that is furthest from the span of the earlier ones."""
        corner = jnp.sum(rest**2, 1).argmax()
        direction = rest[corner] / jnp.linalg.norm(rest[corner])
        return rest - jnp.outer(rest @ direction, direction), corner

    corners = lax.scan(next_corner, basis, length=basis.shape[1])[1]
    return basis @ jnp.linalg.inv(basis[corners])
