"""Transition path theory on the nodes: where paths were last, where they go next, and the flux.

A node counts as in a region or not, so that one matrix serves any regions. Nothing here reverses
time: what was visited last comes from following the stationary law forwards out of each region.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from atlas_jax._common.compiling import compiled
from atlas_jax.matrix.rows import N_EXITS, Matrix
from atlas_jax.matrix.solves import AtNodes, arrivals, total, visits

#: Which nodes lie in one region.
Members = Bool[Array, "charts nodes"]


@compiled
def arriving(matrix: Matrix, law: AtNodes, members: Members) -> AtNodes:
    """Where one step takes a `law` to, within a region."""
    sent = jnp.sum(matrix.chances[..., :-N_EXITS] * law[..., None], 1)
    return jnp.where(members, arrivals(matrix, sent), 0)


class Regions:
    """Some regions that do not overlap, and the chain that stops in them."""

    def __init__(self, matrix: Matrix, members: list[Members]) -> None:
        self.members = members
        self.stopped, self._entering = _stopped_in(matrix, members)

    def last_in(self, within: AtNodes) -> AtNodes:
        """The part of the stationary law that was last in a region, from that `within` it."""
        return visits(self.stopped, within)

    def next_in(self, region: int) -> AtNodes:
        """The chance that the next visit after a step is to this region: the committor."""
        return total(self.stopped, self._entering[region])

    def steps_to_any(self) -> AtNodes:
        return total(self.stopped, jnp.ones_like(self._entering[0]))

    def flux(self, law: AtNodes) -> Float[Array, " regions"]:
        """What one step carries of a part of the `law` into each region."""
        return _carried(law, self._entering)

    def with_ends(self, region: int, committor: AtNodes) -> AtNodes:
        """With one in this region, and zero in the others."""
        return _with_ends(self.members, region, committor)


@compiled
def _stopped_in(matrix: Matrix, members: list[Members]) -> tuple[Matrix, list[AtNodes]]:
    """And the chance that a step enters each region."""
    moves = matrix.chances[..., :-N_EXITS]
    at_entries = [own[matrix.neighbours].reshape(len(own), 1, -1) for own in members]
    entering = [jnp.where(own, moves, 0).sum(-1) for own in at_entries]
    going_on = jnp.where(jnp.any(jnp.stack(at_entries), 0), 0, moves)
    exits = jnp.pad(jnp.sum(jnp.stack(entering), 0)[..., None], [(0, 0), (0, 0), (N_EXITS - 1, 0)])
    return matrix.with_chances(jnp.concatenate([going_on, exits], -1)), entering


@compiled
def _carried(law: AtNodes, entering: list[AtNodes]) -> Float[Array, " regions"]:
    return jnp.stack([jnp.sum(law * own) for own in entering])


@compiled
def _with_ends(members: list[Members], region: int, committor: AtNodes) -> AtNodes:
    is_in_any = jnp.any(jnp.stack(members), 0)
    return jax.lax.select(is_in_any, members[region].astype(committor.dtype), committor)
