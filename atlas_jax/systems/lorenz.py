"""Two limit cycles, driven by deterministic chaos (section 5.6 of the paper)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum
from atlas_jax.bursts.healing import heal
from atlas_jax.metrics import Euclidean
from atlas_jax.simulators import BatchSimulator, Bursts, perturb_starts, whole_steps
from atlas_jax.systems.system import Params, System, as_arrays, complete

_STEP = 0.05
_FAST_SCALE = 1e-4
_DEFAULTS = {"epsilon": 0.01, "forcing": 8.0}

State = tuple[Float[Array, "2 n"], Float[Array, "80 n"]]


def lorenz96(n_points: int = 20_000) -> System:
    """A point in the plane, pushed by 80 variables of the Lorenz-96 system.

    A state is the point, followed by the chaotic variables times 1e-4. Left alone, the point has
    `dr/ds = -(r - 3/4)(r - 3/2)(r - 2)` and `dtheta/ds = r - 3/2` in the slow time
    `s = epsilon t`. `params` holds `epsilon` (0.01) and `forcing` (8). The regions are `r < 1` and
    `r > 7/4`. The solver is deterministic, so each run starts with a perturbation of 1e-5. The
    points are `n_points` healed ones from the disk `r < 2.8`.
    """
    params = as_arrays(_DEFAULTS)
    generator = np.random.default_rng(0)
    radius = 2.8 * generator.random(n_points) ** 0.5
    angle = 2 * np.pi * generator.random(n_points)
    fast = _FAST_SCALE * (2.3 + 3.6 * generator.standard_normal((n_points, 80)))
    rough = np.c_[radius * np.cos(angle), radius * np.sin(angle), fast]
    simulator = perturb_starts(_Lorenz(), 1e-5)
    points = heal(simulator, rough, key=jax.random.key(0), duration=5.0, params=params)
    options = {"n_bursts": 2000, "relax": 5.0}
    return System(simulator, params, points, Euclidean(), 0.3, 25.0, 2, (_inner, _outer), options)


class _Lorenz(BatchSimulator):
    def bursts(
        self, seed: noise.Seed, index: Array, starts: Array, duration: float, params: Params
    ) -> Bursts:
        given = {k: jnp.asarray(v, starts.dtype) for k, v in complete(params, _DEFAULTS).items()}

        def runge_kutta(state: State, h: float) -> State:
            slope = total = _rates(state, given)
            for reach, weight in ((h / 2, 2), (h / 2, 2), (h, 1)):
                slope = _rates(_add(state, reach, slope), given)
                total = _add(total, weight, slope)
            return _add(state, h / 6, total)

        n_steps, fraction = whole_steps(duration, _STEP)
        state = starts.T[:2], starts.T[2:] / _FAST_SCALE
        state = lax.fori_loop(0, n_steps, lambda _, state: runge_kutta(state, _STEP), state)
        x, fast = runge_kutta(state, fraction * _STEP) if fraction else state
        return Bursts(jnp.concatenate([x, fast * _FAST_SCALE]).T)


def _add(state: State, factor: float, change: State) -> State:
    return state[0] + factor * change[0], state[1] + factor * change[1]


def _rates(state: State, params: Params) -> State:
    x, y = state
    r = jnp.sqrt(x[0] ** 2 + x[1] ** 2 + jnp.finfo(x.dtype).tiny)
    slow = (r - 1.5)[None] * (jnp.stack([-x[1], x[0]]) - ((r - 0.75) * (r - 2) / r)[None] * x)
    i = np.arange(80)
    halves = (i // 10 % 2 == np.arange(2)[:, None]).astype(y.dtype)
    push = einsum("ci,in->cn", halves, y) / 320 - 0.2925
    chaos = (y[(i + 1) % 80] - y[(i - 2) % 80]) * y[(i - 1) % 80] - y + params["forcing"]
    return params["epsilon"] * slow + push, chaos


def _inner(y: Array) -> Bool[Array, ""]:
    return y[0] ** 2 + y[1] ** 2 < 1


def _outer(y: Array) -> Bool[Array, ""]:
    return y[0] ** 2 + y[1] ** 2 > 1.75**2
