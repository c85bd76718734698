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

#: A round has stalled if it takes less than this share off the misfit. So many in a row end it.
_STALLED = 0.05
_MOST_STALLS = 3
_MOST_ROUNDS = 32

#: So many rounds are mixed. The ridge keeps the mixture near them, as the weights are not linear.
_MIXED = 5
_RIDGE = 0.01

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
        return float(np.sqrt(np.sum(changes**2 * self.importance(model, power))))

    def importance(self, model: Weights, power: float = 0.5) -> Weights:
        """Of each cell, by a `power` of its weight. The root also reaches barriers."""
        importance = self.is_weighed * (self.weights + model) ** power
        return importance / importance.sum()


def with_weights(model: Prediction, target: Target, close: float) -> Prediction:
    """Of the atlas whose misfit is `close`, or no longer falls.

    Where the drift goes round, a tilt moves weight downstream too, and plain rounds would circle.
    So each round starts from the mixture of the last ones that should fit best (Anderson, 1965).
    """
    best = model
    least = target.misfit(model.weights)
    tilts = [np.zeros(model.atlas.n_charts)]
    ratios = [target.log_ratios(model.weights)]
    gain = 1.0
    n_stalls = 0
    for _ in range(_MOST_ROUNDS):
        if not least > close or n_stalls == _MOST_STALLS:
            break
        scale = np.sqrt(target.importance(best.weights))
        mixture = _least_mixture(scale * ratios[-_MIXED:])
        tilt = mixture @ tilts[-_MIXED:] + gain * (mixture @ ratios[-_MIXED:])
        trial = Prediction(_changed(model.atlas, tilt, 1.0), model.sink)
        misfit = target.misfit(trial.weights)

        n_stalls = 0 if misfit < (1 - _STALLED) * least else n_stalls + 1
        if misfit < least:
            best, least = trial, misfit
        if misfit < 2 * least:
            tilts.append(tilt)
            ratios.append(target.log_ratios(trial.weights))
        else:  # this is too far off to tell anything
            gain /= 2
    return best


def _least_mixture(residuals: Float[np.ndarray, "rounds charts"]) -> Float[np.ndarray, " rounds"]:
    """The shares, which add up to one, for which the sum of the `residuals` is smallest."""
    products = residuals @ residuals.T
    ridge = _RIDGE * products.diagonal().min() * np.eye(len(products))
    shares = np.linalg.solve(products + ridge, np.ones(len(products)))
    return shares / shares.sum()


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
