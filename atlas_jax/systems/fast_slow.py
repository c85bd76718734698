"""Systems whose states fluctuate fast about a slow manifold.

The first is section 2.3.1 of the paper. The other two are from Ye, Yang and Maggioni, "Nonlinear
model reduction for slow-fast stochastic systems near unknown invariant manifolds" (2021).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from atlas_jax._common import checks, noise
from atlas_jax.metrics import Euclidean
from atlas_jax.simulators import SDE, BatchSimulator, Bursts
from atlas_jax.systems.system import Params, System, as_arrays, complete

_EPSILON = 0.002
_TUBE = 0.5
_MANIFOLD = {"sigma": 1.0}
_MOONS = {"height": 0.005, "tilt": 0.0025, "sigma": 0.06}
_BUTANE = {"torsion": (2037.82, 158.52, -3227.70), "temperature": 250.0}
_BOND = 1.53
_ANGLE = math.radians(112)


def manifold_brownian(shape: str = "sphere", ambient_dim: int = 20) -> System:
    """`dy = -grad U dt + sigma dW` with `U = distance(y, M)^2 / 0.002`.

    `M` lies in the first three coordinates: the unit `"sphere"`, or a `"torus"` with radii 1 and
    1/2. `params` holds `sigma` (1). The regions are `y[0] > 1/2` and `y[0] < -1/2`.
    """
    checks.one_of("shape", shape, ("sphere", "torus"))
    ambient_dim = checks.count("ambient_dim", ambient_dim, 3)
    n = 8000
    share = (np.arange(n) + 0.5) / n
    angle = np.pi * (3 - 5**0.5) * np.arange(n)
    radius = 2 * np.sqrt(share * (1 - share))
    height = 2 * share - 1
    if shape == "torus":
        radius = 1 + _TUBE * np.cos(2 * np.pi * share)
        height = _TUBE * np.sin(2 * np.pi * share)
    points = np.zeros((n, ambient_dim))
    points[:, :3] = np.c_[radius * np.cos(angle), radius * np.sin(angle), height]
    options = {"n_bursts": 2000, "relax": 2 * _EPSILON}
    simulator = _confined(shape)
    params = as_arrays(_MANIFOLD)
    return System(simulator, params, points, Euclidean(), 0.2, 0.04, 2, (_east, _west), options)


def _confined(shape: str) -> SDE:
    def drift(y: Array, params: Params) -> Array:
        core = jnp.zeros(3, y.dtype)
        radius = 1.0
        if shape == "torus":
            core = core.at[:2].set(y[:2] / jnp.sqrt(y[0] ** 2 + y[1] ** 2))
            radius = _TUBE
        out = y[:3] - core
        nearest = core + radius * out / jnp.sqrt(out[0] ** 2 + out[1] ** 2 + out[2] ** 2)
        return 2 / _EPSILON * (jnp.pad(nearest, (0, len(y) - 3)) - y)

    return SDE(drift, lambda y, params: complete(params, _MANIFOLD)["sigma"], _EPSILON / 4)


def _east(y: Array) -> Bool[Array, ""]:
    return y[0] > 0.5


def _west(y: Array) -> Bool[Array, ""]:
    return y[0] < -0.5


def half_moons() -> System:
    """A slow angle `theta`, hidden in 20 dimensions under far larger and oblique fluctuations.

    `dtheta = (height sin(2 theta) + tilt cos(theta)) dt + sigma dW`, and `params` holds `height`
    (0.005), `tilt` (0.0025) and `sigma` (0.06). The fast `r` stays near 1, and 18 fast `u_i` near
    0. A state is `(r cos(theta + r - 1), r sin(theta + r - 1), r + u_1, ...)`. The regions are the
    major well and the minor one, which is `-2.8889 < theta < -0.2527`.
    """
    theta = np.linspace(-np.pi, np.pi, 600, endpoint=False)
    points = np.c_[np.cos(theta), np.sin(theta), np.ones((len(theta), 18))]
    options = {"n_bursts": 50_000, "relax": 1.5}
    regions = _major_well, _minor_well
    return System(_Moons(), as_arrays(_MOONS), points, Euclidean(), 0.2, 10.0, 1, regions, options)


class _Moons(BatchSimulator):
    def bursts(
        self, seed: noise.Seed, index: Array, starts: Array, duration: float, params: Params
    ) -> Bursts:
        hidden = jax.vmap(_hidden)(starts)
        sde = SDE(_moons_drift, _moons_noise, 0.05)
        return Bursts(jax.vmap(_observed)(sde.bursts(seed, index, hidden, duration, params).ends))


def _observed(z: Float[Array, "20"]) -> Float[Array, "20"]:
    r = z[1]
    angle = z[0] + z[1] - 1
    return jnp.concatenate([r * jnp.stack([jnp.cos(angle), jnp.sin(angle)]), r + z[2:]])


def _hidden(y: Float[Array, "20"]) -> Float[Array, "20"]:
    r = jnp.sqrt(y[0] ** 2 + y[1] ** 2)
    return jnp.concatenate([jnp.stack([jnp.arctan2(y[1], y[0]) + 1 - r, r]), y[2:] - r])


def _moons_drift(z: Float[Array, "20"], params: Params | None) -> Float[Array, "20"]:
    given = complete(params, _MOONS)
    slow = (2 * given["height"] * jnp.sin(z[0]) + given["tilt"]) * jnp.cos(z[0])
    return jnp.concatenate([jnp.stack([slow, 4 * (1 - z[1])]), -5 * z[2:]])


def _moons_noise(z: Float[Array, "20"], params: Params | None) -> Float[Array, "20"]:
    return jnp.array([complete(params, _MOONS)["sigma"], 0.35] + [0.2] * 18)


def _minor_well(y: Array) -> Bool[Array, ""]:
    return jnp.sin(_hidden(y)[0]) < -0.25


def _major_well(y: Array) -> Bool[Array, ""]:
    return ~_minor_well(y)


def butane() -> System:
    """Four united atoms with stiff bonds and angles. Only the dihedral angle is slow.

    A state is `(x1, y1, y3, x4, y4, z4)`, for atoms at `(x1, y1, 0)`, the origin, `(0, y3, 0)` and
    `(x4, y4, z4)`. `params` holds `temperature` (250) and `torsion`, the coefficients of the first
    three powers of `c = x4 / sqrt(x4^2 + z4^2)`. The regions are trans, which is `c > 1/2`, and the
    two gauche sides.
    """
    dihedral = np.linspace(-np.pi, np.pi, 800, endpoint=False)
    out = _BOND * math.sin(_ANGLE)
    back = _BOND * math.cos(_ANGLE)
    points = np.tile([-out, back, _BOND, 0, _BOND - back, 0], (len(dihedral), 1))
    points[:, 3] = out * np.cos(dihedral)
    points[:, 5] = out * np.sin(dihedral)
    options = {"n_bursts": 20_000, "relax": 5e-5}
    regions = _trans, _gauche_plus, _gauche_minus
    params = as_arrays(_BUTANE)
    return System(_butane(), params, points, Euclidean(), 0.15, 5e-5, 1, regions, options)


def _butane() -> SDE:
    return SDE(
        lambda y, params: -jax.grad(_butane_energy)(y, complete(params, _BUTANE)["torsion"]),
        lambda y, params: (2 * complete(params, _BUTANE)["temperature"]) ** 0.5,
        1e-6,
    )


def _butane_energy(y: Float[Array, "6"], torsion: Array) -> Float[Array, ""]:
    x1, y1, y3, x4, y4, z4 = y
    first = jnp.sqrt(x1**2 + y1**2)
    last = jnp.sqrt(x4**2 + (y4 - y3) ** 2 + z4**2)
    bonds = sum((length - _BOND) ** 2 for length in (first, y3, last))
    angles = sum((jnp.arccos(cosine) - _ANGLE) ** 2 for cosine in (y1 / first, (y3 - y4) / last))
    c = _cosine(y)
    twist = c * (torsion[0] + c * (torsion[1] + c * torsion[2]))
    return 319225 / 2 * bonds + 62500 / 2 * angles + twist


def _cosine(y: Array) -> Float[Array, ""]:
    return y[3] / jnp.sqrt(y[3] ** 2 + y[5] ** 2)


def _trans(y: Array) -> Bool[Array, ""]:
    return _cosine(y) > 0.5


def _gauche_plus(y: Array) -> Bool[Array, ""]:
    return ~_trans(y) & (y[5] >= 0)


def _gauche_minus(y: Array) -> Bool[Array, ""]:
    return ~_trans(y) & (y[5] < 0)
