"""Stationary means, from walkers that run for ever.

Let `psi` solve the Poisson equation of `f`. Then `f(end) + psi(end) - psi(start)` has the mean of
`f` from every start, so its average is right whatever the wells weigh. The chain's `psi` has the
right shape, but is too small by as much as the chain is too fast. So it is stretched until that
residual does not depend on the `psi` of a walker's ancestor.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from atlas_jax._common.arrays import CHUNK_ELEMENTS, padded
from atlas_jax.chains.chain import MarkovChain
from atlas_jax.ensemble.bins import ratio
from atlas_jax.ensemble.blocks import N_LAYERS, History
from atlas_jax.ensemble.ladder import Measured, Outputs, settled
from atlas_jax.ensemble.tally import Ancestors, Tally, adding, applied
from atlas_jax.ensemble.walkers import N_REPLICAS
from atlas_jax.model.embedding import Observer
from atlas_jax.statistics.correction.balance import MeanBalance
from atlas_jax.statistics.correction.question import NEAR_ZERO, STRETCHES, Question, Record

#: The observable sees at most this many states at a time.
_ROWS = 2**13


class _Observed(NamedTuple):
    """Weighted sums of the observable over the ends of bursts."""

    by_replica: Float[np.ndarray, "replicas outputs"]
    weights: Float[np.ndarray, " cells"]
    by_cell: Float[np.ndarray, "cells outputs"]
    squares: Float[np.ndarray, "cells outputs"]
    magnitude: Outputs


class Means(Question):
    """Of each number that `observer` gives. The atlas's own are `expected`."""

    def __init__(self, guide: MarkovChain, observer: Observer, expected: Outputs) -> None:
        self.guide = guide
        self.observer = observer
        self.expected = np.nan_to_num(expected)
        self.n_cells = N_LAYERS * guide.size

    def preview(self, y: Shaped[np.ndarray, "n *shape"], cell: Int[np.ndarray, " n"]) -> None:
        self.stored = self._summed(y, cell, np.ones(len(y)), np.zeros(len(y), int))

    def observed(self, history: History, ancestors: Ancestors) -> _Observed:
        replica = np.broadcast_to(np.arange(N_REPLICAS)[:, None], history.weight.shape)
        weight = history.weight.astype(float)
        return self._summed(
            _ends(history), history.next_cell.ravel(), weight.ravel(), replica.ravel()
        )

    def fit(self, chain: MarkovChain, record: Record | None, n_delays: int) -> None:
        seen = self.stored if record is None else _Observed(*record.observed)
        is_known = (seen.weights[:, None] > 0) & (seen.magnitude > 0)
        level, variance = np.where(is_known, _by_cell(seen), _by_cell(self.stored))
        self.chain = chain
        self.law = chain.law
        self.mean = self.law @ level
        self.has_one_sign = np.isclose(abs(seen.by_cell.sum(0)), seen.magnitude, atol=0)
        self.stretch = np.ones(len(self.mean))
        self.psi = chain.total(chain.chances @ level)
        self.typical = self.law @ abs(level)
        if record is not None:
            self.typical = np.where(seen.magnitude > 0, seen.magnitude / seen.weights.sum(), 0)
            self.stretch = self._stretch(record.tally, level, n_delays)
            self.psi *= self.stretch

        spreads = np.sqrt(chain.spreads(level + self.psi) ** 2 + chain.chances @ variance)
        self.needs = ratio(self.law[:, None] * spreads, self.scales(self.mean))

    def sums(self, record: Record) -> Float[np.ndarray, "replicas outputs+1"]:
        weights = record.tally.weights
        gained = record.tally.arrivals - weights
        residuals = _Observed(*record.observed).by_replica + gained @ self.psi
        return np.c_[residuals, weights.sum(1)]

    def measure(self, sums: Float[np.ndarray, "replicas outputs+1"]) -> Measured:
        means = Measured.of(lambda totals: totals[:, :-1] / totals[:, -1:], sums)
        # That no walker has been somewhere does not show that the simulator never is.
        return means._replace(bias=np.where(self.typical == 0, abs(self.expected), 0))

    def linearised(self) -> MeanBalance:
        mean = self.mean

        def earned(history: History) -> Float[np.ndarray, "bursts outputs"]:
            return np.concatenate([values for _, values in self._chunks(_ends(history))]) - mean

        counts = np.ones((self.n_cells, 1))
        return MeanBalance(self.chain, self.law, earned, self.psi, self.stretch, counts)

    def is_finite(self, values: Outputs) -> bool:
        return bool(np.isfinite(values).all())

    def scales(self, values: Outputs) -> Outputs:
        """Where signs nearly cancel, the mean of the absolute value stands in."""
        return np.where(abs(values) < NEAR_ZERO * self.typical, self.typical, abs(values))

    def keeps_sign(self, values: Outputs) -> Bool[np.ndarray, " outputs"]:
        return (values != 0) & self.has_one_sign

    def _stretch(self, tally: Tally, level: np.ndarray, n_delays: int) -> Outputs:
        weights = tally.weights.sum(0)
        instrument = self.psi - weights @ self.psi / weights.sum()
        reward = level - weights @ level / weights.sum()
        rungs = []
        for before, after in zip(tally.before[:n_delays], tally.after, strict=False):
            decay = np.einsum("co,rco->ro", instrument, applied(before - after, self.psi))
            gain = np.einsum("co,rco->ro", instrument, applied(after, reward))
            rungs.append(Measured.of(lambda a: a[:, 0] / a[:, 1], np.stack([decay, gain], 1)))
        pace = np.nan_to_num(settled(rungs).value, nan=1.0)
        return 1 / pace.clip(1 / STRETCHES[1], 1 / STRETCHES[0])

    def _summed(
        self, y: np.ndarray, cell: np.ndarray, weight: np.ndarray, replica: np.ndarray
    ) -> _Observed:
        totals = [np.zeros(())] * len(_Observed._fields)
        for rows, values in self._chunks(y):
            by_cell = adding(cell[rows], weight[rows], self.n_cells)
            by_replica = adding(replica[rows], weight[rows], N_REPLICAS)
            magnitude = weight[rows] @ abs(values)
            sums = by_replica @ values, by_cell.sum(1), by_cell @ values, by_cell @ values**2
            totals = [a + b for a, b in zip(totals, (*sums, magnitude), strict=True)]
        return _Observed(*totals)

    def _chunks(self, y: np.ndarray) -> Iterator[tuple[slice, Float[np.ndarray, "rows outputs"]]]:
        """Some rows of the states at a time, with the observable there."""
        size = int(np.clip(CHUNK_ELEMENTS // max(len(self.expected), y[0].size), 1, _ROWS))
        for first in range(0, len(y), size):
            rows = slice(first, first + size)
            leaves = jax.tree.leaves(self.observer.at(padded(y[rows], size)))
            values = np.concatenate([np.reshape(a, (size, -1)) for a in leaves], 1, dtype=float)
            yield rows, values[: len(y[rows])]


def _ends(history: History) -> Shaped[np.ndarray, "bursts *shape"]:
    return history.end.reshape(history.weight.size, *history.end.shape[3:])


def _by_cell(seen: _Observed) -> Float[np.ndarray, "2 cells outputs"]:
    """The mean and the variance in each cell. What is not finite must not spoil the others."""
    mean = np.nan_to_num(ratio(seen.by_cell, seen.weights[:, None]), posinf=0, neginf=0)
    square = np.nan_to_num(ratio(seen.squares, seen.weights[:, None]), posinf=0)
    return np.stack([mean, (square - mean**2).clip(0)])
