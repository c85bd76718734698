"""Timescales and frequencies, from walkers that run for ever.

The chain's slow modes have nearly the right shapes, but decay too fast. Take a left mode `u` at a
walker's ancestor, and a right mode `v` before and after its burst. Once the ancestor is so far back
that only slow modes are left, the mean of `u v` shrinks in that burst by the simulator's own factor.
Modes of similar rates mix, so the whole matrix between them is measured, and diagonalised.
"""

import numpy as np
from jaxtyping import Float, Inexact

from atlas_jax.chains import MarkovChain, rates_of, slowest_first
from atlas_jax.ensemble.bins import ratio
from atlas_jax.ensemble.blocks import N_LAYERS
from atlas_jax.ensemble.ladder import Measured, Outputs, settled
from atlas_jax.ensemble.tally import applied
from atlas_jax.statistics.correction.question import Question, Record, as_times

#: Modes that decay within this factor of a wanted one may mix with it.
_MIXING = 4.0

Sums = Inexact[np.ndarray, "replicas delays 2 modes modes+sets"]


class Rates(Question):
    """Its outputs are `n` decay rates, `n` frequencies, and the weights of any `sets` of charts.

    Attributes:
        by_delay: The latest outputs for each delay, which differ if the simulator has memory.
    """

    def __init__(
        self,
        guide: MarkovChain,
        n: int,
        t0: float,
        sets: Float[np.ndarray, "charts sets"] | None = None,
    ) -> None:
        self.guide = guide
        self.n = n
        self.t0 = t0
        self.sets = np.repeat(np.zeros((guide.size, 0)) if sets is None else sets, N_LAYERS, 0)
        self.by_delay = list[Measured]()

    def fit(self, chain: MarkovChain, record: Record | None, n_delays: int) -> None:
        n_sets = self.sets.shape[1]
        rates, left, right = chain.modes(min(max(2 * self.n + 4, n_sets), self.guide.size - 1))
        is_slow = rates.real <= max(_MIXING * rates[self.n].real, rates[max(n_sets - 1, 0)].real)
        is_slow[-1] &= bool(rates[-1].imag >= 0)  # or else its conjugate has been cut off
        is_slow[: self.n + 1] = True
        left = left[:, is_slow]
        right = right[:, is_slow]
        left[:, 0] = chain.law
        right[:, 0] = 1
        if not rates[is_slow].imag.any():
            left = left.real
            right = right.real

        self.law = chain.law
        self.n_delays = n_delays
        self.left = ratio(left, self.law[:, None])
        self.right = np.c_[right, self.sets]
        wanted = slice(1, self.n + 1)
        effects = abs(left[:, wanted]) * chain.spreads(right[:, wanted])
        of_sets = self.law[:, None] * chain.spreads(np.c_[right[:, 0], chain.total(self.sets)])
        self.needs = np.c_[ratio(effects, rates[wanted].real), of_sets[:, 1:]]

    def sums(self, record: Record) -> Sums:
        def projected(sums: np.ndarray) -> np.ndarray:
            return self.left.T @ applied(sums, self.right)

        tally = record.tally
        pairs = zip(tally.before[: self.n_delays], tally.after, strict=False)
        by_delay = [[projected(before), projected(after - before)] for before, after in pairs]
        return np.moveaxis(by_delay, 2, 0)

    def measure(self, sums: Sums) -> Measured:
        def read(totals: np.ndarray) -> np.ndarray:
            return np.stack([self._outputs(*total) for total in totals])

        self.by_delay = [Measured.of(read, sums[:, i]) for i in range(sums.shape[1])]
        return settled(self.by_delay)

    def scales(self, values: Outputs) -> Outputs:
        """No accuracy is asked of a frequency."""
        return np.where(np.arange(len(values)) // self.n == 1, np.inf, abs(values))

    def shown(self, values: Outputs, errors: Outputs) -> tuple[Outputs, Outputs]:
        times, slack = as_times(values[: self.n], errors[: self.n])
        return np.r_[times, values[self.n :]], np.r_[slack, errors[self.n :]]

    def _outputs(self, before: np.ndarray, change: np.ndarray) -> Outputs:
        n_modes = len(before)
        try:
            # The first mode is the constant, which no burst changes.
            step = np.linalg.solve(before[:, :n_modes], np.c_[change[:, :n_modes], before])
            within = step[1:, 1:n_modes]
            rates = rates_of(np.linalg.eigvals(within)) / self.t0
            # The stationary means of the modes are those that a burst leaves as they are.
            means = np.r_[1, -np.linalg.solve(within.T, step[0, 1:n_modes])]
        except np.linalg.LinAlgError:
            return np.full(2 * self.n + self.sets.shape[1], np.nan)
        rates = rates[slowest_first(rates)[: self.n]]
        return np.r_[rates.real, abs(rates.imag), (means @ step[:, 2 * n_modes :]).real]
