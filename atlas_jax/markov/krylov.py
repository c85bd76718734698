"""Arnoldi's process, and GMRES on it (Saad and Schultz, 1986).

After `k` steps an operator `B` maps the first `k` rows of an orthonormal basis into all `k + 1`:

    B basis[j] = sum over i of hessenberg[i, j] basis[i].
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Complex, Float, Int

from atlas_jax._common.loops import do_while

Vector = Float[Array, "*states"]

#: A new direction counts as at least this long, so that an exact answer divides by no zero.
_SHORTEST = 1e-100

#: An eigenvalue has settled once it moves by this share of the gap to the next, which the following
#: round cubes, or by rounding. It counts as found if its equation misses by less than the last.
_SETTLED = 1e-4
_ROUNDING = 1e-15
_MOST_ROUNDS = 100
_MISS = 1e-11


class Arnoldi(NamedTuple):
    """What lies beyond the `n_steps` is zero."""

    basis: Float[Array, "most+1 *states"]
    hessenberg: Float[Array, "most+1 most"]
    n_steps: Int[Array, ""]

    @classmethod
    def of(cls, first: Vector, most: int) -> "Arnoldi":
        basis = jnp.zeros((most + 1, *first.shape)).at[0].set(first / _length(first))
        return cls(basis, jnp.zeros((most + 1, most)), jnp.int32(0))

    def extended(self, operator: Callable[[Vector], Vector]) -> "Arnoldi":
        k = self.n_steps
        flat = self.basis.reshape(len(self.basis), -1)
        new = operator(self.basis[k]).ravel()
        column = jnp.zeros(len(flat))
        for _ in range(2):  # once leaves the rounding of what was taken out
            overlaps = flat @ new
            new -= overlaps @ flat
            column += overlaps
        length = _length(new)
        basis = self.basis.at[k + 1].set((new / length).reshape(self.basis.shape[1:]))
        hessenberg = self.hessenberg.at[:, k].set(column.at[k + 1].set(length))
        return Arnoldi(basis, hessenberg, k + 1)

    def ritz_pairs(self, guesses: Complex[Array, " most"]) -> "Ritz":
        """By Ehrlich and Aberth's iteration, from the `guesses` that are not zero.

        JAX's `eig` would run on the host for a GPU, and cannot be exported. Here each value `z`
        takes Newton's step for the determinant `d`, divided by the factors of all other values:

            z -= 1 / (d'(z) / d(z) - sum over the others of 1 / (z - other)).
        """
        index = jnp.arange(len(guesses))
        is_there = index < self.n_steps
        is_pair = is_there[:, None] & is_there & (index[:, None] != index)
        spread_out = jnp.diag(self.hessenberg) * jnp.exp(0.3j * jnp.sin(1.0 + index))

        def improve(carry: tuple[Array, Array]) -> tuple[tuple, tuple, Array]:
            z, n_rounds = carry
            (miss, vectors), (derivative, _) = jax.jvp(self._nearly_null, (z,), (jnp.ones_like(z),))
            gaps = jnp.where(is_pair, z[:, None] - z, 1)
            change = miss / (derivative - miss * jnp.sum(1 / gaps, 1, where=is_pair))
            change = jnp.where(is_there & jnp.isfinite(change), change, 0)
            nearest = abs(gaps).min(1, where=is_pair, initial=jnp.inf)
            is_moving = abs(change) > _SETTLED * nearest + _ROUNDING * abs(z).max()
            # One more round gives the vectors of the last values.
            n_rounds = jnp.where(is_moving.any(), n_rounds - 1, jnp.minimum(n_rounds - 1, 1))
            return (z - change, n_rounds), (miss, vectors), n_rounds > 0

        first = is_there * jnp.where(guesses == 0, spread_out, guesses * (1 + 1e-6j))
        (z, _), (miss, vectors) = do_while(improve, (first, _MOST_ROUNDS))
        beyond = abs(self.hessenberg[self.n_steps] @ vectors) / abs(z)
        is_found = is_there & (abs(miss) < _MISS * abs(z).max())
        z = jnp.where(abs(z.imag) < _MISS * abs(z), z.real, z)
        order = jnp.argsort(-abs(z))
        return Ritz(z[order], vectors[:, order], jnp.where(is_found, beyond, 1)[order])

    def _nearly_null(self, z: Complex[Array, " k"]) -> tuple[Array, Complex[Array, "most k"]]:
        """The miss in the first row of `(hessenberg - z) y = 0`, and a `y` that solves the others.

        The miss is in proportion to the determinant (Hyman, 1957), and `y` is near one in size.
        """
        below = jnp.diag(self.hessenberg, -1)
        index = jnp.arange(len(below))[:, None]

        def row_of(i: Array | int, y: Array) -> Array:
            return z * y[i] - jnp.sum(self.hessenberg[i][:, None] * y, 0)

        def solve_row(n_done: Array, y: Array) -> Array:
            i = self.n_steps - n_done
            new = row_of(i, y) * (1 / below[i - 1])
            shrink = lax.stop_gradient(1 / jnp.maximum(1, abs(new)))
            return jnp.where(index == i - 1, new, y) * shrink

        last = (index == self.n_steps - 1) * jnp.ones_like(z)
        y = lax.fori_loop(1, self.n_steps, solve_row, last)
        return row_of(0, y), y


class Ritz(NamedTuple):
    """The operator's eigenvalues as far as the basis shows them, the largest first.

    Attributes:
        vectors: In the basis.
        residuals: Relative to the values.
    """

    values: Complex[Array, " most"]
    vectors: Complex[Array, "most most"]
    residuals: Float[Array, " most"]


def gmres(
    operator: Callable[[Vector], Vector], right: Vector, goal: Float[Array, ""], most: int
) -> tuple[Vector, Float[Array, ""]]:
    """The best `x` for `operator(x) = right` in at most so many steps, and its residual's length.

    With `q @ hessenberg = 0` and `q[0] = 1`, the least residual is `|right| q / |q|**2` in the
    basis. So its length, which the `goal` is for, is known after each step without a solve.
    """
    size = jnp.sqrt(jnp.sum(right**2))

    def is_short(q: Array) -> Bool[Array, ""]:
        return ~(size > goal * jnp.linalg.norm(q))

    def step(carry: tuple[Arnoldi, Array]) -> tuple[Arnoldi, Array]:
        arnoldi, q = carry[0].extended(operator), carry[1]
        k = arnoldi.n_steps
        column = arnoldi.hessenberg[:, k - 1]
        return arnoldi, q.at[k].set(-(q @ column) / column[k])

    first = Arnoldi.of(right, most), jnp.zeros(most + 1).at[0].set(1)
    arnoldi, q = lax.while_loop(lambda a: (a[0].n_steps < most) & ~is_short(a[1]), step, first)

    # Without its first row, hessenberg @ y = right - residual is triangular.
    triangle = arnoldi.hessenberg[1:] + jnp.diag(jnp.arange(most) >= arnoldi.n_steps)
    y = solve_triangular(triangle, -size * q[1:] / (q @ q))
    return jnp.tensordot(y, arnoldi.basis[:-1], 1), size / jnp.linalg.norm(q)


def _length(vector: Vector) -> Float[Array, ""]:
    return jnp.maximum(jnp.sqrt(jnp.sum(vector**2)), _SHORTEST)
