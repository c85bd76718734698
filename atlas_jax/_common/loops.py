"""Loops whose length is an array, but one of a few known numbers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

T = TypeVar("T")


def repeat(
    body: Callable[[Array, T], T],
    carry: T,
    n: ArrayLike,
    known: Sequence[int] = (),
    reversible: bool = False,
) -> T:
    """`body(i, carry)` for each `i` below `n`, which is among `known` unless that is empty.

    A GPU waits for the host in every round of a loop whose length it was not compiled for, so it
    gets a loop for each known length. A CPU needs only one, unless it must be `reversible` for a
    gradient.
    """
    lengths = sorted(set(known))

    def any_length(carry: T) -> T:
        return lax.fori_loop(0, n, body, carry)

    def known_length(carry: T) -> T:
        loops = [partial(lax.fori_loop, 0, length, body) for length in lengths]
        return lax.switch(jnp.sum(jnp.array(lengths, jnp.int32) < n), loops, carry)

    if not lengths:
        return any_length(carry)
    if reversible or len(lengths) == 1:
        return known_length(carry)
    return lax.platform_dependent(carry, cpu=any_length, default=known_length)
