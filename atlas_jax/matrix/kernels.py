"""The density of one move, for a likelihood."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from atlas_jax._common.arrays import rows
from atlas_jax.matrix.gaussians import at_least, product, whitened_points, whitening
from atlas_jax.matrix.grid import Grid, Nodes
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.step import DEPTH, MISSED, split

#: A sum of Gaussians at the nodes is smooth if each is as wide as this share of their spacing.
_SMOOTH = 0.65


class Kernel(NamedTuple):
    """Of each chart. The wall function is left out, so that a long jump stays possible.

    Attributes:
        walls: As in `Charts`, of which only the nearest `dim` count.
    """

    shift: Float[Array, "*charts dim"]
    covariance: Float[Array, "*charts dim dim"]
    whitening: Float[Array, "*charts dim dim"]
    walls: Float[Array, "*charts walls dim+2"]
    further_damping: Float[Array, "*charts dim dim"]

    @classmethod
    def of(cls, dynamics: Dynamics, length: Any, grid: Grid | None = None) -> "Kernel":
        """For a move of this `length` in steps. With a `grid` it is to be summed over the nodes."""
        duration = length * dynamics.dt
        kick = dynamics.diffusion * (duration**0.5 / dynamics.delta)
        covariance = product(kick, kick.mT)
        if grid is not None:
            covariance = at_least(covariance, _SMOOTH * grid.level.spacing)

        walls = dynamics.charts.walls
        if walls is None:
            walls = jnp.zeros((dynamics.n_charts, 0, dynamics.dim + 2), kick.dtype)
        walls = walls[:, : dynamics.dim].at[..., -2].divide(dynamics.delta)

        # An origin has had the damping of one whole step, which is an affine part of the drift.
        identity = jnp.broadcast_to(jnp.eye(dynamics.dim, dtype=kick.dtype), kick.shape)
        damping = identity if dynamics.charts.damping is None else dynamics.charts.damping
        further = identity + (length - 1) * (damping - identity)
        shift = dynamics.drift * (duration / dynamics.delta)
        return cls(shift, covariance, whitening(covariance), walls, further)

    def of_chart(self, chart: Int[Array, ""]) -> "Kernel":
        return jax.tree.map(lambda table: rows(table, chart), self)

    def log_density(
        self, origin: Float[Array, " dim"], x: Float[Array, " dim"]
    ) -> Float[Array, ""]:
        """A wall that reflects adds the mirror image."""
        images = x[None]
        scores = jnp.zeros(1, x.dtype)
        for wall in self.walls:
            normal = wall[None, :-2]
            gaps = wall[-2] + jnp.sum(images * normal, 1)
            reflects = normal.any() & (wall[-1] == 0)
            images = jnp.concatenate([images, images - 2 * gaps[:, None] * normal])
            scores = jnp.concatenate([scores, jnp.where(reflects, scores, -jnp.inf)])

        gaps = split(images - self._mean(origin)[None])
        scores -= sum(z**2 for z in whitened_points(self.whitening, gaps)) / 2
        peak = jnp.log(jnp.diag(self.whitening)).sum() - len(x) / 2 * math.log(2 * math.pi)
        return peak + (jax.nn.logsumexp(scores) if len(scores) > 1 else scores[0])

    def chances(self, origin: Float[Array, " dim"], nodes: Nodes) -> Float[Array, " entries"]:
        """Of the entries that no wall holds."""
        scores = jax.vmap(self.log_density, (None, 0))(origin, nodes.entries) + nodes.log_volumes
        chances = jax.nn.softmax(jnp.where(nodes.n_holding == 0, scores, -jnp.inf))
        for wall in self.walls:
            normal = wall[:-2]
            variance = jnp.sum(normal[:, None] * self.covariance * normal[None])
            room = wall[-2] + jnp.sum(normal * self._mean(origin))
            escapes = ndtr(room / jnp.sqrt(jnp.where(wall[-1] > 0, variance, 1)) - MISSED)
            is_free = wall[-2] + jnp.sum(normal * origin) > DEPTH / 4
            chances *= jnp.where(wall[-1] > 0, jnp.where(is_free, escapes, 0), 1)
        return chances

    def _mean(self, origin: Float[Array, " dim"]) -> Float[Array, " dim"]:
        return jnp.sum(self.further_damping * origin[None], 1) + self.shift
