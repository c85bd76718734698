"""Expected visits of a chain on the charts, by banded elimination without subtraction.

An ordinary solve loses a digit for each factor of ten in the slowest timescale, so in float32 it
cannot weigh two deep wells at all. Here each pivot is the sum of what leaves a state, never one
minus what stays, so every entry of the result keeps its relative accuracy, and so do derivatives.

Grassmann, Taksar and Heyman, "Regenerative analysis and steady state distributions for Markov
chains" (1985).
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from atlas_jax._common.arrays import divide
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
    here = jnp.broadcast_to(charts.rank[:, None], rates.shape)
    there = charts.rank[charts.neighbours]
    # Only the next `width` states are ever touched, so state j can take place j % width. One more
    # place stands for the loss among the destinations, and for the source among the origins.
    # lines[i, 0] holds the chances of going from i to later states, and lines[i, 1] the reverse.
    lines = jnp.zeros((n, 2, width + 1), rates.dtype)
    index = jnp.minimum(here, there), (there < here).astype(int), jnp.maximum(here, there) % width
    lines = lines.at[index].add(jnp.where(here == there, 0, rates))
    lines = lines.at[charts.rank, :, width].set(jnp.stack([loss + LEAK, source + trickle(n)], 1))
    places = jnp.arange(n) % width

    def eliminate(fill: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        line, place = row
        other = (jnp.arange(width + 1) != place).astype(fill.dtype)
        leaving, arriving = line[0] + other * fill[place], line[1] + other * fill[:, place]
        pivot = leaving.sum()
        fill = (
            fill * other[:, None] * other[None] + arriving[:, None] * divide(leaving, pivot)[None]
        )
        return fill, divide(arriving, pivot)

    def substitute(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        count = jnp.sum(row[0] * later)
        return later.at[row[1]].set(count), count

    shares = lax.scan(eliminate, jnp.zeros((width + 1,) * 2, rates.dtype), (lines, places))[1]
    last = jnp.zeros(width + 1, rates.dtype).at[width].set(1)
    return lax.scan(substitute, last, (shares, places), reverse=True)[1][charts.rank]
