"""The slopes of a question's outputs by likelihood ratios, from the bursts that give its value."""

import numpy as np

from atlas_jax.ensemble.blocks import History
from atlas_jax.ensemble.ladder import Measured, settled
from atlas_jax.ensemble.tally import DELAYS, Ancestors, Tally
from atlas_jax.ensemble.windows import Windows
from atlas_jax.statistics.correction.question import Linearised, SlopeSums

#: What acts on something that the charts leave out shows late, and by too little in each burst for
#: short delays to differ. So these are then skipped, and the rest must agree beyond their noise.
_FIRST_DELAY_IF_HIDDEN = 2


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

    def measure(self, tally: Tally, spans: list[int], n_delays: int, values: Measured) -> Measured:
        """Flat, with the numbers of each output together.

        Args:
            tally: Of the latest stage.
            spans: The numbers of latest stages that may be used, from the most to the fewest.
            n_delays: So many can be used.
            values: The outputs as users want them.
        """
        self.stages[self.n_finished :] = [self.linearised.sums(tally, self.observed)]
        # All replicas share a stage's fit, so their scatter cannot show its error. The oldest stage
        # had the poorest fit, and is left out if that leaves two spans to compare.
        spans = spans[1:] if len(spans) > 2 else spans
        slopes = settled([self._over_delays(self.stages[-span:], n_delays) for span in spans])
        return slopes.times(values) if self.linearised.is_relative else slopes

    def _over_delays(self, stages: list[SlopeSums], n_delays: int) -> Measured:
        lengths = np.sum([stage.lengths for stage in stages], 0)
        slopes = np.sum([stage.slopes for stage in stages], 0)
        sums = np.stack([slopes, np.broadcast_to(lengths, slopes.shape)], 2)
        sums = sums.reshape(*sums.shape[:3], -1)
        first = _FIRST_DELAY_IF_HIDDEN if self.may_hide else 0
        delays = range(min(first, n_delays - 1), n_delays)
        rungs = [Measured.of(lambda a: a[:, 0] / a[:, 1], sums[:, delay]) for delay in delays]
        return settled(rungs, expects_trend=self.may_hide)
