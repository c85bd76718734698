"""The simulator's weighted walkers, as the cells of an atlas see them.

They are the ensemble that answers `correct=`, but a burst that ends out of the net's reach is
refused. So they follow the system that the model stands for, also where the user has cut the net
short, and the simulator meets no state that is far from those that it was given.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import CHUNK_ELEMENTS, like, padded
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import readable
from atlas_jax._common.traced_functions import Closed
from atlas_jax.ensemble import walkers as walking
from atlas_jax.ensemble.bins import Space
from atlas_jax.ensemble.generations import Ensemble
from atlas_jax.ensemble.loop import WINDOW, broadcasting, refuse_fault
from atlas_jax.ensemble.questions import Occupancy
from atlas_jax.ensemble.readings import Batches, Doubt, Row, unsettled_entries
from atlas_jax.ensemble.samplers import Pieces
from atlas_jax.geometry.distances import features_of
from atlas_jax.geometry.limits import is_stuck
from atlas_jax.learning.agreement.cells import Cells
from atlas_jax.learning.agreement.prediction import (
    Prediction,
    Sink,
    SlowModes,
    Weights,
    is_absorbed,
)
from atlas_jax.model.agreement import N_MODES
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.setting import Setting

#: The most walkers, and the fewest that still have enough bins.
_MOST_WALKERS = 1024
FEWEST_WALKERS = 128

#: In generations: the walkers' least age, and one that takes about ten seconds of their own work.
LEAST_AGE = 16 * WINDOW
AMPLE_AGE = 256 * WINDOW

#: A burst lasts until its `_steepness` is this. With a steepness `s`, a burst up a barrier adds a
#: variance of `exp(s) - 1` to the logarithm of the rate. It lasts at most so many `t0`.
_STEEPEST = 1.6
_LONGEST = 16

#: A barrier is high if it is crossed only once in so many `t0`.
_RARE = 1000

#: No chart's first walkers weigh less than this, as the model may be far off.
_LEAST_WEIGHT = 1e-8

#: A chart with this share of the heaviest one's weight matters, whatever the barrier.
_BULK = 0.01

#: The most stored states from which walkers set out, and how many delta from a centre these lie.
_MOST_STARTS = 4096
_WELL_INSIDE = 1.5


class Window(NamedTuple):
    """Some generations of walkers. The cell after the last chart stands for the sink.

    Attributes:
        weights: Of each burst.
        parents: The burst of the generation before that each goes on from.
        cells: In which they end.
        shares: Of all time that is spent in each cell, with the ensemble's control variate.
        plain_shares: The same without it.
        doubt: Any `Doubt` that leaves the errors unknown so far.
        states: Where the last bursts end. Those of an old window may have been dropped.
    """

    weights: Float[np.ndarray, "generations n"]
    parents: Int[np.ndarray, "generations n"]
    cells: Int[np.ndarray, "generations n"]
    shares: Float[np.ndarray, " charts+1"]
    plain_shares: Float[np.ndarray, " charts+1"]
    doubt: Int[np.ndarray, ""]
    states: Shaped[np.ndarray, "n *shape"]


class Allowance(NamedTuple):
    """The walkers' simulated time in bursts of `t0`, and a limit to their age.

    They go beyond the `usual` time only while the model seems to be off.
    """

    usual: int
    most: int
    most_age: int


class Budget(NamedTuple):
    """The `duration` is that of a burst, and ages are in generations."""

    n_walkers: int
    duration: float
    least_age: int
    usual_age: int
    most_age: int


class Walk(NamedTuple):
    """How the walkers begin.

    Attributes:
        starts: Stored states from all over the net, from which they also start again.
        charts: Of those.
    """

    atlas: Atlas
    setting: Setting
    starts: Shaped[np.ndarray, "starts *shape"]
    charts: Int[np.ndarray, " starts"]
    sink: Sink | None

    @classmethod
    def of(cls, atlas: Atlas, setting: Setting, sink: Bool[np.ndarray, " charts"] | None) -> "Walk":
        y = np.asarray(readable(setting.stored[-1]))
        y = y[np.unique(np.linspace(0, len(y) - 1, _MOST_STARTS).astype(int))]
        state, distance = atlas.embedding.encode_in_blocks(y)
        is_usable = distance < _WELL_INSIDE * atlas.delta
        if sink is None:
            return cls(atlas, setting, y[is_usable], state.chart[is_usable], None)
        is_usable &= ~sink[state.chart]
        is_usable &= ~is_stuck(atlas.embedding.limits, features_of(atlas.metric, y))
        source = np.bincount(state.chart[is_usable], minlength=atlas.n_charts) / is_usable.sum()
        return cls(atlas, setting, y[is_usable], state.chart[is_usable], Sink(sink, source))

    def budget(self, guide: Prediction, allowance: Allowance) -> Budget:
        atlas = self.atlas
        most_walkers = min(_MOST_WALKERS, CHUNK_ELEMENTS / self.setting.model.example.size)
        least_time = max(LEAST_AGE, self.setting.known_memory)  # in t0
        n_walkers = int(_power_of_two(max(min(most_walkers, allowance.usual / least_time), 1)))
        affordable = allowance.usual / n_walkers

        # Longer bursts use what is left at an ample age, but would miss short visits before a sink.
        longest = 1 if self.sink else np.clip(affordable / AMPLE_AGE, 1, _LONGEST)
        # Shorter ones help up a high barrier. Steps that are unknown might not divide them.
        step = atlas.recipe.own_step
        may_shorten = step and _RARE * atlas.t0 * abs(guide.modes.rates[0]) < 1
        shortest = min(1, 2 * least_time / min(affordable, AMPLE_AGE)) if may_shorten else 1
        multiple = _power_of_two(min(_STEEPEST / _steepness(guide), longest))
        multiple = max(multiple, 1 / _power_of_two(1 / shortest))
        if multiple < 1:
            multiple = min(math.ceil(multiple * atlas.t0 / step - 1e-6) * step / atlas.t0, 1)

        least_age = max(LEAST_AGE, int(least_time / multiple))
        usual_age, most_age = (
            min(n // int(n_walkers * max(multiple, 1)), max(allowance.most_age, least_age))
            for n in (allowance.usual, allowance.most)
        )
        return Budget(n_walkers, multiple * atlas.t0, least_age, usual_age, most_age)

    def first_walkers(self, ensemble: Ensemble, weights: Weights, n: int) -> walking.Walkers:
        """From all over the net, with the model's `weights`. If it is right they have settled."""
        own = (weights + _LEAST_WEIGHT)[self.charts] / np.bincount(self.charts)[self.charts]
        chances = np.sqrt(own) / np.sqrt(own).sum() + 1 / len(own)
        drawn = np.searchsorted(np.cumsum(chances), chances.sum() * (np.arange(n) + 0.5) / n)
        walkers = walking.init(ensemble, self.setting.first_states(n, [self.starts[drawn]]))
        weight = (own / chances)[drawn]
        weight = like(
            (weight / weight.sum()).astype(walkers.labels.weight.dtype), walkers.labels.weight
        )
        return walkers._replace(labels=walkers.labels._replace(weight=weight))

    def windows(self, guide: Prediction, budget: Budget, key: PRNGKeyArray) -> Iterator[Window]:
        """Without end. The `guide` tells where walkers are needed."""
        setting = self.setting
        model = setting.model
        n_charts = self.atlas.n_charts
        sampler = model.sampler(model.inputs, Pieces.whole(budget.duration))
        cells = Cells.of(self.atlas)
        question = self._question(cells, _wanted(guide.weights, guide.modes))
        may_hide = setting.space.may_hide
        space = Space.of(cells.metric_for_bins(), jax.eval_shape(setting.seen, model.example))
        ensemble = Ensemble(sampler, question, dataclasses.replace(space, may_hide=may_hide))
        seed = noise.seed_from(key)
        with broadcasting():
            walkers = self.first_walkers(ensemble, guide.weights, budget.n_walkers)

        def with_the_sink_last(rewards: Any) -> np.ndarray:
            shares = np.asarray(rewards, float).reshape(WINDOW, -1).mean(0)
            return np.r_[shares[:n_charts], shares[-1]]

        batches: Any = None
        while True:
            with broadcasting():
                walkers, window = walking.advance(ensemble, walkers, seed, WINDOW)
                doubt = Doubt.NONE
                if may_hide:
                    batches = batches or _no_batches(window)
                    batches, is_unsettled = _with_hidden_entries(batches, window, walkers.age)
                    doubt = Doubt.UNSETTLED if readable(is_unsettled) else doubt
            states, window = jax.tree.map(np.asarray, readable((walkers.y, window)))
            draw, _, _, outcome = window.history
            refuse_fault(ensemble, outcome.fault)
            if 2 * window.n_lost > draw.weight.size:
                checks.report_lost_bursts(int(window.n_lost), draw.weight.size)
            yield Window(
                draw.weight,
                draw.parent,
                outcome.column.clip(max=n_charts),
                with_the_sink_last(window.sums.rewards),
                with_the_sink_last(window.sums.magnitude),
                np.asarray(Doubt.SPLIT if window.chain.is_split else doubt),
                states,
            )

    def _question(self, cells: Cells, wanted: Float[np.ndarray, "charts+1 sums"]) -> Occupancy:
        """Its arrays are padded, so that similar atlases share their programs."""
        atlas = self.atlas
        n_cells = len(cells.neighbours)

        def cell_of(y: Array) -> Int[Array, ""]:
            y = self.setting.seen(y)
            cell, is_within_reach = cells(y)
            if self.sink is not None:
                has_arrived = jnp.asarray(padded(self.sink.charts, n_cells))[cell]
                if atlas.recipe.absorbs:
                    has_arrived |= is_absorbed(atlas, y)
                cell = jnp.where(has_arrived, n_cells, cell)
            return jnp.where(is_within_reach, cell, ~cell)

        starts = None if self.sink is None else jnp.asarray(self.setting.held(self.starts))
        index = Closed.of(cell_of, self.setting.model.example)
        wanted = np.insert(wanted, [-1] * (n_cells - atlas.n_charts), 0, axis=0)
        return Occupancy(index, n_cells + 1, jnp.asarray(wanted), starts)


@compiled
def _no_batches(window: walking.Window) -> Batches:
    return Batches.empty(Row.of(window)._replace(sums=None))  # type: ignore[arg-type]


@compiled
def _with_hidden_entries(
    batches: Batches, window: walking.Window, age: Array
) -> tuple[Batches, Bool[Array, ""]]:
    """The sums of one more window, and whether some entry of the state has yet to settle."""
    batches = batches.plus(Row.of(window)._replace(sums=None))  # type: ignore[arg-type]
    return batches, unsettled_entries(batches, age // 4, age).any()


def _power_of_two(most: float) -> float:
    return 2 ** math.floor(math.log2(most))


def _steepness(model: Prediction) -> float:
    """The variance of `log(weight)` over a burst of `t0`, in the median chart that matters.

    Those are the charts that weigh more than the top of the slowest mode's barrier, or nearly as
    much as the heaviest. The drift would not tell this, since it may go round and round.
    """
    atlas = model.atlas
    arrays = atlas.charts.neighbours, atlas.charts.centres, atlas.diffusion
    neighbours, offsets, diffusion = map(np.asarray, arrays)
    logarithms = np.log(model.weights.clip(1e-300))
    gradients = (
        np.linalg.pinv(offsets.astype(float))
        @ (logarithms[neighbours] - logarithms[:, None])[..., None]
    )
    squares = atlas.t0 * np.sum((diffusion.swapaxes(1, 2) @ gradients) ** 2, (1, 2))
    if model.modes.shapes is not None:
        slowest = model.modes.shapes[:, 0]
        side = slowest > (slowest.min() + slowest.max()) / 2
        is_on_top = (side[neighbours] != side[:, None]).any(1)
        top = model.weights.max(where=is_on_top, initial=0)
        squares = squares[model.weights >= min(top, _BULK * model.weights.max())]
    return max(float(np.median(squares)), 1e-9)


def _wanted(weights: Weights, modes: SlowModes) -> Float[np.ndarray, "charts+1 sums"]:
    """The means of the slow modes, or the rate of arrivals in the sink, and the tails' weight."""
    sums = np.zeros((len(weights) + 1, N_MODES + 1))
    if modes.shapes is None:
        sums[-1, 0] = 1
    else:
        sums[:-1, : len(modes.rates)] = weights[:, None] * np.nan_to_num(modes.shapes)
    sums[:-1, -1] = np.sqrt(weights)
    return sums / abs(sums).sum(0).clip(1e-300)
