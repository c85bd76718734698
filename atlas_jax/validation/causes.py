"""Why a model does not predict a recording. These signs name a cause, and decide no verdict."""

import numpy as np
from jaxtyping import Float

from atlas_jax.series.coordinates import Coordinates
from atlas_jax.validation.report import PREDICTIONS, DataReport

#: A trend explains at least this share of the variance.
_TREND = 0.15

#: An oscillation takes the autocorrelation this far below zero, or raises it again by this much.
_SWING = 0.1

#: It does so within so many decay times. Later swings may be chance.
_FIRST_SWING = 5

#: Through an open shutter the first frame loses less than this share of what the second does. The
#: third then loses less than the second factor times as much, and with inertia more.
_BLURRED = 0.85
_STEADY = 1.15

#: Moves that a diffusion makes in one frame have a kurtosis near three.
_JUMPY = 6.0

_SAMPLED = 2**16


def likely_cause(
    report: DataReport, coordinates: Coordinates, slowest: Float[np.ndarray, " axes"]
) -> dict[str, float]:
    """Its name among the checks, with the figure that shows it. It is empty if none is seen."""
    recording = coordinates.recording
    frames = recording.excerpt(_SAMPLED, 1 + recording.n_frames // _SAMPLED, (1, 2, 3))
    if len(frames) < 64:
        return {}
    start, *later = (coordinates.at(recording.after(frames, lag)) @ slowest for lag in range(4))

    began = recording.borders[np.searchsorted(recording.borders, frames, "right") - 1]
    age = recording.elapsed(began, frames)
    explained = np.corrcoef(age, start)[0, 1] ** 2 if age.any() else 0
    if explained > _TREND:
        return {"trend": float(explained)}

    lags, data, model, error = report.autocorrelation
    decay_time = lags[np.argmax(data < data[0] / np.e)]
    is_off = (abs(data - model) > 2 * error) & (lags <= _FIRST_SWING * decay_time)
    rebound = data - np.minimum.accumulate(data)
    swing = np.maximum(-data, rebound)[is_off].max(initial=0)
    if swing > _SWING:
        return {"oscillation": float(swing)}

    correlations = np.array([1, *(np.corrcoef(start, own)[0, 1] for own in later)])
    first, second, third = -np.diff(np.log(correlations.clip(1e-9)))
    if 0 < first < _BLURRED * second and third < _STEADY * second:
        return {"shutter": float(1 - first / second)}

    moves = later[0] - start
    kurtosis = np.mean(moves**4) / np.mean(moves**2) ** 2
    if kurtosis > _JUMPY:
        return {"jumps": float(kurtosis)}

    in_time = [name for name in PREDICTIONS if name not in ("law", "outside")]
    if any(name in report.problems for name in in_time):
        return {"memory": float(abs(data - model).max())}
    return {}
