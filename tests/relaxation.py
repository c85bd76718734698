"""One process with known moments, as each kind of simulator."""

import jax
import jax.numpy as jnp
import numpy as np

import atlas_jax as aj


def relax(key, y, duration, params):
    """The Ornstein-Uhlenbeck process dy = -rate y dt + dW, sampled exactly."""
    decay = jnp.exp(-params["rate"] * duration)
    spread = jnp.sqrt((1 - decay**2) / (2 * params["rate"]))
    return decay * y + spread * jax.random.normal(key, y.shape, y.dtype)


def relax_on_host(seed, starts, duration, params):
    assert type(seed) is int and 0 <= seed < 2**31
    assert isinstance(starts, np.ndarray) and starts.dtype == np.float64
    decay = np.exp(-params["rate"] * duration)
    spread = np.sqrt((1 - decay**2) / (2 * params["rate"]))
    starts *= decay  # a simulator may work in place
    return starts + spread * np.random.default_rng(seed).normal(size=starts.shape)


RELAX_SDE = aj.SDE(lambda y, params: -params["rate"] * y, 1.0, dt=5e-4)
