"""The slowest modes of a chain."""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, eigs

from atlas_jax.chains.solvers import Iteration, generator_of, solver_for

#: Up to this size all eigenvalues are computed, and beyond it those nearest to one.
_DENSE = 200

#: Eigenvalues are sought with this further loss, since the matrix itself is singular.
_SHIFT = 1e-6

#: A mode of the groups that is this many times as fast as the last wanted one may yet overtake it.
_MARGIN = 3.0


class Modes:
    """The stationary law and then the `n` slowest modes. A conjugate pair may be cut.

    All is NaN if the chain is not finite.

    Attributes:
        rates: A step multiplies each by `exp(-rate)`.
        right: The modes as functions.
    """

    def __init__(
        self,
        moves: sparse.csr_array,
        loss: Float[np.ndarray, " states"],
        groups: Int[np.ndarray, " states"] | None,
        n: int,
    ) -> None:
        self._generator = generator_of(moves, loss)
        self._n_sought = 2 * n + 24  # a slow oscillation can lie far from one
        self._is_finite = bool(np.isfinite(self._generator.data).all())
        self._is_dense = len(loss) <= max(_DENSE, self._n_sought + 9)
        if self._is_finite and not self._is_dense:
            self._solver = solver_for(moves, loss + _SHIFT, groups)
            is_costly = isinstance(self._solver, Iteration)
            if is_costly and not _has_slow_oscillation(self._solver.lumped, n):  # type: ignore[union-attr]
                self._n_sought = n + 2
        values, vectors = self._eigenpairs(self._n_sought, for_laws=False)
        chosen = slowest_first(rates_of(-values))[: n + 1]
        self._values = values[chosen]
        self.rates: Complex[np.ndarray, " modes"] = rates_of(-self._values)
        self.right: Complex[np.ndarray, "states modes"] = vectors[:, chosen].astype(complex)

    @cached_property
    def left(self) -> Complex[np.ndarray, "states modes"]:
        """The modes as laws, with `left.T @ right` the identity."""
        if not self._is_finite:
            return self.right
        values, vectors = self._eigenpairs(self._n_sought + 2, for_laws=True)
        left = vectors[:, optimize.linear_sum_assignment(abs(self._values[:, None] - values))[1]]
        return np.linalg.solve(left.T @ self.right, left.T).T

    def _eigenpairs(self, k: int, for_laws: bool) -> tuple[np.ndarray, np.ndarray]:
        matrix: Any = self._generator.T if for_laws else self._generator
        if not self._is_finite:
            return np.full(k, np.nan), np.full((matrix.shape[0], k), np.nan)
        if self._is_dense:
            return np.linalg.eig(matrix.toarray())
        inverse = LinearOperator(
            matrix.shape, lambda right: self._solver.solve(right, for_laws), dtype=float
        )
        start = np.random.default_rng(0).random(matrix.shape[0])
        return eigs(matrix, k, sigma=-_SHIFT, OPinv=inverse, v0=start, tol=1e-7)


def _has_slow_oscillation(lumped: sparse.csr_array, n: int) -> bool:
    """Whether one may be among the `n` slowest modes, judging by the groups."""
    size = lumped.shape[0]
    rates = Modes(lumped, np.zeros(size), None, min(2 * n + 12, size - 1)).rates
    is_rival = rates.real <= _MARGIN * rates.real[: n + 1].max()
    return bool((abs(rates.imag) > rates.real / 2)[1:][is_rival[1:]].any())


def rates_of(change: Complex[np.ndarray, " n"]) -> Complex[np.ndarray, " n"]:
    """`-log(1 + change)`, which NumPy does not compute accurately for small complex numbers."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return -0.5 * np.log1p(abs(change) ** 2 + 2 * change.real) - 1j * np.angle(1 + change)


def slowest_first(rates: Complex[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    return np.lexsort((rates.imag, rates.real))


def real_parts(
    vectors: Complex[np.ndarray, "states modes"], rates: Complex[np.ndarray, " modes"]
) -> Float[np.ndarray, "states modes"]:
    """Real vectors with the same span: of a conjugate pair, the real and the imaginary part."""
    largest = vectors[abs(vectors).argmax(0), np.arange(len(rates))]
    turned = vectors * np.exp(-1j * np.angle(largest))
    return np.where(rates.imag > 0, turned.imag, turned.real)
