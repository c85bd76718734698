"""A law on the nodes, taken forward step by step."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from atlas_jax._common.arrays import einsum
from atlas_jax.matrix.rows import N_EXITS, Matrix
from atlas_jax.matrix.solves import arrivals

#: So many steps in a row share one matrix. That is about the length of a burst, within which a
#: schedule is not resolved anyway.
BLOCK = 4


class Law(NamedTuple):
    """Several laws side by side, which may have either sign."""

    at_nodes: Float[Array, "charts nodes k"]
    stopped: Float[Array, " k"]


class Reader(NamedTuple):
    """What is kept of a law: the `weights` times each one, or without them all of it."""

    weights: Float[Array, "charts nodes k"] | None

    def __call__(self, law: Law) -> Law:
        if self.weights is None:
            return law
        return Law(jnp.sum(self.weights * law.at_nodes, (0, 1)), law.stopped)


def one_step(matrix: Matrix, law: Law) -> Law:
    if law.stopped.size == 1:  # XLA makes a slow loop of small products
        sent = jnp.sum(matrix.chances * law.at_nodes, 1)[..., None]
    else:
        sent = einsum("kne,knc->kec", matrix.chances, law.at_nodes)
    return Law(arrivals(matrix, sent[:, :-N_EXITS]), law.stopped + sent[:, -N_EXITS:].sum((0, 1)))


def stepped(
    matrix_at: Callable[[Array], Matrix],
    law: Law,
    read: Reader,
    counts: Int[Array, " times"],
    n_steps: int | Int[Array, ""],
) -> tuple[Law, PyTree]:
    """The law after `n_steps`, and what is read of it after each of the `counts`.

    `matrix_at` is given the first step of a block. A gradient needs `n_steps` as a number, and
    then keeps laws in proportion to its root.
    """

    def block(first: Array, carry: tuple[Law, Law]) -> tuple[Law, Law]:
        matrix = matrix_at(first)

        def step(carry: tuple[Law, Law], i: Array) -> tuple[tuple[Law, Law], None]:
            law = chosen(i < n_steps, one_step(matrix, carry[0]), carry[0])
            return (law, chosen(i < counts, _for_each(read(law), counts), carry[1])), None

        return lax.scan(step, carry, first + jnp.arange(BLOCK, dtype=jnp.int32))[0]

    carry = law, _for_each(read(law), counts)
    n_blocks = (n_steps + BLOCK - 1) // BLOCK
    if not isinstance(n_blocks, int):
        return lax.fori_loop(0, n_blocks, lambda i, carry: block(BLOCK * i, carry), carry)
    if n_blocks == 0:
        return carry

    n_inner = math.ceil(n_blocks**0.5)
    inner = BLOCK * jnp.arange(n_inner, dtype=jnp.int32)
    outer = BLOCK * n_inner * jnp.arange(math.ceil(n_blocks / n_inner), dtype=jnp.int32)
    return _repeated(lambda first, carry: _repeated(block, first + inner, carry), outer, carry)


def _repeated(body: Callable[[Array, Any], Any], firsts: Array, carry: Any) -> Any:
    """A gradient runs the body again, and stores only what is carried."""
    again = jax.checkpoint(body, prevent_cse=False)
    return lax.scan(lambda carry, first: (again(first, carry), None), carry, firsts)[0]


def _for_each(reading: Law, counts: Array) -> Law:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (len(counts), *a.shape)), reading)


def chosen(is_new: Array, new: Law, old: Law) -> Law:
    def choose(new: Array, old: Array) -> Array:
        return jnp.where(is_new.reshape(is_new.shape + (1,) * (new.ndim - is_new.ndim)), new, old)

    return jax.tree.map(choose, new, old)
