"""The solve's equations as a sparse matrix on the host, in float64.

`I - Q` acts on a function from the left and on a law from the right, in the coordinates of
`sampling`. Eigenvectors need this form, and so does a Poisson solution that is to be differenced:
between deep wells it is so large that float32 would keep nothing of its changes within one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, eigs, splu

from atlas_jax._common.compiling import compiled
from atlas_jax.statistics.transfer import Transfer

#: Up to this size all eigenvalues are computed, and beyond it those nearest to one.
_DENSE = 400

#: Eigenvalues are sought around this, since the matrix itself is singular.
_SHIFT = -1e-6


class Modes(NamedTuple):
    """The stationary law and then the slowest modes, with `left.T @ right` the identity.

    Attributes:
        rates: A step multiplies each by `exp(-rate)`.
    """

    rates: Complex[np.ndarray, " modes"]
    left: Complex[np.ndarray, "unknowns modes"]
    right: Complex[np.ndarray, "unknowns modes"]


@compiled
def blocks_of(transfer: Transfer) -> Float[Array, "charts slots coordinates coordinates"]:
    """What each coordinate of a neighbour's law gives to each of a chart's in one step."""
    arriving = transfer.links.arriving(transfer.flow.swapaxes(1, 2))
    tilts = jax.vmap(jax.vmap(transfer.tilts, 1, 1), 1, 1)(arriving)
    return jnp.concatenate([arriving[..., :1], tilts], -1)


def generator(neighbours: Any, blocks: Any, stopping: Any = 0.0) -> sparse.csc_array:
    """One minus the step's matrix. `stopping` is the mass that each coordinate loses in a step."""
    neighbours = np.asarray(neighbours)
    blocks = np.asarray(blocks)[: len(neighbours), : neighbours.shape[1]].astype(float)
    n_charts, _, size, _ = blocks.shape
    # Mass is conserved to float64, or rounding would hide any timescale beyond a million steps.
    sent = np.zeros((n_charts, size)) + stopping
    np.add.at(sent, neighbours, blocks[..., 0])
    blocks[:, 0, :, 0] += np.eye(size)[0] - sent
    chart, slot, row, column = np.indices(blocks.shape).reshape(4, -1)
    index = neighbours[chart, slot] * size + row, chart * size + column
    step = sparse.csc_array((blocks.ravel(), index), shape=(n_charts * size,) * 2)
    step.eliminate_zeros()
    return sparse.csc_array(sparse.eye_array(n_charts * size) - step)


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
