"""Why an ensemble is slow to converge, as far as that can be seen."""

import numpy as np
from jaxtyping import Float

from atlas_jax.model.atlas import Atlas
from atlas_jax.statistics.correction.stages import Reading, Stages

#: Bursts whose kurtosis is above this have jumps. It is 3 for a diffusion, and 3 + 1 / n for a
#: count that changes n times in a burst.
_JUMPY = 6.0

#: The net's edge is a cause if this share of the walkers is wanted beyond it.
_OUTSIDE = 0.2

#: Memory is a cause if the stages' disagreement is this share of the error.
_DRIFTING = 0.5


def likely_cause(atlas: Atlas, stages: Stages, reading: Reading) -> str:
    """A sentence or two without the last full stop, or nothing."""
    if stages.share_outside() > _OUTSIDE:
        return "Much of the error is from beyond the net's edge: learn from points that reach there"
    if _kurtosis_of_landmarks(atlas) > _JUMPY:
        return "The simulator jumps, which makes single bursts count for much"
    is_drifting = (np.isfinite(reading.drift) & (reading.drift > _DRIFTING * reading.error)).any()
    if is_drifting:
        return (
            f"The stages still disagree at an age of {stages.ensemble.age * atlas.t0:.3g}, so the "
            "simulator has a memory that the charts do not see: let the metric see it"
        )
    return ""


def kurtosis(
    ends: Float[np.ndarray, "starts n dim"], weights: Float[np.ndarray, " starts"]
) -> float:
    """Of the bursts from each start, along the coordinate where it is largest: the weighted median.

    Bursts that do not spread count as Gaussian.
    """
    centred = ends - ends.mean(1, keepdims=True)
    variance = np.mean(centred**2, 1)
    spreads = variance > 1e-6 * variance.max()
    own = np.where(spreads, np.mean(centred**4, 1) / np.where(spreads, variance, 1) ** 2, 3).max(1)
    order = np.argsort(own)
    middle = np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)
    return float(own[order[middle]])


def _kurtosis_of_landmarks(atlas: Atlas) -> float:
    landmarks = np.asarray(atlas.embedding.frames.landmarks)[:, 1:]
    charts = np.repeat(np.arange(atlas.n_charts, dtype=np.int32), landmarks.shape[1])
    x = atlas.embedding.coordinates_in_blocks(charts, landmarks.reshape(-1, *landmarks.shape[2:]))
    ends = x.astype(float).reshape(*landmarks.shape[:2], -1) / atlas.delta
    return kurtosis(ends, np.ones(atlas.n_charts))
