"""Guards that turn a derivative that would be wrong into an error or a NaN."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from atlas_jax._common import checks

T = TypeVar("T")


def is_zero(tangent: object) -> bool:
    return isinstance(tangent, SymbolicZero)


def without_derivative(tree: T) -> T:
    """`lax.stop_gradient`, for a tree that may hold more than arrays."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if checks.is_traced(a) else a, tree)


def forbid_derivative(tree: T, message: str) -> T:
    """The identity, except that differentiating through it raises a TypeError."""
    if not checks.is_traced(tree):
        return tree

    @jax.custom_jvp
    def identity(tree: T) -> T:
        return tree

    def refuse(primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
        if not all(map(is_zero, jax.tree.leaves(tangents))):
            raise TypeError(message)
        return primals[0], tangents[0]

    identity.defjvp(refuse, symbolic_zeros=True)
    return identity(tree)


def first_order_only(tree: T, name: str) -> T:
    """The identity, with a first derivative and no second."""

    @jax.custom_jvp
    def identity(tree: T) -> T:
        return tree

    @identity.defjvp
    def once(primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
        return forbid_derivative(primals[0], f"{name} has first derivatives only."), tangents[0]

    return identity(tree)


@jax.custom_jvp
def spoil_derivative_unless(valid: Bool[Array, ""], value: Array) -> Array:
    """`value`, whose derivative is NaN unless `valid`."""
    return value


@spoil_derivative_unless.defjvp
def _spoil(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    valid, value = primals
    factor = jnp.where(valid, 1, jnp.nan).astype(value.dtype)
    return spoil_derivative_unless(valid, value), tangents[1] * factor


@jax.custom_jvp
def known_zero(value: Array) -> Array:
    """`value`, which is zero. Only its derivative is ever computed."""
    return jnp.where(False, value, 0)  # unlike plain zeros, this is batched like its derivative


@known_zero.defjvp
def _known_zero(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return known_zero(*primals), tangents[0]
