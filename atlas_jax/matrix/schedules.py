"""The matrix at each step of a schedule, as a polynomial in the parameters.

A few matrices are built once, at fixed places in the family's box, and a step mixes them. A mixture
keeps the sums of the rows, and the moments of the move to the degree of the polynomial.
"""

import functools
import math
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import linalg

from atlas_jax._common import checks
from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team
from atlas_jax._common.memory import check_fits
from atlas_jax._common.polynomials import chebyshev
from atlas_jax.markov.chain import SparseChain
from atlas_jax.markov.propagation import STRIDE, Distributions, Reader, chosen, stepped
from atlas_jax.matrix.grid import Grid
from atlas_jax.matrix.rows import Stops, matrix_of
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.family import Family
from atlas_jax.model.forcing import Forcing, dynamics_at

#: The chances are not linear in the tables. So the degree is up to this much above the family's,
#: while that needs no more than so many matrices.
_FURTHER_DEGREES = 2
_MOST_MATRICES = 24

#: Outside `jit`, the steps are taken in pieces of about so many products, so that Ctrl-C is heard.
_PRODUCTS_AT_ONCE = 2**30


def degrees_for(family: Family) -> tuple[int, int]:
    """Of the fine level and of the coarse one."""
    n_free = sum(family.is_free)
    higher = range(family.degree, family.degree + _FURTHER_DEGREES + 1)
    affordable = [d for d in higher if math.comb(n_free + d, d) <= _MOST_MATRICES]
    degree = max([family.degree, 2, *affordable])
    return degree, degree - 1


def matrices_in_box(
    team: Team, dynamics: Dynamics, family: Family, degree: int, grid: Grid, stops: Stops
) -> SparseChain:
    """With a leading axis. They do not depend on the schedule, so a new one compiles little."""
    places = _design(family.is_free, degree)[1].astype(dynamics.drift.dtype)
    n_chances = grid.nodes.x.shape[1] * grid.nodes.log_volumes.size
    check_fits(
        f"The {len(places)} matrices of this schedule",
        len(places) * n_chances * places.itemsize,
        "Lower effort, or let fewer parameters vary.",
    )

    def matrix_at(place: Array) -> SparseChain:
        return matrix_of(team, dynamics_at(dynamics, family, place[None]), grid, stops)

    if checks.is_staging():
        return lax.map(matrix_at, places)
    return jax.tree.map(lambda *parts: np.stack(parts), *map(matrix_at, places))


def laws_along(
    forcing: Forcing,
    matrices: SparseChain,
    degree: int,
    law: Distributions,
    read: Reader,
    counts: Int[np.ndarray, " times"],
) -> Distributions:
    """What is read after each number of further steps. The law has taken the schedule's first."""
    n_steps = int(counts.max())
    counts = counts.astype(np.int32)
    if checks.is_staging():
        return _piece(forcing, matrices, degree, (law, None), read, counts, 0, n_steps)[1]
    matrices = jax.tree.map(jnp.asarray, matrices)
    length = STRIDE * max(1, _PRODUCTS_AT_ONCE // matrices.probabilities.size)
    carry: tuple[Distributions, Any] = law, None
    for first in range(0, max(n_steps, 1), length):
        own = np.int32(first), np.int32(min(length, n_steps - first))
        carry = _piece(forcing, matrices, degree, carry, read, counts, *own)
    return carry[1]


@compiled
def _piece(
    forcing: Forcing,
    matrices: SparseChain,
    degree: int,
    carry: tuple[Distributions, Distributions | None],
    read: Reader,
    counts: Int[Any, " times"],
    n_before: Any,
    n_steps: Any,
) -> tuple[Distributions, Distributions]:
    """It carries the law and any earlier readings over `n_steps` more."""
    powers, _, inverse = _design(forcing.family.is_free, degree)
    dtype = matrices.probabilities.dtype
    first_matrix = jax.tree.map(lambda a: a[0], matrices)

    def matrix_at(first: Array) -> SparseChain:
        steps = 1 + n_before + jnp.minimum(first + jnp.arange(STRIDE, dtype=jnp.int32), n_steps - 1)
        terms = chebyshev(jax.vmap(forcing.places)(steps), powers, degree).mean((0, 1))
        shares = einsum("t,tm->m", terms, inverse.astype(dtype))
        return first_matrix._replace(
            probabilities=einsum("m,m...->...", shares, matrices.probabilities)
        )

    law, earlier = carry
    law, readings = stepped(matrix_at, law, read, counts - n_before, n_steps)
    return law, readings if earlier is None else chosen(counts > n_before, readings, earlier)


@functools.cache
def _design(
    is_free: tuple[bool, ...], degree: int
) -> tuple[Int[np.ndarray, "terms numbers"], Float[np.ndarray, "terms numbers"], np.ndarray]:
    """The powers, as many places, and the inverse of the matrix of the terms there.

    Pivoting picks places at which interpolation is stable (approximate Fekete points).
    """
    free = np.flatnonzero(is_free)
    factors = [c for d in range(degree + 1) for c in combinations_with_replacement(free, d)]
    powers = np.array([np.bincount(np.array(c, int), minlength=len(is_free)) for c in factors])
    angles = np.random.default_rng(0).uniform(0, np.pi, (4000, len(is_free)))
    candidates = np.cos(angles) * is_free
    terms = chebyshev(candidates, powers, degree)
    chosen = linalg.qr(terms.T, mode="r", pivoting=True)[1][: len(powers)]
    return powers.astype(np.int32), candidates[chosen], np.linalg.inv(terms[chosen])
