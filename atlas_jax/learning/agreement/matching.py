"""The `Correction` that gives an atlas some measured weights and a measured slowest rate.

The moments of bursts do not ensure either. A well's weight is a product of the drift all along the
way to it, and where the motion jumps or remembers, no mean and covariance describe it. So the tilt
is raised by `log(measured / model)` until the two agree, and the pace by the ratio of the rates.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse import csgraph

from atlas_jax.learning.agreement.prediction import Prediction, Weights
from atlas_jax.model.agreement import Correction
from atlas_jax.model.atlas import Atlas, with_correction

#: A weight with a larger relative error than this counts as not measured.
_NOISY = 0.7

#: No weight is said to be too small by a larger factor than this.
_MOST_FACTOR = 1e6

#: The step of the tilt is halved if a full one would take less than this share off the misfit. The
#: rounds end at the second share of a full step.
_STALLED = 0.05
_LEAST_GAIN = 0.3
_MOST_ROUNDS = 32

#: The limits of the pace. A faster model's steps would outgrow its charts.
_PACES = (1 / 64, 3.0)

#: And of the power of the pace as which a rate is believed to go.
_POWERS = (0.5, 4.0)


class Target(NamedTuple):
    """Measured weights of the cells, and how a model's are compared with them.

    Attributes:
        gathering: It sums over the cells around each one, or around the nearest that `is_weighed`.
            What differs only from cell to cell is mostly chance.
    """

    weights: Weights
    gathering: sparse.csr_array
    is_weighed: Bool[np.ndarray, " charts"]

    @classmethod
    def of(cls, atlas: Atlas, weights: Weights, errors: Weights) -> "Target":
        """The `errors` are relative."""
        n = atlas.n_charts
        neighbours = np.asarray(atlas.charts.neighbours)
        is_used = (neighbours != neighbours[:, :1]) | (np.arange(neighbours.shape[1]) == 0)
        chart, slot = np.nonzero(is_used)
        offsets = np.asarray(atlas.charts.centres, float)[chart, slot] / atlas.delta
        nearness = np.exp(-np.sum(offsets**2, 1).clip(max=50))
        graph = sparse.csr_array((nearness, (chart, neighbours[chart, slot])), (n, n))

        is_weighed = (weights > 0) & (graph @ (weights * errors) < _NOISY * (graph @ weights))
        is_weighed[weights.argmax()] = True
        sources = np.flatnonzero(is_weighed)
        nearest = csgraph.dijkstra(graph, False, sources, True, True, min_only=True)[2]
        return cls(weights, graph[nearest], is_weighed)

    def log_ratios(self, model: Weights) -> Weights:
        """Of the measured weights over the model's."""
        measured = self.gathering @ self.weights
        return np.log(measured / np.maximum(self.gathering @ model, measured / _MOST_FACTOR))

    def misfit(self, model: Weights, power: float = 0.5) -> float:
        """The typical logarithm of the factor by which a weight is off."""
        return self.size_of(self.log_ratios(model), model, power)

    def size_of(
        self, changes: Float[np.ndarray, "*n charts"], model: Weights, power: float = 0.5
    ) -> float:
        """A mean over the cells by a `power` of their weights. The root also reaches barriers."""
        importance = self.is_weighed * (self.weights + model) ** power
        return float(np.sqrt(np.sum(changes**2 * importance) / importance.sum()))


def with_weights(model: Prediction, target: Target, close: float) -> Prediction:
    """Of the atlas whose misfit is `close`, or no longer falls.

    A round that fits worse is taken back, and tried with a shorter step.
    """
    misfit = target.misfit(model.weights)
    gain = 1.0
    for _ in range(_MOST_ROUNDS):
        if not misfit > close or gain < _LEAST_GAIN:
            break
        tilt = gain * target.log_ratios(model.weights)
        trial = Prediction(_changed(model.atlas, tilt, 1.0), model.sink)
        own = target.misfit(trial.weights)
        if not own < (1 - _STALLED * gain) * misfit:
            gain /= 2
        if own < misfit:
            model, misfit = trial, own
    return model


def with_pace(model: Prediction, mode: int, factor: float, close: float) -> Prediction:
    """Of the atlas in which the rate of this `mode` is larger by this `factor`.

    The pace also changes the length of a step, which a wall or a steep barrier feels. So the rate
    goes as some power of the pace, and a first trial shows which.
    """
    trial = Prediction(_changed(model.atlas, 0.0, factor), model.sink)
    achieved = np.log(trial.modes.rates[mode].real / model.modes.rates[mode].real)
    if not abs(achieved - np.log(factor)) > close:
        return trial
    power = np.clip(achieved / np.log(factor), *_POWERS)
    return Prediction(_changed(model.atlas, 0.0, factor ** (1 / power)), model.sink)


def _changed(atlas: Atlas, tilt: Weights | float, factor: float) -> Atlas:
    """With this added to its correction. The tilt acts on the tables as they are, pace included."""
    dtype = atlas.drift.dtype
    earlier = atlas.correction or Correction(np.zeros(atlas.n_charts), np.ones(()))  # type: ignore[arg-type]
    pace = np.clip(float(earlier.pace) * factor, *_PACES)
    tilt = np.broadcast_to(tilt, atlas.n_charts)

    def on_device(tilt: Weights, pace: float) -> Correction:
        return Correction(*jax.device_put([np.asarray(a, dtype) for a in (tilt, pace)]))

    atlas = with_correction(atlas, on_device(tilt, pace / float(earlier.pace)))
    return dataclasses.replace(atlas, correction=on_device(np.asarray(earlier.tilt) + tilt, pace))
