"""Splitting and merging walkers, in arrays of a fixed shape."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


def resample(
    shares: Float[Array, " bins"],
    bin_: Int[Array, " n"],
    weight: Float[Array, " n"],
    uniform: Float[Array, " bins+1"],
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """The parent of each new walker, and its weight. Bins get these `shares` of the walkers.

    Each bin keeps its weight exactly, and each walker keeps its own on average. The draw within a
    bin is systematic, so it changes nothing where the weights and the number are right already.
    """
    n = len(weight)
    totals = jnp.zeros_like(shares, weight.dtype).at[bin_].add(weight)
    sizes = jnp.zeros_like(shares, jnp.int32).at[bin_].add(1)
    is_occupied = sizes > 0
    counts = _counts(shares, is_occupied, n, uniform[-1])

    # Side by side, the old walkers of each occupied bin cover one unit of a line.
    slot = jnp.arange(n, dtype=jnp.int32)
    order = lax.sort((bin_, slot), num_keys=1)[1]
    line = jnp.cumsum((weight / totals[bin_])[order])
    last = jnp.cumsum(sizes, dtype=jnp.int32) - 1
    first = last - sizes + 1
    unit = jnp.cumsum(is_occupied, dtype=jnp.int32) - 1

    # The new walkers of a bin are evenly spaced along its unit.
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    own = jnp.repeat(jnp.arange(len(shares), dtype=jnp.int32), counts, total_repeat_length=n)
    count = counts[own].astype(weight.dtype)
    rank = (slot - ends[own] + counts[own]).astype(weight.dtype)
    place = unit[own].astype(weight.dtype) + (rank + uniform[own]) / count
    chosen = jnp.searchsorted(line, place, method="scan_unrolled")
    return order[jnp.clip(chosen, first[own], last[own])], totals[own] / count  # despite rounding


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
