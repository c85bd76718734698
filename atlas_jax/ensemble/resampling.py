"""Splitting and merging the walkers of one replica, in arrays of a fixed shape."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


class Bins(NamedTuple):
    """Groups of cells, within which all walkers get the same weight.

    Attributes:
        of_cell: The bin of each cell.
        shares: Of the walkers, for each bin. There are no more bins than walkers.
    """

    of_cell: Int[Array, " cells"]
    shares: Float[Array, " bins"]


def resample(
    bins: Bins,
    cell: Int[Array, " candidates"],
    weight: Float[Array, " candidates"],
    uniform: Float[Array, " n"],
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """Which candidate each of `n` new walkers is a copy of, and their weights.

    Each bin keeps its weight exactly, and each candidate keeps its own on average. The draw within
    a bin is systematic, so it changes nothing where the weights and the number are right already.
    """
    n = len(uniform)
    n_bins = len(bins.shares)
    spare = n_bins  # for candidates without weight
    bin_ = jnp.where(weight > 0, bins.of_cell[cell], spare)
    totals = jnp.zeros(n_bins + 1, weight.dtype).at[bin_].add(weight)
    sizes = jnp.zeros(n_bins + 1, jnp.int32).at[bin_].add(1)
    is_occupied = sizes[:n_bins] > 0
    counts = _counts(bins.shares, is_occupied, n, uniform[-1])

    # Side by side, the candidates of each occupied bin cover one unit of a line.
    order = jnp.lexsort((cell, bin_))
    line = jnp.cumsum(jnp.where(weight > 0, weight / totals[bin_], 0)[order])
    last = jnp.cumsum(sizes, dtype=jnp.int32) - 1
    first = last - sizes + 1
    unit = jnp.cumsum(is_occupied, dtype=jnp.int32) - 1

    # The new walkers of a bin are evenly spaced along its unit.
    slot = jnp.arange(n, dtype=jnp.int32)
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    own = jnp.minimum(jnp.searchsorted(ends, slot, "right"), n_bins - 1)
    count = jnp.maximum(counts[own], 1).astype(weight.dtype)
    rank = (slot - ends[own] + counts[own]).astype(weight.dtype)
    place = unit[own].astype(weight.dtype) + (rank + uniform[own]) / count
    chosen = jnp.clip(jnp.searchsorted(line, place), first[own], last[own])  # despite rounding
    return order[jnp.maximum(chosen, 0)].astype(jnp.int32), totals[own] / count


def _counts(
    shares: Float[Array, " bins"], is_occupied: Array, n: int, uniform: Float[Array, ""]
) -> Int[Array, " bins"]:
    """An occupied bin gets one walker, and its share of the rest, rounded at random."""
    least = is_occupied.astype(jnp.int32)
    rest = n - least.sum(dtype=jnp.int32)
    wanted = jnp.where(is_occupied, jnp.maximum(n * shares - 1, 0.1), 0)
    reached = jnp.cumsum(wanted) / jnp.maximum(wanted.sum(), 0.1)
    given = jnp.floor(rest.astype(shares.dtype) * reached + uniform).astype(jnp.int32)
    # Rounding must neither leave a walker over, nor give one to an empty bin.
    is_last = jnp.cumsum(least, dtype=jnp.int32) == least.sum(dtype=jnp.int32)
    given = jnp.where(is_last, rest, jnp.where(is_occupied, jnp.minimum(given, rest), 0))
    return least + jnp.diff(lax.cummax(given), prepend=0)
