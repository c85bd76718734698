"""Loops over steps, whose number is one of a few known ones, and loops over the rows of tables."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Int, PyTree

from atlas_jax._common.arrays import even_share, paths_in_flight
from atlas_jax._common.devices import Team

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


def map_rows(
    team: Team,
    function: Callable[..., PyTree],
    *tables: PyTree,
    cost: int,
    n_used: Int[Array, ""] | None,
) -> PyTree:
    """`function(i, *rows)` for each row, which runs `cost` paths. From `n_used` on it gives zeros.

    A gradient repeats each row's work instead of storing it.
    """

    def share(rows: tuple) -> PyTree:
        n = len(rows[0])
        size = even_share(n, max(1, paths_in_flight() // cost))
        if size <= 4:
            return lax.map(_unless_unused(lambda row: function(*row), n_used), rows)
        index = jnp.minimum(jnp.arange(size * math.ceil(n / size)), n - 1).reshape(-1, size)
        work = _unless_unused(jax.vmap(lambda row: function(*row)), n_used)
        found = lax.map(work, jax.tree.map(lambda a: a[index], rows))
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n], found)

    return team.map(share, _numbered(tables))


def sum_rows(
    team: Team, function: Callable[..., PyTree], *tables: PyTree, n_used: Int[Array, ""] | None
) -> PyTree:
    """The sum of what `map_rows` would give, without keeping it."""
    work = _unless_unused(lambda row: function(*row), n_used)

    def share(rows: tuple, used: Bool[Array, " n"]) -> PyTree:
        def add(total: PyTree, row: tuple) -> tuple[PyTree, None]:
            return jax.tree.map(lambda a, b: a + jnp.where(row[1], b, 0), total, work(row[0])), None

        shapes = jax.eval_shape(work, jax.tree.map(lambda a: a[0], rows))
        return lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), (rows, used))[0]

    return team.sum(share, _numbered(tables))


def _numbered(tables: tuple) -> tuple:
    return jnp.arange(len(jax.tree.leaves(tables)[0]), dtype=jnp.int32), *tables


def _unless_unused(function: Callable[[tuple], PyTree], n_used: Array | None) -> Callable:
    work = jax.checkpoint(function, prevent_cse=False)

    def unless_unused(rows: tuple) -> PyTree:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(work, rows))
        return lax.cond(rows[0].min() < n_used, work, lambda _: zeros, rows)

    return work if n_used is None else unless_unused
