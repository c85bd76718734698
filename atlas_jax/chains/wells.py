"""Solves that keep their accuracy however long a path stays in a well.

An ordinary solve loses a digit for each factor of ten in a path's length. So each deep well gets an
anchor, a state at which paths are cut, and the pieces are short. The small chain from anchor to
anchor is solved without a subtraction (Grassmann, Taksar and Heyman, 1985).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from atlas_jax.chains.solvers import LEAST_LEAK, Vectors, solver_for

#: Paths of this many steps leave six digits.
_LONGEST = 1e9

#: Each anchor costs a factorisation. Wells beyond so many are left to the solver's leak.
_MOST_ANCHORS = 24


class Edges(NamedTuple):
    """Pairs of states. The exit is the state after the last."""

    tails: Int[np.ndarray, " edges"]
    heads: Int[np.ndarray, " edges"]


class Anchored:
    """The solves of a chain with these `moves` and `loss`.

    Attributes:
        outcomes: For each state, the chance that its piece ends at each anchor, or at the exit.
        returns: The visits to each anchor from each.
    """

    def __init__(
        self,
        moves: sparse.csr_array,
        loss: Float[np.ndarray, " states"],
        groups: Int[np.ndarray, " states"] | None,
    ) -> None:
        self.is_free = np.ones(len(loss), bool)
        self.solver = solver_for(moves, loss, groups)
        for _ in range(_MOST_ANCHORS):
            visits = self.solver.typical_visits
            if visits.sum() < _LONGEST:
                break
            self.is_free[visits.argmax()] = False
            cut = sparse.csr_array(sparse.diags_array(1.0 * self.is_free) @ moves)
            self.solver = solver_for(cut, np.where(self.is_free, loss, 1), groups)

        self.anchors = np.flatnonzero(~self.is_free)
        self.from_anchors = moves[self.anchors]
        self.outcomes = np.ones((len(loss), 1))
        if len(self.anchors):
            is_anchor = np.arange(len(loss))[:, None] == self.anchors
            self.outcomes = self.solver.solve(np.c_[is_anchor, loss * self.is_free], False)
        onward = self.from_anchors @ self.outcomes
        self.returns = _visits_between(onward[:, :-1], onward[:, -1] + loss[self.anchors])

    def visits(self, source: Vectors) -> Vectors:
        return self._visits(source, self.outcomes[:, :-1].T @ source)

    def total(self, rewards: Vectors) -> Vectors:
        own, of_anchors = self._totals(rewards)
        return own + self.outcomes[:, :-1] @ of_anchors

    def visits_with_flux(self, source: Vectors, edges: Edges, flux: np.ndarray) -> Vectors:
        """With some `flux` carried along each edge. Rounding it moves mass, and makes none."""
        n = len(source)
        gained = np.bincount(edges.heads, flux, n + 1) - np.bincount(edges.tails, flux, n + 1)
        arriving = source @ self.outcomes[:, :-1]
        if len(self.anchors):
            arriving += flux @ self._outcomes_along(edges)
        return self._visits(source + gained[:n], arriving)

    def total_with_gains(self, rewards: Vectors, edges: Edges) -> tuple[Vectors, np.ndarray]:
        """And how it changes along each edge, which in a well is far below its own rounding."""
        own, of_anchors = self._totals(rewards)
        at_any = np.append(own, 0)
        gains = at_any[edges.heads] - at_any[edges.tails]
        if len(self.anchors):
            gains += self._outcomes_along(edges) @ of_anchors
        return own + self.outcomes[:, :-1] @ of_anchors, gains

    def _visits(self, source: Vectors, arriving: Float[np.ndarray, "anchors *k"]) -> Vectors:
        at_anchors = self.returns.T @ arriving
        visits = self.solver.solve(source + self.from_anchors.T @ at_anchors, True)
        visits[self.anchors] = at_anchors
        return visits

    def _totals(self, rewards: Vectors) -> tuple[Vectors, Float[np.ndarray, "anchors *k"]]:
        """Until the end of each state's piece, and from each anchor on."""
        own = self.solver.solve((rewards.T * self.is_free).T, False)
        return own, self.returns @ (rewards[self.anchors] + self.from_anchors @ own)

    def _outcomes_along(self, edges: Edges) -> Float[np.ndarray, "edges anchors"]:
        """Their changes. That of an outcome which is nearly sure is told from the others."""
        at_exit = np.eye(len(self.anchors) + 1)[-1:]
        outcomes = np.concatenate([self.outcomes, at_exit])
        changes = outcomes[edges.heads] - outcomes[edges.tails]
        likeliest = np.arange(len(changes)), outcomes.argmax(1)[edges.tails]
        changes[likeliest] = 0
        changes[likeliest] = -changes.sum(1)
        return changes[:, :-1]


def _visits_between(
    moves: Float[np.ndarray, "n n"], loss: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n n"]:
    """The inverse of `I - P`, by taking out the last state. The diagonal of `moves` is not read."""
    if not len(loss):
        return moves
    stay = 1 / (moves[-1, :-1].sum() + loss[-1] + LEAST_LEAK)
    inward = moves[:-1, -1:]
    onward = stay * moves[-1:, :-1]
    lost_there = inward[:, 0] * stay * (loss[-1] + LEAST_LEAK)
    others = _visits_between(moves[:-1, :-1] + inward @ onward, loss[:-1] + lost_there)
    to_last = stay * others @ inward
    return np.block([[others, to_last], [onward @ others, stay + onward @ to_last]])
