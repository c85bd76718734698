"""Reaction networks of one species, by Gillespie's method and by the master equation."""

import jax
import jax.numpy as jnp
import numpy as np


def birth_death(n, k):
    return k + 0 * n, 1.0 * n


def schlogl(n, k):
    """Two wells, near 10 and 60, at k = 1."""
    return 21 + 0.1 * k * n * (n - 1), 3 * n + 0.00092 * n * (n - 1) * (n - 2)


def gillespie(rates):
    def simulator(key, y, duration, k):
        def react(carry):
            n, _, left, key = carry
            key, wait, which = jax.random.split(key, 3)
            up, down = rates(n.astype(float), k)
            step = jnp.where(jax.random.uniform(which) * (up + down) < up, 1, -1).astype(n.dtype)
            return n + step, n, left - jax.random.exponential(wait) / (up + down), key

        first = y[0], y[0], jnp.asarray(duration, float), key
        return jax.lax.while_loop(lambda carry: carry[2] > 0, react, first)[1][None]

    return simulator


def exact_mean(rates, k, size=200):
    up, down = rates(np.arange(size, dtype=float), k)
    law = np.r_[1, np.cumprod(up[:-1] / down[1:])]
    return law @ np.arange(size) / law.sum()
