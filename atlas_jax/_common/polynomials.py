"""Polynomials: the monomials that every fit uses, and a fast sine."""

import math
from collections.abc import Iterable
from functools import reduce
from itertools import combinations_with_replacement
from operator import mul
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Float

A = TypeVar("A", Array, np.ndarray)


def monomials(x: A, degree: int = 2) -> A:
    """1, each x_i, then each x_i x_j with i <= j, along the last axis."""
    columns: list[A] = [x[..., i] for i in range(x.shape[-1])]
    return x.__array_namespace__().stack(monomial_list(columns, degree), axis=-1)


def monomial_list(x: list[A], degree: int = 2) -> list[A]:
    """The same, with an array for each coordinate and for each monomial."""
    pairs: Iterable[Any] = combinations_with_replacement(x, 2) if degree > 1 else ()
    one = x[0].__array_namespace__().ones_like(x[0])
    return [one] + x + [a * b for a, b in pairs]


def symmetric(upper: A) -> A:
    """The matrices whose entries with i <= j lie along the last axis, as `monomials` has them."""
    dim = math.isqrt(2 * upper.shape[-1])
    index = np.zeros((dim, dim), np.int32)
    index[np.triu_indices(dim)] = index.T[np.triu_indices(dim)] = np.arange(upper.shape[-1])
    xp = upper.__array_namespace__()
    return xp.stack([upper[..., i] for i in index.ravel()], -1).reshape(*upper.shape[:-1], dim, dim)


def upper_entries(matrix: A) -> A:
    """The inverse of `symmetric`."""
    pairs = zip(*np.triu_indices(matrix.shape[-1]), strict=True)
    return matrix.__array_namespace__().stack([matrix[..., i, j] for i, j in pairs], -1)


def n_monomials(dim: int, degree: int = 2) -> int:
    return 1 + dim + (dim * (dim + 1) // 2 if degree > 1 else 0)


def chebyshev(x: A, powers: Any, degree: int) -> A:
    """For each row of `powers`, the product of Chebyshev's polynomials along the last axis."""
    xp = x.__array_namespace__()
    each = [xp.ones_like(x), x]
    for _ in range(degree - 1):
        each.append(2 * x * each[-1] - each[-2])
    factors = xp.stack(each, axis=-1)
    return reduce(mul, [factors[..., i, :][..., powers[:, i]] for i in range(x.shape[-1])])


def short_sine(angle: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The sine on [-pi/2, pi/2], to rounding error. Unlike `jnp.sin` it vectorises on a CPU."""
    series: Array | float = 0.0
    for n in reversed(range(6 if angle.dtype.itemsize == 4 else 11)):
        series = series * angle**2 + (-1) ** n / math.factorial(2 * n + 1)
    return angle * series
