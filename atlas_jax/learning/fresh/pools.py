"""Many starts for each chart, where the metric does not see the whole state.

From one start, whatever is hidden, such as a solvent, would be frozen into the chart's drift.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from atlas_jax.bursts.source import N_BLOCKS, Pool
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.model.atlas import Atlas

#: The most numbers in the pool, and the most distances that sorting it into charts may take.
_ELEMENTS, _DISTANCES = 2**24, 2**28

#: A chart needs starts from so many blocks, or else the errors leave out how its starts differ.
_FEWEST_BLOCKS = 6


def most_starts(n_bursts: int, n_charts: int, n_entries: int) -> int:
    """In each chart, so that a barrier gets as many as a well."""
    return max(1, min(n_bursts, _ELEMENTS // (n_charts * n_entries)))


def with_pool(
    plan: Plan,
    atlas: Atlas,
    points: Points,
    blocks: Int[np.ndarray, " n"] | None,
    old: Atlas | None,
) -> tuple[Plan, Atlas]:
    """`atlas` with those of `points` that lie in each chart. The charts of `old` keep their own.

    By default the `blocks` are made of stretches, as the points may be frames of a trajectory.
    """
    if blocks is None:
        blocks = np.arange(len(points)) * N_BLOCKS**2 // len(points) % N_BLOCKS
    n_old = old.n_charts if old else 0
    centres = np.asarray(atlas.flat_net)
    n_tried = min(4 * _ELEMENTS // points[0].size, _DISTANCES // atlas.n_charts)
    tried = np.random.default_rng(0).permutation(len(points))[:n_tried]
    points, blocks = points[tried].astype(centres.dtype, copy=False), blocks[tried]
    state, gap = atlas.embedding.encode_in_blocks(points)
    inside = np.flatnonzero((gap < 1.25 * atlas.delta) & (state.chart >= n_old))
    order = inside[np.argsort(state.chart[inside], kind="stable")]
    counts = np.bincount(state.chart[order], minlength=atlas.n_charts)
    most = most_starts(plan.n_bursts, atlas.n_charts, points[0].size)
    members = [own[:most] for own in np.split(order, np.cumsum(counts)[:-1])]

    parts, spread = list[tuple](), np.zeros(atlas.diffusion.shape, atlas.drift.dtype)
    if old and old.pool:
        parts.append((old.pool.pooled, old.pool.pool_block, old.pool.pool_size))
    for k, own in enumerate(members[n_old:], n_old):
        states = points[own] if len(own) else centres[k : k + 1]
        is_varied = len(np.unique(blocks[own])) >= _FEWEST_BLOCKS
        parts.append((states, blocks[own] if is_varied else [-1] * len(states), [len(states)]))
        if len(own):
            x = state.x[own].astype(float) / atlas.delta
            values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(x.T, bias=True)))
            spread[k] = vectors * np.sqrt(values.clip(0))
    pooled, block, size = map(np.concatenate, zip(*parts, strict=True))
    numbers = (jnp.asarray(a, jnp.int32) for a in (block, np.cumsum(size) - size, size))
    pool = Pool(jnp.asarray(pooled), *numbers)
    atlas = eqx.tree_at(lambda a: a.moments.burst_spread, atlas, jnp.asarray(spread))
    if old is None:
        plan = plan.note(f"A chart's bursts start from a median of {np.median(size):.0f} points.")
    return plan, dataclasses.replace(atlas, pool=pool)
