"""The randomly forced string (section 5.5 of the paper)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum
from atlas_jax.bursts.healing import heal
from atlas_jax.metrics import Euclidean
from atlas_jax.metrics.base import as_float
from atlas_jax.simulators import BatchSimulator, Bursts
from atlas_jax.systems.system import Params, System, as_arrays, complete

_GRID = np.linspace(0, 1, 100)
_SINE = np.sin(np.pi * _GRID)
_NORM = float(np.linalg.norm(_SINE))
_DEFAULTS = {"forcing": 0.01}


def forced_string(n_points: int = 50_000) -> System:
    """A function on 100 grid points, with fixed ends. Time counts steps.

    Each step adds a Brownian bridge, takes a five-point moving average, and restores the norm of
    `sin(pi x)`. `params` holds `forcing` (0.01), the bridge's factor. The distance is a tenth of
    the Euclidean one, and the regions are within 1/4 of `sin(pi x)` and of its negative. The
    points are `n_points` random directions, healed for 250 steps.
    """
    params = as_arrays(_DEFAULTS)
    rough = np.pad(np.random.default_rng(0).standard_normal((n_points, 98)), ((0, 0), (1, 1)))
    rough *= _NORM / np.linalg.norm(rough, axis=1, keepdims=True)
    points = heal(_String(), rough, key=jax.random.key(0), duration=250, params=params)
    options = {"n_bursts": 5000, "n_landmarks": 40}
    regions = _near(1.0), _near(-1.0)
    return System(_String(), params, points, Euclidean(0.1), 0.3, 250.0, 3, regions, options)


class _String(BatchSimulator):
    def bursts(
        self, seed: noise.Seed, index: Array, starts: Array, duration: float, params: Params
    ) -> Bursts:
        dtype = as_float(starts).dtype
        walk = np.tri(100) - np.eye(100)[0]
        bridge = (walk - _GRID[:, None] * walk[-1]).astype(dtype)
        kick = _smooth(jnp.asarray(complete(params, _DEFAULTS)["forcing"], dtype) * bridge)

        def step(_: Array, f: Array, xi: Array) -> Array:
            f = _smooth(f) + einsum("ij,jn->in", kick, xi)
            return f * (_NORM * lax.rsqrt(jnp.sum(f**2, axis=0, keepdims=True)))

        def draw(i: Array | int) -> Array:
            return noise.packed(seed, i, index, 100, dtype)

        body = noise.one_ahead(step, draw, 100)
        first = (starts.T.astype(dtype), draw(0))
        return Bursts(lax.fori_loop(0, round(duration), body, first)[0].T)


def _smooth(f: Float[Array, "100 n"]) -> Float[Array, "100 n"]:
    """The five-point moving average, whose window shrinks at the ends."""
    inner = sum(f[i : 96 + i] for i in range(5)) / 5
    second, last_but_one = (f[i : i + 3].mean(0, keepdims=True) for i in (0, 97))
    return jnp.concatenate([f[:1], second, inner, last_but_one, f[99:]])


def _near(sign: float) -> Callable[[Array], Bool[Array, ""]]:
    return lambda f: jnp.sum((f - jnp.asarray(sign * _SINE, f.dtype)) ** 2) < 2.5**2
