"""The slowest modes of a small dense chain, by subspace iteration with its Poisson equation.

That equation multiplies a mode whose eigenvalue is `lambda` by `1 / (1 - lambda)`. So the slowest
modes soon outgrow all others, and keep their accuracy however close to one `lambda` is.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from atlas_jax._common.arrays import magnitude
from atlas_jax.markov.elimination import Elimination

_ITERATIONS = 8


class Modes(NamedTuple):
    """Those whose eigenvalues are nearest to one, the nearest first.

    Both modes of a conjugate pair are given as the one that turns forwards. A missing mode is zero.

    Attributes:
        increments: Of the right modes, as `Elimination` has them.
        left: The left modes over the stationary distribution, within the span of the right ones.
        decay: The rate of each in one step, or infinity.
    """

    increments: Complex[Array, "branches modes"]
    left: Complex[Array, "states modes"]
    decay: Float[Array, " modes"]

    def following(
        self, earlier: Complex[Array, "states modes"], stationary: Float[Array, " states"]
    ) -> tuple["Modes", Complex[Array, "states modes"]]:
        """Each in the place and phase of the `earlier` left mode most like it, and the next such.

        Sums over many noisy chains must not mix two modes, whose rank may change. A mode
        that is unlike all earlier ones counts as missing this once: it is mostly a trap that a few
        heavy walkers have made in a far tail.
        """
        old, new = (_unit(jnp.sqrt(stationary)[:, None] * a) for a in (earlier, self.left))
        overlaps = old.conj().T @ new
        likeness = abs(overlaps) ** 2

        def swap(_: Array, order: Array) -> Array:
            gains = likeness[:, order] - jnp.diag(likeness[:, order])[:, None]
            i, j = jnp.divmod(jnp.argmax(gains + gains.T), len(order))
            return order.at[i].set(order[j]).at[j].set(order[i])

        order = lax.fori_loop(0, 2 * len(likeness), swap, jnp.arange(len(likeness)))
        is_known = (likeness.sum(0) > 0.5) | (earlier == 0).all()
        phases = jnp.exp(1j * jnp.angle(jnp.diag(overlaps[:, order])))
        increments, left, decay = (a[..., order] for a in self)
        modes = Modes(increments * phases, left / phases, decay)
        return modes._only(is_known[order]), modes.left

    def _only(self, is_there: Bool[Array, " modes"]) -> "Modes":
        increments, left = (jnp.where(is_there, a, 0) for a in (self.increments, self.left))
        return Modes(increments, left, jnp.where(is_there, self.decay, jnp.inf))


def slowest_modes(chain: Elimination, n: int) -> Modes:
    """Two further modes are carried along, since they speed up the iteration."""
    weights = chain.stationary

    def solved(increments: Array) -> Array:
        return chain.poisson((weights > 0)[:, None] * (chain.basis @ increments))

    def iterate(_: Array, increments: Array) -> Array:
        return _orthonormal(chain.basis, weights, solved(increments))

    first = np.random.default_rng(0).normal(size=(len(weights), n + 2))
    first_span = _orthonormal(chain.basis, weights, jnp.asarray(first, weights.dtype))
    span = lax.fori_loop(0, _ITERATIONS, iterate, first_span)
    functions = chain.basis @ span
    projected = functions.T @ (weights[:, None] * (chain.basis @ solved(span)))
    growth, vectors = jnp.linalg.eig(jnp.nan_to_num(projected))

    # lambda = 1 - 1 / growth
    decay = rates_of(-1 / growth)[0]
    chosen = jnp.argsort(jnp.where(decay > 0, -abs(growth), 1))[:n]
    decay = jnp.where(decay > 0, decay, jnp.inf)[chosen]
    right = span @ vectors[:, chosen]
    left = functions @ jnp.linalg.inv(vectors)[chosen].T
    turns_back = growth[chosen].imag < 0
    right, left = (jnp.where(turns_back, a.conj(), a) for a in (right, left))
    return Modes(right, left, decay)._only(decay < jnp.inf)


def rates_of(change: Complex[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The decay and the angle of a step whose eigenvalue is `1 + change`."""
    x = change.real
    y = change.imag
    return -jnp.log1p(2 * x + x**2 + y**2) / 2, jnp.arctan2(y, 1 + x)


def _unit(columns: Complex[Array, "states k"]) -> Complex[Array, "states k"]:
    return jnp.nan_to_num(columns / jnp.linalg.norm(columns, axis=0), posinf=0, neginf=0)


def _orthonormal(basis: Array, weights: Array, increments: Float[Array, "branches k"]) -> Array:
    """Under these weights, and with means of zero, by Gram and Schmidt's method."""
    n = increments.shape[1]
    constant = jnp.zeros_like(increments[:, :1]).at[0].set(1)
    increments = jnp.concatenate([constant, increments / magnitude(increments, 0)], 1)

    def reduce(i: Array, increments: Array) -> Array:
        """Each column is reduced twice, since once leaves the rounding of a slower mode in it."""
        j = 1 + i // 2
        functions = basis @ increments
        overlaps = jnp.where(jnp.arange(n + 1) < j, (weights * functions[:, j]) @ functions, 0)
        column = increments[:, j] - increments @ overlaps
        norm = jnp.sqrt(weights @ (basis @ column) ** 2)
        return increments.at[:, j].set(jnp.where(norm > 0, column / norm, 0))

    return lax.fori_loop(0, 2 * n, reduce, increments)[:, 1:]
