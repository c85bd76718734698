"""How fast the slowest modes of a recording decay, at any one lag.

They are those of the best linear prediction among smooth functions of a frame (the variational
approach of Wu and Noé). Noise in the frames shortens their timescales at every lag. But it leaves
alone how the correlations fall from one lag to a longer one, which is what `relax` makes use of.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from atlas_jax._common import noise
from atlas_jax.bursts.pairs import Pairing, Pairs
from atlas_jax.bursts.recordings import Recording
from atlas_jax.metrics import Metric
from atlas_jax.series.coordinates import Coordinates, clusters, memberships

Matrices = Float[np.ndarray, "resamples functions functions"]

#: The errors come from a bootstrap on so many blocks of the data.
_BLOCKS = 32
_RESAMPLES = 128

#: The modes that are reported, and the most that are solved for.
_SHOWN = 3
_MOST_MODES = 8

#: Data of fewer lags than this gives no rate.
_FEWEST_LAGS = 16

#: After a skip, a mode counts if it keeps this share of the best one's correlation. A weaker one
#: would give a ratio of two noises.
_KEPT = 0.6


class Rates(NamedTuple):
    """For one lag, in frames.

    Attributes:
        plain, plain_error: Of the slowest modes over the skip alone, or over the lag if there is
            no skip, and their standard errors.
        resampled: The slowest rate after the skip: from all the data, and from each resample.
        n_lags: In all the data.
    """

    skip: float
    lag: float
    plain: Float[np.ndarray, " shown"]
    plain_error: Float[np.ndarray, " shown"]
    resampled: Float[np.ndarray, " resamples"]
    n_lags: float

    @property
    def rate(self) -> float:
        return float(self.resampled[0])

    @property
    def error(self) -> float:
        return float(np.std(self.resampled[1:], ddof=1))

    @property
    def doubt(self) -> float:
        """The relative error."""
        return self.error / self.rate if self.rate > 0 else np.inf

    def ratio_to(self, other: "Rates", sigmas: float) -> float:
        """The factor by which the two timescales differ beyond doubt."""
        low, high = sorted((self.rate, other.rate))
        doubt = sigmas * np.std(self.resampled[1:] - other.resampled[1:], ddof=1)
        return high / max(low + doubt, 1e-3 * high) if high > 0 else 0.0


class RateMeter:
    """It has the same functions and the same resamples at every lag, so that these compare well."""

    def __init__(self, recording: Recording, metric: Metric, key: PRNGKeyArray) -> None:
        self.coordinates = Coordinates(recording, metric)
        generator = np.random.default_rng(np.asarray(noise.seed_from(key)))
        draws = generator.multinomial(_BLOCKS, np.full(_BLOCKS, 1 / _BLOCKS), _RESAMPLES)
        self._block_weights = np.concatenate([np.ones((1, _BLOCKS)), draws])

        # Functions that are too coarse for a barrier would pass for memory, so their number grows
        # with the data, as far as there are frames to place them by.
        n_sampled, n_axes = self.coordinates.sample.shape
        wanted = max(min(8 * n_axes, 32), int(np.sum(~recording.missing) ** 0.5 / 16))
        most = min(24 * n_axes, 48, 2 + n_sampled // 100)
        self._centres = clusters(self.coordinates.sample, min(wanted, most))

    def rates(self, skip: float, lag: float) -> Rates | None:
        """None if there are too few pairs."""
        recording = self.coordinates.recording
        stride = max(1, int(lag) // 4)
        origins = recording.excerpt(min(2**17, 32 * recording.size), stride, (skip, skip + lag))
        pairs = Pairing(recording, skip, lag).of(origins)
        n_lags = len(pairs.end) * stride / lag
        if n_lags < _FEWEST_LAGS or len(pairs.end) < 2 * _BLOCKS:
            return None

        with_origin, with_start, with_end = self._correlations(pairs)
        by_chance = 2 * (with_origin.shape[1] / n_lags) ** 0.5
        time_lagged = recording.elapsed(pairs.start, pairs.end).mean()
        if skip:
            time_skipped = recording.elapsed(pairs.origin, pairs.start).mean()
            plain = _decay(with_origin, with_start, with_start[0], by_chance) / time_skipped
            both = with_start[0] + with_end[0]
            relaxed = _decay(with_start, with_end, both, 2 * by_chance, _KEPT) / time_lagged
        else:
            plain = _decay(with_origin, with_end, with_end[0], by_chance) / time_lagged
            relaxed = plain
        return Rates(skip, lag, plain[0], np.std(plain[1:], axis=0, ddof=1), relaxed[:, 0], n_lags)

    def _correlations(self, pairs: Pairs) -> Float[np.ndarray, "3 resamples functions functions"]:
        """Of the functions at each pair's origin with those at its three frames."""
        frames, rows = np.unique(pairs, return_inverse=True)
        x = self.coordinates.at(frames)
        functions = np.c_[np.ones(len(x), "f"), x.astype("f"), memberships(x, self._centres)]

        sums = []
        for origin, start, end in np.array_split(rows.reshape(3, -1), _BLOCKS, axis=1):
            first = functions[origin].astype(float)  # changes must not drown in rounding
            sums.append([first.T @ first, first.T @ functions[start], first.T @ functions[end]])
        products = np.tensordot(self._block_weights, np.array(sums), 1)

        # The first function is the constant, so its row and its column hold the means.
        products /= products[..., :1, :1]
        covariances = (products - products[..., :1] * products[..., :1, :])[..., 1:, 1:]
        values, vectors = np.linalg.eigh(covariances[0, 0])
        is_sound = values > 1e-4 * values[-1]
        whiten = vectors[:, is_sound] / values[is_sound] ** 0.5
        return np.moveaxis(whiten.T @ covariances @ whiten, 1, 0)


def _decay(
    earlier: Matrices, later: Matrices, ranking: np.ndarray, least: float, share: float = 0.0
) -> Float[np.ndarray, "resamples shown"]:
    """Minus the logarithm of the factor by which each mode falls from one correlation to the next.

    The modes lie among the singular vectors of `ranking` that exceed both `least` and this `share`
    of the largest value.
    """
    left, values, right = np.linalg.svd(ranking)
    n = min(_MOST_MODES, int(np.sum(values > max(share * values[0], least))))
    decays = np.full((len(earlier), _SHOWN), np.nan)
    if n:
        before = left[:, :n].T @ earlier @ right[:n].T
        after = left[:, :n].T @ later @ right[:n].T
        factors = abs(np.linalg.eigvals(np.linalg.pinv(before) @ after))
        largest = np.sort(factors)[:, ::-1][:, :_SHOWN]
        decays[:, :n] = -np.log(largest + 1e-300)
    return decays
