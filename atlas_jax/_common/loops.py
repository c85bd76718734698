"""Loops over steps, whose number is one of a few known ones, and loops over the rows of tables."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Int, PyTree

from atlas_jax._common.arrays import even_share, paths_in_flight
from atlas_jax._common.devices import Team
from atlas_jax._common.machine import on_cpu

T = TypeVar("T")


def repeat(
    body: Callable[[Array, T], T],
    carry: T,
    n: ArrayLike,
    known: Sequence[int] = (),
    reversible: bool = False,
    unroll: int = 1,
) -> T:
    """`body(i, carry)` for each `i` below `n`, which is among `known` unless that is empty.

    A GPU waits for the host at a branch, and in every round of a loop whose length it was not
    compiled for. So it runs the longest known length, `unroll` at a time, and drops what is beyond
    `n`. A CPU does so only if the loop must be `reversible` for a gradient.
    """

    def loop(first: int, last: Any, body: Callable[[Array, T], T], carry: T, stride: int = 1) -> T:
        def several(carry: tuple[Array, T]) -> tuple[Array, T]:
            i, state = carry
            for _ in range(stride):
                state = body(i, state)
                i += 1
            return i, state

        if reversible and known:
            return lax.fori_loop(first, last, body, carry)
        # A fori_loop of known length is a scan, which a gradient around it would store in full.
        return lax.while_loop(lambda c: c[0] < last, several, (jnp.int32(first), carry))[1]

    def unless_beyond(i: Array, carry: T) -> T:
        return jax.tree.map(partial(jnp.where, i < n), body(i, carry), carry)

    if not known or (on_cpu() and not reversible and min(known) < max(known)):
        return loop(0, n, body, carry)
    stride = 1 if on_cpu() or reversible else unroll
    sure = min(known) // stride * stride
    carry = loop(0, sure, body, carry, stride)
    return (
        loop(sure, max(known), body if min(known) == max(known) else unless_beyond, carry)
        if sure < max(known)
        else carry
    )


def as_one_kernel(function: Callable[[T], T], carry: T) -> T:
    """`function(carry)`, for a loop of nothing but arithmetic, gathers and reductions.

    A CPU pays for each kernel that it starts, which for a few paths is most of a step's time.
    Before JAX 0.12, XLA compiles a loop whole only if it is tiny, and then marks it as here.
    """
    if not on_cpu() or jax.__version_info__ >= (0, 12):
        return function(carry)
    return set_xla_metadata(jax.jit(function)(carry), xla_cpu_small_call="true", inlineable="false")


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
        index = _blocks(n, cost)
        if index is None:
            return lax.map(_unless_unused(lambda row: function(*row), n_used), rows)
        work = _unless_unused(jax.vmap(lambda row: function(*row)), n_used)
        found = lax.map(work, jax.tree.map(lambda a: a[jnp.minimum(index, n - 1)], rows))
        return jax.tree.map(lambda a: a.reshape(index.size, *a.shape[2:])[:n], found)

    return team.map(share, _numbered(tables))


def sum_rows(
    team: Team,
    function: Callable[..., PyTree],
    *tables: PyTree,
    cost: int,
    n_used: Int[Array, ""] | None,
) -> PyTree:
    """The sum of what `map_rows` would give, without keeping it."""
    work = _unless_unused(lambda row: function(*row), n_used)

    def counted(row: tuple, used: Bool[Array, ""]) -> PyTree:
        return jax.tree.map(lambda a: jnp.where(used, a, 0), work(row))

    def together(*rows: Any) -> PyTree:
        return jax.tree.map(lambda a: a.sum(0), jax.vmap(counted)(*rows))

    def share(rows: tuple, used: Bool[Array, " n"]) -> PyTree:
        n = len(used)
        part = cast(Callable, counted)
        index = None if on_cpu() else _blocks(n, cost)
        if index is not None:
            rows, used = jax.tree.map(lambda a: a[jnp.minimum(index, n - 1)], (rows, used))
            used = used & (index < n)
            part = together

        def add(total: PyTree, row: tuple) -> tuple[PyTree, None]:
            return jax.tree.map(jnp.add, total, part(*row)), None

        shapes = jax.eval_shape(part, *jax.tree.map(lambda a: a[0], (rows, used)))
        return lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), (rows, used))[0]

    return team.sum(share, _numbered(tables))


def _blocks(n: int, cost: int) -> Int[Array, "blocks size"] | None:
    """The numbers of the rows that run together, with some beyond `n`. None if these are few."""
    size = even_share(n, max(1, paths_in_flight() // cost))
    return jnp.arange(size * math.ceil(n / size)).reshape(-1, size) if size > 4 else None


def _numbered(tables: tuple) -> tuple:
    return jnp.arange(len(jax.tree.leaves(tables)[0]), dtype=jnp.int32), *tables


def _unless_unused(function: Callable[[tuple], PyTree], n_used: Array | None) -> Callable:
    work = jax.checkpoint(function, prevent_cse=False)

    def unless_unused(rows: tuple) -> PyTree:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(work, rows))
        return lax.cond(rows[0].min() < n_used, work, lambda _: zeros, rows)

    return work if n_used is None else unless_unused


def do_while(body: Callable[[Any], tuple[Any, Any, Array]], carry: Any) -> tuple[Any, Any]:
    """`carry, result, goes_on = body(carry)`, at least once. It gives the last carry and result."""
    body = jax.jit(body)  # so that it is traced only once
    shapes = jax.eval_shape(body, carry)
    nothing = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes[1])
    return lax.while_loop(lambda a: a[2], lambda a: body(a[0]), (carry, nothing, True))[:2]
