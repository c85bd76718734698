"""The ensemble for one question, run in stages that double its age.

After each stage, the walkers' own chain replaces the last one, and they are reweighted and shared
out anew. The first stage only settles them. What runs never depends on the accuracy that is wanted.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from atlas_jax.bursts.source import Source
from atlas_jax.chains.chain import MarkovChain
from atlas_jax.ensemble.bins import levels_between, links_of, shares_for
from atlas_jax.ensemble.blocks import N_LAYERS, Rules
from atlas_jax.ensemble.ladder import Measured, Outputs, settled
from atlas_jax.ensemble.tally import DELAYS, Ancestry, Tally, chain_of_cells
from atlas_jax.ensemble.walkers import N_REPLICAS, Ensemble, Size
from atlas_jax.metrics import Learned
from atlas_jax.model.atlas import Atlas
from atlas_jax.statistics.correction.passages import Passage
from atlas_jax.statistics.correction.question import Question, Record
from atlas_jax.statistics.correction.slopes import Slopes
from atlas_jax.statistics.correction.starts import stored_states
from atlas_jax.statistics.correction.watching import Watch

#: The generations of the first stage, and the least age at which three stages can be compared.
_FIRST_STAGE = 8
_LEAST_AGE = 4 * _FIRST_STAGE

#: What a metric hides can bias younger walkers by about their error, which stages cannot resolve.
_LEAST_AGE_IF_HIDDEN = 256

#: With few bursts there are few walkers, so that they can reach this many times the least age.
_ROOM = 1.25

#: Walkers are wanted for each chart and for each start with a cell of its own.
_FOR_EACH = 6

#: A replica wants this many times the square of the levels that its walkers must climb. With fewer,
#: the weights near the top come in rare large lumps: behind 16 kT, at eight times the cost.
_FOR_CLIMBING = 7

#: An estimate may use this many stages. Older ones count only if they began at an age of so many
#: times the root of the present one: their bias fades faster than the noise does.
_ALWAYS_KEPT = 3
_OLD_ENOUGH = 2.0

#: The estimate is read whenever the age has grown by this share.
_READING = 1 / 16

#: Where the slowest timescale that the metric leaves out was measured, they live so many of it.
_TIMESCALES_LEFT_OUT = 4


class Reading(NamedTuple):
    """What the bursts say so far.

    Attributes:
        scale: What an error is relative to.
        drift: The part of the error by which the stages disagree.
        left_out: The values without each replica in turn.
        slopes: Of the outputs as users want them. There are none unless bursts have scores.
    """

    value: Outputs
    error: Outputs
    scale: Outputs
    drift: Outputs
    left_out: Float[np.ndarray, "replicas outputs"]
    slopes: Measured

    def shown(self, question: Question) -> Measured:
        """The outputs as users want them."""
        value, error = question.shown(self.value, self.error)
        left_out = np.stack([question.shown(own, self.error)[0] for own in self.left_out])
        return Measured.with_error(value, left_out, error)

    def in_doubt(self) -> "Reading":
        slopes = self.slopes._replace(bias=self.slopes.bias + np.inf)
        return self._replace(error=self.error + np.inf, slopes=slopes)


class Stages:
    """An ensemble on the cells of `atlas` that answers `question`, within `most` bursts.

    Attributes:
        records: Of each stage so far. The last may be unfinished.
        shares: Of the walkers in each cell.
        least_age: Until then the error counts as unknown.
    """

    def __init__(
        self,
        atlas: Atlas,
        question: Question,
        source: Source,
        most: int,
        least_age: int = _LEAST_AGE,
    ) -> None:
        self.question = question
        self.source = source
        self.most = most
        may_hide = atlas.embedding.frames.may_hide()
        self.least_age = max(
            least_age, _LEAST_AGE_IF_HIDDEN if may_hide else 0, _known_memory(atlas)
        )
        passage = question if isinstance(question, Passage) else None
        start_charts = passage.start_charts if passage else np.zeros(0, int)
        self.prior = chain_of_cells(question.guide, start_charts)
        self.n_starts = len(start_charts)

        rules = Rules(atlas.embedding.shared_frames(), passage.regions if passage else None)
        for_cells = _FOR_EACH * (atlas.n_charts + self.n_starts)
        size = self._size(source, for_cells)
        self.ensemble = Ensemble(source, rules, size, passage.entrance if passage else None)
        self.watch = Watch(self.ensemble, passage) if passage else None
        is_reduced = atlas.dim < np.prod(atlas.embedding.frames.shape)
        self.slopes = Slopes(may_hide or bool(is_reduced)) if source.scoring else None
        self.ancestry = Ancestry(DELAYS if self.slopes else question.delays)
        self.records = list[Record]()
        self._sums = list[np.ndarray]()
        self._age = 0  # since the first of the records
        self._stage_end = 0

        y = stored_states(atlas, rules.regions)
        cell = self.ensemble.cells_of(y) if len(y) else np.zeros(0, np.int32)
        question.preview(y, cell)
        if passage:  # so that there are walkers even if the regions hold all that is stored
            y = np.concatenate([y, passage.entrance.y[:1]])
            cell = np.r_[cell, passage.entrance.cell[:1]]
        self._fit(self.prior, None)
        for_climbing = _FOR_CLIMBING * N_REPLICAS * levels_between(question.law, self.shares) ** 2
        self.ensemble.size = self._size(source, max(for_cells, int(for_climbing)))
        self.ensemble.populate(y, cell, question.law, self.shares)

    @property
    def can_go_on(self) -> bool:
        size = self.ensemble.size
        return self.ensemble.n_bursts + size.n_walkers * size.block_length <= self.most

    @property
    def next_cost(self) -> int:
        """The most bursts that `advance` gives its walkers."""
        size = self.ensemble.size
        return size.n_walkers * int(_READING * self._age + size.block_length)

    @property
    def has_arrived(self) -> bool:
        """False for a passage that no walker has made yet."""
        return self.watch is None or self.watch.has_seen_entry

    def advance(self) -> Reading:
        """Run at least one block, and read the estimate."""
        reading = self._advance()
        return reading.in_doubt() if self.ensemble.age < self.least_age else reading

    def _advance(self) -> Reading:
        due = (1 + _READING) * self._age
        self._run_block()
        while self._age < min(due, self._stage_end) and self.can_go_on:
            self._run_block()
        if self._age < self._stage_end:
            self._sums[len(self.records) - 1 :] = [self.question.sums(self.records[-1])]
            return self._reading()

        latest = functools.reduce(Record.plus, self.records[-2:])
        self._fit(latest.tally.chain(self.prior), latest)
        self._sums = [self.question.sums(record) for record in self.records]
        if self.watch is None:
            return self._reading()
        self.watch.probe(self.most - self.ensemble.n_bursts)
        reading = self._reading()
        if self.can_go_on and self.watch.sharpen(reading.value, reading.error):
            # The bursts so far answer another question, so this reading cannot count as final.
            self.records.clear()
            self._sums.clear()
            self._age = self._stage_end = 0
            return reading.in_doubt()
        return reading

    def share_outside(self) -> float:
        """Of the walkers, which go where the error comes from, those that are beyond the net."""
        of_charts = self.shares[: len(self.shares) - self.n_starts].reshape(-1, N_LAYERS)
        return float(of_charts[:, 1:].sum())

    def _size(self, source: Source, wanted: int) -> Size:
        size = Size.of(source, wanted, self.most / self.least_age / _ROOM)
        affordable = max(1, self.most // size.n_walkers)
        return size._replace(block_length=min(size.block_length, affordable))

    def _run_block(self) -> None:
        is_new_stage = self._age >= self._stage_end
        if is_new_stage:
            self.ensemble.aim(self.question.law, self.shares, self.links)
            self._stage_end = max(2 * self._age, _FIRST_STAGE)
            if self.slopes is not None:
                self.slopes.begin_stage(self.question.linearised())
        history = self.ensemble.run()
        self._age += len(history.weight)
        ancestors = self.ancestry.follow(history)
        tally = Tally.of(history, ancestors, self.prior.size, self.question.n_regions)
        record = Record(tally, self.question.observed(history, ancestors))
        if self.watch is not None:
            self.watch.see(history)
        if self.slopes is not None:
            self.slopes.see(history, ancestors)

        if not is_new_stage:
            self.records[-1] = self.records[-1].plus(record)
            return
        self.records.append(record)
        while self._oldest_is_too_young():
            del self.records[0]
            del self._sums[:1]

    def _oldest_is_too_young(self) -> bool:
        if len(self.records) == 1:
            return False
        began = self._age - sum(record.tally.n_generations for record in self.records)
        is_spare = len(self.records) > _ALWAYS_KEPT
        return began == 0 or (is_spare and began < _OLD_ENOUGH * self._stage_end**0.5)

    def _fit(self, chain: MarkovChain, record: Record | None) -> None:
        question = self.question
        question.fit(chain, record, self._n_delays())
        self.shares = shares_for(question.needs, question.law)

        self.links = links_of(chain)
        if self.n_starts:
            # Cells of starts join only each other, and get at least the walkers of one bin.
            first = chain.size - self.n_starts
            in_a_row = sparse.eye_array(self.n_starts + 1, k=1, format="csr")[:-1, :-1]
            self.links = sparse.block_diag([self.links[:first, :first], in_a_row])
            self.shares[first:] += 2 * N_REPLICAS / self.ensemble.size.n_walkers / self.n_starts
            self.shares /= self.shares.sum()

    def _n_delays(self) -> int:
        return max(2, sum(4 * delay <= self.ensemble.age for delay in DELAYS))

    def _reading(self) -> Reading:
        """From as many of the latest stages as agree. The last must span a quarter of the age."""
        lengths = np.cumsum([record.tally.n_generations for record in self.records][::-1])[::-1]
        firsts = np.flatnonzero(4 * lengths >= self._age)
        rungs = [self.question.measure(np.sum(self._sums[first:], 0)) for first in firsts[::-1]]
        rungs = rungs[::-1]
        measured = settled(rungs)
        drift = settled([rung._replace(bias=np.zeros_like(rung.bias)) for rung in rungs]).bias
        watched = measured if self.watch is None else self.watch.corrected(measured)
        scales = self.question.scales(watched.value)
        no_slopes = Measured.exact(np.zeros(0))
        reading = Reading(watched.value, watched.error, scales, drift, watched.left_out, no_slopes)
        if self.slopes is not None:
            spans = (len(self.records) - firsts).tolist()
            values = reading.shown(self.question)
            slopes = self.slopes.measure(self.records[-1].tally, spans, self._n_delays(), values)
            if self.watch is not None:
                slopes = self.watch.doubted(slopes, measured.value, watched.value)
            reading = reading._replace(slopes=slopes)
        return reading.in_doubt() if self._age < _LEAST_AGE else reading


def _known_memory(atlas: Atlas) -> int:
    """In bursts: the age at which what learned coordinates leave out has settled."""
    metric = atlas.metric
    if not isinstance(metric, Learned):
        return 0
    return math.ceil(_TIMESCALES_LEFT_OUT * metric.time_left_out / atlas.t0)
