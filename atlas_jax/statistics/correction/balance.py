"""The slopes of means, passage times and committors, which all solve one kind of equation.

With the true `worth` of each state, a burst's residual has the mean zero. A change of the
parameters upsets that balance by the score times the residual, and the statistic moves by the sum
of that over the true law. Summing the scores since an ancestor takes in what the cells hide.

An error in the worth or in the walkers' law would enter at first order. So the same bursts measure
both, and a solve with the chain turns each into a correction. The size of the worth is the least
known, since it goes as one over the slowest rate. It is divided out, which leaves no second order.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from atlas_jax.chains.chain import MarkovChain
from atlas_jax.ensemble.bins import normalised, ratio
from atlas_jax.ensemble.blocks import History
from atlas_jax.ensemble.tally import Ancestors, Tally, adding, landing_of
from atlas_jax.ensemble.walkers import N_REPLICAS
from atlas_jax.ensemble.windows import Scores
from atlas_jax.statistics.correction.question import Linearised, SlopeSums

#: A cell counts as having at least this share of the weight that it should have. The few bursts of
#: one that is nearly empty would otherwise speak for all that the chain sends through it.
_LEAST_WEIGHT = 0.5

#: A delay has damped the errors of the worth before they are measured, so one solve corrects only
#: a part of them. It is repeated so many times on what is left.
_REFINEMENTS = 12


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


class _Terms(NamedTuple):
    """Of one stage, for each replica and delay.

    Attributes:
        lengths: What the other sums are to be divided by.
        slopes: With both corrections.
        upset: The slopes without them, of all replicas together.
        missing_worth: Each replica's part of what the worth is too small by.
    """

    lengths: Float[np.ndarray, "replicas 1 1 1"]
    slopes: Float[np.ndarray, "replicas delays outputs numbers"]
    upset: Float[np.ndarray, "delays outputs numbers"]
    missing_worth: Float[np.ndarray, "replicas delays cells rewards"]


@dataclasses.dataclass(frozen=True)
class Balance(Linearised):
    """There is an output for each reward from each source. A stationary law is one source.

    Attributes:
        law: The weights that the cells were given.
        earned: Each burst's rewards.
        stretch: By how much the chain is too fast, for each reward.
        counts: For each source, what a walker's weight counts for, by the cell of its ancestor.
        sources: What each one brings into each cell, or None if walkers run for ever.
    """

    chain: MarkovChain
    law: Float[np.ndarray, " cells"]
    earned: Callable[[History], Float[np.ndarray, "bursts rewards"]]
    worth: Float[np.ndarray, "cells+regions rewards"]
    stretch: Float[np.ndarray, " rewards"]
    counts: Float[np.ndarray, "cells sources"]
    sources: Float[np.ndarray, "cells sources"] | None = None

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
            return self.chain.total(means).reshape(sums.shape)

        stretch = self.stretch[:, None]
        slopes = []
        missing = []
        for delay, seen in enumerate(map(_Observed._make, zip(*observed, strict=True))):
            gained = (tally.after[delay] - tally.before[delay])[:, : self.chain.size]
            pooled = tally.pooled(gained)
            residuals = np.moveaxis(seen.residuals, 0, -1)
            missing_worth = stretch * to_come(residuals)
            for _ in range(_REFINEMENTS):
                explained = pooled @ missing_worth.reshape(len(residuals), -1)
                missing_worth += to_come(residuals + explained.reshape(residuals.shape))

            for_worth = np.einsum("csn,cwr->rswn", seen.moved, missing_worth, optimize=True)
            surplus = self._surplus(gained, tally.n_generations)
            for_law = np.tensordot(surplus, stretch * to_come(seen.upset_by_cell), (1, 0))
            slopes.append(seen.upset + for_worth + for_law)
            missing.append(np.moveaxis(missing_worth, -1, 0))
        flat = np.stack(slopes, 1).reshape(N_REPLICAS, len(slopes), -1, slopes[0].shape[-1])
        upset = _Observed(*observed).upset.sum(1).reshape(flat.shape[1:])
        return self._finished(
            _Terms(lengths[:, None, None, None], flat, upset, np.stack(missing, 1))
        )

    @abc.abstractmethod
    def _finished(self, terms: _Terms) -> SlopeSums: ...

    def _surplus(
        self, gained: sparse.csr_array, n_generations: int
    ) -> Float[np.ndarray, "replicas cells sources"]:
        """What has entered each cell, less what has left it. It is zero under the true law."""
        n_cells = self.chain.size
        firsts = range(0, N_REPLICAS * n_cells, n_cells)
        surplus = np.stack([gained[first : first + n_cells].T @ self.counts for first in firsts])
        return surplus if self.sources is None else surplus + n_generations * self.sources


class MeanBalance(Balance):
    """Its slopes grow in proportion to the worth."""

    def _finished(self, terms: _Terms) -> SlopeSums:
        centred = self.worth - self.law @ self.worth
        along_worth = ratio(self.law[:, None] * centred, self.law @ centred**2)
        growth = np.sum(terms.missing_worth * along_worth, 2)[..., None]
        lengths = terms.lengths - growth * terms.lengths.sum()
        return SlopeSums(lengths, terms.slopes - growth * terms.upset)


class TimeBalance(Balance):
    """The slope of the time grows as its square. So this divides that of the rate by the rate."""

    is_relative = True

    def _finished(self, terms: _Terms) -> SlopeSums:
        time = self.worth[self.chain.size - 1, 0]  # the start has the last cell
        growth = terms.missing_worth[:, :, -1, :, None] / time
        rates = (terms.lengths - growth * terms.lengths.sum()) / time
        return SlopeSums(rates, (terms.slopes - 2 * growth * terms.upset) / time**2)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CommittorBalance(Balance):
    """Its worth has a known size. Starts that lie in a region have the slope zero."""

    is_moving: Bool[np.ndarray, " starts"]

    def _finished(self, terms: _Terms) -> SlopeSums:
        n_replicas, n_delays, _, n_numbers = terms.slopes.shape
        slopes = np.zeros((n_replicas, n_delays, len(self.is_moving), n_numbers))
        slopes[:, :, self.is_moving] = terms.slopes
        return SlopeSums(terms.lengths, slopes)
