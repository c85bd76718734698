"""Where the stationary law lies in relation to the net."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver
from atlas_jax.model.atlas import Atlas, dynamics_of
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.step import split
from atlas_jax.statistics.chain import Chain
from atlas_jax.statistics.cloud import Cloud, settle

#: The points that the net was built on are within delta of a centre. This many delta is outside.
OUTSIDE = 1.1

#: The share of stationary time outside the net at which its statistics become doubtful. As a
#: well moves off the net, the slope of its mean is right up to this share, and 10% off at twice it.
MOST_OUTSIDE = 0.01


class Occupancy(NamedTuple):
    outside: Float[Array, ""]  # the share of time spent beyond the region that the net covers
    wall: Float[Array, ""]  # the share of steps that the wall shortens


@compiled
def occupancy(chain: Chain, cloud: Cloud, seed: noise.Seed) -> Occupancy:
    """Roughly: this is for diagnosis."""
    x = split(cloud.points[:, -2:].reshape(len(cloud.mass), -1, chain.dynamics.dim))
    chart, point = jnp.indices(x[0].shape, np.int32)
    moved = chain.stepper.move(x, chart, chain.stepper.noise(seed, point, chart))

    def share(x: list[Array], radius: float) -> Array:
        beyond = sum((a / chain.stepper.delta) ** 2 for a in x) > radius**2
        return jnp.average(jnp.mean(beyond, axis=1, dtype=chain.dtype), weights=cloud.mass)

    return Occupancy(share(x, OUTSIDE), share(moved, 1.5))


def is_covered(chain: Chain, cloud: Cloud, seed: noise.Seed) -> Bool[Array, ""]:
    """False if the law has left the net, and nobody could be warned of that."""
    unchecked = chain.dynamics.cover_unchecked
    if checks.is_known_false(unchecked):
        return jnp.asarray(True)
    outside = occupancy(without_derivative(chain), cloud, seed).outside
    return ~unchecked | (outside <= MOST_OUTSIDE)


class Whereabouts(NamedTuple):
    """Of the stationary law, roughly: its share beyond the net's edge, and in each chart."""

    outside: float
    law: Float[np.ndarray, " charts"]


def whereabouts(atlas: Atlas, key: PRNGKeyArray) -> Whereabouts:
    dynamics = dynamics_of(dataclasses.replace(atlas, is_smooth=False))
    outside, mass = _outside(dynamics, noise.seed_from(key))
    law = np.asarray(mass, float)[: atlas.n_charts]
    return Whereabouts(float(outside), law / law.sum())


def share_outside(atlas: Atlas, key: PRNGKeyArray) -> float:
    return whereabouts(atlas, key).outside


@driver
def _outside(team: Team, dynamics: Dynamics, seed: noise.Seed) -> tuple[Array, Array]:
    chain = Chain.of(dynamics, effort=1.0)
    cloud = settle(team, chain, seed)
    return occupancy(chain, cloud, noise.branch(seed, 0)).outside, cloud.mass
