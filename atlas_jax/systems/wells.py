"""Brownian motion in two and in three wells (sections 5.2 and 5.3 of the paper).

The rough forms add `cos(100 pi y_i) / 6` to the potential for each coordinate, which forces a
step a hundred times shorter.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from atlas_jax._common.polynomials import short_sine
from atlas_jax._common.traces import continuous
from atlas_jax.bursts.healing import heal
from atlas_jax.metrics import Euclidean
from atlas_jax.simulators import SDE
from atlas_jax.systems.system import Params, System, as_arrays, complete

WELLS = ((0.0, 0.0), (1.5, 0.0), (0.8, 1.05))
WIDTHS = (1 / 5, 1 / 5, 1 / 6)

_DOUBLE_WELL = {"height": 16.0, "tilt": 0.0, "sigma": 1.0}
_THREE_WELLS = {"depths": (0.0, 0.0, 0.0), "swirl": 0.0, "sigma": 1.0}

#: For a shift that cancels. It hides no slope, so a gradient needs no check by differences.
_as_constant = continuous(jax.lax.stop_gradient)


def double_well(rough: bool = False) -> System:
    """`dx = -U'(x) dt + sigma dW` with `U = height x^2 (x - 1)^2 + tilt x`.

    `params` holds `height` (16), `tilt` (0) and `sigma` (1). The regions are within 1/4 of 0
    and of 1.
    """
    simulator = _simulator(_double_well_drift, rough)
    params = as_arrays(_DOUBLE_WELL)
    grid = np.linspace(-0.5, 1.5, 201)[:, None]
    points = _healed(simulator, grid, params) if rough else grid
    regions = (_ball((0.0,)), _ball((1.0,)))
    return System(simulator, params, points, Euclidean(), 0.1, 0.02 if rough else 0.01, 1, regions)


def three_wells(rough: bool = False) -> System:
    """`dy = (-grad U + swirl rotation(y)) dt + sigma dW` in the plane.

    `U = -log sum_i exp(depths_i - |y - p_i|^2 / c_i)`, and the rotation is about (0.75, 0.35).
    `params` holds `depths` (three zeros), `swirl` (0) and `sigma` (1). Any swirl makes the system
    non-reversible. The regions are within 1/4 of each `p_i`.
    """
    simulator = _simulator(_three_wells_drift, rough)
    params = as_arrays(_THREE_WELLS)
    axes = np.linspace(-1.5, 3.0, 451), np.linspace(-1.5, 2.5, 401)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    density = np.exp(-np.sum((grid[:, None] - WELLS) ** 2, axis=2) / WIDTHS).sum(1)
    grid = grid[density > math.exp(-10)]
    points = _healed(simulator, grid, params) if rough else grid
    return System(simulator, params, points, Euclidean(), 0.2, 0.04, 2, tuple(map(_ball, WELLS)))


def _double_well_drift(y: Float[Array, "1"], params: Params) -> Float[Array, "1"]:
    params = complete(params, _DOUBLE_WELL)
    return -2 * params["height"] * y * (y - 1) * (2 * y - 1) - params["tilt"]


def _three_wells_drift(y: Float[Array, "2"], params: Params) -> Float[Array, "2"]:
    params = complete(params, _THREE_WELLS)
    # Written out well by well, since reductions over an axis of three are slow across a batch.
    offsets = [(y[0] - a, y[1] - b) for a, b in WELLS]
    energies = [params["depths"][i] - (u**2 + v**2) / WIDTHS[i] for i, (u, v) in enumerate(offsets)]
    highest = _as_constant(functools.reduce(jnp.maximum, energies))
    shares = [jnp.exp(energy - highest) for energy in energies]
    pull = [
        sum(
            -2 / c * share * offset[axis]
            for share, offset, c in zip(shares, offsets, WIDTHS, strict=True)
        )
        for axis in range(2)
    ]
    rotation = 0.35 - y[1], y[0] - 0.75
    return jnp.stack(
        [p / sum(shares) + params["swirl"] * r for p, r in zip(pull, rotation, strict=True)]
    )


def _sigma(y: Array, params: Params) -> Array:
    return (params or {}).get("sigma", 1.0)


@continuous
def _ridges(y: Array) -> Array:
    phase = 50 * y + 0.25  # folded so that the sine below is sin(100 pi y)
    angle = 2 * math.pi * (jnp.abs(phase - phase.round()) - 0.25)
    return 100 * math.pi / 6 * short_sine(angle)


def _simulator(drift: Callable[[Array, Params], Array], rough: bool) -> SDE:
    def with_ridges(y: Array, params: Params) -> Array:
        return drift(y, params) + _ridges(y)

    return SDE(with_ridges, _sigma, 5e-5) if rough else SDE(drift, _sigma, 5e-3)


def _healed(simulator: SDE, grid: np.ndarray, params: Params) -> np.ndarray:
    """As in the paper, run each point briefly, so that none is a special place on the ridges."""
    return heal(simulator, grid, key=jax.random.key(0), duration=0.01, params=params)


def _ball(centre: tuple[float, ...]) -> Callable[[Array], Bool[Array, ""]]:
    return lambda y: jnp.sum((y - jnp.asarray(centre, y.dtype)) ** 2) < 1 / 16
