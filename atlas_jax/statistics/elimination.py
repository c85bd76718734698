"""Expected visits of a chain on the charts, by banded elimination without subtraction.

An ordinary solve loses a digit for each factor of ten in the slowest timescale, so in float32 it
cannot weigh two deep wells at all. Here each pivot is the sum of what leaves a state, never one
minus what stays, so every entry of the result keeps its relative accuracy, and so do derivatives.

Grassmann, Taksar and Heyman, "Regenerative analysis and steady state distributions for Markov
chains" (1985).
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from atlas_jax._common.arrays import divide, einsum
from atlas_jax.geometry.charts import Charts

#: Every chart loses this much in a step, and gets a little back, so that no pivot is ever zero.
#: A chain with no other loss or source is then weighted by its stationary law.
LEAK = 1e-20


def trickle(n_charts: int) -> float:
    return 1e-3 * LEAK / n_charts


def visits(
    charts: Charts,
    rates: Float[Array, "charts slots"],
    loss: Float[Array, " charts"],
    source: Float[Array, " charts"],
) -> Float[Array, " charts"]:
    """Visits to each chart, from the chances of moving and of being lost, and what enters."""
    n, width = len(rates), charts.bandwidth
    size = min(n, max(8, min(width // 2, 40)))
    n_panels = math.ceil(n / size)
    # The charts leave in panels of `size`, and each panel touches only the next `width` charts.
    here = jnp.broadcast_to(charts.rank[:, None], rates.shape)
    there = charts.rank[charts.neighbours]
    panel = jnp.minimum(here, there) // size
    row, column = here - panel * size, there - panel * size
    leaving = jnp.zeros((n_panels, size, size + width), rates.dtype)
    leaving = leaving.at[panel, row, column].add(jnp.where(here == there, 0, rates), mode="drop")
    arriving = jnp.zeros((n_panels, width, size), rates.dtype)
    arriving = arriving.at[panel, jnp.where(row < size, width, row - size), column].add(
        rates, mode="drop"
    )

    def in_panels(values: Array, padding: float) -> Array:
        ordered = jnp.full(n_panels * size, padding, rates.dtype).at[charts.rank].set(values)
        return ordered.reshape(n_panels, size)

    def eliminate(passed: tuple, own: tuple) -> tuple[tuple, tuple]:
        """`passed` holds the chances, losses and sources that go by way of the charts now gone."""
        loss, source = (jnp.pad(a, (0, size)) for a in passed[1:])

        def chances(rows: slice, columns: slice, shape: tuple[int, ...]) -> Array:
            # Cut first and padded after, each part is read in place and never copied.
            part = passed[0][rows, columns]
            return jnp.pad(part, [(0, a - b) for a, b in zip(shape, part.shape, strict=True)])

        leaving = own[0] + chances(slice(size), slice(None), own[0].shape)
        arriving = own[1] + chances(slice(size, None), slice(size), own[1].shape)
        kept = chances(slice(size, None), slice(size, None), (width, width))
        lost, onward = own[2] + loss[:size], leaving[:, size:]
        stays = _stays(leaving[:, :size], lost + onward.sum(1))
        shares, entered = (
            einsum("ij,jk->ik", arriving, stays),
            _times(own[3] + source[:size], stays),
        )
        passed = (
            kept + einsum("ij,jk->ik", shares, onward),
            loss[size:] + _times(lost, shares.T),
            source[size:] + _times(entered, onward),
        )
        return passed, (shares, entered)

    def substitute(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        counts = row[1] + _times(later, row[0])
        return jnp.concatenate([counts, later])[:width], counts

    zeros = jnp.zeros(width, rates.dtype)
    panels = leaving, arriving, in_panels(loss + LEAK, 1), in_panels(source + trickle(n), 0)
    rows = lax.scan(eliminate, (jnp.outer(zeros, zeros), zeros, zeros), panels)[1]
    return lax.scan(substitute, zeros, rows, reverse=True)[1].ravel()[charts.rank]


def _times(vector: Float[Array, " n"], matrix: Float[Array, "n m"]) -> Float[Array, " m"]:
    return einsum("i,ij->j", vector, matrix)


def _stays(within: Float[Array, "n n"], out: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The visits to each state of a panel from each other, by Gauss-Jordan sweeps in place."""
    n = len(out)
    index = jnp.arange(n + 1)

    def sweep(matrix: Array, i: Array) -> tuple[Array, None]:
        row, column = matrix[i], matrix[:, i]
        pivot = jnp.sum(jnp.where(index > i, row, 0))
        row, column = jnp.where(index == i, 1, row), jnp.where(index[:n] == i, 1, column)
        kept = (index[:n, None] != i) & (index[None] != i)
        return jnp.where(kept, matrix, 0) + column[:, None] * divide(row, pivot)[None], None

    return lax.scan(sweep, jnp.c_[within, out], index[:n])[0][:, :n]
