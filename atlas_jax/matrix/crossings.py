"""Where paths stop, if a region is looked for as often as the simulator steps.

A walk misses the crossings between its steps, as if a border lay further off by `MISSED` times a
step's noise across it. The atlas and the simulator have steps of their own, so each region is grown
by the difference,

    margin = MISSED (sqrt(dt) - sqrt(own step)) diffusion @ (any unit vector).

A walk on a lattice lands half a spacing beyond a border, which is taken off in the same way.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team
from atlas_jax._common.loops import map_rows
from atlas_jax.geometry.decoders import QuadraticDecoder
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.embedding import Observable, Observer
from atlas_jax.model.state import State
from atlas_jax.model.step import MISSED

#: Neighbouring points look along different axes, from among so many sets of them.
_N_FRAMES = 31


class Borders(NamedTuple):
    """Of some regions.

    Attributes:
        regions: Gives the number of the first that holds a state, or -1.
        own_step: The simulator's.
    """

    regions: Observer
    own_step: Float[np.ndarray, ""]

    @classmethod
    def of(cls, atlas: Atlas, first_holding: Observable) -> "Borders":
        """No region is shrunk beside a wall that absorbs, or one that is the wall would vanish."""
        recipe = atlas.recipe
        step = min(recipe.own_step, atlas.dt) if recipe.absorbs else recipe.own_step
        return cls(atlas.embedding.pull_back(first_holding), np.asarray(step, atlas.drift.dtype))


@compiled
def stops_at(
    team: Team, dynamics: Dynamics, borders: Borders, x: Float[Array, "charts *points dim"]
) -> Int[Array, "charts *points"]:
    """The region in which a step to each point counts as ended, or -1. Lengths are in delta."""
    n_points = x[0, ..., 0].size
    directions = _directions(dynamics.dim).astype(x.dtype)[:, np.arange(n_points) % _N_FRAMES]

    def of_chart(chart: Array, x: Array, diffusion: Array) -> Array:
        margin = _margin(dynamics, borders, chart, diffusion)
        offsets = margin * einsum("ij,kpj->kpi", diffusion, directions)
        around = dynamics.delta * x.reshape(1, n_points, -1) + offsets
        found = borders.regions(State(around, jnp.full(around.shape[:2], chart)))
        grown = jnp.where(found[0] >= 0, found[0], found.max(0))
        shrunk = jnp.where(found.min(0) >= 0, found[0], -1)
        return jnp.where(margin > 0, grown, shrunk).reshape(x.shape[:-1])

    tables = x, lax.stop_gradient(dynamics.diffusion)
    return map_rows(team, of_chart, *tables, cost=directions[..., 0].size, n_used=dynamics.n_used)


def _margin(
    dynamics: Dynamics, borders: Borders, chart: Array, diffusion: Float[Array, "dim dim"]
) -> Float[Array, ""]:
    """As the root of a time."""
    regions = borders.regions
    overshoot = MISSED * borders.own_step**0.5
    if regions.limits is not None and isinstance(regions.decoder, QuadraticDecoder):
        linear = regions.decoder.coefficients[chart, 1 : 1 + dynamics.dim].reshape(dynamics.dim, -1)
        noise = jnp.linalg.norm(einsum("ie,ij->je", linear, diffusion), axis=0) / dynamics.delta
        spacing = regions.limits.lattice
        if spacing.shape == noise.shape:  # the features are the states
            halves = jnp.where((spacing > 0) & (noise > 0), spacing / 2 / noise, jnp.inf).min()
            # Where counts hardly move, a step is no diffusion, and the border stays.
            on_lattice = jnp.minimum(halves, MISSED * dynamics.dt**0.5)
            overshoot = jnp.maximum(overshoot, jnp.where(halves < jnp.inf, on_lattice, 0))
    return lax.stop_gradient(MISSED * dynamics.dt**0.5 - overshoot)


@functools.cache
def _directions(dim: int) -> Float[np.ndarray, "1+2*dim frames dim"]:
    """Zero, and both ways along each axis of some frames, which on average cross a plane by one."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(_N_FRAMES, dim, dim)))[0]
    normals = np.random.default_rng(1).normal(size=(4096, dim))
    reach = np.mean(abs(normals).max(1) / np.linalg.norm(normals, axis=1))
    return np.concatenate([0 * axes[:, :1], axes, -axes], 1).swapaxes(0, 1) / reach
