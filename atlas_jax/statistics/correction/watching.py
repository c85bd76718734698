"""The first entry into a region, though a simulator is seen only at the ends of its runs.

A path that enters and leaves between two looks is missed. What that costs is measured: walkers that
have entered run on, to see what looking half and a quarter as often would have missed. That gives
the law by which the loss shrinks with the interval, from its root for a diffusion to its first
power for counts. Where the loss is large, bursts are cut into pieces, down to the simulator's own
steps. What is left is taken off.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from atlas_jax._common import checks
from atlas_jax.bursts.clock import OwnStep, own_step
from atlas_jax.ensemble.blocks import History
from atlas_jax.ensemble.ladder import Measured, Outputs
from atlas_jax.ensemble.walkers import Ensemble
from atlas_jax.statistics.correction.passages import Passage

#: Bursts are cut if looking loses more than a value's error, taken within these shares of it.
#: Cutting discards the bursts so far, so it is better done early.
_TOLERATED = (0.015, 0.1)

#: They are cut until at most this share is lost, or into the most pieces.
_AIM = 0.01
_MOST_PIECES = 256

#: Of what is taken off, this share counts as error. Cells give its worth only so closely.
_DOUBT = 0.25

#: After each stage, this share of as many paths as there are walkers runs on from the regions.
_PROBING = 1 / 4

#: Looks are compared with those that are this many times as far apart.
_STRIDES = (2, 4)

#: Pieces do not add up to a burst if a sign test on how far they go gives this many deviations.
_DIFFERENT = 4.5


class _Probe(NamedTuple):
    """Paths from where walkers stopped: their region after each piece, and their last cell."""

    stops: Int[np.ndarray, "paths 1+pieces"]
    cell: Int[np.ndarray, " paths"]


class Watch:
    """How often the walkers of `ensemble` look for the regions of `passage`."""

    def __init__(self, ensemble: Ensemble, passage: Passage) -> None:
        self.ensemble = ensemble
        self.passage = passage
        self.t0 = passage.piece
        self.step: OwnStep | None = None
        self.has_sought_step = False
        self.can_be_cut = True
        self.has_seen_entry = False  # which stays known when `entered` is cleared
        self.entered = dict[int, tuple[np.ndarray, np.ndarray]]()
        self.probes = list[_Probe]()

    @property
    def n_probing(self) -> int:
        return max(8, int(_PROBING * self.ensemble.size.n_walkers))

    def see(self, history: History) -> None:
        """Keep the latest states that have entered each region, with their weights."""
        for region in np.unique(history.stop[history.stop >= 0]).tolist():
            new = history.end[history.stop == region], history.weight[history.stop == region]
            old = self.entered.get(region, [a[:0] for a in new])
            y, weight = (
                np.concatenate(a)[-4 * self.n_probing :] for a in zip(old, new, strict=True)
            )
            self.entered[region] = y, weight
            self.has_seen_entry = True

    def probe(self, budget: float) -> None:
        """Run on from the states that have entered, if that takes no more bursts than `budget`."""
        ensemble = self.ensemble
        n_pieces = max(ensemble.rules.n_pieces, _STRIDES[-1])
        cost = self.n_probing * n_pieces // ensemble.rules.n_pieces
        if not self.entered or self._sees_every_step() or cost > budget:
            return
        n_each = self.n_probing // len(self.entered)
        drawn = [_drawn(*entered, n_each) for entered in self.entered.values()]
        y = np.concatenate(drawn)
        stops = [self.passage.regions.at(y)]
        for i in range(n_pieces):
            y = ensemble.piece_from(y, i, ensemble.source.duration)
            stops.append(self.passage.regions.at(y))
        self.probes.append(_Probe(np.stack(stops, 1), ensemble.cells_of(y)))
        ensemble.n_bursts += cost

    def corrected(self, measured: Measured) -> Measured:
        """Without what the looks have missed. Until that has been probed, its error is unknown."""
        if self._sees_every_step():
            return measured
        if not self.probes:
            return measured._replace(bias=measured.bias + np.inf)
        shift = self.passage.shift(measured.value, self._lateness(self.passage.piece))
        bias = np.hypot(measured.bias, _DOUBT * shift)
        return Measured(measured.value + shift, measured.left_out + shift, bias)

    def doubted(self, slopes: Measured, before: Outputs, after: Outputs) -> Measured:
        """What the looks have missed has a slope too, which is unknown.

        It counts as the same share of the slopes as took the values from `before` to `after`.
        """
        old, new = (self.passage.shown(values, 0 * values)[0] for values in (before, after))
        with np.errstate(all="ignore"):
            share = np.nan_to_num((new - old) / self.passage.scales(new))
        share = np.repeat(share, len(slopes.value) // len(share))
        return slopes._replace(bias=np.hypot(slopes.bias, share * slopes.value))

    def sharpen(self, values: Outputs, errors: Outputs) -> bool:
        """Cut the bursts further if too much is missed, and say whether that was so."""
        n_pieces = self.ensemble.rules.n_pieces
        if not self.probes or self._sees_every_step():
            return False
        scales = self.passage.scales(values)
        loss = abs(self.passage.shift(values, self._lateness(self.passage.piece)))
        is_large = loss > errors.clip(*np.outer(_TOLERATED, scales))
        limits_accuracy = 2 * _DOUBT * loss > errors
        if not (is_large | limits_accuracy).any():
            return False

        if not self.has_sought_step:
            self.has_sought_step = True
            source = self.ensemble.source
            first = self.ensemble.walkers.y[0, :1]
            self.step = own_step(source.at(first, jax.random.fold_in(source.key, 2**30)))
        aim = np.minimum(_AIM * scales, errors / 4)
        piece = duration = self.t0 / self._n_pieces_for(values, aim)
        if self.step is not None:
            n_steps = max(1, math.floor(piece / self.step.size + 0.01))
            piece = n_steps * self.step.size
            duration = self.step.duration_for(n_steps)
        if round(self.t0 / piece) <= n_pieces:
            return False
        if not self._add_up(piece, duration):
            self.can_be_cut = False
            checks.warn(
                "Several short calls of the simulator do not move as one long call does, as when "
                "each draws its velocities afresh. So regions are looked for only at intervals of "
                f"{self.passage.piece:g}. To see every entry, keep the velocities in the state."
            )
            return False

        self.passage.piece = piece
        self.ensemble.source = dataclasses.replace(self.ensemble.source, duration=duration)
        rules = dataclasses.replace(self.ensemble.rules, n_pieces=round(self.t0 / piece))
        self.ensemble.rules = rules
        self.entered.clear()
        self.probes.clear()
        return True

    def _sees_every_step(self) -> bool:
        is_own_step = self.step is not None and self.passage.piece < 1.5 * self.step.size
        return is_own_step or not self.can_be_cut

    def _n_pieces_for(self, values: Outputs, tolerated: Outputs) -> int:
        n_pieces = self.ensemble.rules.n_pieces
        while 2 * n_pieces <= _MOST_PIECES:
            shift = self.passage.shift(values, self._lateness(self.t0 / n_pieces))
            if not (abs(shift) > tolerated).any():
                break
            n_pieces *= 2
        return n_pieces

    def _add_up(self, piece: float, duration: float) -> bool:
        """Whether runs of `duration`, each a `piece` long, go as far as one run for their sum."""
        ensemble = self.ensemble
        starts = np.concatenate(ensemble.walkers.y)
        metric = ensemble.rules.frames.tree.metric

        def distances(duration: float, numbers: range) -> np.ndarray:
            y = starts
            for number in numbers:
                y = ensemble.piece_from(y, _MOST_PIECES + number, duration)
            ensemble.n_bursts += len(y)
            return np.asarray(jax.vmap(metric)(starts, y))

        n_pieces = round(self.t0 / piece)
        whole = distances(n_pieces * piece, range(1))
        signs = np.sign(distances(duration, range(1, 1 + n_pieces)) - whole)
        return abs(signs.sum()) <= _DIFFERENT * np.count_nonzero(signs) ** 0.5

    def _lateness(self, piece: float) -> Float[np.ndarray, " regions"]:
        """For each region, what a path earns too much if it looks at this interval."""
        stops, cell = (np.concatenate(a) for a in zip(*self.probes, strict=True))
        n_regions = self.passage.n_regions
        lateness = np.zeros(n_regions)
        for region in np.unique(stops[:, 0][stops[:, 0] >= 0]):
            own = stops[:, 0] == region
            half, quarter = (self._loss(stops[own], cell[own], stride) for stride in _STRIDES)
            if half == 0:
                continue
            # The loss is c interval**power, of which these two are differences.
            growth = np.clip((quarter - half) / half, 2**0.5, 2)
            power = math.log2(growth)
            finest = 0 if self.step is None else min(self.step.size, piece)
            factor = (piece**power - finest**power) / self.passage.piece**power
            lateness[region] = factor * half / (growth - 1)
        return lateness

    def _loss(self, stops: np.ndarray, cell: np.ndarray, stride: int) -> float:
        """The mean gain of paths that have just entered, if only every `stride`-th look counts."""
        passage = self.passage
        of_regions = passage.worth[-passage.n_regions :]
        last = stops.shape[1] - 1
        gains = []
        for phase in range(stride):
            is_seen = (stops >= 0) & (np.arange(last + 1) % stride == phase)
            is_seen[:, last] = True
            when = is_seen.argmax(1)
            stop = stops[np.arange(len(stops)), when]
            worth = np.where(stop < 0, passage.worth[cell], of_regions[stop])
            gains.append(passage.worth_of_time * passage.piece * when + worth)
        return float(np.mean(gains) - of_regions[stops[0, 0]])


def _drawn(y: np.ndarray, weight: np.ndarray, n: int) -> np.ndarray:
    """`n` of the states, in proportion to their weights."""
    line = np.cumsum(weight, dtype=float)
    return y[np.searchsorted(line, (np.arange(n) + 0.5) / n * line[-1])]
