"""Single steps from the cloud, reduced to sums for each edge of the chart graph."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum, map_over_charts
from atlas_jax.model.step import split
from atlas_jax.statistics.chain import GROUPS, Chain, Hop
from atlas_jax.statistics.cloud import Cloud


class Sums(NamedTuple):
    """Means of products of features, for each group of samples or for all together."""

    gram: Float[Array, "*groups charts features features"]  # at the start, with themselves
    flow: Float[Array, "*groups charts exits features features"]  # at the start, with the end
    source: Float[Array, "*groups charts features"]  # after the first step of a started chain


def hops_from(
    chain: Chain,
    chart: Int[Array, ""],
    x: Float[Array, "points dim"],
    seed: noise.Seed,
    step: int,
    n_draws: int,
) -> Hop:
    """Steps from the points of one chart, with shape (draws, points)."""
    path = chart * len(x) + jnp.arange(len(x))
    xi = noise.even_normal(seed, step, path, chain.dim, n_draws, chain.dtype)
    if len(x) * n_draws >= 256 * GROUPS:
        # Most of the noise that is left lies in the draws' covariance, so each group's is made
        # the identity. The bias is of the order of that noise squared.
        grouped = xi.reshape(chain.dim, n_draws, GROUPS, -1)
        excess = [
            [jnp.mean(a * b, axis=(0, 2), keepdims=True) - (i == j) for j, b in enumerate(grouped)]
            for i, a in enumerate(grouped)
        ]
        shrink = [sum(e * b for e, b in zip(row, grouped, strict=True)) for row in excess]
        xi = (grouped - jnp.stack(shrink) / 2).reshape(xi.shape)
    return chain.hop(split(x[None]), chart, xi)


def sample(chain: Chain, cloud: Cloud, seed: noise.Seed) -> Sums:
    """Point `i` of each chart belongs to group `i * GROUPS // n_points`."""
    n_points, n_draws = chain.n_points, chain.n_draws

    def one(chart: Array, x: Array) -> tuple[Array, Array]:
        hop, here = hops_from(chain, chart, x, seed, 0, n_draws), chain.features(x)
        index = jnp.arange(n_points)[None] * chain.n_exits + hop.slot
        weighted = hop.ratio[..., None] * chain.features(hop.x)
        there = jax.ops.segment_sum(
            weighted.reshape(index.size, -1), index.ravel(), n_points * chain.n_exits
        )
        there = there.reshape(n_points, chain.n_exits, -1)
        # Zero, with a derivative that is zero on average and cancels much of the score's noise.
        there = there.at[:, 0].add(jnp.sum(1 - hop.ratio, axis=0)[:, None] * here)
        here, there = (a.reshape(GROUPS, -1, *a.shape[1:]) for a in (here, there))
        size = n_points // GROUPS
        return einsum("gnf,gnh->gfh", here, here) / size, einsum("gnf,gnsh->gsfh", here, there) / (
            size * n_draws
        )

    gram, flow = (
        a.swapaxes(0, 1) for a in map_over_charts(chain.team, one, cloud, cost=n_points * n_draws)
    )
    source = jnp.zeros(gram.shape[:3], chain.dtype)
    if chain.start is not None:
        n_draws = 2 * max(1, n_points * n_draws // (2 * GROUPS * chain.start.shape[0]))
        first = chain.leave(chain.start, seed, 1, n_draws)
        alive = (first.slot < chain.n_slots) & (chain.stopped(chain.start) < 0)[None, None]
        weight = jnp.where(alive, first.ratio, 0) / alive[0].size
        group = jnp.arange(GROUPS)[:, None, None]
        source = source.at[group, first.chart].add(weight[..., None] * chain.features(first.x))
    return Sums(gram, flow, source)
