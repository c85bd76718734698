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
from atlas_jax._common.arrays import CHUNK_ELEMENTS, padded
from atlas_jax._common.devices import readable
from atlas_jax._common.traced_functions import Closed
from atlas_jax.ensemble import walkers as walking
from atlas_jax.ensemble.bins import Space
from atlas_jax.ensemble.generations import Ensemble
from atlas_jax.ensemble.loop import WINDOW, broadcasting, refuse_fault
from atlas_jax.ensemble.questions import Occupancy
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

#: The walkers' least and most age, in generations.
LEAST_AGE = 16 * WINDOW
_MOST_AGE = 256 * WINDOW

#: A burst lasts until the square of its mean move is this share of its variance. With a share `s`,
#: a burst up a barrier adds a variance of `exp(4 s) - 1` to the logarithm of the rate. Its duration
#: differs from `t0` by at most the factor.
_DRIFTING = 0.4
_LONGEST = 16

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
        is_split: Whether the walkers are in parts between which none has moved.
        states: Where the last bursts end. Those of an old window may have been dropped.
    """

    weights: Float[np.ndarray, "generations n"]
    parents: Int[np.ndarray, "generations n"]
    cells: Int[np.ndarray, "generations n"]
    shares: Float[np.ndarray, " charts+1"]
    plain_shares: Float[np.ndarray, " charts+1"]
    is_split: Bool[np.ndarray, ""]
    states: Shaped[np.ndarray, "n *shape"]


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
    """

    atlas: Atlas
    setting: Setting
    starts: Shaped[np.ndarray, "starts *shape"]
    sink: Sink | None

    @classmethod
    def of(cls, atlas: Atlas, setting: Setting, sink: Bool[np.ndarray, " charts"] | None) -> "Walk":
        y = np.asarray(readable(setting.stored[-1]))
        y = y[np.unique(np.linspace(0, len(y) - 1, _MOST_STARTS).astype(int))]
        state, distance = atlas.embedding.encode_in_blocks(y)
        is_usable = distance < _WELL_INSIDE * atlas.delta
        if sink is None:
            return cls(atlas, setting, y[is_usable], None)
        is_usable &= ~sink[state.chart]
        is_usable &= ~is_stuck(atlas.embedding.limits, features_of(atlas.metric, y))
        source = np.bincount(state.chart[is_usable], minlength=atlas.n_charts) / is_usable.sum()
        return cls(atlas, setting, y[is_usable], Sink(sink, source))

    def budget(self, guide: Prediction, n_bursts: int, most_bursts: int) -> Budget:
        """For the simulated time of so many bursts of `t0`: usually, and at most."""
        atlas = self.atlas
        most_walkers = min(_MOST_WALKERS, CHUNK_ELEMENTS / self.setting.model.example.size)
        least_age = max(LEAST_AGE, self.setting.known_memory)
        n_walkers = int(_power_of_two(max(min(most_walkers, n_bursts / least_age), 1)))

        # Longer bursts use what is left at the most age, but would miss short visits before a sink.
        longest = 1 if self.sink else np.clip(n_bursts / n_walkers / _MOST_AGE, 1, _LONGEST)
        step = atlas.recipe.own_step
        shortest = 1 / _LONGEST if step else 1  # unknown steps might not divide a shorter one
        multiple = _power_of_two(np.clip(_DRIFTING / _drift_over_noise(guide), shortest, longest))
        if multiple < 1:
            multiple = min(math.ceil(multiple * atlas.t0 / step - 1e-6) * step / atlas.t0, 1)

        least_age = max(LEAST_AGE, int(self.setting.known_memory / multiple))
        usual_age, most_age = (
            min(n // int(n_walkers * max(multiple, 1)), max(_MOST_AGE, least_age))
            for n in (n_bursts, most_bursts)
        )
        return Budget(n_walkers, multiple * atlas.t0, least_age, usual_age, most_age)

    def windows(self, guide: Prediction, budget: Budget, key: PRNGKeyArray) -> Iterator[Window]:
        """Without end. The `guide` tells where walkers are needed."""
        setting = self.setting
        model = setting.model
        n_charts = self.atlas.n_charts
        sampler = model.sampler(model.inputs, Pieces.whole(budget.duration))
        cells = Cells.of(self.atlas)
        question = self._question(cells, _wanted(guide.weights, guide.modes))
        space = Space.of(cells.metric_for_bins(), jax.eval_shape(setting.seen, model.example))
        # What the metric hides is judged by the comparison, and needs no sums of its own.
        ensemble = Ensemble(sampler, question, dataclasses.replace(space, may_hide=False))
        seed = noise.seed_from(key)
        with broadcasting():
            walkers = walking.init(ensemble, setting.first_states(budget.n_walkers, [self.starts]))

        def with_the_sink_last(rewards: Any) -> np.ndarray:
            shares = np.asarray(rewards, float).reshape(WINDOW, -1).mean(0)
            return np.r_[shares[:n_charts], shares[-1]]

        while True:
            with broadcasting():
                walkers, window = walking.advance(ensemble, walkers, seed, WINDOW)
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
                window.chain.is_split,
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


def _power_of_two(most: float) -> float:
    return 2 ** math.floor(math.log2(most))


def _drift_over_noise(model: Prediction) -> float:
    """The square of the mean move in `t0` over its variance, in the median chart that matters.

    Those are the charts that weigh more than the top of the slowest mode's barrier, or nearly as
    much as the heaviest.
    """
    atlas = model.atlas
    drift, diffusion = (np.asarray(a, float) for a in (atlas.drift, atlas.diffusion))
    squares = atlas.t0 * np.sum((np.linalg.pinv(diffusion) @ drift[..., None]) ** 2, (1, 2))
    if model.modes.shapes is not None:
        slowest = model.modes.shapes[:, 0]
        side = slowest > (slowest.min() + slowest.max()) / 2
        is_on_top = (side[np.asarray(atlas.charts.neighbours)] != side[:, None]).any(1)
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
