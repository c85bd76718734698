"""Transition path theory on the nodes: where paths were last, where they go next, and the flux.

A node counts as in a region or not, so that one chain serves any regions. Nothing here reverses
time: what was visited last comes from following the stationary distribution forwards out of each
region.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from atlas_jax._common.compiling import compiled
from atlas_jax.markov.banded import Band
from atlas_jax.markov.chain import N_EXITS, AtNodes, SparseChain, arrivals
from atlas_jax.markov.solver import Solver

#: Which nodes lie in one region.
Members = Bool[Array, "blocks nodes"]


@compiled
def arriving(chain: SparseChain, distribution: AtNodes, members: Members) -> AtNodes:
    """Where one step takes a `distribution` to, within a region."""
    sent = jnp.sum(chain.probabilities[..., :-N_EXITS] * distribution[..., None], 1)
    return jnp.where(members, arrivals(chain.neighbours, sent), 0)


class Regions:
    """Some regions that do not overlap, and the chain that stops in them."""

    def __init__(self, chain: SparseChain, band: Band, members: list[Members]) -> None:
        self.members = members
        stopped, self._entering = _stopped_in(chain, members)
        self._solver = Solver.of(stopped, band, 2 * len(members))

    def last_in(self, within: AtNodes) -> AtNodes:
        """The stationary weight that was last in a region, from that `within` it."""
        return self._solver.visits(within)

    def next_in(self, region: int) -> AtNodes:
        """The probability that the next visit after a step is to this region: the committor."""
        return self._solver.total(self._entering[region])

    def flux(self, distribution: AtNodes) -> Float[Array, " regions"]:
        """What one step carries of a part of the `distribution` into each region."""
        return _carried(distribution, self._entering)

    def with_ends(self, region: int, committor: AtNodes) -> AtNodes:
        """With one in this region, and zero in the others."""
        return _with_ends(self.members, region, committor)


@compiled
def _stopped_in(chain: SparseChain, members: list[Members]) -> tuple[SparseChain, list[AtNodes]]:
    """And the probability that a step enters each region."""
    moves = chain.probabilities[..., :-N_EXITS]
    at_entries = [own[chain.neighbours].reshape(len(own), 1, -1) for own in members]
    entering = [jnp.where(own, moves, 0).sum(-1) for own in at_entries]
    going_on = jnp.where(jnp.any(jnp.stack(at_entries), 0), 0, moves)
    exits = jnp.pad(jnp.sum(jnp.stack(entering), 0)[..., None], [(0, 0), (0, 0), (N_EXITS - 1, 0)])
    return chain._replace(probabilities=jnp.concatenate([going_on, exits], -1)), entering


@compiled
def _carried(distribution: AtNodes, entering: list[AtNodes]) -> Float[Array, " regions"]:
    return jnp.stack([jnp.sum(distribution * own) for own in entering])


@compiled
def _with_ends(members: list[Members], region: int, committor: AtNodes) -> AtNodes:
    is_in_any = jnp.any(jnp.stack(members), 0)
    return jax.lax.select(is_in_any, members[region].astype(committor.dtype), committor)
