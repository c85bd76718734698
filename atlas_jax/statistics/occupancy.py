"""Where the stationary law lies in relation to the net."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from atlas_jax._common.compiling import compiled
from atlas_jax.matrix.grid import Probes
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.seen import OnProbes
from atlas_jax.matrix.solution import share_beyond_the_net, stationary_solution
from atlas_jax.model.atlas import Atlas, dynamics_of
from atlas_jax.statistics.estimate import reflecting


class Whereabouts(NamedTuple):
    """Of the stationary law, or where walls absorb of that with walls that reflect.

    Attributes:
        outside: The share of time spent beyond the region that the net covers.
        wall: The share of steps that the wall function shortens.
        law: The share of each chart.
    """

    outside: float
    wall: float
    law: Float[np.ndarray, " charts"]
    converged: bool


def whereabouts(atlas: Atlas) -> Whereabouts:
    dynamics = reflecting(dynamics_of(dataclasses.replace(atlas, is_smooth=False)))
    solved = stationary_solution(dynamics, Resolution.of(atlas, 1.0))
    outside, wall = _shares(solved.fine.grid.probes, solved.on_probes[0])
    return Whereabouts(float(outside), float(wall), solved.fine.shares(), bool(solved.converged))


@compiled
def _shares(probes: Probes, mass: OnProbes) -> tuple[Array, Array]:
    is_shortened = jnp.sum(probes.free**2, -1) > 1.5**2
    return share_beyond_the_net(probes, mass), jnp.sum(mass.sum(1), where=is_shortened)
