"""Powers of the matrix as dense tables, and many laws at once after a number of steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common import checks
from atlas_jax._common.arrays import einsum, rows
from atlas_jax._common.compiling import compiled
from atlas_jax._common.memory import check_fits
from atlas_jax.matrix.rows import N_EXITS, Matrix
from atlas_jax.matrix.stepping import Law, Reader, stepped

Laws = Float[Array, "charts nodes k"]
Table = Float[Array, "size size"]
Blocks = Float[Array, "charts origins slots nodes"]

#: A product of large dense matrices runs this many times as fast as one of many small ones.
_DENSE_SPEED = 3

#: If the rows of a power differ by less than this share, those of its square differ by no more than
#: rounding. All higher powers are then the same.
_FORGOTTEN = 1e-4


class StepCount(NamedTuple):
    """A number of steps as an array, so that all numbers of one length share a program."""

    bits: Bool[np.ndarray, " digits"]  # the lowest first

    @classmethod
    def of(cls, n: int) -> "StepCount":
        return cls(np.array([n >> i & 1 for i in range(max(n.bit_length(), 2))], bool))


def advanced(matrix: Matrix, laws: Laws, count: StepCount) -> Laws:
    """By whichever way needs fewer products. The matrix has no padded nodes and no exits."""
    n_charts, n_nodes, n_laws = laws.shape
    size = n_charts * n_nodes
    n_bits = len(count.bits)
    by_steps = 2**n_bits * n_laws * matrix.chances.size
    by_squaring = n_bits * size**2 * (size + n_laws) / _DENSE_SPEED
    is_stepped = by_steps <= by_squaring
    n_numbers = matrix.chances.shape[2] * n_charts * n_laws if is_stepped else 3 * size**2
    check_fits(
        f"A transition density on {n_charts:,} charts",
        n_numbers * laws.dtype.itemsize,
        "Give fewer states at a time, or learn with a larger delta.",
    )
    if is_stepped:
        n_steps = jnp.sum(jnp.where(count.bits, 2 ** np.arange(n_bits, dtype=np.int32), 0))
        law = Law(laws, jnp.zeros(n_laws, laws.dtype))
        counts = n_steps.astype(jnp.int32)[None]
        return stepped(lambda _: matrix, law, Reader(None), counts, 2**n_bits)[1].at_nodes[0]

    def times_digit(carry: tuple[Array, Table], bit: Array) -> tuple[tuple[Array, Table], None]:
        flat, power = carry
        return (jnp.where(bit, einsum("ij,ik->jk", power, flat), flat), _squared(power)), None

    first = laws.reshape(size, n_laws), _unpadded(matrix, n_charts, n_nodes)[2]
    return lax.scan(times_digit, first, jnp.asarray(count.bits))[0][0].reshape(laws.shape)


def power_of(matrix: Matrix, n_charts: int, n_nodes: int, n: int) -> Table:
    """Among so many of the first charts and nodes, the rest being padding. It has no exits."""
    blocks, neighbours, power = _unpadded(matrix, n_charts, n_nodes)
    for bit in f"{n:b}"[1:]:
        is_last = not checks.is_transformed(power) and _has_forgotten(power)
        power = _squared(power)
        if bit == "1":
            power = times_table(blocks, neighbours, power)
        if is_last:
            break
    return power


@compiled
def times_table(
    blocks: Blocks, neighbours: Int[Array, "charts slots"], table: Float[Array, "size columns"]
) -> Float[Array, "charts*origins columns"]:
    """A sparse step, and then the `table`."""
    n_charts, n_origins, _, n_nodes = blocks.shape
    by_chart = table.reshape(n_charts, n_nodes, -1)

    def add(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        return total + einsum("kon,knc->koc", slot[0], rows(by_chart, slot[1])), None

    zeros = jnp.zeros((n_charts, n_origins, table.shape[1]), table.dtype)
    total, _ = lax.scan(add, zeros, (jnp.moveaxis(blocks, 2, 0), neighbours.T))
    return total.reshape(n_charts * n_origins, -1)


@compiled
def _unpadded(
    matrix: Matrix, n_charts: int, n_nodes: int
) -> tuple[Blocks, Int[Array, "charts slots"], Table]:
    neighbours = matrix.neighbours[:n_charts]
    chances = matrix.chances[:n_charts, :n_nodes, :-N_EXITS]
    blocks = chances.reshape(n_charts, n_nodes, neighbours.shape[1], -1)[..., :n_nodes]
    dense = jnp.zeros((n_charts, n_charts, n_nodes, n_nodes), blocks.dtype)
    dense = dense.at[jnp.arange(n_charts)[:, None], neighbours].add(blocks.swapaxes(1, 2))
    return blocks, neighbours, dense.swapaxes(1, 2).reshape(n_charts * n_nodes, -1)


@compiled
def _squared(power: Table) -> Table:
    """The rows sum to one again, as each squaring would double their rounding error."""
    square = einsum("ij,jk->ik", power, power)
    return square / square.sum(1, keepdims=True)


@compiled
def _has_forgotten(power: Table) -> Bool[Array, ""]:
    return abs(power - power[:1]).sum(1).max() < _FORGOTTEN
