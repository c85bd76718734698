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

    def loop(length: ArrayLike, carry: T) -> T:
        if reversible and lengths:
            return lax.fori_loop(0, length, body, carry)
        # A fori_loop of known length is a scan, which a gradient around it would store in full.
        return lax.while_loop(
            lambda c: c[0] < length, lambda c: (c[0] + 1, body(*c)), (jnp.int32(0), carry)
        )[1]

    def known_length(carry: T) -> T:
        loops = [partial(loop, length) for length in lengths]
        return lax.switch(jnp.sum(jnp.array(lengths, jnp.int32) < n), loops, carry)

    if not lengths:
        return loop(n, carry)
    if reversible or len(lengths) == 1:
        return known_length(carry)
    return lax.platform_dependent(carry, cpu=partial(loop, n), default=known_length)
