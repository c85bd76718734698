"""Arnoldi's process, and GMRES on it (Saad and Schultz, 1986).

After `k` steps an operator `B` maps the first `k` rows of an orthonormal basis into all `k + 1`:

    B basis[j] = sum over i of hessenberg[i, j] basis[i].
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Complex, Float, Int

Vector = Float[Array, "*states"]

#: A new direction counts as at least this long, so that an exact answer divides by no zero.
_SHORTEST = 1e-100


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

    def ritz_pairs(self) -> tuple[Complex[Array, " most"], Complex[Array, "most most"], Array]:
        """The operator's eigenvalues, the largest first, its vectors in the basis, and residuals.

        A step must be left over. A vector's part along that step is then its relative residual.
        """
        square = jnp.nan_to_num(self.hessenberg[:-1], posinf=0, neginf=0)
        values, vectors = jnp.linalg.eig(square)
        order = jnp.argsort(-abs(values))
        residuals = jnp.where(values == 0, 1, abs(vectors[self.n_steps]))
        return values[order], vectors[:, order], residuals[order]


def gmres(
    operator: Callable[[Vector], Vector], right: Vector, goal: Float[Array, ""], most: int
) -> tuple[Vector, Float[Array, ""]]:
    """The best `x` for `operator(x) = right` in at most so many steps, and its residual's length.

    With `q @ hessenberg = 0` and `q[0] = 1`, the least residual is `|right| q / |q|**2` in the
    basis. So its length, which the `goal` is for, is known after each step without a solve.
    """
    size = _length(right)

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
