"""A sparse Markov chain on the host, in float64, and the solves that answer questions about it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, eigs, splu

#: Up to this size all eigenvalues are computed, and beyond it those nearest to one.
_DENSE = 400

#: Eigenvalues are sought around this, since the matrix itself is singular.
_SHIFT = -1e-6

#: Every state loses this share of what leaves it, and the second share of what it holds. That is a
#: few roundings, and keeps the equations regular even if some states have no way out.
_LEAK = 1e-15
_LEAST_LEAK = 1e-30


class Modes(NamedTuple):
    """The stationary law and then the slowest modes, with `left.T @ right` the identity.

    Attributes:
        rates: A step multiplies each by `exp(-rate)`.
    """

    rates: Complex[np.ndarray, " modes"]
    left: Complex[np.ndarray, "unknowns modes"]
    right: Complex[np.ndarray, "unknowns modes"]


class MarkovChain:
    """The chances `P` of a step, from each state to each state and then to any exits.

    Attributes:
        chances: A row for each state. Its columns beyond the states are the exits.
        home: A state that is often visited. It pins the solves of a chain that has no exits.
    """

    def __init__(self, chances: sparse.sparray, home: int = 0) -> None:
        self.chances = sparse.csr_array(chances)
        self.home = home

    @property
    def size(self) -> int:
        return self.chances.shape[0]

    @property
    def exits(self) -> Float[np.ndarray, "states exits"]:
        return self.chances[:, self.size :].toarray()

    @cached_property
    def generator(self) -> sparse.csc_array:
        """`I - P`. Its diagonal is the sum of what leaves, as one minus what stays is inexact."""
        within = self.chances[:, : self.size]
        moves = within - sparse.diags_array(within.diagonal())
        leaving = moves.sum(1) + self.exits.sum(1)
        return sparse.csc_array(sparse.diags_array(leaving) - moves)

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

    def visits(self, source: Float[np.ndarray, "states *k"]) -> Float[np.ndarray, "states *k"]:
        """The expected visits to each state, by what enters."""
        return abs(self._factors.solve(source, "T"))

    def total(self, rewards: Float[np.ndarray, "states *k"]) -> Float[np.ndarray, "states *k"]:
        """The expected sum of `rewards` along a path from each state: `(I - P) total = rewards`.

        Without exits this is the Poisson equation. The rewards then lose their stationary mean.
        """
        if self.exits.size:
            return self._factors.solve(rewards)
        return self._factors.solve(rewards - self.law @ rewards)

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
        return slowest(self.generator, n)

    @cached_property
    def _factors(self) -> SuperLU:
        loss = _LEAK * self.generator.diagonal() + _LEAST_LEAK
        if not self.exits.size:
            loss[self.home] += 1
        return factorised(self.generator, loss)


def factorised(matrix: sparse.csc_array, diagonal: Float[np.ndarray, " unknowns"]) -> SuperLU:
    """Of the sum. The graph is symmetric and the diagonal is large, so pivots can stay there."""
    total = sparse.csc_array(matrix + sparse.diags_array(diagonal))
    options = {"SymmetricMode": True}
    return splu(total, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options)


def slowest(matrix: sparse.csc_array, n: int) -> Modes:
    """The law and `n` modes, or NaN if the matrix is not finite. A conjugate pair may be cut."""
    size, wanted = matrix.shape[0], 2 * n + 24  # a slow oscillation can lie far from one
    if not np.isfinite(matrix.data).all():
        return Modes(*(np.full(s, np.nan, complex) for s in (n + 1, (size, n + 1), (size, n + 1))))
    if size <= max(_DENSE, wanted + 9):
        (values, right), (others, left) = (np.linalg.eig(a.toarray()) for a in (matrix, matrix.T))
    else:
        factors = factorised(matrix, np.full(size, -_SHIFT))

        def near_zero(form: Any, side: str, k: int) -> tuple[np.ndarray, np.ndarray]:
            inverse = LinearOperator(form.shape, lambda v: factors.solve(v, side), dtype=float)
            start = np.random.default_rng(0).random(size)
            return eigs(form, k, sigma=_SHIFT, OPinv=inverse, v0=start, tol=1e-10)

        values, right = near_zero(matrix, "N", wanted)
        others, left = near_zero(matrix.T, "T", wanted + 4)
    rates = rates_of(-values)
    chosen = slowest_first(rates)[: n + 1]
    left = left[:, optimize.linear_sum_assignment(abs(values[chosen, None] - others))[1]]
    right = right[:, chosen].astype(complex)
    return Modes(rates[chosen], np.linalg.solve(left.T @ right, left.T).T, right)


def rates_of(change: Complex[np.ndarray, " n"]) -> Complex[np.ndarray, " n"]:
    """`-log(1 + change)`, which NumPy does not compute accurately for small complex numbers."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return -0.5 * np.log1p(abs(change) ** 2 + 2 * change.real) - 1j * np.angle(1 + change)


def slowest_first(rates: Complex[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    return np.lexsort((rates.imag, rates.real))


def real_parts(
    vectors: Complex[np.ndarray, "unknowns modes"], rates: Complex[np.ndarray, " modes"]
) -> Float[np.ndarray, "unknowns modes"]:
    """Real vectors with the same span: of a conjugate pair, the real and the imaginary part."""
    largest = vectors[abs(vectors).argmax(0), np.arange(len(rates))]
    turned = vectors * np.exp(-1j * np.angle(largest))
    return np.where(rates.imag > 0, turned.imag, turned.real)
