"""Powers of a chain as dense tables, for more distributions than `propagate` can afford."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common.arrays import einsum, rows
from atlas_jax._common.compiling import compiled
from atlas_jax._common.memory import check_fits
from atlas_jax.markov.chain import N_EXITS, SparseChain
from atlas_jax.markov.propagation import Distributions, Reader, stepped

Columns = Float[Array, "blocks nodes k"]
Table = Float[Array, "size size"]
Blocks = Float[Array, "blocks origins slots nodes"]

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


def advanced(chain: SparseChain, distributions: Columns, count: StepCount) -> Columns:
    """By whichever way needs fewer products. The chain has no padded nodes and no exits."""
    n_blocks, n_nodes, n_columns = distributions.shape
    size = n_blocks * n_nodes
    n_bits = len(count.bits)
    by_steps = 2**n_bits * n_columns * chain.probabilities.size
    by_squaring = n_bits * size**2 * (size + n_columns) / _DENSE_SPEED
    is_stepped = by_steps <= by_squaring
    n_numbers = chain.probabilities.shape[2] * n_blocks * n_columns if is_stepped else 3 * size**2
    check_fits(
        f"Following {n_columns:,} starts on {n_blocks:,} charts",
        n_numbers * distributions.dtype.itemsize,
        "Give fewer states at a time, or learn with a larger delta.",
    )
    if is_stepped:
        n_steps = jnp.sum(jnp.where(count.bits, 2 ** np.arange(n_bits, dtype=np.int32), 0))
        distribution = Distributions(distributions, jnp.zeros(n_columns, distributions.dtype))
        counts = n_steps.astype(jnp.int32)[None]
        _, readings = stepped(lambda _: chain, distribution, Reader(None), counts, 2**n_bits)
        return readings.at_nodes[0]

    power = power_of(chain, n_blocks, n_nodes, count)
    flat = distributions.reshape(size, n_columns)
    return einsum("ij,ik->jk", power, flat).reshape(distributions.shape)


@compiled
def power_of(chain: SparseChain, n_blocks: int, n_nodes: int, count: StepCount) -> Table:
    """Among so many of the first blocks and nodes, the rest being padding. It has no exits.

    From the highest binary digit down, `P**(2 n + digit) = P**digit P**n P**n`.
    """
    neighbours = chain.neighbours[:n_blocks]
    probabilities = chain.probabilities[:n_blocks, :n_nodes, :-N_EXITS]
    blocks = probabilities.reshape(n_blocks, n_nodes, neighbours.shape[1], -1)[..., :n_nodes]

    def next_digit(carry: tuple[Table, Array], bit: Array) -> tuple[tuple[Table, Array], None]:
        power, keeps = carry
        has_forgotten = abs(power - power[:1]).sum(1).max() < _FORGOTTEN
        power = lax.cond(keeps, lambda power: power, _squared, power)
        power = lax.cond(bit, partial(times_table, blocks, neighbours), lambda power: power, power)
        return (power, has_forgotten), None

    # The identity is its own square.
    first = jnp.eye(n_blocks * n_nodes, dtype=blocks.dtype), jnp.asarray(True)
    return lax.scan(next_digit, first, jnp.asarray(count.bits), reverse=True)[0][0]


@compiled
def times_table(
    blocks: Blocks, neighbours: Int[Array, "blocks slots"], table: Float[Array, "size columns"]
) -> Float[Array, "blocks*origins columns"]:
    """A sparse step, and then the `table`."""
    n_blocks, n_origins, _, n_nodes = blocks.shape
    by_chart = table.reshape(n_blocks, n_nodes, -1)

    def add(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        return total + einsum("kon,knc->koc", slot[0], rows(by_chart, slot[1])), None

    zeros = jnp.zeros((n_blocks, n_origins, table.shape[1]), table.dtype)
    total, _ = lax.scan(add, zeros, (jnp.moveaxis(blocks, 2, 0), neighbours.T))
    return total.reshape(n_blocks * n_origins, -1)


def _squared(power: Table) -> Table:
    """The rows sum to one again, as each squaring would double their rounding error."""
    square = einsum("ij,jk->ik", power, power)
    return square / square.sum(1, keepdims=True)
