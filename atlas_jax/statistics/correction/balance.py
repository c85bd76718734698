"""The slopes of means, passage times and committors, which all solve one kind of equation.

With the true `worth` of each state, a burst's residual has the mean zero. A change of the parameters
upsets that balance by the score times the residual, and the statistic moves by the sum of that over
the true law. Summing the scores since an ancestor takes in what the cells hide.

An error in the worth or in the walkers' law would enter at first order. So the same bursts measure
both, a solve with the chain turns each into a correction, and only their product is left.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from atlas_jax.chains import MarkovChain
from atlas_jax.ensemble.bins import normalised, ratio
from atlas_jax.ensemble.blocks import History
from atlas_jax.ensemble.tally import Ancestors, Tally, adding, landing_of
from atlas_jax.ensemble.walkers import N_REPLICAS
from atlas_jax.ensemble.windows import Scores
from atlas_jax.statistics.correction.question import Linearised, SlopeSums

#: A cell counts as having at least this share of the weight that it should have. The few bursts of
#: one that is nearly empty would otherwise speak for all that the chain sends through it.
_LEAST_WEIGHT = 0.5


class _Observed(NamedTuple):
    """Weighted sums over bursts. Each has a first axis of delays.

    Attributes:
        upset: The score times the residual, for each source. This is the slope before corrections.
        upset_by_cell: The same for each cell of the ancestor: how the slope depends on the law.
        moved: The score times the change of cell: how the slope depends on the worth.
        residuals: For each cell of the ancestor.
    """

    upset: Float[np.ndarray, "delays replicas sources rewards numbers"]
    upset_by_cell: Float[np.ndarray, "delays cells rewards numbers"]
    moved: Float[np.ndarray, "delays cells sources numbers"]
    residuals: Float[np.ndarray, "delays replicas cells rewards"]


@dataclasses.dataclass(frozen=True)
class Balance(Linearised):
    """There is an output for each reward from each source. A stationary law is one source.

    Attributes:
        law: The weights that the cells were given.
        earned: Each burst's rewards.
        stretch: By how much the chain is too fast, for each reward.
        counts: For each source, what a walker's weight counts for, by the cell of its ancestor.
        sources: What each one brings into each cell, or None if walkers run for ever.
        showing: Turns the outputs into those that users see.
    """

    chain: MarkovChain
    law: Float[np.ndarray, " cells"]
    earned: Callable[[History], Float[np.ndarray, "bursts rewards"]]
    worth: Float[np.ndarray, "cells+regions rewards"]
    stretch: Float[np.ndarray, " rewards"]
    counts: Float[np.ndarray, "cells sources"]
    sources: Float[np.ndarray, "cells sources"] | None = None
    showing: Float[np.ndarray, "shown outputs"] | None = None

    def observed(self, history: History, ancestors: Ancestors, scores: Scores) -> _Observed:
        n_cells = self.chain.size
        weight = history.weight.astype(float).ravel()
        cell = history.cell.ravel()
        landing = landing_of(history, n_cells).ravel()
        replica = np.broadcast_to(np.arange(N_REPLICAS)[:, None], history.weight.shape).ravel()
        residual = self.earned(history) + self.worth[landing] - self.worth[cell]

        def at_delay(ancestor: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, ...]:
            def scored(row: np.ndarray, factors: np.ndarray, n_rows: int) -> np.ndarray:
                sums = [adding(row, weight * factor, n_rows) @ score for factor in factors.T]
                return np.stack(sums, 1)

            counts = self.counts[ancestor]
            upset = [scored(replica, count[:, None] * residual, N_REPLICAS) for count in counts.T]
            arrived = scored(landing, counts, len(self.worth))[:n_cells]
            by_both = adding(replica * n_cells + ancestor, weight, N_REPLICAS * n_cells)
            return (
                np.stack(upset, 1),
                scored(ancestor, residual, n_cells),
                arrived - scored(cell, counts, n_cells),
                (by_both @ residual).reshape(N_REPLICAS, n_cells, -1),
            )

        pairs = zip(ancestors, scores, strict=True)
        parts = [at_delay(a.ravel(), s.reshape(len(cell), -1).astype(float)) for a, s in pairs]
        return _Observed(*map(np.stack, zip(*parts, strict=True)))

    def sums(self, tally: Tally, observed: tuple[np.ndarray, ...]) -> SlopeSums:
        weights = tally.weights
        held = np.maximum(weights.sum(0), _LEAST_WEIGHT * weights.sum() * normalised(self.law))
        lengths = weights.sum(1)
        if self.sources is not None:
            lengths = np.full(N_REPLICAS, float(tally.n_generations))

        def to_come(sums: Float[np.ndarray, "cells rewards k"]) -> np.ndarray:
            means = ratio(sums, held[:, None, None]).reshape(len(sums), -1)
            return self.chain.total(means).reshape(sums.shape) * self.stretch[:, None]

        slopes = []
        for delay, seen in enumerate(map(_Observed._make, zip(*observed, strict=True))):
            missing_worth = to_come(np.moveaxis(seen.residuals, 0, -1))
            for_worth = np.einsum("csn,cwr->rswn", seen.moved, missing_worth, optimize=True)
            surplus = self._surplus(tally, delay)
            for_law = np.tensordot(surplus, to_come(seen.upset_by_cell), (1, 0))
            slopes.append(seen.upset + for_worth + for_law)
        flat = np.stack(slopes, 1).reshape(N_REPLICAS, len(slopes), -1, slopes[0].shape[-1])
        return SlopeSums(lengths, flat if self.showing is None else self.showing @ flat)

    def _surplus(self, tally: Tally, delay: int) -> Float[np.ndarray, "replicas cells sources"]:
        """What has entered each cell, less what has left it. It is zero under the true law."""
        n_cells = self.chain.size
        gained = (tally.after[delay] - tally.before[delay])[:, :n_cells]
        firsts = range(0, N_REPLICAS * n_cells, n_cells)
        surplus = np.stack([gained[first : first + n_cells].T @ self.counts for first in firsts])
        return surplus if self.sources is None else surplus + tally.n_generations * self.sources
