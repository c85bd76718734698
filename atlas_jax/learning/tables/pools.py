"""Many starts for each chart, where the metric does not see the whole state.

From one start, whatever is hidden, such as a solvent, would be frozen into the chart's drift.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from atlas_jax.bursts.source import Pool
from atlas_jax.model.atlas import Atlas

#: The most numbers in the pool, and the most distances that sorting it into charts may take.
_ELEMENTS, _DISTANCES = 2**24, 2**28


def with_pool(atlas: Atlas, points: np.ndarray, old: Atlas | None = None) -> Atlas:
    """`atlas` with those of `points` that lie in each chart. The charts of `old` keep their own."""
    if (
        atlas.recipe.method == "paper"
        or not atlas.embedding.frames.may_hide()
        or (old and not old.pool)
    ):
        return atlas
    n_old, centres = old.n_charts if old else 0, np.asarray(atlas.net)
    most = min(_ELEMENTS // points[0].size, _DISTANCES // atlas.n_charts)
    points = points[np.random.default_rng(0).permutation(len(points))[:most]].astype(centres.dtype)
    state, gap = atlas.embedding.encode_in_blocks(points)
    inside = np.flatnonzero((gap < 1.25 * atlas.delta) & (state.chart >= n_old))
    order = inside[np.argsort(state.chart[inside], kind="stable")]
    counts = np.bincount(state.chart[order], minlength=atlas.n_charts)
    members = [own[: atlas.recipe.n_bursts] for own in np.split(order, np.cumsum(counts)[:-1])]

    pooled, spread = [], np.zeros(atlas.diffusion.shape, atlas.drift.dtype)
    for k, own in enumerate(members[n_old:], n_old):
        pooled.append(points[own] if len(own) else centres[k : k + 1])
        if len(own):
            x = state.x[own].astype(float) / atlas.delta
            values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(x.T, bias=True)))
            spread[k] = vectors * np.sqrt(values.clip(0))
    sizes = [len(own) for own in pooled]
    if old and old.pool:
        pooled, sizes = (
            [np.asarray(old.pool.pooled), *pooled],
            [*old.pool.pool_size.tolist(), *sizes],
        )
    size = np.array(sizes, np.int32)
    pool = Pool(
        *map(jnp.asarray, (np.concatenate(pooled), np.cumsum(size, dtype=np.int32) - size, size))
    )
    atlas = eqx.tree_at(lambda a: a.moments.burst_spread, atlas, jnp.asarray(spread))
    note = (
        f"The metric may not see all of a state, so a chart's bursts start from a median of "
        f"{np.median(size):.0f} points. If what it hides outlasts t0, the stationary law is still "
        "right, but times are not."
    )
    recipe = dataclasses.replace(atlas.recipe, notes=atlas.recipe.notes + (note,) * (old is None))
    return dataclasses.replace(atlas, pool=pool, recipe=recipe)
