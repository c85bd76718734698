"""Direct solves with `I - P`, by elimination within a band.

The blocks are put in an order in which neighbours are close. Then a *panel* of a few blocks is
taken out at a time, which changes only the *front*: the moves among the next blocks. That gives

    I - P = (I - L) D (I - U),

where `D` has a square for each panel, and `L` and `U` stay within the band. Each diagonal entry is
the sum of what leaves its node (Grassmann, Taksar and Heyman, 1985). So nothing is subtracted, and
a probability of 1e-25 is as accurate as one of 0.5.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from atlas_jax._common.compiling import rounded_up
from atlas_jax._common.float64 import Packed
from atlas_jax.markov.chain import AtNodes, Generator, SparseChain

#: A panel's own inverse takes a step for each node, and the front is read once for each panel. The
#: two cost about the same if a panel has this many times the root of the front's nodes.
_PANEL = 2.5

#: So many orders are tried, and the narrowest is kept.
_TRIES = 8


class Band(eqx.Module):
    """A `position` for each block, such that those of neighbours differ by `width` at most."""

    position: Int[Array, " blocks"]
    width: int = eqx.field(static=True)

    @classmethod
    def of(cls, neighbours: Int[np.ndarray, "blocks slots"]) -> "Band":
        """By Cuthill and McKee's search. The width is rounded, so that programs are shared."""
        position = min(
            (_breadth_first(neighbours, seed) for seed in range(_TRIES)),
            key=lambda position: _width(neighbours, position),
        )
        width = rounded_up(_width(neighbours, position), 2, 32)
        return cls(jnp.asarray(position.astype(np.int32)), width)

    def for_chain(self, chain: SparseChain) -> "Band":
        """With as many blocks as the chain. Its padding keeps its place."""
        index = jnp.arange(len(chain.neighbours), dtype=jnp.int32)
        known = jnp.asarray(self.position)[index.clip(max=len(self.position) - 1)]
        return Band(jnp.where(index < chain.n_used, known, index), self.width)


def _breadth_first(neighbours: np.ndarray, seed: int) -> Int[np.ndarray, " blocks"]:
    """The search breaks ties by the blocks' numbers, so these are shuffled."""
    number = np.random.default_rng(seed).permutation(len(neighbours))
    edges = np.repeat(number, neighbours.shape[1]), number[neighbours.ravel()]
    graph = sparse.csr_array((np.ones(neighbours.size), edges))
    return np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))[number]


def _width(neighbours: np.ndarray, position: np.ndarray) -> int:
    return int(abs(position[neighbours] - position[:, None]).max())


class Banded(NamedTuple):
    """The factors. They stay packed, since opening all at once would take longer than a solve.

    Attributes:
        inverses: Of the squares of `D`.
        upper: The rows of `U`, from each panel to its front.
        lower: The same for the transpose of `L`.
    """

    position: Int[Array, " blocks"]
    inverses: Float[Array, "panels panel panel"]
    upper: Packed[Float[Array, "panels panel front"]]
    lower: Packed[Float[Array, "panels panel front"]]

    @classmethod
    def of(cls, generator: Generator, band: Band) -> "Banded":
        n_nodes = generator.loss.shape[1]
        n_front = band.width * n_nodes
        per_panel = math.ceil(_PANEL * n_front**0.5 / n_nodes)
        n = per_panel * n_nodes
        position = band.position
        moves, loss = _by_panels(generator, band, per_panel)

        def take_out(carry: tuple, own: tuple) -> tuple[tuple, tuple]:
            """It carries what earlier panels have added to the moves and to the loss."""
            front = jnp.pad(carry[0], (0, n))
            lost = jnp.pad(carry[1], (0, n))
            rows = front[:n] + own[0][0].transpose(0, 2, 1, 3).reshape(n, -1)
            columns = front[n:, :n] + own[0][1, :, per_panel:].transpose(1, 2, 0, 3).reshape(-1, n)
            loss = lost[:n] + own[1]

            inverse = visits_between(rows[:, :n], rows[:, n:].sum(1) + loss)
            lower = columns @ inverse
            carry = front[n:, n:] + lower @ rows[:, n:], lost[n:] + lower @ loss
            return carry, (inverse, Packed(inverse @ rows[:, n:]), Packed(lower.T))

        nothing = jnp.zeros((n_front, n_front)), jnp.zeros(n_front)
        return cls(position, *lax.scan(take_out, nothing, (moves, loss))[1])

    def rough_visits(self, source: AtNodes) -> AtNodes:
        return self.solve(source, True)

    def solve(self, right: AtNodes, transposed: bool) -> AtNodes:
        """`(I - P) x = right` for a function, or `x (I - P) = right` for a distribution."""
        n_panels, n, n_front = jax.eval_shape(Packed.opened, self.upper).shape
        first, second = (self.upper, self.lower) if transposed else (self.lower, self.upper)

        def forwards(front: Array, own: tuple) -> tuple[Array, Array]:
            front = jnp.pad(front, (0, n))
            x = own[0] + front[:n]
            return front[n:] + x @ own[1].opened(), x

        def backwards(front: Array, own: tuple) -> tuple[Array, Array]:
            x, inverse, onward = own
            x = (x @ inverse if transposed else inverse @ x) + onward.opened() @ front
            return jnp.concatenate([x, front])[:n_front], x

        x = _in_order(right, self.position, n_panels, n, 0)
        x = lax.scan(forwards, jnp.zeros(n_front), (x, first))[1]
        x = lax.scan(backwards, jnp.zeros(n_front), (x, self.inverses, second), reverse=True)[1]
        return x.reshape(-1, right.shape[1])[self.position]


def visits_between(moves: Float[Array, "n n"], loss: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The inverse of a small `I - P`, by Gauss and Jordan. The diagonal of `moves` is not read."""
    n = len(loss)
    index = jnp.arange(n + 1)

    def take_out(k: Array, table: Array) -> Array:
        """The columns before `k` hold the inverse so far, and the later ones what is left."""
        row = jnp.where(index == k, 1, table[k]) / table[k].sum(where=index > k)
        others = jnp.where(index == k, 0, table) + table[:, k, None] * row
        return jnp.where(index[:n, None] == k, row, others)

    return lax.fori_loop(0, n, take_out, jnp.c_[moves, loss])[:, :n]


def _by_panels(
    generator: Generator, band: Band, per_panel: int
) -> tuple[Float[Array, "panels 2 per_panel reach nodes nodes"], Float[Array, "panels panel"]]:
    """The moves from each panel's blocks onwards, those back into them, and their loss."""
    n_blocks, n_nodes = generator.loss.shape
    n_panels = math.ceil(n_blocks / per_panel)
    tail = band.position[:, None]
    head = band.position[generator.neighbours]
    is_back = head // per_panel < tail // per_panel
    panel, own = jnp.divmod(jnp.where(is_back, head, tail), per_panel)
    other = jnp.where(is_back, tail, head) - per_panel * panel

    shape = n_panels, 2, per_panel, per_panel + band.width, n_nodes, n_nodes
    moves = jnp.zeros(shape, generator.moves.dtype)
    moves = moves.at[panel, is_back.astype(jnp.int32), own, other].add(
        generator.moves.swapaxes(1, 2), mode="promise_in_bounds"
    )
    return moves, _in_order(generator.loss, band.position, n_panels, per_panel * n_nodes, 1)


def _in_order(
    values: AtNodes, position: Array, n_panels: int, n: int, fill: float
) -> Float[Array, "panels panel"]:
    filled = jnp.full((n_panels * n // values.shape[1], values.shape[1]), fill, float)
    return filled.at[position].set(values, unique_indices=True).reshape(n_panels, n)
