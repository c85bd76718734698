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
from atlas_jax.metrics import FlatMetric, Metric

Matrix = Float[np.ndarray, "entries entries"]

#: Noise counts if it makes up this share of the squared step, and is beyond doubt.
_LEAST, _SIGMAS = 0.07, 3.5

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
    base = metric.base
    found = []
    lags = []
    assert isinstance(base, FlatMetric)
    reach = skip, 2 * skip, 3 * skip
    together = recording.excerpt(2**18, max(1, int(skip) // 2), reach)
    for lag in reach:
        # The same starts make the differences more exact, unless too few have all their frames.
        own = recording.excerpt(2**18, max(1, int(skip) // 2), (lag,))
        first = together if 8 * len(together) > len(own) else own
        if len(first) < 8 * _BLOCKS:
            return None
        second = recording.after(first, lag)
        a, b = (features_of(metric, recording.read(i)).astype(float) for i in (first, second))
        moves = base.difference(a, b).reshape(len(a), -1)
        found.append([part.T @ part / len(part) for part in np.array_split(moves, _BLOCKS)])
        lags.append(recording.elapsed(first, second).mean())
    squares = np.array(found)
    one, two, _ = squares.mean(1)
    unit = np.sqrt(np.diag(one)) + (np.diag(one) == 0)
    whole = one / np.outer(unit, unit) + 1e-9 * np.eye(len(unit))
    to_modes = (linalg.eigh(two / np.outer(unit, unit), whole)[1] / unit[:, None]).T
    by_block = np.einsum("ai,lbij,aj->lba", to_modes, squares, to_modes)
    without_one = (by_block.sum(1, keepdims=True) - by_block) / (_BLOCKS - 1)
    rates = np.diff(without_one, axis=0) / np.diff(lags)[:, None, None]
    slowing = np.clip(rates[0] / np.maximum(rates[1], 1e-9), 0.5, 2)
    shares = without_one[0] - lags[0] * np.maximum(rates[0], 0) * slowing
    share = shares.mean(0)
    error = shares.std(0) * (_BLOCKS - 1) ** 0.5
    counts = share > np.maximum(_LEAST, _SIGMAS * error)
    if not counts.any():
        return None
    return Noise(skip, np.linalg.inv(to_modes), np.where(counts, share.clip(max=0.98), 0))
