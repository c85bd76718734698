"""Where in each chart the chain spends its time.

Every chart keeps the same number of points, however rarely it is visited. In each round they take
a step, a solve on the chart graph weighs the charts, and each chart draws new points from what
arrived in it. The solve carries weight across barriers at once, so a few rounds are enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from atlas_jax._common import noise
from atlas_jax._common.arrays import map_over_charts
from atlas_jax.model.step import split
from atlas_jax.statistics.chain import GROUPS, Chain
from atlas_jax.statistics.elimination import visits

Cloud = Float[Array, "charts points dim"]


class _Arrivals(NamedTuple):
    """For each chart and each way into it: a run of rows in `x`, and the weight of that run."""

    x: Float[Array, "n dim"]
    first: Int[Array, "charts ways"]
    size: Int[Array, "charts ways"]
    weight: Float[Array, "charts ways"]


def settle(chain: Chain, seed: noise.Seed) -> Cloud:
    n_charts, n_points, n_slots = chain.n_charts, chain.n_points, chain.n_slots
    neighbours, (back, used) = chain.charts.neighbours, chain.charts.ways_back()

    def advance(i: Array, cloud: Cloud) -> Cloud:
        def one(chart: Array, x: Array) -> tuple[Array, Array]:
            path = chart * n_points + jnp.arange(n_points)
            xi = noise.even_normal(seed, 3 * i, path, chain.dim, 2, chain.dtype)
            hop = chain.hop(split(x[None]), chart, xi)
            return _grouped(hop.x, hop.slot, chain.n_exits)

        x, counts = map_over_charts(chain.team, one, cloud, cost=2 * n_points)
        chances = counts.astype(chain.dtype) / (2 * n_points)
        entering = None if chain.start is None else _entering(chain, seed, 3 * i + 1)
        source = jnp.zeros(n_charts, chain.dtype) if entering is None else entering.weight[:, 0]
        mass = visits(chain.charts, chances[:, :n_slots], chances[:, n_slots:].sum(1), source)
        arrivals = _Arrivals(
            x.reshape(-1, chain.dim),
            2 * n_points * neighbours + _firsts(counts)[neighbours, back],
            counts[neighbours, back],
            jnp.where(used, mass[neighbours] * chances[neighbours, back], 0),
        )
        if entering is not None:
            entering = entering._replace(first=entering.first + len(arrivals.x))
            both = zip(arrivals, entering, (0, 1, 1, 1), strict=True)
            arrivals = _Arrivals(*(jnp.concatenate([a, b], axis) for a, b, axis in both))
        draws = noise.normal(seed, 3 * i + 2, jnp.arange(n_charts), 1, chain.dtype)[0]
        return _resample(cloud, arrivals, jax.scipy.special.ndtr(draws))

    cloud = jnp.zeros((n_charts, n_points, chain.dim), chain.dtype)
    return lax.fori_loop(0, chain.n_rounds, advance, cloud)


def _entering(chain: Chain, seed: noise.Seed, step: Array) -> _Arrivals:
    """The first steps of a started chain."""
    start = lax.stop_gradient(chain.start)
    assert start is not None
    first = chain.leave(start, seed, step, 2 * max(1, chain.n_points // (GROUPS * start.shape[0])))
    alive = (first.slot < chain.n_slots) & (chain.stopped(start) < 0)[None, None]
    x, counts = _grouped(first.x, jnp.where(alive, first.chart, chain.n_charts), chain.n_charts + 1)
    counts, firsts = counts[:-1, None], _firsts(counts)[:-1, None]
    return _Arrivals(x, firsts, counts, counts.astype(chain.dtype) / alive.size)


def _grouped(
    x: Float[Array, "*batch dim"], label: Int[Array, "*batch"], n_labels: int
) -> tuple[Float[Array, "n dim"], Int[Array, " labels"]]:
    """The points in the order of their labels, and how many have each."""
    label, n = label.ravel().astype(jnp.int32), label.size
    if n * n_labels < 2**31:  # XLA sorts one array several times as fast as two
        order = lax.sort(label * n + jnp.arange(n, dtype=jnp.int32), is_stable=False) % n
    else:
        order = jnp.argsort(label)
    return x.reshape(n, -1)[order], jnp.zeros(n_labels, jnp.int32).at[label].add(1)


def _firsts(counts: Int[Array, "*batch n"]) -> Int[Array, "*batch n"]:
    return jnp.cumsum(counts, -1, jnp.int32) - counts


def _resample(cloud: Cloud, arrivals: _Arrivals, offset: Float[Array, " charts"]) -> Cloud:
    """Systematic resampling within each chart. One that nothing reached keeps its points."""
    n_points, total = cloud.shape[1], arrivals.weight.sum(1, keepdims=True)
    # Shares become whole tickets, so that rounding in the weights seldom changes a draw.
    share = jnp.where(arrivals.weight > 0, arrivals.weight / total, 0)
    tickets = jnp.round(share * (16 * n_points)).astype(jnp.int32)
    before, held = _firsts(tickets), tickets.sum(1, keepdims=True)
    # Even places come first, so that no group of points lies in just one corner of the chart.
    places = jnp.arange(n_points).reshape(-1, 2).T.ravel().astype(cloud.dtype)
    drawn = (places[None] + offset[:, None]) * (held.astype(cloud.dtype) / n_points)
    whole = jnp.minimum(drawn.astype(jnp.int32), held - 1)
    way = jnp.sum(whole[..., None] >= (before + tickets)[:, None], axis=2)
    before, tickets, first, count = (
        jnp.take_along_axis(a, way, 1, mode="clip")
        for a in (before, tickets, arrivals.first, arrivals.size)
    )
    within = ((drawn - before) / jnp.maximum(tickets, 1) * count).astype(jnp.int32)
    chosen = arrivals.x[first + jnp.minimum(within, count - 1)]
    return jnp.where(held[..., None] > 0, chosen, cloud)
