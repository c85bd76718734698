"""Polynomials: the monomials that every fit uses, and a fast sine."""

import math
from itertools import combinations_with_replacement
from typing import TypeVar

import numpy as np
from jaxtyping import Array, Float

A = TypeVar("A", Array, np.ndarray)


def monomials(x: A, degree: int = 2) -> A:
    """1, each x_i, then each x_i x_j with i <= j, along the last axis."""
    xp = x.__array_namespace__()
    columns: list[A] = [x[..., i] for i in range(x.shape[-1])]
    products: list[A] = (
        [a * b for a, b in combinations_with_replacement(columns, 2)] if degree > 1 else []
    )
    return xp.stack([xp.ones_like(columns[0]), *columns, *products], axis=-1)


def n_monomials(dim: int, degree: int = 2) -> int:
    return 1 + dim + (dim * (dim + 1) // 2 if degree > 1 else 0)


def short_sine(angle: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The sine on [-pi/2, pi/2], to rounding error. Unlike `jnp.sin` it vectorises on a CPU."""
    series: Array | float = 0.0
    for n in reversed(range(6 if angle.dtype.itemsize == 4 else 11)):
        series = series * angle**2 + (-1) ** n / math.factorial(2 * n + 1)
    return angle * series
