"""Measurement noise: whatever a frame has forgotten a short time later.

Noise of covariance `R` adds `2 R` to the squared displacement at every lag. So the displacements
at three lags are carried back to the lag zero, as for a motion that relaxes at one rate.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from atlas_jax.bursts.recordings import Recording
from atlas_jax.geometry.distances import features_of, has_few_entries
from atlas_jax.metrics import Metric
from atlas_jax.metrics.flat import FlatMetric

Matrix = Float[np.ndarray, "entries entries"]

#: Noise counts if it makes up this share of the squared step, and is beyond doubt.
_LEAST = 0.07
_SIGMAS = 3.5

_BLOCKS = 32


class Noise(NamedTuple):
    """Of the features, in their own units.

    Attributes:
        modes: Its columns are independent moves over `skip` frames, each of variance one.
        shares: Of each of these variances, what is due to noise.
    """

    skip: float
    modes: Matrix
    shares: Float[np.ndarray, " entries"]

    @property
    def root(self) -> Matrix:
        """Of the covariance."""
        return self.modes * np.sqrt(self.shares / 2)

    @property
    def sizes(self) -> Float[np.ndarray, " entries"]:
        return np.linalg.norm(self.root, axis=1)

    def __str__(self) -> str:
        sizes = ", ".join(f"{size:.2g}" for size in self.sizes)
        return (
            f"Measurement noise of size {sizes} makes up {self.shares.max():.0%} of the squared "
            f"step over {'one frame' if self.skip == 1 else f'{self.skip:g} frames'}."
        )


def measured_noise(recording: Recording, metric: Metric, skip: float) -> Noise | None:
    """What is forgotten in `skip` frames. None if there is none, or the states are wide."""
    if not skip or not has_few_entries(metric, recording.read(np.zeros(1, int))):
        return None
    measured = _squared_moves(recording, metric, skip)
    if measured is None:
        return None
    squares, lags = measured

    # Along the modes that the first two lags share, noise and motion separate one by one.
    first, second, _ = squares.mean(1)
    unit = np.sqrt(np.diag(first)) + (np.diag(first) == 0)
    units = np.outer(unit, unit)
    _, vectors = linalg.eigh(second / units, first / units + 1e-9 * np.eye(len(unit)))
    to_modes = (vectors / unit[:, None]).T
    by_block = np.einsum("ai,lbij,aj->lba", to_modes, squares, to_modes)

    # The jackknife: each block is left out in turn.
    without_one = (by_block.sum(1, keepdims=True) - by_block) / (_BLOCKS - 1)
    early_growth, late_growth = np.diff(without_one, axis=0) / np.diff(lags)[:, None, None]
    slowing = np.clip(early_growth / np.maximum(late_growth, 1e-9), 0.5, 2)
    at_lag_zero = without_one[0] - lags[0] * np.maximum(early_growth, 0) * slowing
    share = at_lag_zero.mean(0)
    error = at_lag_zero.std(0) * (_BLOCKS - 1) ** 0.5

    is_noisy = share > np.maximum(_LEAST, _SIGMAS * error)
    if not is_noisy.any():
        return None
    return Noise(skip, np.linalg.inv(to_modes), np.where(is_noisy, share.clip(max=0.98), 0))


def _squared_moves(
    recording: Recording, metric: Metric, skip: float
) -> tuple[Float[np.ndarray, "3 blocks entries entries"], list[float]] | None:
    """Over one, two and three times `skip`, and these lags as they really are."""
    assert isinstance(metric.base, FlatMetric)
    nominal_lags = skip, 2 * skip, 3 * skip
    stride = max(1, int(skip) // 2)
    with_all_lags = recording.excerpt(2**18, stride, nominal_lags)
    squares = []
    lags = []
    for lag in nominal_lags:
        # The same starts make the differences more exact, unless too few have all their frames.
        with_this_lag = recording.excerpt(2**18, stride, (lag,))
        first = with_all_lags if 8 * len(with_all_lags) > len(with_this_lag) else with_this_lag
        if len(first) < 8 * _BLOCKS:
            return None
        second = recording.after(first, lag)
        before = features_of(metric, recording.read(first)).astype(float)
        after = features_of(metric, recording.read(second)).astype(float)
        moves = metric.base.difference(before, after).reshape(len(first), -1)
        squares.append([block.T @ block / len(block) for block in np.array_split(moves, _BLOCKS)])
        lags.append(recording.elapsed(first, second).mean())
    return np.array(squares), lags
