"""Where the score of an SDE's bursts, the gradient of their log-likelihood, can be used.

The gradient of any mean over bursts is the mean of the score times it, however the function jumps.
That needs the noise to be able to undo all that a parameter does.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from atlas_jax._common.traces import dependence
from atlas_jax.simulators import SDE

Theta = Float[Array, " parameters"]

#: Each step adds as much noise to the score of the diffusion, however short it is. With more steps
#: than this in a burst, differences are cheaper, for an array of at most so many parameters.
_FEW_STEPS = 32
_FEW_PARAMETERS = 8

#: The noise must undo all but this share of what the parameters do to a step.
_LEFT_OVER = 1e-3

#: A coefficient jumps if a difference over this share of the parameters misses its derivative by
#: the second share. So large a step takes some of a thousand states across any jump.
_STEP = 0.01
_MISS = 0.05


def surely_has_scores(
    sde: SDE, params_at: Callable[[Theta], PyTree], theta: Theta, y: Float[Array, "*shape"]
) -> bool:
    """Whether the trace alone shows it: the noise is one constant, and the drift has no jump."""

    def diffusion(theta: Theta, y: Array) -> Array:
        return sde.diffusion(y, params_at(theta))

    is_constant = not (
        dependence(partial(diffusion, y=y), theta)[0] or dependence(partial(diffusion, theta), y)[0]
    )
    may_jump = dependence(lambda theta: sde.drift(y, params_at(theta)), theta)[1]
    return is_constant and jax.eval_shape(diffusion, theta, y).ndim == 0 and not may_jump


def has_scores(
    sde: SDE,
    params_at: Callable[[Theta], PyTree],
    theta: Theta,
    sizes: tuple[int, ...],
    states: Float[Array, "n *shape"],
    duration: float,
) -> Bool[Array, " parameters"]:
    """Whether the score shows all that a parameter does in these `states`, and shows it well.

    `theta` consists of arrays of these `sizes`, and each is judged as a whole.
    """
    random = np.random.default_rng(0)
    factors = random.uniform(0.5, 1.5, len(theta)) * random.choice([-1, 1], len(theta))
    owner = np.repeat(np.arange(len(sizes)), sizes)
    change = factors.astype(theta.dtype) * jnp.where(theta != 0, theta, 1)
    n_noises = len(sde.noise_directions(states[0], params_at(theta)))
    draws = jnp.asarray(random.normal(size=(len(states), n_noises)), states.dtype)
    dt, root = jnp.array([sde.dt, sde.dt**0.5], states.dtype)

    def ends(theta: Theta, y: Array, xi: Array) -> Float[Array, "3 entries"]:
        """Of a step that is held, and of the drift and the noise by themselves."""
        params = params_at(theta)
        whole = sde.held_euler(y, params, carries=False)(dt, root, y, xi)[0]
        drift = sde.coefficients(y, params)[0]
        kick = sde.euler(params, 0 * dt, root, y, xi)[0]
        return jnp.stack([whole.ravel(), dt * drift.ravel(), kick.ravel()])

    def coefficients(theta: Theta, y: Array) -> Array:
        return ravel_pytree(sde.coefficients(y, params_at(theta)))[0]

    def all_ends(theta: Theta) -> Array:
        return jax.vmap(ends, (None, 0, 0))(theta, states, draws)

    def all_coefficients(theta: Theta) -> Array:
        return jax.vmap(coefficients, (None, 0))(theta, states)

    def moves_a_jump(direction: Theta) -> Array:
        above, below = (all_coefficients(theta + step * direction) for step in (_STEP, -_STEP))
        difference = (above - below) / (2 * _STEP)
        derivative = jax.jvp(all_coefficients, (theta,), (direction,))[1]
        return (_total(difference - derivative) > _MISS * _total(difference)).any()

    may_jump = dependence(partial(coefficients, y=states[0]), theta)[1]
    prefers_differences = (np.array(sizes) <= _FEW_PARAMETERS) & (duration > _FEW_STEPS * sde.dt)

    def is_good(number: Array) -> Array:
        direction = jnp.where(owner == number, change, 0)
        left_over, of_drift, of_kick = _total(jax.jvp(all_ends, (theta,), (direction,))[1])
        is_undone = (left_over <= _LEFT_OVER * (of_drift + of_kick)).all()
        is_noisy = (of_kick > 0).any() & jnp.asarray(prefers_differences)[number]
        return is_undone & ~is_noisy & (~moves_a_jump(direction) if may_jump else True)

    return lax.map(is_good, jnp.arange(len(sizes)))[owner]


def _total(changes: Float[Array, "n *rest"]) -> Float[Array, "*rest"]:
    return jnp.nansum(abs(changes), 0)
