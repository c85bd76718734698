"""Growing a net from a few centres, by cheap bursts that go where the probability does.

Every cell gets its scouts however rarely a path would be there, which is what crosses barriers.
Their counts make a rough Markov chain on the cells, and only a cell whose weight in that chain is
not negligible may add centres, which is what ends the growth.

Where the metric hides something, the scouts start from the states that `Walkers` have found.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from scipy import sparse

from atlas_jax.bursts.runner import run_groups
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import features_of
from atlas_jax.learning.exploring.walkers import Walkers
from atlas_jax.learning.fresh.pairs import local_bursts
from atlas_jax.learning.fresh.settling import averaged
from atlas_jax.learning.net import Net, places_among
from atlas_jax.learning.plan import Plan, Points

#: A burst has left if it ends this many delta from every centre, where the model's wall begins.
_GONE = 1.5

#: The count that each cell is granted towards its parent, so that no new well keeps all weight.
_WAY_BACK = 0.1


class _Arrivals(NamedTuple):
    """Where some scouts ended.

    Attributes:
        origin: The cell that each came from.
        cell, gap: The nearest centre, and its distance.
        free_states: The whole states of those that no cell covers, which may become centres.
    """

    origin: Int[np.ndarray, " n"]
    cell: Int[np.ndarray, " n"]
    gap: Float[np.ndarray, " n"]
    features: np.ndarray
    free_states: Points

    @classmethod
    def joined(cls, parts: list["_Arrivals"]) -> "_Arrivals":
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))


class Scouts:
    """The cells so far, and the ends of all bursts from them.

    Attributes:
        batch: The scouts of a cell.
        parent: The cell whose scouts found each one. The first cells are their own.
        left: The share of each cell's latest bursts that left.
    """

    def __init__(
        self, source: Source, plan: Plan, net: Net, walkers: Walkers | None, progress: bool | None
    ) -> None:
        self.source = source
        self.plan = plan
        self.net = net
        self.walkers = walkers
        self.progress = progress
        self.batch = int(np.clip(plan.n_bursts // 20, 64, 512))
        self.parent = np.arange(net.size)
        self.left = np.zeros(net.size)
        self._arrivals: _Arrivals
        self.forget()

    def send(self, cells: Int[np.ndarray, " n"], key: PRNGKeyArray) -> None:
        """Run a batch from each of `cells`."""
        latest = self._run(cells, key)
        n_gone = np.bincount(latest.origin, latest.gap > _GONE * self.plan.scales.delta)
        self.left[cells] = n_gone[cells] / np.bincount(latest.origin)[cells]
        self._arrivals = _Arrivals.joined([self._arrivals, latest])

    def forget(self) -> None:
        """All bursts so far."""
        none = np.zeros(0, int)
        features = self.net.cells.features[:0]
        self._arrivals = _Arrivals(none, none, np.zeros(0), features, self.net.centres[:0])

    def chain(self) -> sparse.csr_array:
        n = self.net.size
        tails = np.concatenate([self._arrivals.origin, np.arange(n)])
        heads = np.concatenate([self._arrivals.cell, self.parent])
        counts = np.concatenate([np.ones(len(self._arrivals.origin)), np.full(n, _WAY_BACK)])
        chances = counts / np.bincount(tails, counts)[tails]
        return sparse.csr_array((chances, (tails, heads)), (n, n))

    def uncovered(self) -> Float[np.ndarray, " cells"]:
        """The share of each cell's bursts that ended `delta` or more from every centre."""
        origin = self._arrivals.origin
        n_free = np.bincount(origin, self._is_free(), self.net.size)
        return n_free / np.bincount(origin, minlength=self.net.size).clip(1)

    def grow(
        self, claim: Float[np.ndarray, " cells"], room: int, key: PRNGKeyArray
    ) -> Int[np.ndarray, " new"]:
        """Add up to `room` centres where cells with a `claim` are uncovered, strongest first."""
        origin = self._arrivals.origin[self._is_free()]
        is_claimed = claim[origin] > 0
        states = self._arrivals.free_states[is_claimed]
        places, index = places_among(self.plan, states, local_bursts(self.source, key))
        origin = origin[is_claimed][index]

        chosen = places.cells.cover(self.net.cells)
        chosen = chosen[np.argsort(-claim[origin[chosen]], kind="stable")[:room]]
        new = self.net.size + np.arange(len(chosen))
        if len(new):
            self._add(places.take(chosen), origin[chosen])
        return new

    def _add(self, further: Net, parents: Int[np.ndarray, " new"]) -> None:
        origin, cell, gap, features, free_states = self._arrivals
        new_cell, new_gap = further.cells.nearest(features)
        cell = np.where(new_gap < gap, self.net.size + new_cell, cell)
        is_still_free = new_gap[self._is_free()] >= self.plan.scales.delta
        gap = np.minimum(new_gap, gap)
        self._arrivals = _Arrivals(origin, cell, gap, features, free_states[is_still_free])

        self.net = self.net.joined(further)
        self.parent = np.concatenate([self.parent, parents])
        self.left = np.concatenate([self.left, np.zeros(further.size)])

    def _run(self, cells: Int[np.ndarray, " n"], key: PRNGKeyArray) -> _Arrivals:
        scales = self.plan.scales
        run_key, averaging_key = jax.random.split(key)
        origin = np.repeat(cells, self.batch)
        source = self.source.at(self.net.centres[:1], run_key, duration=scales.relax + scales.t0)
        starts = self.net.centres[origin]
        if self.walkers:
            starts = self.walkers.states_in(self.net, cells, self.batch)
        ends = run_groups(source, starts, self.batch, "scouts", self.progress, cells)
        ends = ends.reshape(starts.shape)
        if not self.walkers:  # a mean of hidden variables is no state of the simulator
            ends = averaged(self.plan, source, ends, averaging_key, self.progress)
        features = features_of(self.plan.metric, ends)
        cell, gap = self.net.cells.nearest(features)
        return _Arrivals(origin, cell, gap, features, ends[gap >= scales.delta])

    def _is_free(self) -> np.ndarray:
        return self._arrivals.gap >= self.plan.scales.delta
