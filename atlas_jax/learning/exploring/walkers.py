"""States in each cell whose hidden part is in equilibrium with what the metric sees.

A centre is a rare state, and what is hidden in it lags behind the way that it came. Bursts from
there would add that drag to the drift. So each cell has walkers, which go on from a burst's end if
that is within `delta` of the centre, and otherwise from where they were. For a reversible system
this is Metropolis's rule, and exact however steep the slope.
"""

import dataclasses
from collections import Counter, defaultdict, deque

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from atlas_jax._common import checks
from atlas_jax._common.progress import progress_bar, task
from atlas_jax.bursts.lost import mended
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Pool, Source
from atlas_jax.geometry.distances import features_of
from atlas_jax.learning.charts import Net
from atlas_jax.learning.settings import Points, Settings

N_WALKERS = 32

#: A first stage has so many bursts that a walker moves this often, within these limits.
_MOVES, _LEGS = 4, (8, 32)

#: A walker runs at most as many bursts as this share of `n_bursts`.
_MOST = 0.25

#: Walkers have settled when the work to reach the furthest cell changes by less than this, in kT.
_SETTLED = 0.3

#: The walkers are recorded this often in a stage.
_RECORDS = 12


class Walkers:
    """Each cell's `states` and `features`, and how often they `tried` to move and `moved`.

    `latest` has the features of the last ends that each cell saw while it settled.
    """

    def __init__(self, source: Source, settings: Settings) -> None:
        self.source = dataclasses.replace(
            source, duration=settings.scales.relax + settings.scales.t0
        )
        self.settings, self.states, self.features = (
            settings,
            dict[int, Points](),
            dict[int, Points](),
        )
        self.tried, self.moved = Counter[int](), Counter[int]()
        self.latest = defaultdict[int, deque](lambda: deque(maxlen=_LEGS[1]))

    def resume(self, pool: Pool) -> None:
        """From where the walkers of an earlier atlas ended."""
        pool = jax.tree.map(np.asarray, pool)
        for k in range(len(pool.pool_size)):
            self.states[k] = pool.draw(k, np.arange(N_WALKERS))
            self.features[k] = features_of(self.settings.metric, self.states[k])

    def step(
        self, net: Net, cells: Int[np.ndarray, " n"], key: PRNGKeyArray
    ) -> tuple[Points, Points]:
        """One burst from each walker: its end, and the features of that."""
        for k in set(cells) - self.states.keys():
            self.states[k], self.features[k] = (
                a[[k] * N_WALKERS] for a in (net.centres, net.cells.features)
            )
        source, starts = self.source.at(net.centres[:1], key), [self.states[k] for k in cells]
        # A host's calls may be full, whereas compiled ones must keep their size.
        owners = None if source.on_host else cells
        ends = run_once(source, np.concatenate(starts), "walkers", False, owners)
        ends = mended(ends.reshape(len(cells), N_WALKERS, *ends.shape[1:]), "scouted cell")
        seen = features_of(self.settings.metric, flat := ends.reshape(-1, *ends.shape[2:]))
        for k, states, features in zip(cells, ends, np.split(seen, len(cells)), strict=True):
            moved = net.cells.gaps(k, features) < self.settings.scales.delta
            self.states[k] = np.where(moved, states.T, self.states[k].T).T
            self.features[k] = np.where(moved, features.T, self.features[k].T).T
            self.tried[k] += N_WALKERS
            self.moved[k] += moved.sum()
        return flat, seen

    @task("hidden variables")
    def settle(
        self,
        net: Net,
        parent: Int[np.ndarray, " cells"],
        n_old: int,
        key: PRNGKeyArray,
        budget: float,
        progress: bool | None,
    ) -> tuple[Points, int]:
        """States for the charts' bursts to start from, and the bursts that these took.

        Drag shows as work on the way from each cell's `parent`. Each stage is as long as all before
        it, until two in a row surely agree on that work. The first `n_old` cells have their states.
        """
        cells, depth = np.flatnonzero(parent != np.arange(len(parent))), np.zeros(len(parent))
        for k in cells:
            depth[k] = depth[parent[k]] + 1
        chances = np.array([(self.moved[k] + 1) / self.tried[k] for k in range(len(parent))])
        legs = np.ceil(_MOVES / chances).clip(*_LEGS).astype(int)
        legs[:n_old] = 0
        sample, works, spent = list(self.states.values()), list[np.ndarray](), 0
        most, change, error = max(_MOST * self.settings.recipe.n_bursts, 2 * _LEGS[1]), np.inf, 0
        while change + error > _SETTLED and len(cells):
            legs = legs * (1 if len(works) < 2 else 2)
            if 2 * legs.max() > most or spent + N_WALKERS * legs.sum() > budget:
                break
            sample, work = self._stage(
                net, parent, legs, jax.random.fold_in(key, len(works)), progress
            )
            works, spent = [*works, work[cells]], spent + N_WALKERS * int(legs.sum())
            if len(works) > 1:
                each = depth.max() * (works[-1] - works[-2])
                change, error = abs(each.mean()), each.std() / len(each) ** 0.5
        if change > max(_SETTLED, 2.5 * error) and len(cells):
            checks.warn(
                "What the metric hides has not settled in the charts, so even the stationary law "
                "may be wrong. Let the metric see more, or raise "
                f"{'n_bursts or t0' if 2 * legs.max() > most else 'max_bursts'}.",
                checks.ConvergenceWarning,
            )
        return np.concatenate(sample), spent

    def _stage(
        self,
        net: Net,
        parent: np.ndarray,
        legs: np.ndarray,
        key: PRNGKeyArray,
        progress: bool | None,
    ) -> tuple[list[Points], Float[np.ndarray, " cells"]]:
        """The records, and the work from each cell's parent, in units of kT."""
        sample, sums = list[Points](), np.zeros((len(legs), 2))
        for i in progress_bar(range(legs.max()), "walkers", progress):
            cells, before = np.flatnonzero(legs > i), dict(self.features)
            seen = self.step(net, cells, jax.random.fold_in(key, i))[1]
            for k, after in zip(cells.tolist(), np.split(seen, len(cells)), strict=True):
                first, last = np.split(
                    net.cells.gaps(parent[k], np.concatenate([before[k], after])), 2
                )
                self.latest[k].append(after)
                sums[k] += np.mean(last - first), np.var(last - first, ddof=1)
                if (i + 1) * _RECORDS // legs[k] > i * _RECORDS // legs[k]:
                    sample.append(self.states[k])
        # By Einstein's relation, the force is twice the mean move over its variance.
        length = [net.cells.gaps(j, net.cells.features[k : k + 1])[0] for k, j in enumerate(parent)]
        return sample, -2 * sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], np.inf) * length
