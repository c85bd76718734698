"""Growing a net from a few centres, by cheap bursts that go where the probability does.

Every cell gets its scouts however rarely a path would be there, which is what crosses barriers.
Their counts make a rough Markov chain on the cells, and only a cell whose weight in that chain is
not negligible may add centres, which is what ends the growth.

Where the metric hides something, the scouts are the bursts of each cell's `Walkers`.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from atlas_jax.bursts.runner import run_groups
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import features_of
from atlas_jax.learning.exploring.walkers import N_WALKERS, Walkers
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
        batch, n_legs: The scouts of a cell, and the bursts that each runs when the cell is new.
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
        if walkers:
            self.batch = N_WALKERS
            self.n_legs = int(np.clip(plan.n_bursts // (2 * N_WALKERS), 2, 32))
        else:
            self.batch = int(np.clip(plan.n_bursts // 20, 64, 512))
            self.n_legs = 1
        self.parent = np.arange(net.size)
        self.left = np.zeros(net.size)
        self._n_first = net.size
        none = np.zeros(0, int)
        self._arrivals = _Arrivals(none, none, np.zeros(0), net.cells.features[:0], net.centres[:0])

    def send(self, cells: Int[np.ndarray, " n"], key: PRNGKeyArray) -> None:
        """Run a batch from each of `cells`."""
        legs = [self._leg(cells, key)]
        new = np.setdiff1d(cells, self._arrivals.origin)
        if len(new):
            legs += [self._leg(new, jax.random.fold_in(key, i + 1)) for i in range(1, self.n_legs)]
        latest = _Arrivals.joined(legs)
        n_gone = np.bincount(latest.origin, latest.gap > _GONE * self.plan.scales.delta)
        self.left[cells] = n_gone[cells] / np.bincount(latest.origin)[cells]
        self._arrivals = _Arrivals.joined([self._arrivals, latest])

    def forget(self, cells: Int[np.ndarray, " n"]) -> None:
        """All bursts from `cells`, which then count as new."""
        origin, cell, gap, features, free_states = self._arrivals
        kept = ~np.isin(origin, cells)
        self._arrivals = _Arrivals(
            origin[kept], cell[kept], gap[kept], features[kept], free_states[kept[self._is_free()]]
        )

    def weights(self, restart: float) -> Float[np.ndarray, " cells"]:
        """The chain's stationary law, if each step returns to the first cells with this chance."""
        n = self.net.size
        tails = np.concatenate([self._arrivals.origin, np.arange(n)])
        heads = np.concatenate([self._arrivals.cell, self.parent])
        counts = np.concatenate([np.ones(len(self._arrivals.origin)), np.full(n, _WAY_BACK)])
        chances = counts / np.bincount(tails, counts)[tails]
        transitions = sparse.csr_array((chances, (tails, heads)), (n, n))

        generator = sparse.diags_array(transitions.sum(1) + restart) - transitions
        inflow = 1.0 * (np.arange(n) < self._n_first)
        law = abs(np.atleast_1d(spsolve(generator.T.tocsc(), inflow)))
        return law / law.sum()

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

    def _leg(self, cells: Int[np.ndarray, " n"], key: PRNGKeyArray) -> _Arrivals:
        scales = self.plan.scales
        run_key, averaging_key = jax.random.split(key)
        origin = np.repeat(cells, self.batch)
        if self.walkers:
            ends, features = self.walkers.step(self.net, cells, run_key)
        else:
            source = self.source.at(
                self.net.centres[:1], run_key, duration=scales.relax + scales.t0
            )
            starts = self.net.centres[origin]
            ends = run_groups(source, starts, self.batch, "scouts", self.progress, cells)
            ends = ends.reshape(starts.shape)
            ends = averaged(self.plan, source, ends, averaging_key, self.progress)
            features = features_of(self.plan.metric, ends)
        cell, gap = self.net.cells.nearest(features)
        return _Arrivals(origin, cell, gap, features, ends[gap >= scales.delta])

    def _is_free(self) -> np.ndarray:
        return self._arrivals.gap >= self.plan.scales.delta
