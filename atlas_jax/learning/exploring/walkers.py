"""States in each cell whose hidden part is in equilibrium with what the metric sees.

A centre is a rare state, and what is hidden in it lags behind the way that it came. Bursts from
there would add that drag to the drift, and make a barrier look too high to cross. So a weighted
ensemble runs on the cells, in stages that double, until two stages agree on the cells' weights.

At first each walker is confined to its cell. For a reversible system that is Metropolis's rule, and
what is hidden settles on a barrier as fast as in a well. Then the walkers are set free, which is
right for any system, but would have taken far longer from the start.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from scipy import sparse

from atlas_jax._common import checks
from atlas_jax._common.arrays import CHUNK_ELEMENTS
from atlas_jax._common.compiling import rounded_up
from atlas_jax._common.machine import on_cpu
from atlas_jax._common.progress import progress_bar, task
from atlas_jax.bursts.source import Pool, Source
from atlas_jax.geometry.frames import Frames, frames_for_jit
from atlas_jax.learning.exploring.cells import (
    N_LAYERS,
    N_REPLICAS,
    CellWalkers,
    Counts,
    Sample,
    chain_of_cells,
)
from atlas_jax.learning.exploring.restarts import Restarts
from atlas_jax.learning.fresh.pools import most_starts
from atlas_jax.learning.net import Net
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.metrics import Learned
from atlas_jax.metrics.flat import FlatMetric
from atlas_jax.model.padding import padded_frames

#: The walkers that are wanted for each chart. Beyond the net a cell gets this share of that.
_FOR_EACH = 2 * N_REPLICAS
_BEYOND = 0.25

#: For each chart, all stages together run this many times `n_bursts`, or else the second number.
_MOST = 12
_ALWAYS_ALLOWED = 2048

#: The fewest walkers on a CPU and on an accelerator, if the bursts allow, and the most.
_FEWEST = 2048
_FEWEST_ON_ACCELERATOR = 2**14
_MOST_WALKERS = 2**16

#: The generations of a block, and of the first stage.
_BLOCK = 8
_FIRST_STAGE = 16

#: If the bursts allow, the last stage is this long. A slow hidden variable shows only with age.
_LAST_STAGE = 256

#: There are more walkers than each chart needs only if the bursts still take them to this age.
_OLD = 8 * _LAST_STAGE

#: After every block the cells are reweighted, by the latest blocks: this share of a stage. Where
#: something is hidden, one reweighting goes only a part of the way.
_WINDOW = 1 / 8

#: Two stages agree if the logarithm of a chart's weight differs by less than this, on average.
_SETTLED = 0.3

#: That difference is believed to fall by at most this factor from one free stage to the next.
_FASTEST_SETTLING = 3

#: Or else a stage lasts so many of the slowest timescale that a learned metric leaves out.
_TIMESCALES_LEFT_OUT = 2

#: Charts count in that, and new ones need a stage, if they weigh this many times the tolerance.
_MARGIN = 1000


class Walkers:
    """The ensemble of an exploration. Each stage starts from the `sample` of the last.

    Attributes:
        law: The weights of the charts that the last stage ran on.
        length: The generations of that stage.
        change: By how much it differed from the one before.
        long_enough: If the metric has measured what it hides, a stage of this length settles that.
        remedy: What to raise, if the stages do not agree.
    """

    def __init__(self, source: Source, plan: Plan, pool: Pool | None, tolerance: float) -> None:
        """The walkers of an earlier atlas go on from its `pool`."""
        self.source = dataclasses.replace(source, duration=plan.scales.relax + plan.scales.t0)
        self.plan = plan
        self.tolerance = tolerance
        self.negligible = min(_MARGIN * tolerance, 0.01)
        self.law = np.zeros(0)
        self.length = 0
        self.change = math.inf
        self.are_free = False
        self.was_free = False
        self.n_bursts = 0
        self.remedy = "n_bursts or t0"
        self.long_enough = math.inf
        if isinstance(plan.metric, Learned):
            self.long_enough = (
                _TIMESCALES_LEFT_OUT * plan.metric.time_left_out / self.source.duration
            )
        self.n_earlier = 0
        self.sample: Sample | None = None
        if pool is not None:
            self.n_earlier = len(pool.pool_size)
            cell = N_LAYERS * np.repeat(np.arange(self.n_earlier), np.asarray(pool.pool_size))
            block = np.asarray(pool.pool_block).clip(0)
            self.sample = Sample(np.asarray(pool.pooled), cell, block, np.ones(len(cell)))

    def next_length(self, weights: Float[np.ndarray, " charts"], budget: float) -> int:
        """Of the stage that is due on charts with these `weights`, or zero."""
        n_charts = len(weights)
        if n_charts in (1, self.n_earlier):
            return 0
        n_walkers = self._n_walkers(n_charts)
        allowed = (self._allowed(n_charts) - self.n_bursts) // n_walkers
        filling = self._n_starts(n_charts) * n_charts / n_walkers
        is_long = self.length >= max(min(_LAST_STAGE, self.long_enough), filling)

        if weights[len(self.law) :].sum() > self.negligible:
            self.change = math.inf
            length = max(min(self.length, allowed / 2), _FIRST_STAGE)
        elif self._has_settled() or allowed < max(self.length / 2, _FIRST_STAGE):
            return 0
        elif self.are_free:
            length = min(2 * self.length, allowed)
        else:
            # They are set free while the bursts are still enough for a stage as long as the last.
            self.are_free = (is_long and self._is_steady()) or allowed < 3 * self.length
            length = min(self.length if self.are_free else 2 * self.length, allowed)

        length = int(length - length % _FIRST_STAGE)
        if length * n_walkers > budget:
            self.remedy = "max_bursts"
            return 0
        return length

    @task("hidden variables")
    def run_stage(
        self,
        net: Net,
        guide: sparse.csr_array,
        restarts: Restarts,
        length: int,
        key: PRNGKeyArray,
        progress: bool | None,
    ) -> int:
        """With a `guide` between the charts. Returns the number of bursts."""
        frames = frames_for_jit(padded_frames(_frames_of(net, self.plan)))
        source = self.source.at(net.centres[:1], key)
        ensemble = CellWalkers(source, frames, self._n_walkers(net.size), not self.are_free)
        chain = chain_of_cells(guide)
        law = restarts.stationary(chain, N_LAYERS)
        known = law[: N_LAYERS * len(self.law) : N_LAYERS]
        known[:] = known.sum() * self.law
        ensemble.populate(*self._first_states(net, ensemble), law, self._shares(law))

        # Walkers slide off a barrier into the charts beside it, so twice as many are kept.
        n_kept = 2 * self._n_starts(net.size)
        n_blocks = length // _BLOCK
        n_of_a_block = math.ceil(2 * n_kept / n_blocks)
        random = np.random.default_rng(length)
        counts = []
        samples = []
        for _ in progress_bar(range(n_blocks), "walkers", progress):
            ensemble.reweight(law)
            moves = []
            ends = []
            for _ in range(_BLOCK):
                moves.append(ensemble.move(self._shares(law)))
                ends.append(ensemble.sample)
            samples.append(Sample.joined(ends).thinned(n_of_a_block, random))
            counts.append(Counts.of(moves, chain.shape[0]))
            latest = counts[-math.ceil(_WINDOW * n_blocks) :]
            chain = functools.reduce(Counts.plus, latest).chain(chain)
            law = restarts.stationary(chain, N_LAYERS)
        ensemble.report_losses()

        self.sample = Sample.joined(samples).thinned(n_kept, random)
        law = restarts.stationary(functools.reduce(Counts.plus, counts).chain(chain), N_LAYERS)
        self._compare(law.reshape(net.size, N_LAYERS).sum(1))
        self.length = length
        self.n_bursts += ensemble.n_bursts
        return ensemble.n_bursts

    def states_in(self, net: Net, charts: Int[np.ndarray, " charts"], n: int) -> Points:
        """`n` for each of `charts`. One that no walker has been in has only its centre."""
        states = np.repeat(net.centres[charts], n, 0)
        if self.sample is None:
            return states
        first, last = np.searchsorted(self.sample.cell, [N_LAYERS * charts, N_LAYERS * charts + 1])
        rows = first[:, None] + np.arange(n) * (last - first)[:, None] // n
        has_some = np.repeat(last > first, n)
        states[has_some] = self.sample.y[rows.ravel()[has_some]]
        return states

    def starts(self, net: Net) -> tuple[Points, Int[np.ndarray, " n"] | None]:
        """For the charts' bursts, and the block of each. There is a warning unless they settled."""
        if not self._has_settled():
            checks.warn(
                "What the metric hides has not settled in the charts, so a basin may be missing "
                f"and the stationary law wrong. Let the metric see more, or raise {self.remedy}.",
                checks.ConvergenceWarning,
            )
        return (net.centres, None) if self.sample is None else (self.sample.y, self.sample.replica)

    def _has_settled(self) -> bool:
        return self.are_free and self._is_steady()

    def _is_steady(self) -> bool:
        return self.change <= _SETTLED or self.length >= self.long_enough

    def _first_states(
        self, net: Net, ensemble: CellWalkers
    ) -> tuple[Points, Int[np.ndarray, " n"]]:
        """With their cells. A centre stands in where the sample has nothing."""
        y = net.centres
        cell = N_LAYERS * np.arange(net.size, dtype=np.int32)
        if self.sample is None:
            return y, cell
        sampled = ensemble.cells_of(self.sample.y)
        is_empty = ~np.isin(cell, sampled)
        return np.concatenate([self.sample.y, y[is_empty]]), np.r_[sampled, cell[is_empty]]

    def _compare(self, law: Float[np.ndarray, " charts"]) -> None:
        """With the last stage, over the charts that matter to either."""
        before = np.pad(self.law, (0, len(law) - len(self.law)))
        matters = np.maximum(law, before) >= min(self.negligible, law.max())
        ratios = (law + self.tolerance) / (before + self.tolerance)
        change = float(np.mean(abs(np.log(ratios[matters]))))
        # Among free stages, a change that is far smaller than the last is chance.
        follows = self.was_free and math.isfinite(self.change)
        self.change = max(change, follows and self.change / _FASTEST_SETTLING)
        self.was_free = self.are_free
        self.law = law

    def _shares(self, law: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
        """Of the walkers. Every chart needs starts, whatever it weighs."""
        of_layers = [1] + [_BEYOND if self.are_free else 0] * (N_LAYERS - 1)
        shares = np.tile(of_layers, len(law) // N_LAYERS) * (law > 0)
        return shares / shares.sum()

    def _n_starts(self, n_charts: int) -> int:
        return most_starts(self.plan.n_bursts, n_charts, self.source.entries)

    def _allowed(self, n_charts: int) -> int:
        return n_charts * max(_MOST * self.plan.n_bursts, _ALWAYS_ALLOWED)

    def _n_walkers(self, n_charts: int) -> int:
        """A power of two."""
        wanted = _FOR_EACH * n_charts
        fewest = _FEWEST if on_cpu() or self.source.on_host else _FEWEST_ON_ACCELERATOR
        affordable = max(2 * wanted - 1, self._allowed(n_charts) / _OLD)
        most = min(affordable, _MOST_WALKERS, CHUNK_ELEMENTS / self.source.entries)
        n_walkers = min(
            rounded_up(wanted, fewest, _MOST_WALKERS), 2 ** int(math.log2(max(most, 1)))
        )
        return max(2 * N_REPLICAS, n_walkers)


def _frames_of(net: Net, plan: Plan) -> Frames:
    """They tell the nearest centre, and give every state the coordinate zero."""
    dtype = jnp.result_type(jax.dtypes.canonicalize_dtype(net.centres.dtype), jnp.float32)
    n_measured = net.cells.features[0].size if isinstance(plan.metric.base, FlatMetric) else 0
    rulers = net.cells.rulers
    return Frames(
        plan.metric,
        jnp.asarray(net.centres[:, None]),
        jnp.asarray(np.zeros((net.size, 0), np.int32)),
        jnp.asarray(np.zeros((net.size, 1, n_measured), dtype)),
        plan.scales.delta,
        rulers=None if rulers is None else jnp.asarray(rulers.astype(dtype)),
    )
