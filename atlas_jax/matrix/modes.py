"""The slowest modes of the matrix, with two derivatives of their rates."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from atlas_jax._common.derivatives import first_order_only, without_derivative
from atlas_jax._common.polynomials import monomials
from atlas_jax.chains.modes import Modes
from atlas_jax.matrix.host import HostMatrix, on_host, shape_of
from atlas_jax.matrix.rows import Matrix

Slopes = Float[Array, "2 modes charts nodes entries+exits"]

#: A second derivative is a difference of slopes, over a change of this much in the worst row.
_NUDGE = 1e-3

#: It is added to the mean square of each monomial at a chart's nodes, which may be too few for all.
_RIDGE = 1e-5


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def rates(matrix: Matrix, n: int) -> Float[Array, "2 modes"]:
    """For one step: the logarithms of the `n` slowest rates of decay, and their frequencies."""

    def find(host: HostMatrix) -> np.ndarray:
        slowest = host.modes(n).rates[1:]
        return np.stack([np.log(slowest.real), abs(slowest.imag)])

    return on_host(find, jax.ShapeDtypeStruct((2, n), matrix.chances.dtype), matrix)


@rates.defjvp
def _rates_jvp(n: int, primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Array, Array]:
    (matrix,) = primals
    guarded = matrix.with_chances(first_order_only(matrix.chances, "The slope of a timescale"))
    change = jnp.sum(_slopes(guarded, n) * tangents[0].chances[None, None], (2, 3, 4))
    return rates(matrix, n), change


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _slopes(matrix: Matrix, n: int) -> Slopes:
    shape = jax.ShapeDtypeStruct((2, n, *matrix.chances.shape), matrix.chances.dtype)
    return on_host(lambda host: _slopes_of(host, host.modes(n)), shape, matrix)


@_slopes.defjvp
def _slopes_jvp(n: int, primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Slopes, Slopes]:
    slopes = _slopes(primals[0], n)
    fixed = without_derivative(primals[0])

    def times_hessians(_: object, directions: Slopes) -> Slopes:
        return on_host(_times_hessians, shape_of(directions), fixed, directions)

    # This tells JAX that a function which it cannot look into is linear and its own transpose.
    directions = jnp.broadcast_to(tangents[0].chances, slopes.shape)
    return slopes, lax.custom_linear_solve(lambda a: a, directions, times_hessians, symmetric=True)


def _slopes_of(host: HostMatrix, modes: Modes) -> np.ndarray:
    slopes = []
    for rate, left, right in zip(modes.rates[1:], modes.left.T[1:], modes.right.T[1:], strict=True):
        at_any = np.append(right, 0)
        drop = at_any[host.edges.tails] - at_any[host.edges.heads]
        change = host.padded((np.exp(rate) * left)[:, None] * drop.reshape(host.size, -1))
        slopes.append([change.real / rate.real, change.imag * np.sign(rate.imag)])
    return np.swapaxes(slopes, 0, 1)


def _times_hessians(host: HostMatrix, directions: np.ndarray) -> np.ndarray:
    chances = host.trimmed(host.matrix.chances)
    products = np.zeros(directions.shape)
    for output in np.ndindex(directions.shape[:2]):
        direction = host.trimmed(directions[output])
        if not direction.any():
            continue
        step = _NUDGE / abs(direction).sum(1).max()
        above, below = (
            _slopes_of(host, host.chain_with(chances + move * direction).modes(directions.shape[1]))
            for move in (step, -step)
        )
        products[output] = (above[output] - below[output]) / (2 * step)
    return products


def polynomials_of(
    x: Float[np.ndarray, "charts nodes dim"], values: Float[np.ndarray, "charts nodes k"]
) -> Float[np.ndarray, "charts monomials k"]:
    """Quadratic fits to some functions of the nodes, which carry them to any state."""
    features = monomials(x)
    ridge = _RIDGE * x.shape[1] * np.diag(np.arange(features.shape[2]) > 0)
    return np.linalg.solve(features.mT @ features + ridge, features.mT @ values)
