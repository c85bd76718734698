"""Passage times and committors, from walkers that enter at the starts and stop in the regions.

A burst's residual is what it has earned, plus the change in the `worth` that is still to come. Its
mean would be zero if that were the simulator's own.
"""

import abc
from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from atlas_jax.chains.chain import MarkovChain
from atlas_jax.ensemble.bins import ratio
from atlas_jax.ensemble.blocks import N_LAYERS, Entrance, History
from atlas_jax.ensemble.ladder import Measured, Outputs, settled
from atlas_jax.ensemble.tally import Ancestors, applied
from atlas_jax.ensemble.walkers import N_REPLICAS
from atlas_jax.model.embedding import Observer
from atlas_jax.statistics.correction.balance import Balance, CommittorBalance, TimeBalance
from atlas_jax.statistics.correction.question import (
    NEAR_ZERO,
    STRETCHES,
    Question,
    Record,
    as_times,
)
from atlas_jax.statistics.correction.starts import Starts


class Passage(Question):
    """A question about paths until they stop.

    Attributes:
        entrance: Its cells come after those of the charts.
        start_charts: The chart of each of those cells.
        worth: What is still to come from each cell, and then from each region.
        piece: The time between two looks at the regions, which `watching` may shorten.
        worth_of_time: What a unit of time earns.
        stretch: By how much the chain is too fast.
    """

    entrance: Entrance
    start_charts: Int[np.ndarray, " starts"]
    worth: Float[np.ndarray, " cells+regions"]
    worth_of_time: float
    stretch = 1.0

    def __init__(self, guide: MarkovChain, regions: Observer, starts: Starts, t0: float) -> None:
        self.guide = guide
        self.regions = regions
        self.starts = starts
        self.piece = t0
        self.first_start = N_LAYERS * guide.size

    @abc.abstractmethod
    def shift(self, values: Outputs, lateness: Float[np.ndarray, " regions"]) -> Outputs:
        """The change in `values` if what enters each region earns this much less."""

    def without_moving(self) -> Outputs:
        """The outputs as users want them, if every start lies in a region."""
        return self.starts.stop.astype(float) if self.worth_of_time == 0 else np.zeros(1)

    def _balance(self, kind: Callable[..., Balance]) -> Balance:
        for_each_piece = self.worth_of_time * self.piece

        def earned(history: History) -> Float[np.ndarray, "bursts 1"]:
            return for_each_piece * history.n_pieces.reshape(-1, 1)

        # A cell that the chain never visits counts as the others do on average.
        law = self.law[:, None]
        counts = np.where(law > 0, ratio(self.visits, law), self.visits.sum(0))
        counts[: self.first_start] *= self.stretch
        worth = self.stretch * self.worth[:, None]
        stretch = np.full(1, self.stretch)
        return kind(self.chain, self.law, earned, worth, stretch, counts, self._sources())

    def _enter(self, start: Int[np.ndarray, " states"]) -> None:
        """With each of the starts' states in the cell of this `start`."""
        self.entrance = Entrance(self.starts.y, (self.first_start + start).astype(np.int32), None)
        self.start_charts = self.starts.chart[np.unique(start, return_index=True)[1]]

    def _follow(self, chain: MarkovChain) -> None:
        """From each start, for its visits to each cell."""
        self.chain = chain
        self.visits = chain.visits(self._sources())
        self.law = self.visits.sum(1) / self.visits.sum()

    def _sources(self) -> Float[np.ndarray, "cells starts"]:
        return np.eye(self.chain.size, len(self.start_charts), -self.first_start)


class PassageTime(Passage):
    """Its output is the inverse of the mean time: the flux into the region (Hill's relation).

    The flux is measured as the rate at which the walkers lose `worth`, relative to that of a start.
    What has gathered on the way then counts for as much as it will bring.
    """

    delays = ()
    worth_of_time = 1.0

    def __init__(self, guide: MarkovChain, regions: Observer, starts: Starts, t0: float) -> None:
        super().__init__(guide, regions, starts, t0)
        self.t0 = t0
        self.moving_share = np.mean(starts.stop < 0)
        self._enter(np.zeros(len(starts.y), int))

    def observed(
        self, history: History, ancestors: Ancestors
    ) -> tuple[Float[np.ndarray, " replicas"]]:
        return (self.piece * np.sum(history.weight * history.n_pieces.astype(float), (0, 2)),)

    def fit(self, chain: MarkovChain, record: Record | None, n_delays: int) -> None:
        self.worth = np.r_[chain.total(np.full(chain.size, self.t0)), 0]
        self._follow(chain)
        self.needs = self.visits * chain.spreads(self.worth[:, None])
        if record is not None:
            lost, time, _ = self.sums(record).sum(0)
            pace = self.worth[self.first_start] * lost / time
            self.stretch = 1 / np.clip(pace, 1 / STRETCHES[1], 1 / STRETCHES[0])

    def sums(self, record: Record) -> Float[np.ndarray, "replicas 3"]:
        arrivals = record.tally.arrivals
        lost = record.tally.weights @ self.worth[:-1] - arrivals @ self.worth
        return np.c_[lost / self.worth[self.first_start], record.observed[0], arrivals[:, -1]]

    def measure(self, sums: Float[np.ndarray, "replicas 3"]) -> Measured:
        rate = Measured.of(lambda totals: totals[:, :1] / totals[:, 1:2], sums)
        # Until most replicas have arrived, this is the chain's guess and their scatter no error.
        is_guess = np.count_nonzero(sums[:, 2]) < N_REPLICAS / 2
        return rate._replace(bias=np.full(1, np.inf if is_guess else 0))

    def linearised(self) -> Balance:
        return self._balance(TimeBalance)

    def shift(self, values: Outputs, lateness: Float[np.ndarray, " regions"]) -> Outputs:
        # The chain's time is not quite the simulator's, so the lateness counts as a share of it.
        share = np.minimum(lateness / self.worth[self.first_start], 0.9)
        return values * share / (1 - share)

    def shown(self, values: Outputs, errors: Outputs) -> tuple[Outputs, Outputs]:
        return as_times(values / self.moving_share, errors / self.moving_share)


class Committor(Passage):
    """For each start, the chance to stop in the second region.

    That is its `worth`, plus the residuals along its paths. Those of the first bursts are its own
    descendants'. The later ones are shared among the starts, by the chain's visits to the cells of
    the walkers' ancestors.
    """

    worth_of_time = 0.0

    def __init__(self, guide: MarkovChain, regions: Observer, starts: Starts, t0: float) -> None:
        super().__init__(guide, regions, starts, t0)
        self._enter(starts.owner)

    def fit(self, chain: MarkovChain, record: Record | None, n_delays: int) -> None:
        self._follow(chain)
        self.n_delays = n_delays
        self.worth = np.r_[chain.total(chain.exits[:, 1]), 0, 1]
        chances = self.worth[self.first_start : chain.size]
        spreads = chain.spreads(self.worth[:, None])
        self.needs = ratio(self.visits * spreads, self.scales(chances))

    def sums(self, record: Record) -> Float[np.ndarray, "replicas 1+delays cells"]:
        tally = record.tally
        pairs = zip(tally.before[: self.n_delays], tally.after, strict=False)
        residuals = [applied(after - before, self.worth) for before, after in pairs]
        return np.stack([tally.weights, *residuals], 1)

    def measure(self, sums: Float[np.ndarray, "replicas 1+delays cells"]) -> Measured:
        def chances(totals: np.ndarray) -> np.ndarray:
            residuals = ratio(totals[:, 1], totals[:, 0])
            return (self.worth[:-2] + self.chain.total(residuals.T).T)[:, self.first_start :]

        rungs = [Measured.of(chances, sums[:, [0, i]]) for i in range(1, sums.shape[1])]
        measured = settled(rungs)
        is_untried = np.count_nonzero(sums[:, 0, self.first_start :], 0) < N_REPLICAS / 2
        return measured._replace(bias=np.where(is_untried, np.inf, measured.bias))

    def linearised(self) -> Balance:
        return self._balance(partial(CommittorBalance, is_moving=self.starts.stop < 0))

    def shift(self, values: Outputs, lateness: Float[np.ndarray, " regions"]) -> Outputs:
        return -(1 - values) * lateness[0] - values * lateness[1]

    def scales(self, values: Outputs) -> Outputs:
        """Of many chances, a small one is not wanted more closely than a share of the largest."""
        largest = 1.0 if (self.starts.stop == 1).any() else abs(values).max()
        return np.maximum(abs(values), NEAR_ZERO * largest)

    def shown(self, values: Outputs, errors: Outputs) -> tuple[Outputs, Outputs]:
        moving = self.starts.stop < 0
        chances = self.starts.stop.astype(float)
        chances[moving] = values.clip(0, 1)
        stderr = np.zeros(len(moving))
        stderr[moving] = errors
        return chances, stderr
