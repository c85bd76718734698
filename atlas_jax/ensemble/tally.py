"""The walkers' moves, added up by cell for each replica, and the Markov chain that they make.

A move is also filed under the cell of the walker's ancestor some generations back. By then the
walker has forgotten where in that cell its ancestor was, and whatever else the cell hid. So such
sums give the simulator's own rates, where those of the chain are too fast.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int, Shaped
from scipy import sparse

from atlas_jax.chains.chain import MarkovChain
from atlas_jax.ensemble.bins import ratio
from atlas_jax.ensemble.blocks import N_LAYERS, History
from atlas_jax.ensemble.walkers import N_REPLICAS

#: The least generations back to an ancestor, for each of the sums. It is less than twice as many.
DELAYS = (1, 4, 16, 64, 256)

#: What was known of a cell before the walkers ran counts as much as this many bursts from it.
_PRIOR = 10

#: For each burst of a block, the cells of its walker's ancestors.
Ancestors = Int[np.ndarray, "delays generations replicas n"]


class Tally(NamedTuple):
    """Sums of weights. Each matrix has a row for each cell of each replica.

    Attributes:
        moves: From each cell to each cell, and then to each region.
        before, after: For each delay, from the ancestor's cell to the start and the end of a burst.
        squares: Of the weights of the bursts from each cell.
    """

    n_generations: int
    moves: sparse.csr_array
    before: tuple[sparse.csr_array, ...]
    after: tuple[sparse.csr_array, ...]
    squares: Float[np.ndarray, " cells"]

    @classmethod
    def of(cls, history: History, ancestors: Ancestors, n_cells: int, n_regions: int) -> "Tally":
        weight = history.weight.astype(float).ravel()
        first_row = n_cells * np.arange(N_REPLICAS, dtype=np.int32)[:, None]
        landing = landing_of(history, n_cells)

        def summed(row: np.ndarray, column: np.ndarray) -> sparse.csr_array:
            index = (first_row + row).ravel(), column.ravel()
            return sparse.csr_array((weight, index), (N_REPLICAS * n_cells, n_cells + n_regions))

        return cls(
            len(history.parent),
            summed(history.cell, landing),
            tuple(summed(ancestor, history.cell) for ancestor in ancestors),
            tuple(summed(ancestor, landing) for ancestor in ancestors),
            np.bincount(history.cell.ravel(), weight**2, n_cells),
        )

    @property
    def n_cells(self) -> int:
        return len(self.squares)

    @property
    def weights(self) -> Float[np.ndarray, "replicas cells"]:
        """Of the bursts from each cell."""
        return self.moves.sum(1).reshape(N_REPLICAS, -1)

    @property
    def arrivals(self) -> Float[np.ndarray, "replicas columns"]:
        """The weights of the bursts that ended in each cell, and then in each region."""
        by_replica = sparse.kron(sparse.eye_array(N_REPLICAS), np.ones((1, self.n_cells)), "csr")
        return (by_replica @ self.moves).toarray()

    def plus(self, other: "Tally") -> "Tally":
        return Tally(
            self.n_generations + other.n_generations,
            self.moves + other.moves,
            tuple(a + b for a, b in zip(self.before, other.before, strict=True)),
            tuple(a + b for a, b in zip(self.after, other.after, strict=True)),
            self.squares + other.squares,
        )

    def pooled(self, sums: sparse.csr_array) -> sparse.csr_array:
        """One of its matrices, added up over the replicas."""
        return sparse.hstack([sparse.eye_array(self.n_cells)] * N_REPLICAS, "csr") @ sums

    def chain(self, prior: MarkovChain) -> MarkovChain:
        """Of all replicas together. Cells with few bursts lean on the `prior`."""
        weights = self.weights.sum(0)
        n_effective = ratio(weights**2, self.squares)
        trust = n_effective / (n_effective + _PRIOR)
        seen = sparse.diags_array(ratio(trust, weights)) @ self.pooled(self.moves)
        chances = seen + sparse.diags_array(1 - trust) @ prior.chances
        return MarkovChain(chances, int(weights.argmax()))


def chain_of_cells(charts: MarkovChain, start_charts: Int[np.ndarray, " starts"]) -> MarkovChain:
    """A chain on the ensemble's cells, with one more for each start. Each moves as its chart."""
    n_charts, n_columns = charts.chances.shape
    chart = np.r_[np.repeat(np.arange(n_charts), N_LAYERS), start_charts]
    n_exits = n_columns - n_charts
    column = np.r_[N_LAYERS * np.arange(n_charts), len(chart) + np.arange(n_exits)]
    rows = charts.chances[chart]
    shape = len(chart), len(chart) + n_exits
    chances = sparse.csr_array((rows.data, column[rows.indices], rows.indptr), shape)
    return MarkovChain(chances, N_LAYERS * charts.home)


def applied(sums: sparse.csr_array, functions: Any) -> Inexact[np.ndarray, "replicas cells *k"]:
    """For each row of one of a tally's matrices, the sum of some functions of its columns."""
    return (sums @ functions).reshape(N_REPLICAS, -1, *functions.shape[1:])


def adding(row: np.ndarray, weight: np.ndarray, n_rows: int) -> sparse.csc_array:
    """What adds up weighted values by their `row`."""
    return sparse.csc_array((weight, row, np.arange(len(row) + 1)), (n_rows, len(row)))


def landing_of(history: History, n_cells: int) -> Int[np.ndarray, "generations replicas n"]:
    """The cell in which each burst ended. The regions are numbered after the cells."""
    return np.where(history.stop < 0, history.next_cell, n_cells + history.stop.astype(np.int32))


def of_parents(
    values: Shaped[np.ndarray, "k replicas n *rest"], parent: Int[np.ndarray, "replicas n"]
) -> Shaped[np.ndarray, "k replicas n *rest"]:
    """For each walker, what its parent had in the last generation."""
    row = parent.clip(0) + parent.shape[1] * np.arange(N_REPLICAS)[:, None]
    return values.reshape(len(values), parent.size, *values.shape[3:]).take(row, 1)


class Ancestry:
    """The cells of each walker's ancestors, from block to block.

    For each delay a walker carries two. Whenever the age is a multiple of the delay, the `newer`
    becomes the `older`, and the present cell becomes the newer. One that enters has no other.
    """

    def __init__(self, delays: tuple[int, ...]) -> None:
        self.delays = np.array(delays, int)
        self.age = 0
        self.older: Any = None
        self.newer: Any = None

    def follow(self, history: History) -> Ancestors:
        """Through the next block."""
        generations = zip(history.parent, history.cell, strict=True)
        return np.stack([self._next(parent, cell) for parent, cell in generations], 1)

    def _next(
        self, parent: Int[np.ndarray, "replicas n"], cell: Int[np.ndarray, "replicas n"]
    ) -> Int[np.ndarray, "delays replicas n"]:
        if self.age == 0:
            self.older = self.newer = np.broadcast_to(cell, (len(self.delays), *cell.shape))

        def inherited(labels: np.ndarray) -> np.ndarray:
            return np.where(parent < 0, cell, of_parents(labels, parent))

        is_due = (self.age % self.delays == 0)[:, None, None]
        if self.age:
            self.older = inherited(np.where(is_due, self.newer, self.older))
            self.newer = np.where(is_due, cell, inherited(self.newer))
        self.age += 1
        return self.older
