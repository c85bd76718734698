"""Where in each chart the chain spends its time.

Every chart keeps the same number of points, however rarely it is visited. In each round they take
a step, a solve on the chart graph weighs the charts, and each chart draws new points from what
arrived in it. The solve carries weight across barriers at once, so a few rounds are enough.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from atlas_jax._common import noise
from atlas_jax.model.step import split
from atlas_jax.statistics.chain import GROUPS, Chain
from atlas_jax.statistics.elimination import visits

Cloud = Float[Array, "charts points dim"]


def settle(chain: Chain, seed: noise.Seed) -> Cloud:
    n_charts, n_points, n_slots = chain.n_charts, chain.n_points, chain.n_slots
    chart = jnp.arange(n_charts, dtype=jnp.int32)[None, :, None]
    path = jnp.arange(n_charts * n_points).reshape(n_charts, n_points)

    def advance(i: Array, cloud: Cloud) -> Cloud:
        xi = noise.even_normal(seed, 3 * i, path, chain.dim, 2, chain.dtype)
        hop = chain.hop(split(cloud[None]), chart, xi)
        chances = jnp.zeros((n_charts, chain.n_exits), chain.dtype)
        chances = chances.at[hop.seen.chart, hop.slot].add(1 / (2 * n_points))
        source, arrivals = jnp.zeros(n_charts, chain.dtype), []
        if chain.start is not None:
            start = lax.stop_gradient(chain.start)
            n_draws = 2 * max(1, n_points // (GROUPS * start.shape[0]))
            first = chain.leave(start, seed, 3 * i + 1, n_draws)
            alive = (first.slot < n_slots) & (chain.stopped(start) < 0)[None, None]
            weight = alive.astype(chain.dtype) / alive.size
            source = source.at[first.chart].add(weight)
            arrivals.append((first.x, first.chart, weight))
        mass = visits(chain.charts, chances[:, :n_slots], chances[:, n_slots:].sum(1), source)
        weight = jnp.where(hop.slot < n_slots, mass[chart] / (2 * n_points), 0)
        arrivals.append((hop.x, hop.chart, weight))
        x, target, weight = (
            jnp.concatenate([a.reshape(-1, *a.shape[3:]) for a in column])
            for column in zip(*arrivals, strict=True)
        )
        offset = jax.scipy.special.ndtr(
            noise.normal(seed, 3 * i + 2, path[:, 0], 1, chain.dtype)[0]
        )
        return _resample(cloud, x, target, weight, offset)

    cloud = jnp.zeros((n_charts, n_points, chain.dim), chain.dtype)
    return lax.fori_loop(0, chain.n_rounds, advance, cloud)


def _resample(
    cloud: Cloud,
    x: Float[Array, "n dim"],
    target: Int[Array, " n"],
    weight: Float[Array, " n"],
    offset: Float[Array, " charts"],
) -> Cloud:
    """Systematic resampling within each chart. One that nothing reached keeps its points."""
    n_charts, n_points, _ = cloud.shape
    total = jax.ops.segment_sum(weight, target, n_charts)
    # Shares become integers, whose running sum is as exact in the last chart as in the first.
    share = jnp.where(weight > 0, weight / total[target], 0)
    tickets = jnp.round(share * (2**30 // n_charts)).astype(jnp.int32)
    order = _argsort(target, n_charts)
    target, tickets = target[order], tickets[order]
    held = jax.ops.segment_sum(tickets, target, n_charts, indices_are_sorted=True)
    before = jnp.cumsum(tickets, dtype=jnp.int32) - tickets
    before -= (jnp.cumsum(held, dtype=jnp.int32) - held)[target]
    # Each arrival fills the places from its own first one up to the next arrival's.
    first = jnp.ceil(
        before.astype(x.dtype) / jnp.maximum(held, 1).astype(x.dtype)[target] * n_points
        - offset[target]
    )
    place = jnp.where(tickets > 0, jnp.maximum(first, 0).astype(jnp.int32), n_points)
    marks = jnp.zeros((n_charts, n_points), jnp.int32)
    marks = marks.at[target, place].max(jnp.arange(len(order), dtype=jnp.int32), mode="drop")
    return jnp.where(held[:, None, None] > 0, x[order[lax.cummax(marks, axis=1)]], cloud)


def _argsort(target: Int[Array, " n"], limit: int) -> Int[Array, " n"]:
    """XLA sorts one array several times as fast as two, so the index rides in the low bits."""
    n = len(target)
    if n * limit >= 2**31:
        return jnp.argsort(target)
    return lax.sort(target * n + jnp.arange(n, dtype=jnp.int32), is_stable=False) % n
