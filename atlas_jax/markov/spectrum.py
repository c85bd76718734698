"""The slowest modes of a large sparse chain, with two derivatives of their rates.

A solve with a small further loss `s` multiplies a mode with `(I - P) right = value * right` by
`1 / (s + value)`. Arnoldi's process on that solve finds the values nearest to zero first. With
`left @ right = 1`, a value's derivative is a sum over the edges,

    d value = -sum over i, j of left[i] dP[i, j] (right[j] - right[i]).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from atlas_jax._common.compiling import compiled, rounded_up
from atlas_jax._common.derivatives import first_order_only, without_derivative
from atlas_jax._common.float64 import in_float64
from atlas_jax._common.loops import do_while
from atlas_jax.markov.banded import Band, Banded
from atlas_jax.markov.chain import AtNodes, SparseChain, along_edges
from atlas_jax.markov.krylov import Arnoldi
from atlas_jax.markov.modes import rates_of
from atlas_jax.markov.solver import Solver

Gradients = Float[Array, "2 modes blocks nodes entries+exits"]

#: The further loss, without which the solve would be singular.
_SHIFT = 2.0**-20

#: A mode has converged at this residual, relative to its value. One that is only looked at, to see
#: that it is no slower, needs the second. They are judged after each so many solves.
_TOLERANCE = 1e-6
_SEEN = 1e-2
_BETWEEN_CHECKS = 6

#: Room is made for at least so many modes, so that calls for a few share one program.
_FEWEST_MODES = 4

#: Nodes count by their stationary weight, and by this share of an even one. So a reversible chain
#: is nearly symmetric, and the mode of a well that weighs nothing is still found.
_LEAST_WEIGHT = 1e-6

#: A derivative needs the differences of a mode within a well, which are as small as its value. For
#: lower values than these, those of an elimination and of an iteration are rounding.
_LEAST_ELIMINATED = 1e-14
_LEAST_ITERATED = 1e-10

#: A second derivative is a difference of gradients, over a change of this much in the worst row.
_NUDGE = 1e-3


class Modes(NamedTuple):
    """The slowest first, without the constant. All is NaN if they have not converged.

    Attributes:
        rates: For one step, the logarithm of each rate of decay, and then each frequency.
        shapes: Of a conjugate pair, the real and the imaginary part. They have means of zero, are
            at most one in size, and have no derivatives.
    """

    rates: Float[Array, "2 modes"]
    shapes: Float[Array, "blocks nodes modes"]


def slowest_modes(chain: SparseChain, band: Band, stationary: AtNodes, n: int) -> Modes:
    """Of a chain without exits."""
    rates, shapes = _modes(chain, band, without_derivative(stationary), n)
    return Modes(rates, without_derivative(shapes))


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _modes(chain: SparseChain, band: Band, stationary: AtNodes, n: int) -> Modes:
    room = rounded_up(n, _FEWEST_MODES, 2**30)
    return _first(_right_modes(_shifted(chain, band, n), stationary, room, np.int32(n)), n)


@_modes.defjvp
def _modes_jvp(n: int, primals: tuple, tangents: tuple) -> tuple[Modes, Modes]:
    modes, gradients = _with_gradients(*primals, n)
    return modes, _change(modes, gradients, tangents[0])


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _with_gradients(
    chain: SparseChain, band: Band, stationary: AtNodes, n: int
) -> tuple[Modes, Gradients]:
    return _both_modes(_shifted(chain, band, n), stationary, n)


@_with_gradients.defjvp
def _with_gradients_jvp(n: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    chain, *rest = primals
    guarded = first_order_only(chain.probabilities, "The gradient of a timescale")
    modes, gradients = _with_gradients(chain._replace(probabilities=guarded), *rest, n)
    fixed = without_derivative(primals)

    # This tells JAX that a function which it cannot look into is linear and its own transpose.
    directions = jnp.broadcast_to(tangents[0].probabilities, gradients.shape)
    curvature = lax.custom_linear_solve(
        lambda a: a, directions, lambda _, a: _times_hessians(fixed, a), symmetric=True
    )
    return (modes, gradients), (_change(modes, gradients, tangents[0]), curvature)


def _change(modes: Modes, gradients: Gradients, tangent: SparseChain) -> Modes:
    of_rates = jnp.sum(gradients * tangent.probabilities[None, None], (2, 3, 4))
    return Modes(of_rates, jnp.zeros_like(modes.shapes))


def _shifted(chain: SparseChain, band: Band, n: int) -> Solver:
    return Solver.of(chain.with_exit(np.float32(_SHIFT)), band, n_solves=3 * n + 16)


@compiled
def _first(modes: Modes, n: int) -> Modes:
    return jax.tree.map(lambda a: a[..., :n], modes)


@in_float64
def _right_modes(solver: Solver, stationary: AtNodes, room: int, n: Any) -> Modes:
    values, right = _eigenpairs(solver, stationary, room, n, transposed=False)
    return _as_modes(values, right, stationary)


@in_float64
def _both_modes(solver: Solver, stationary: AtNodes, n: int) -> tuple[Modes, Gradients]:
    values, right = _eigenpairs(solver, stationary, n, n, transposed=False)
    left_values, left = _eigenpairs(solver, stationary, n + 1, n, transposed=True)
    left = left[jnp.nan_to_num(abs(values[:, None] - left_values), nan=jnp.inf).argmin(1)]
    left /= jnp.sum(left * right, (1, 2), keepdims=True)

    # decay + i angle = -log(1 - value)
    changes = jax.vmap(along_edges, (None, 0))(solver.chain.neighbours, right)
    gradients = (left / (values - 1)[:, None, None])[..., None] * changes
    is_eliminated = isinstance(solver.factors.opened().pieces, Banded)
    is_resolved = abs(values) > (_LEAST_ELIMINATED if is_eliminated else _LEAST_ITERATED)
    of_decay = jnp.where(is_resolved, 1 / rates_of(-values)[0], jnp.nan)
    factors = jnp.stack([of_decay, jnp.sign(values.imag)])[..., None, None, None]
    gradients = factors * jnp.stack([gradients.real, gradients.imag])
    return _as_modes(values, right, stationary), gradients.astype(stationary.dtype)


@in_float64
def _times_hessians(problem: tuple[SparseChain, Band, AtNodes], directions: Gradients) -> Gradients:
    """Each rate's own, with its own direction."""
    chain, band, stationary = problem
    n = directions.shape[1]
    flat = jnp.where(chain.is_used[..., None], directions, 0).reshape(2 * n, *directions.shape[2:])

    def product(output: Array) -> Array:
        step = _NUDGE / abs(flat[output]).sum(2, dtype=float).max()

        def gradient_at(move: Array) -> Array:
            moved = chain._replace(probabilities=chain.probabilities + move * flat[output])
            gradients = _both_modes(_shifted(moved, band, n), stationary.astype(float), n)[1]
            return gradients.reshape(flat.shape)[output]

        above, below = lax.map(gradient_at, jnp.stack([step, -step]))
        return ((above - below) / (2 * step)).astype(flat.dtype)

    def unless_zero(output: Array) -> Array:
        return lax.cond(flat[output].any(), product, lambda output: flat[output], output)

    return lax.map(unless_zero, jnp.arange(2 * n)).reshape(directions.shape)


def _eigenpairs(
    solver: Solver, stationary: AtNodes, n: int, n_needed: Any, transposed: bool
) -> tuple[Complex[Array, " modes"], Complex[Array, "modes blocks nodes"]]:
    """Of `I - P`, for the modes that decay slowest. The first `n_needed` must have converged."""
    shifted = solver.factors.opened().pieces
    is_used = solver.chain.is_used
    stationary = jnp.where(is_used, stationary.astype(float), 0)
    stationary /= stationary.sum()
    root = jnp.sqrt(abs(stationary) + _LEAST_WEIGHT / is_used.sum())
    unit = root if transposed else 1 / root

    def without_the_constant(x: AtNodes) -> AtNodes:
        return is_used * (x - (x.sum() * stationary if transposed else jnp.sum(stationary * x)))

    def operator(x: AtNodes) -> AtNodes:
        return without_the_constant(shifted.solve(unit * x, transposed)) / unit

    n_near = 2 * n + 24  # a slow oscillation can lie far from zero
    most = 3 * n_near + 20
    n_possible = jnp.minimum(most, is_used.sum(dtype=jnp.int32) - 1)

    def grow(carry: tuple[Arnoldi, Array]) -> tuple[tuple, tuple, Array]:
        arnoldi, guesses = carry
        n_steps = jnp.clip(arnoldi.n_steps + _BETWEEN_CHECKS, 2 * n_needed + 8, n_possible)
        arnoldi = lax.fori_loop(
            arnoldi.n_steps, n_steps, lambda _, a: a.extended(operator), arnoldi
        )
        ritz = arnoldi.ritz_pairs(guesses)
        growth, vectors, residuals = (a[..., :n_near] for a in ritz)
        values = 1 / growth - _SHIFT
        decay, angle = rates_of(-values)
        is_seen = residuals < _SEEN
        has_converged = residuals < _TOLERANCE * abs(values * growth) + 1e-15

        # The nearest modes are the slowest, unless some turn about as fast as they decay.
        is_candidate = is_seen | (jnp.arange(n_near) < n)
        rank = jnp.where(is_candidate, decay, jnp.inf).astype(jnp.float32)  # conjugates are tied
        chosen = jnp.lexsort((-angle, rank))[:n]
        is_sure = has_converged[chosen].all(where=jnp.arange(n) < n_needed)
        may_hide_one = ((abs(angle) > decay / 2) & (abs(values) < 0.5)).any() & ~is_seen.all()
        is_finite = jnp.isfinite(arnoldi.hessenberg).all()
        goes_on = (may_hide_one | ~is_sure) & (n_steps < n_possible) & is_finite
        found = jnp.where(is_sure & is_finite, values[chosen], jnp.nan), vectors[:, chosen]
        return (arnoldi, ritz.values), found, goes_on

    start = np.random.default_rng(0).normal(size=stationary.shape)
    first = Arnoldi.of(without_the_constant(unit * start) / unit, most)
    (arnoldi, _), (values, vectors) = do_while(grow, (first, jnp.zeros(most, complex)))
    parts = jnp.tensordot(jnp.stack([vectors.real, vectors.imag]), arnoldi.basis[:-1], (1, 0))
    return values, unit * lax.complex(*parts)


def _as_modes(
    values: Complex[Array, " modes"],
    right: Complex[Array, "modes blocks nodes"],
    stationary: AtNodes,
) -> Modes:
    """The phase makes a mode real and positive where it weighs most."""
    decay, angle = rates_of(-values)
    flat = right.reshape(len(right), -1)
    heaviest = (stationary.ravel() * abs(flat) ** 2).argmax(1, keepdims=True)
    flat *= jnp.exp(-1j * jnp.angle(jnp.take_along_axis(flat, heaviest, 1)))
    shapes = jnp.where(angle < 0, flat.imag.T, flat.real.T)
    shapes = jnp.where(decay > 0, shapes / abs(shapes).max(0), jnp.nan)
    modes = Modes(jnp.stack([jnp.log(decay), abs(angle)]), shapes.reshape(*stationary.shape, -1))
    return jax.tree.map(lambda a: a.astype(stationary.dtype), modes)
