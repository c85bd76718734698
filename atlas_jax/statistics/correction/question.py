"""What the ensemble must know of a statistic."""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from atlas_jax.chains.chain import MarkovChain
from atlas_jax.ensemble.blocks import History
from atlas_jax.ensemble.ladder import Measured, Outputs
from atlas_jax.ensemble.tally import DELAYS, Ancestors, Tally
from atlas_jax.ensemble.windows import Scores

#: A value counts as near zero below this share of what it is compared with.
NEAR_ZERO = 0.1

#: The limits of the factor by which a chain counts as too fast, for when noise makes all of it.
STRETCHES = (0.5, 16.0)


class Record(NamedTuple):
    """Of some generations: the walkers' moves, and the sums that a question has `observed`."""

    tally: Tally
    observed: tuple[np.ndarray, ...]

    def plus(self, other: "Record") -> "Record":
        pairs = zip(self.observed, other.observed, strict=True)
        return Record(self.tally.plus(other.tally), tuple(a + b for a, b in pairs))


class SlopeSums(NamedTuple):
    """Of one stage. Over any stages and replicas, the ratio of the two totals gives the slopes."""

    lengths: Float[np.ndarray, "replicas #delays #outputs 1"]
    slopes: Float[np.ndarray, "replicas delays outputs numbers"]


class Linearised(abc.ABC):
    """The slopes of a question's outputs, as users want them, around one fit.

    Attributes:
        is_relative: Whether they are those of the outputs' logarithms.
    """

    is_relative = False

    @abc.abstractmethod
    def observed(
        self, history: History, ancestors: Ancestors, scores: Scores
    ) -> tuple[np.ndarray, ...]:
        """Any sums over a block that it needs besides the tally."""

    @abc.abstractmethod
    def sums(self, tally: Tally, observed: tuple[np.ndarray, ...]) -> SlopeSums: ...


class Question(abc.ABC):
    """A statistic as sums over the walkers' bursts. `fit` sets what those are weighed with.

    Attributes:
        guide: The atlas's chain between its charts.
        delays: For which the ancestors of the walkers are needed.
        law: The weight that each cell should have.
        needs: Up to a factor, what each cell adds to each output's relative error with one walker.
    """

    guide: MarkovChain
    delays: tuple[int, ...] = DELAYS
    law: Float[np.ndarray, " cells"]
    needs: Float[np.ndarray, "cells outputs"]

    @property
    def n_regions(self) -> int:
        return self.guide.chances.shape[1] - self.guide.size

    def preview(self, y: Shaped[np.ndarray, "n *shape"], cell: Int[np.ndarray, " n"]) -> None:
        """Sees the states that the atlas has stored, before any burst."""
        return

    def observed(self, history: History, ancestors: Ancestors) -> tuple[np.ndarray, ...]:
        """Any sums over a block that it needs besides the tally."""
        return ()

    @abc.abstractmethod
    def fit(self, chain: MarkovChain, record: Record | None, n_delays: int) -> None:
        """To the `chain` of a `record`, or at first to the atlas's. So many delays can be used."""

    @abc.abstractmethod
    def sums(self, record: Record) -> Float[np.ndarray, "replicas ..."]:
        """All that `measure` needs, in a form that adds up over records."""

    @abc.abstractmethod
    def measure(self, sums: Float[np.ndarray, "replicas ..."]) -> Measured: ...

    @abc.abstractmethod
    def linearised(self) -> Linearised:
        """Around the latest fit. Later ones do not change it."""

    def is_finite(self, values: Outputs) -> bool:
        """False if more bursts could never mend these values."""
        return True

    def scales(self, values: Outputs) -> Outputs:
        """What an error is relative to."""
        return abs(values)

    def keeps_sign(self, values: Outputs) -> Bool[np.ndarray, " outputs"]:
        """Of the outputs as users want them, those that no parameters could take across zero."""
        return np.isfinite(self.scales(values)) & (values != 0)

    def shown(self, values: Outputs, errors: Outputs) -> tuple[Outputs, Outputs]:
        """The outputs as users want them."""
        return values, errors


def as_times(rates: Outputs, errors: Outputs) -> tuple[Outputs, Outputs]:
    """The inverses, with their errors. It is a rate that has a normal error, and not a time."""
    with np.errstate(divide="ignore", invalid="ignore"):
        times = 1 / rates.clip(0)
        relative = errors * times
        # Beyond this, two errors of the rate would not be two of the time.
        return times, np.where(relative < 0.4, relative * times / (1 - relative), np.inf)
