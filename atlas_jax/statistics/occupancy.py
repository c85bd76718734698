"""Where the stationary law lies in relation to the net."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from atlas_jax._common import noise
from atlas_jax._common.devices import Team, team_jit
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.step import join, split
from atlas_jax.statistics.chain import Chain
from atlas_jax.statistics.estimate import ordinary
from atlas_jax.statistics.transfer import Solution

#: The points that the net was built on are within delta of a centre. This many delta is outside.
OUTSIDE = 1.1


class Occupancy(NamedTuple):
    mass: Float[Array, " charts"]
    outside: Float[Array, ""]  # the share of time spent beyond the region that the net covers
    wall: Float[Array, ""]  # the share of steps that the wall shortens
    converged: Bool[Array, ""]


def occupancy(atlas: Atlas, key: PRNGKeyArray) -> Occupancy:
    """At low effort: this is for diagnosis."""
    return _occupancy(ordinary(atlas), key)


@team_jit
def _occupancy(team: Team, atlas: Atlas, key: PRNGKeyArray) -> Occupancy:
    chain = Chain(team, atlas, effort=0.25)
    solution = Solution(chain, key)
    mass, cloud = solution.law().mass, solution.cloud
    mass /= mass.sum()
    chart, point = jnp.indices(cloud.shape[:2], jnp.int32)
    xi = noise.normal(solution.seed, 4, chart * chain.n_points + point, atlas.dim, chain.dtype)
    moved = join(chain.stepper.move(split(cloud), chart, xi))

    def share(x: Array, radius: float) -> Array:
        beyond = jnp.linalg.norm(x / atlas.delta, axis=-1) > radius
        return jnp.sum(mass * jnp.mean(beyond, axis=1, dtype=mass.dtype))

    return Occupancy(mass, share(cloud, OUTSIDE), share(moved, 1.5), solution.converged)
