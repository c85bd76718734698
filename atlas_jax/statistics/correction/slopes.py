"""The slopes of a question's outputs by likelihood ratios, from the bursts that give its value."""

import numpy as np

from atlas_jax.ensemble.blocks import History
from atlas_jax.ensemble.ladder import Measured, settled
from atlas_jax.ensemble.tally import DELAYS, Ancestors, Tally
from atlas_jax.ensemble.windows import Windows
from atlas_jax.statistics.correction.question import Linearised, SlopeSums

#: What acts on something hidden shows only later, and by too little in each burst for the shortest
#: delays to differ. So if the charts may hide anything, these many are not used.
_TOO_SHORT_IF_HIDDEN = 2


class Slopes:
    """Stage by stage. Each is weighed by a fit that is older than its own bursts."""

    def __init__(self, may_hide: bool) -> None:
        self.may_hide = may_hide
        self.windows = Windows(DELAYS)
        self.stages = list[SlopeSums]()

    def begin_stage(self, linearised: Linearised) -> None:
        self.linearised = linearised
        self.observed: tuple[np.ndarray, ...] = ()
        self.n_finished = len(self.stages)

    def see(self, history: History, ancestors: Ancestors) -> None:
        seen = self.linearised.observed(history, ancestors, self.windows.follow(history))
        self.observed = tuple(map(np.add, self.observed, seen)) if self.observed else seen

    def measure(self, tally: Tally, spans: list[int], n_delays: int) -> Measured:
        """Flat, with the numbers of each output together.

        Args:
            tally: Of the latest stage.
            spans: The numbers of latest stages that may be used, from the most to the fewest.
            n_delays: So many can be used.
        """
        self.stages[self.n_finished :] = [self.linearised.sums(tally, self.observed)]
        return settled([self._over_delays(self.stages[-span:], n_delays) for span in spans])

    def _over_delays(self, stages: list[SlopeSums], n_delays: int) -> Measured:
        lengths = np.sum([stage.lengths for stage in stages], 0)
        slopes = np.sum([stage.slopes for stage in stages], 0)
        rungs = []
        for delay in range(n_delays):
            sums = np.c_[lengths, slopes[:, delay].reshape(len(lengths), -1)]
            rungs.append(Measured.of(lambda totals: totals[:, 1:] / totals[:, :1], sums))
        if self.may_hide:
            rungs = rungs[min(_TOO_SHORT_IF_HIDDEN, n_delays - 1) :]
        return settled(rungs, self.may_hide or self.linearised.needs_delay)
