"""States in each cell whose hidden part is in equilibrium with what the metric sees.

A centre is a rare state, and what is hidden in it lags behind the way that it came. Bursts from
there would add that drag to the drift. So each cell has walkers, which go on from a burst's end if
that is within `delta` of the centre, and otherwise from where they were. For a reversible system
this is Metropolis's rule, and exact however steep the slope.
"""

import dataclasses
import math
from collections import Counter

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from atlas_jax._common import checks
from atlas_jax._common.progress import progress_bar, task
from atlas_jax.bursts.runner import run_groups
from atlas_jax.bursts.source import N_BLOCKS, Pool, Source
from atlas_jax.geometry.distances import features_of
from atlas_jax.learning.fresh.pools import most_starts
from atlas_jax.learning.net import Net
from atlas_jax.learning.plan import Plan, Points

#: Each is a block of the pool, with its namesakes in the other cells.
N_WALKERS = N_BLOCKS

#: A first stage has so many bursts that a walker moves this often, within these limits.
_MOVES, _LEGS = 4, (8, 32)

#: A walker runs at most as many bursts as this share of `n_bursts`.
_MOST = 0.25

#: Walkers have settled when the work to reach the furthest cell changes by less than this, in kT.
_SETTLED = 0.3


class Walkers:
    """Each cell's `states` and `features`, and how often they `tried` to move and `moved`.

    Attributes:
        n_settled: The cells that have been given their time to settle, which are the first ones.
        n_stages: The most that any have needed, which later ones get too.
        remedy: What to raise, if some have not settled.
    """

    def __init__(self, source: Source, plan: Plan, pool: Pool | None) -> None:
        """The walkers of an earlier atlas go on from its `pool`."""
        duration = plan.scales.relax + plan.scales.t0
        self.source, self.plan = dataclasses.replace(source, duration=duration), plan
        self.states, self.features = dict[int, Points](), dict[int, Points]()
        self.tried, self.moved = Counter[int](), Counter[int]()
        self.records, self.n_stages, self.remedy = list[Points](), 2, ""
        self.n_settled = 0 if pool is None else len(pool.pool_size)
        on_host = jax.tree.map(np.asarray, pool)
        for k in range(self.n_settled):
            self.states[k] = on_host.draw(k, np.arange(N_WALKERS))
            self.features[k] = features_of(plan.metric, self.states[k])

    def step(
        self, net: Net, cells: Int[np.ndarray, " n"], key: PRNGKeyArray
    ) -> tuple[Points, Points]:
        """One burst from each walker: its end, and the features of that."""
        for k in set(cells) - self.states.keys():
            self.states[k] = net.centres[[k] * N_WALKERS]
            self.features[k] = net.cells.features[[k] * N_WALKERS]
        source = self.source.at(net.centres[:1], key)
        starts = np.concatenate([self.states[k] for k in cells])
        # A host's calls may be full, whereas compiled ones must keep their size.
        owners = None if source.on_host else cells
        ends = run_groups(source, starts, N_WALKERS, "walkers", False, owners)
        seen = features_of(self.plan.metric, ends.reshape(starts.shape))
        for k, states, features in zip(cells, ends, np.split(seen, len(cells)), strict=True):
            moved = net.cells.gaps(k, features) < self.plan.scales.delta
            self.states[k] = np.where(moved, states.T, self.states[k].T).T
            self.features[k] = np.where(moved, features.T, self.features[k].T).T
            self.tried[k] += N_WALKERS
            self.moved[k] += moved.sum()
        return ends.reshape(starts.shape), seen

    @task("hidden variables")
    def settle(
        self,
        net: Net,
        parent: Int[np.ndarray, " cells"],
        key: PRNGKeyArray,
        budget: float,
        progress: bool | None,
    ) -> int:
        """Walk on in the cells that are new since the last call. Returns the number of bursts.

        Drag shows as work on the way from each cell's `parent`. Each stage is as long as all before
        it, until two in a row surely agree on that work, and the last has a move for each start
        that is wanted.
        """
        new = np.arange(self.n_settled, len(parent))
        children, legs = new[parent[new] != new], self._first_legs(new)
        depth = _depth(parent, children)
        records, works, spent = [self.states[k] for k in new.tolist()], list[np.ndarray](), 0
        most = max(_MOST * self.plan.n_bursts, 2 * _LEGS[1])
        n_starts = most_starts(self.plan.n_bursts, len(parent), net.centres[0].size)
        least = max(self.n_stages, 2 + math.log2(n_starts / (N_WALKERS * _MOVES)))
        while len(children) and (len(works) < least or sum(_change(works, 1)) > _SETTLED):
            legs = legs * (1 if len(works) < 2 else 2)
            if 2 * legs.max() > most or spent + N_WALKERS * legs.sum() > budget:
                changes = _change(works, 1), _change(works, min(2, len(works) - 1))
                if any(change > max(_SETTLED, 2.5 * error) for change, error in changes):
                    self.remedy = "n_bursts or t0" if 2 * legs.max() > most else "max_bursts"
                break
            stage_key = jax.random.fold_in(key, len(works))
            records, work = self._stage(net, parent, legs, n_starts, stage_key, progress)
            works.append(depth * work[:, children])
            spent += N_WALKERS * int(legs.sum())
        self.records += records
        self.n_settled, self.n_stages = len(parent), max(self.n_stages, len(works))
        return spent

    def starts(self) -> tuple[Points, Int[np.ndarray, " n"]]:
        """For the charts' bursts, and whose each is. There is a warning unless all have settled."""
        if self.remedy:
            checks.warn(
                "What the metric hides has not settled in the charts, so a basin may be missing "
                f"and the stationary law wrong. Let the metric see more, or raise {self.remedy}.",
                checks.ConvergenceWarning,
            )
        return np.concatenate(self.records), np.tile(np.arange(N_WALKERS), len(self.records))

    def _first_legs(self, new: Int[np.ndarray, " n"]) -> Int[np.ndarray, " cells"]:
        chances = np.array([(self.moved[k] + 1) / self.tried[k] for k in new.tolist()])
        return np.r_[np.zeros(self.n_settled), np.ceil(_MOVES / chances).clip(*_LEGS)].astype(int)

    def _stage(
        self,
        net: Net,
        parent: np.ndarray,
        legs: np.ndarray,
        n_starts: int,
        key: PRNGKeyArray,
        progress: bool | None,
    ) -> tuple[list[Points], Float[np.ndarray, "2 cells"]]:
        """Records of the walkers, and the work from each cell's parent with its error, in kT."""
        records, moved, variance = list[Points](), np.zeros((len(legs), N_WALKERS)), 0.0 * legs
        # Walkers slide off a barrier into the charts beside it, so twice as many are offered.
        n_records = math.ceil(2 * n_starts / N_WALKERS)
        for i in progress_bar(range(legs.max()), "walkers", progress):
            cells, before = np.flatnonzero(legs > i), dict(self.features)
            seen = self.step(net, cells, jax.random.fold_in(key, i))[1]
            for k, after in zip(cells.tolist(), np.split(seen, len(cells)), strict=True):
                gaps = net.cells.gaps(parent[k], np.concatenate([before[k], after]))
                moves = gaps[N_WALKERS:] - gaps[:N_WALKERS]
                moved[k] += moves
                variance[k] += moves.var(ddof=1)
                if (i + 1) * n_records // legs[k] > i * n_records // legs[k]:
                    records.append(self.states[k])
        # By Einstein's relation, the force is twice the mean move over its variance.
        length = [net.cells.gaps(j, net.cells.features[k : k + 1])[0] for k, j in enumerate(parent)]
        force = np.stack([-moved.mean(1), moved.std(1, ddof=1) / N_WALKERS**0.5])
        return records, 2 * force / np.where(variance > 0, variance, np.inf) * length


def _depth(parent: Int[np.ndarray, " cells"], children: Int[np.ndarray, " n"]) -> float:
    """The most generations among `children`, which come after their parents."""
    depth = np.zeros(len(parent))
    for k in children:
        depth[k] = depth[parent[k]] + 1
    return depth.max()


def _change(works: list[Float[np.ndarray, "2 cells"]], n_back: int) -> tuple[float, float]:
    """Of the cells' mean work, since so many stages before the last, and its error."""
    if len(works) < 2:
        return np.inf, 0.0
    (before, noise), (now, more_noise) = works[-1 - n_back], works[-1]
    return abs(np.mean(now - before)), np.sqrt(np.sum(noise**2 + more_noise**2)) / len(now)
