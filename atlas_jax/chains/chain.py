"""A sparse Markov chain, and the questions that it answers."""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from atlas_jax.chains.modes import Modes
from atlas_jax.chains.solvers import Vectors, without_diagonal
from atlas_jax.chains.wells import Anchored


class MarkovChain:
    """The chances `P` of a step, from each state to each state and then to any exits.

    Attributes:
        chances: A row for each state. Its columns beyond the states are the exits.
        home: A state that is often visited. It pins the solves of a chain that has no exits.
        groups: Of states that are close together, numbered from zero. With these, a chain too
            large to eliminate is solved by iteration.
    """

    def __init__(
        self,
        chances: sparse.sparray,
        home: int = 0,
        groups: Int[np.ndarray, " states"] | None = None,
    ) -> None:
        self.chances = sparse.csr_array(chances)
        self.home = home
        self.groups = groups

    @property
    def size(self) -> int:
        return self.chances.shape[0]

    @cached_property
    def exits(self) -> Float[np.ndarray, "states exits"]:
        return self.chances[:, self.size :].toarray()

    @cached_property
    def moves(self) -> sparse.csr_array:
        """The chances between different states."""
        return without_diagonal(self.chances[:, : self.size])

    @cached_property
    def solves(self) -> Anchored:
        """For sources of either sign. Without exits, paths end when they have reached `home`."""
        loss = self.exits.sum(1)
        if not self.exits.size:
            loss[self.home] += 1
        return Anchored(self.moves, loss, self.groups)

    @cached_property
    def law(self) -> Float[np.ndarray, " states"]:
        """The stationary law of a chain without exits: its visits between two to `home`."""
        source = np.zeros(self.size)
        source[self.home] = 1
        visits = self.visits(source)
        return visits / visits.sum()

    def law_with_restarts(
        self, chance: float, states: Int[np.ndarray, " n"]
    ) -> Float[np.ndarray, " states"]:
        """The same if each step returns to one of `states` with this chance. Parts may be apart."""
        restarts = sparse.csr_array(np.full((self.size, 1), chance))
        leaky = MarkovChain(sparse.hstack([self.chances, restarts], "csr"))
        visits = leaky.visits(np.bincount(states, minlength=self.size).astype(float))
        return visits / visits.sum()

    def visits(self, source: Vectors) -> Vectors:
        """The expected visits to each state, by what enters."""
        return abs(self.solves.visits(source))

    def total(self, rewards: Vectors) -> Vectors:
        """The expected sum of `rewards` along a path from each state: `(I - P) total = rewards`.

        Without exits this is the Poisson equation. The rewards then lose their stationary mean.
        """
        if self.exits.size:
            return self.solves.total(rewards)
        return self.solves.total(rewards - self.law @ rewards)

    def spreads(self, worth: Any) -> Float[np.ndarray, "states k"]:
        """The standard deviation after one step of some functions of the states and the exits."""
        steps = self.chances.tocoo()
        add = sparse.csr_array((steps.data, (steps.row, np.arange(steps.nnz))))
        add.resize(self.size, steps.nnz)
        variances = []
        for function in worth.T:
            change = function[steps.col] - function[steps.row]
            variances.append(add @ abs(change) ** 2 - abs(add @ change) ** 2)
        return np.sqrt(np.stack(variances, 1).clip(0))

    def modes(self, n: int) -> Modes:
        return Modes(self.moves, self.exits.sum(1), self.groups, n)
