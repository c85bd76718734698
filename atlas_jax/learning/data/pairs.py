"""A recording as a source of pairs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from atlas_jax._common import checks
from atlas_jax.geometry.build import Landmarks
from atlas_jax.geometry.net import Graph
from atlas_jax.learning.data.binning import Bins, bin_pairs
from atlas_jax.learning.data.bursts import Stored
from atlas_jax.learning.data.sums import stored_moments
from atlas_jax.learning.net import STRAY, Net, link_neighbours
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import Moments


class StoredPairs:
    """A `PairSource`. `prune` sorts the pairs into the charts, for the steps that follow it."""

    bins: Bins

    def __init__(
        self,
        stored: Stored,
        points: Points,
        recorded_ends: Points,
        min_pairs: int,
        key: PRNGKeyArray,
        generator: np.random.Generator,
        progress: bool | None,
    ) -> None:
        self.stored = stored
        self.points = points
        self.recorded_ends: Points | None = recorded_ends
        self.min_pairs = min_pairs
        self.tables_key = key
        self.generator = generator
        self.progress = progress

    def prune(self, plan: Plan, net: Net, n_placed: int) -> tuple[Plan, Net, Graph]:
        bins = self.bins = bin_pairs(self.stored, net, self.min_pairs)
        n_given_up = net.size - bins.net.size
        n_left_out = bins.n_pairs - bins.counts.sum()
        if n_given_up or n_left_out:
            note = (
                f"{n_given_up} charts had fewer than {self.min_pairs} pairs or lay apart, and were "
                f"merged into their neighbours or dropped. That leaves out {n_left_out} of "
                f"{bins.n_pairs} pairs."
            )
            plan = plan.note(note)
            if n_left_out > STRAY * bins.n_pairs:
                checks.warn(f"{note} Raise delta, or give more data.")
        plan = plan.choose("n_bursts", int(np.median(bins.counts)), "the pairs of a typical chart")
        return plan, bins.net, link_neighbours(plan, bins.net)

    def landmarks(self, plan: Plan, net: Net, graph: Graph, earlier: Atlas | None) -> Landmarks:
        """The ends of random pairs from each chart, if possible of those that run on."""
        drawn = self._draw(plan.n_landmarks)

        # A chart with fewer pairs than landmarks has some of them twice.
        charts = np.arange(net.size)
        first = np.searchsorted(drawn.chart, charts, "left")[:, None]
        beyond = np.searchsorted(drawn.chart, charts, "right")[:, None]
        rows = first + np.arange(plan.n_landmarks)[None] % (beyond - first)

        def states(frames: np.ndarray) -> Points:
            flat = self.stored.recording.read(frames.ravel())
            return flat.reshape(*frames.shape, *flat.shape[1:])

        now = np.concatenate([net.centres[:, None], states(drawn.end[rows])], axis=1)
        if (drawn.later < 0).any():
            return Landmarks(now)
        # The centre's own path is not known, but any pair from its cell ends much as it would.
        return Landmarks(now, states(np.c_[drawn.end[first], drawn.later[rows]]))

    def with_starts(self, plan: Plan, atlas: Atlas, earlier: Atlas | None) -> tuple[Plan, Atlas]:
        return plan, atlas  # every frame is a start

    def moments(self, atlas: Atlas, first: int) -> tuple[Moments, int]:
        return stored_moments(self.stored, self.bins, atlas, self.progress), 0

    def _draw(self, n: int) -> "_Drawn":
        """Each pair gets a random ticket, and each chart keeps its `n` lowest."""
        none = np.zeros(0, int)
        drawn = _Drawn(none, none, none, none)
        for pairs, chart in zip(self.stored.pairing.chunks(), self.bins.labels, strict=True):
            later = self.stored.onward(pairs)
            ticket = self.generator.random(len(chart)) + (later < 0)
            both = zip(drawn, (chart, ticket, pairs.end, later), strict=True)
            drawn = _Drawn(*map(np.concatenate, both))

            order = np.argsort(2.0 * drawn.chart + drawn.ticket)
            chart = drawn.chart[order]
            rank = np.arange(len(chart)) - np.searchsorted(chart, chart)
            kept = order[(rank < n) & (chart >= 0)]
            drawn = _Drawn(*(column[kept] for column in drawn))
        return drawn


class _Drawn(NamedTuple):
    """Some pairs, by chart. `later` is the frame `t0` after the end, or negative."""

    chart: np.ndarray
    ticket: np.ndarray
    end: np.ndarray
    later: np.ndarray
