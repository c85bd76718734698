"""A large sparse Markov chain.

Its states, the *nodes*, come in *blocks* of one size. A step leads to a node of a few neighbouring
blocks, or to an exit. Some of its probabilities may be negative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common.compiling import compiled

#: A step leads to a node, or else ends in one of this many exits.
N_EXITS = 2

#: Every node loses this much in a step, so the equations are regular even if it has no way out.
LEAST_LOSS = 1e-60

AtNodes = Float[Array, "blocks nodes"]
OnEdges = Float[Array, "blocks nodes entries+exits"]


class SparseChain(NamedTuple):
    """The transition matrix `P`, in the user's dtype.

    Attributes:
        probabilities: From each node to its block's *entries*, which are the nodes of all its
            slots, and then to the exits.
        neighbours: The block in each slot. Two blocks hold each other. Slot 0 is the block itself,
            and so is each spare slot.
        n_used: The blocks that are not padding. No step leads to padding.
        n_nodes: The same for the nodes of a block.
    """

    probabilities: OnEdges
    neighbours: Int[Array, "blocks slots"]
    n_used: Int[Array, ""]
    n_nodes: Int[Array, ""]

    @property
    def is_used(self) -> Bool[Array, "blocks nodes"]:
        block, node = jnp.indices(self.probabilities.shape[:2], jnp.int32)
        return (block < self.n_used) & (node < self.n_nodes)

    def trimmed(self, table: Float[Array, "blocks nodes *rest"]) -> np.ndarray:
        """Without the padding, as NumPy's float64."""
        return np.asarray(table)[: int(self.n_used), : int(self.n_nodes)].astype(float)

    @compiled
    def with_exit(self, probability: AtNodes | Float[ArrayLike, ""]) -> "SparseChain":
        """With a further way out, beside all that a step does."""
        *shape, width = self.probabilities.shape
        further = jnp.broadcast_to(probability, shape).astype(self.probabilities.dtype)
        further = jnp.pad(further[..., None], [(0, 0), (0, 0), (width - 1, 0)])
        return self._replace(probabilities=self.probabilities + further)


def arrivals(
    neighbours: Int[Array, "blocks slots"], sent: Float[Array, "blocks entries *k"]
) -> Float[Array, "blocks nodes *k"]:
    """What reaches each node, of what each block sends to its entries."""
    by_slot = sent.reshape(neighbours.size, -1, *sent.shape[2:])
    return jax.ops.segment_sum(by_slot, neighbours.ravel(), len(neighbours))


def net_inflow(neighbours: Int[Array, "blocks slots"], flux: OnEdges) -> AtNodes:
    return arrivals(neighbours, flux[..., :-N_EXITS].sum(1)) - flux.sum(2)


def along_edges(
    neighbours: Int[Array, "blocks slots"], function: AtNodes, in_exits: float = 0
) -> OnEdges:
    """How a function of the nodes changes by each step."""
    at_entries = function[neighbours].reshape(len(function), 1, -1)
    ahead = jnp.pad(at_entries, [(0, 0), (0, 0), (0, N_EXITS)], constant_values=in_exits)
    return ahead - function[..., None]


class Generator(NamedTuple):
    """`I - P` as the solves use it, in float64.

    Its diagonal is the sum of what leaves a node, since one minus what stays is inexact.

    Attributes:
        moves: The probabilities between different nodes. They keep the user's dtype.
        loss: The probability that a path ends with its next step. It is one in padding.
    """

    moves: Float[Array, "blocks nodes slots nodes"]
    neighbours: Int[Array, "blocks slots"]
    loss: AtNodes
    is_used: Bool[Array, "blocks nodes"]

    @classmethod
    def of(cls, chain: SparseChain) -> "Generator":
        n_blocks, n_nodes, width = chain.probabilities.shape
        is_used = chain.is_used
        moves, exits = jnp.split(chain.probabilities, [width - N_EXITS], 2)
        is_move = is_used[..., None] & ~jnp.eye(n_nodes, width - N_EXITS, dtype=bool)
        moves = jnp.where(is_move, moves, 0).reshape(n_blocks, n_nodes, -1, n_nodes)
        loss = jnp.where(is_used, exits.sum(2, dtype=float) + LEAST_LOSS, 1)
        return cls(moves, chain.neighbours, loss, is_used)

    @property
    def anywhere(self) -> AtNodes:
        """The uniform distribution."""
        return self.is_used / self.is_used.sum(dtype=float)

    def ending_in(self, is_end: Bool[Array, "blocks nodes"]) -> "Generator":
        moves = jnp.where(is_end[..., None, None], 0, self.moves)
        return self._replace(moves=moves, loss=jnp.where(is_end, 1, self.loss))

    def moved(self, x: AtNodes, transposed: bool) -> AtNodes:
        """`moves @ x` for a function, or `x @ moves` for a distribution."""
        if transposed:
            sent = jnp.sum(self.moves * x[..., None, None], 1)
            return arrivals(self.neighbours, sent.reshape(len(x), -1))
        return jnp.sum(self.moves * x[self.neighbours][:, None], (2, 3))
