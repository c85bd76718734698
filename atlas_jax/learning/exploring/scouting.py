"""Growing a net from a few centres, by cheap bursts that go where the probability does.

Every cell gets its scouts however rarely a path would be there, which is what crosses barriers.
Their counts make a rough Markov chain on the cells, and only a cell whose weight in that chain is
not negligible may add centres, which is what ends the growth.

Where the metric hides something, the scouts are the bursts of each cell's `Walkers`.
"""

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
from atlas_jax.learning.plan import Plan

#: A burst has left if it ends this many delta from every centre, where the model's wall begins.
_GONE = 1.5

#: The count that each cell is granted towards its parent, so that no new well keeps all weight.
_WAY_BACK = 0.1


class Scouts:
    """The cells so far, and the ends of all bursts from them.

    Attributes:
        batch, n_legs: The scouts of a cell, and the bursts that each runs when the cell is new.
        left: The share of each cell's latest bursts that left.
    """

    def __init__(
        self,
        source: Source,
        plan: Plan,
        net: Net,
        walkers: Walkers | None,
        progress: bool | None,
    ) -> None:
        self.source = source
        self.plan = plan
        self.progress = progress
        self.net = net
        self.n_roots = len(net.centres)
        centres = net.centres
        self.walkers = walkers
        n_bursts = plan.n_bursts
        self.batch = int(np.clip(n_bursts // 20, 64, 512))
        self.n_legs = 1
        if walkers:
            self.batch = N_WALKERS
            self.n_legs = int(np.clip(n_bursts // (2 * N_WALKERS), 2, 32))
        self.parent = np.arange(len(centres))
        self.left = np.zeros(len(centres))
        self.ends, self.seen = centres[:0], net.cells.features[:0]  # states, and their features
        self.origin = np.zeros(0, int)
        self.cell = np.zeros(0, int)
        self.gap = np.zeros(0)

    def send(self, cells: Int[np.ndarray, " n"], key: PRNGKeyArray) -> None:
        """Run a batch from each of `cells`."""
        new = np.setdiff1d(cells, self.origin)
        legs = [self._leg(cells, key)]
        for i in range(1, self.n_legs if len(new) else 1):
            legs.append(self._leg(new, jax.random.fold_in(key, i + 1)))
        origin, cell, gap, seen, ends = map(np.concatenate, zip(*legs, strict=True))
        gone = np.bincount(origin, gap > _GONE * self.plan.scales.delta)
        self.left[cells] = gone[cells] / np.bincount(origin)[cells]
        self.ends = np.concatenate([self.ends, ends])
        self.seen = np.concatenate([self.seen, seen])
        self.origin = np.r_[self.origin, origin]
        self.cell = np.r_[self.cell, cell]
        self.gap = np.r_[self.gap, gap]

    def _leg(self, cells: Int[np.ndarray, " n"], key: PRNGKeyArray) -> tuple[np.ndarray, ...]:
        """Each burst's origin, nearest cell, gap and features, and the ends that are uncovered."""
        plan = self.plan
        run_key, mean_key = jax.random.split(key)
        origin = np.repeat(cells, self.batch)
        duration = plan.scales.relax + plan.scales.t0
        if self.walkers:
            ends, seen = self.walkers.step(self.net, cells, run_key)
        else:
            source = self.source.at(self.net.centres[:1], run_key, duration=duration)
            starts = self.net.centres[origin]
            ends = run_groups(source, starts, self.batch, "scouts", self.progress, cells)
            ends = ends.reshape(starts.shape)
            ends = averaged(plan, source, ends, mean_key, self.progress)
            seen = features_of(plan.metric, ends)
        cell, gap = self.net.cells.nearest(seen)
        return origin, cell, gap, seen, ends[gap >= plan.scales.delta]

    def forget(self, cells: Int[np.ndarray, " n"]) -> None:
        """All bursts from `cells`, which then count as new."""
        kept = ~np.isin(self.origin, cells)
        self.ends = self.ends[kept[self.gap >= self.plan.scales.delta]]
        self.origin, self.cell, self.gap, self.seen = (
            a[kept] for a in (self.origin, self.cell, self.gap, self.seen)
        )

    def weights(self, restart: float) -> Float[np.ndarray, " cells"]:
        """The chain's stationary law, if each step returns to the first cells with this chance."""
        n = len(self.net.centres)
        index = np.r_[self.origin, np.arange(n)], np.r_[self.cell, self.parent]
        counts = np.r_[np.ones(len(self.origin)), np.full(n, _WAY_BACK)]
        flow = sparse.csr_array((counts / np.bincount(index[0], counts)[index[0]], index), (n, n))
        generator = sparse.diags_array(flow.sum(1) + restart) - flow
        law = abs(np.atleast_1d(spsolve(generator.T.tocsc(), 1.0 * (np.arange(n) < self.n_roots))))
        return law / law.sum()

    def uncovered(self) -> Float[np.ndarray, " cells"]:
        """The share of each cell's bursts that ended `delta` or more from every centre."""
        n = len(self.net.centres)
        free = self.gap >= self.plan.scales.delta
        return np.bincount(self.origin, free, n) / np.bincount(self.origin, minlength=n).clip(1)

    def grow(
        self, claim: Float[np.ndarray, " cells"], room: int, key: PRNGKeyArray
    ) -> Int[np.ndarray, " new"]:
        """Add up to `room` centres where cells with a `claim` are uncovered, strongest first."""
        delta = self.plan.scales.delta
        free = np.flatnonzero(self.gap >= delta)  # these are the ends whose states are kept
        offered = np.flatnonzero(claim[self.origin[free]] > 0)
        bursts = local_bursts(self.source, key)
        found, index = places_among(self.plan, self.ends[offered], bursts)
        origin = self.origin[free[offered[index]]]
        chosen = found.cells.cover(self.net.cells)
        chosen = chosen[np.argsort(-claim[origin[chosen]], kind="stable")[:room]]
        new = len(self.net.centres) + np.arange(len(chosen))
        if len(new):
            self.net = self.net.joined(found.take(chosen))
            self.parent = np.r_[self.parent, origin[chosen]]
            self.left = np.r_[self.left, np.zeros(len(new))]
            cell, gap = found.cells.take(chosen).nearest(self.seen)
            self.cell = np.where(gap < self.gap, new[cell], self.cell)
            self.gap = np.minimum(gap, self.gap)
            self.ends = self.ends[self.gap[free] >= delta]
        return new
