"""What an atlas keeps of the walkers' whole states, in which all that it hides has settled."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from atlas_jax.bursts.source import N_BLOCKS
from atlas_jax.learning.agreement.walk import Window
from atlas_jax.learning.fresh.pools import with_pool
from atlas_jax.learning.plan import Plan
from atlas_jax.model.agreement import Sample
from atlas_jax.model.atlas import Atlas

_N_SAMPLED = 512


class Settled(NamedTuple):
    """States from the later windows, oldest first."""

    states: Shaped[np.ndarray, "n *shape"]
    cells: Int[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, windows: list[Window], n_charts: int) -> "Settled":
        kept = [own for own in windows[len(windows) // 4 :] if len(own.states)]
        states = np.concatenate([own.states for own in kept])
        cells = np.concatenate([own.cells[-1] for own in kept])
        weights = np.concatenate([own.weights[-1] for own in kept]).astype(float)
        return cls(*(a[cells < n_charts] for a in (states, cells, weights)))

    def drawn(self, shares: Float[np.ndarray, " cells"], n: int) -> Int[np.ndarray, " n"]:
        """The cells get these `shares`, and within each the states are drawn by their weights."""
        within = self.weights / np.bincount(self.cells, self.weights)[self.cells]
        order = np.argsort(self.cells, kind="stable")
        line = np.cumsum((shares[self.cells] * within)[order])
        return order[np.searchsorted(line, line[-1] * (np.arange(n) + 0.5) / n)]

    def as_pool_of(self, atlas: Atlas) -> Atlas:
        """A chart that no walker was in keeps its own starts."""
        pool = atlas.pool
        assert pool is not None
        drawn = self.drawn(np.bincount(self.cells).astype(float), len(self.cells))
        is_empty = ~np.isin(np.arange(atlas.n_charts), self.cells)
        is_kept = np.repeat(is_empty, np.asarray(pool.pool_size))
        kept = np.asarray(pool.pooled)[is_kept]
        points = np.concatenate([self.states[drawn].astype(kept.dtype), kept])
        blocks = drawn * N_BLOCKS // len(self.cells)
        blocks = np.r_[blocks, np.asarray(pool.pool_block)[is_kept].clip(0)]
        return with_pool(Plan.of(atlas), atlas, points, blocks, None)[1]

    def as_sample_of(self, atlas: Atlas) -> Sample:
        """By the roots of the cells' weights, so that rare ones have some states too."""
        roots = np.sqrt(np.bincount(self.cells, self.weights))
        drawn = self.drawn(roots, _N_SAMPLED)
        chances = roots[self.cells[drawn]] / roots.sum()
        return Sample.of(atlas.embedding, self.states[drawn], chances)
