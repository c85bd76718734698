"""Expected visits of a chain on the charts, by banded elimination without subtraction.

An ordinary solve loses a digit for each factor of ten in the slowest timescale, so in float32 it
cannot weigh two deep wells at all. Here each pivot is the sum of what leaves a state, never one
minus what stays, so for a positive source every entry of the result keeps its relative accuracy.

Grassmann, Taksar and Heyman, "Regenerative analysis and steady state distributions for Markov
chains" (1985).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common.arrays import einsum, even_share
from atlas_jax._common.compiling import compiled
from atlas_jax._common.machine import on_cpu
from atlas_jax.geometry.charts import Charts

#: Every chart loses this much in a step, so that no pivot is ever zero.
LEAK = 1e-20


class Factors(NamedTuple):
    """The charts leave in panels of `size`, and each panel touches only the next `width` charts."""

    rank: Int[Array, " charts"]
    reaches: Float[Array, "panels size size"]  # with the next, as in `_stays`
    returns: Float[Array, "panels size size"]
    onward: Float[Array, "panels size width"]  # the chances of then moving on to a later chart
    shares: Float[Array, "panels width size"]  # the visits that a visit to a later chart leads to


@compiled
def eliminate(charts: Charts, chances: Float[Array, "charts exits"]) -> Factors:
    """From the chances of leaving by each slot. Those beyond the slots are of being lost."""
    (n, n_slots), width = charts.neighbours.shape, charts.bandwidth
    rates, loss = chances[:, :n_slots], chances[:, n_slots:].sum(1) + LEAK
    # A CPU pays for the arithmetic, and a GPU for each panel's kernels.
    size = min(n, max(32, min(width // 4, 128))) if on_cpu() else even_share(n, 512)
    n_panels = math.ceil(n / size)
    here = jnp.broadcast_to(charts.rank[:, None], rates.shape)
    there = charts.rank[charts.neighbours]
    panel = jnp.minimum(here, there) // size
    row, column = here - panel * size, there - panel * size
    # An edge belongs to the panel of its earlier chart, which it either leaves or arrives in. In
    # the other table it adds zero at an index within bounds: see `GPU_OPTIONS`.
    leaves = (row < size) & (here != there)
    leaving = jnp.zeros((n_panels, size, size + width), rates.dtype)
    leaving = leaving.at[panel, *_or_first(leaves, row, column)].add(jnp.where(leaves, rates, 0))
    arrives = row >= size
    arriving = jnp.zeros((n_panels, width, size), rates.dtype)
    arriving = arriving.at[panel, *_or_first(arrives, row - size, column)].add(
        jnp.where(arrives, rates, 0)
    )

    def remove(passed: tuple, own: tuple) -> tuple[tuple, tuple]:
        """`passed` holds the chances and the losses that go by way of the charts now gone."""
        loss = jnp.pad(passed[1], (0, size))

        def chances(rows: slice, columns: slice, shape: tuple[int, ...]) -> Array:
            # Cut first and padded after, each part is read in place and never copied.
            part = passed[0][rows, columns]
            return jnp.pad(part, [(0, a - b) for a, b in zip(shape, part.shape, strict=True)])

        leaving = own[0] + chances(slice(size), slice(None), own[0].shape)
        arriving = own[1] + chances(slice(size, None), slice(size), own[1].shape)
        kept = chances(slice(size, None), slice(size, None), (width, width))
        lost, onward = own[2] + loss[:size], leaving[:, size:]
        reaches, returns = _stays(leaving[:, :size], lost + onward.sum(1))
        shares = einsum("ij,jk->ik", arriving, einsum("ij,jk->ik", reaches, returns))
        passed = (
            kept + einsum("ij,jk->ik", shares, onward),
            loss[size:] + einsum("ij,j->i", shares, lost),
        )
        return passed, (reaches, returns, onward, shares)

    zeros = jnp.zeros((width, width), rates.dtype)
    panels = leaving, arriving, _in_panels(charts.rank, loss, (n_panels, size), 1)
    return Factors(charts.rank, *lax.scan(remove, (zeros, zeros[0]), panels)[1])


@compiled
def visits(
    factors: Factors, source: Float[Array, "*batch charts"]
) -> Float[Array, "*batch charts"]:
    """To each chart, by what enters."""
    if source.ndim > 1:
        return jax.vmap(visits, (None, 0))(factors, source)
    n_panels, size, width = factors.onward.shape

    def forward(passed: Array, row: tuple) -> tuple[Array, Array]:
        passed = jnp.pad(passed, (0, size))
        entered = _times(_times(row[0] + passed[:size], row[1]), row[2])
        return passed[size:] + _times(entered, row[3]), entered

    def backward(later: Array, row: tuple) -> tuple[Array, Array]:
        counts = row[0] + _times(later, row[1])
        return jnp.concatenate([counts, later])[:width], counts

    zeros = jnp.zeros(width, source.dtype)
    own = _in_panels(factors.rank, source, (n_panels, size), 0)
    entered = lax.scan(forward, zeros, (own, factors.reaches, factors.returns, factors.onward))[1]
    counts = lax.scan(backward, zeros, (entered, factors.shares), reverse=True)[1]
    return counts.ravel()[factors.rank]


def _or_first(used: Bool[Array, "..."], *indices: Int[Array, "..."]) -> list[Int[Array, "..."]]:
    return [jnp.where(used, index, 0) for index in indices]


def _in_panels(rank: Array, values: Array, shape: tuple[int, int], padding: float) -> Array:
    ordered = jnp.full(math.prod(shape), padding, values.dtype)
    return ordered.at[rank].set(values, unique_indices=True).reshape(shape)


def _times(vector: Float[Array, " n"], matrix: Float[Array, "n m"]) -> Float[Array, " m"]:
    return einsum("i,ij->j", vector, matrix)


def _stays(within: Float[Array, "n n"], out: Float[Array, " n"]) -> tuple[Array, Array]:
    """The visits to each state of a panel from each other are `reaches @ returns`.

    A source of either sign goes through these two triangular matrices in turn, so that its rounding
    error is a smooth law and not noise from state to state.
    """
    index = jnp.arange(len(out), dtype=jnp.int32)

    def sweep(both: Float[Array, "2 n n"], i: Array) -> tuple[Array, None]:
        """The sums beyond each entry are swept too. They hold the pivots, so one kernel will do."""
        later = (index[:, None] > i) & (index[None] > i)
        passed = (both[0, :, i] / both[1, i, i])[None, :, None] * both[:, i, None]
        return both + jnp.where(later[None], passed, 0), None

    beyond = einsum("ij,jk->ik", within, (index[:, None] > index[None]).astype(out.dtype))
    both = jnp.stack([within, beyond + out[:, None]])
    (swept, sums), _ = lax.scan(sweep, both, index, unroll=1 if on_cpu() else 8)
    # Every term of these substitutions has the same sign.
    pivots = jnp.diag(sums)
    reaches = _unit_inverse(-swept / pivots[:, None], lower=False)
    returns = _unit_inverse(-swept / pivots[None], lower=True)
    return reaches, returns / pivots[:, None]


def _unit_inverse(matrix: Float[Array, "n n"], lower: bool) -> Float[Array, "n n"]:
    """Of one triangle of `matrix`, with ones on its diagonal.

    On a CPU, jaxlib shares a batch of these among XLA's threads and lets one of those wait. Two
    batches at once then wait for ever on two cores, so under `vmap` they are solved in turn.
    """

    def inverse(matrix: Array) -> Array:
        one = jnp.eye(len(matrix), dtype=matrix.dtype)
        return solve_triangular(matrix, one, lower=lower, unit_diagonal=True)

    if on_cpu():
        return jax.custom_batching.sequential_vmap(inverse)(lax.stop_gradient(matrix))
    return inverse(matrix)
