"""Linear solves with `I - P`, for chains whose paths end soon enough for float64.

A chain is given by its `moves` between different states, and by each state's `loss`. The diagonal
is the sum of what leaves a state, since one minus what stays is inexact.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, gmres, splu

Vectors = Float[np.ndarray, "states *k"]

#: Every state also loses this share of what leaves it, and the second share of what it holds. That
#: is a few roundings, and keeps the equations regular even if some states have no way out.
_LEAK = 1e-15
LEAST_LEAK = 1e-60

#: The law within each group is found in so many rounds, each with so many steps of the chain.
_ROUNDS = 3
_STEPS = 3

#: An iteration ends at this relative error. It keeps so many directions, and restarts so often.
_TOLERANCE = 1e-9
_DIRECTIONS = 120
_RESTARTS = 8

#: An entry costs an iteration as much time as this many of an elimination's products.
_ENTRY_COST = 5

#: Factors with more entries than this would take gigabytes.
_MOST_ENTRIES = 2e8


def generator_of(moves: sparse.csr_array, loss: Float[np.ndarray, " states"]) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(moves.sum(1) + loss) - moves)


def without_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))


class Elimination:
    """A sparse LU factorisation. Its cost grows fast with the dimension of the graph."""

    def __init__(self, moves: sparse.csr_array, loss: Float[np.ndarray, " states"]) -> None:
        self.size = len(loss)
        # The graph is symmetric and the diagonal is large, so pivots can stay there.
        self.factors: SuperLU = splu(
            sparse.csc_array(generator_of(moves, _with_leak(moves, loss))),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            options={"SymmetricMode": True},
        )

    @cached_property
    def typical_visits(self) -> Float[np.ndarray, " states"]:
        """By a path that starts anywhere."""
        return abs(self.solve(np.full(self.size, 1 / self.size), for_laws=True))

    def solve(self, right: Vectors, for_laws: bool) -> Vectors:
        """`x (I - P) = right` for laws, and `(I - P) x = right` for functions."""
        return self.factors.solve(right, "T" if for_laws else "N")


class Iteration:
    """GMRES, with an elimination on `groups` of states as the coarse level.

    Once it has spent as much as eliminating all states would cost, it does that instead. So neither
    a chain that it suits badly nor many solves cost more than twice the better way.

    Attributes:
        typical_visits: Roughly those of a path that starts anywhere.
        lumped: The moves between the groups.
    """

    def __init__(
        self,
        moves: sparse.csr_array,
        loss: Float[np.ndarray, " states"],
        groups: Int[np.ndarray, " states"],
    ) -> None:
        self.moves = moves
        self.loss = _with_leak(moves, loss)
        self.groups = groups
        self.generator = generator_of(moves, self.loss)
        self._sizes = abs(moves)
        self._weigh_states()
        self._credit = self._cost_of_elimination()

    def solve(self, right: Vectors, for_laws: bool) -> Vectors:
        """As for `Elimination`. It is NaN if neither way succeeds."""
        if right.ndim > 1:
            return np.stack([self.solve(column, for_laws) for column in right.T], 1)
        if not right.any():
            return np.zeros(len(right))
        solution = self._iterated(right, for_laws) if self._credit > 0 else None
        if solution is not None:
            return solution
        if np.isinf(self._credit):
            return np.full(len(right), np.nan)
        self._credit = 0
        return self._elimination.solve(right, for_laws)

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self.moves, self.loss)

    def _weigh_states(self) -> None:
        """Takahashi's aggregation, on the moves that are positive."""
        n = len(self.groups)
        members = sparse.csr_array((np.ones(n), (np.arange(n), self.groups)))
        positive = self.moves.copy()
        positive.data = positive.data.clip(0)
        to_groups = positive @ members
        self._leaving = to_groups.sum(1) + self.loss

        source = np.full(n, 1 / n)
        visits = source
        for _ in range(_ROUNDS):
            for _ in range(_STEPS):
                visits = (source + visits @ positive) / self._leaving
            self._weights = visits / self._summed(visits)[self.groups]
            weighted = sparse.csr_array((self._weights, (self.groups, np.arange(n))))
            self.lumped = without_diagonal(weighted @ to_groups)
            self._coarse = Elimination(self.lumped, weighted @ self.loss)
            visits = abs(self._on_groups(source, for_laws=True))
        self.typical_visits = visits

    def _cost_of_elimination(self) -> float:
        """In iterations. Its factors are those of the groups, with a block for each entry."""
        block = len(self.groups) / self._coarse.size
        lengths = block * np.diff(self._coarse.factors.L.indptr)
        if 2 * block * lengths.sum() > _MOST_ENTRIES:
            return np.inf
        return block * np.sum(lengths**2) / (_ENTRY_COST * self.generator.nnz)

    def _iterated(self, right: np.ndarray, for_laws: bool) -> np.ndarray | None:
        matrix = self.generator.T if for_laws else self.generator
        # The unknowns are divided by their rough size, so that rare states are as accurate as any.
        # That size holds what a state gets from its neighbours, which its group may not show. One
        # that is far too small would give a huge unknown, beside which no other error counts.
        on_groups = abs(self._on_groups(abs(right), for_laws))
        sizes = self._sizes.T if for_laws else self._sizes
        scale = on_groups + (abs(right) + sizes @ on_groups) / self._leaving
        scale = np.maximum(scale, 1e-100 * scale.max())

        def roughly_solved(residual: np.ndarray) -> np.ndarray:
            guess = self._on_groups(residual, for_laws)
            return (guess + (residual - matrix @ guess) / self._leaving) / scale

        def iterate(unknowns: np.ndarray) -> np.ndarray:
            self._credit -= 1
            return roughly_solved(matrix @ (scale * unknowns))

        operator = LinearOperator(matrix.shape, iterate, dtype=float)
        wanted = roughly_solved(right)
        # Rounding leaves this much in any residual.
        tolerance = max(_TOLERANCE, 10 * _LEAK * self.typical_visits.sum())
        unknowns = None
        for _ in range(_RESTARTS):
            n_directions = int(min(_DIRECTIONS, self._credit))
            if n_directions < 1:
                break
            unknowns, failed = gmres(
                operator, wanted, unknowns, rtol=tolerance, restart=n_directions, maxiter=1
            )
            if not failed:
                return scale * unknowns
        return None

    def _on_groups(self, right: np.ndarray, for_laws: bool) -> np.ndarray:
        if for_laws:
            return self._weights * self._coarse.solve(self._summed(right), True)[self.groups]
        return self._coarse.solve(self._summed(self._weights * right), False)[self.groups]

    def _summed(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.groups, values)


Solver = Elimination | Iteration


def solver_for(
    moves: sparse.csr_array,
    loss: Float[np.ndarray, " states"],
    groups: Int[np.ndarray, " states"] | None,
) -> Solver:
    return Elimination(moves, loss) if groups is None else Iteration(moves, loss, groups)


def _with_leak(moves: sparse.csr_array, loss: np.ndarray) -> Float[np.ndarray, " states"]:
    return loss + _LEAK * abs(moves.sum(1) + loss) + LEAST_LEAK
