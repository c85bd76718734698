"""What the walkers say of the weight of each cell and of the slowest rates, with errors.

The weights are the ensemble's own estimate. A rate is read off the model's slow mode `phi`, along
the walkers' lines. With covariances under the walkers' weights, and time in bursts,

    exp(-rate t0) - 1 = Cov(phi(t - lag), phi(t + 1) - phi(t)) / Cov(phi(t - lag), phi(t)).

That is the decay of the autocorrelation of `phi` after the lag. By then the faster modes in `phi`
have died out, and so has any memory. So it is the simulator's rate even if `phi` is rough.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from atlas_jax.ensemble.estimator import lightest
from atlas_jax.ensemble.loop import WINDOW
from atlas_jax.learning.agreement.prediction import SlowModes, Weights
from atlas_jax.learning.agreement.walk import Window
from atlas_jax.model.agreement import N_BATCHES

#: The longest lag, in bursts. A lag is doubled only while this share of the mode is left.
_LONGEST_LAG = 256
_LEFT = 0.85

#: A mode is rounded to so many levels in a standard deviation. Within a deep well it then does not
#: change at all, where its rounding errors would outweigh a rate of 1e-10.
_LEVELS = 64

#: With this factor, two errors from so few batches cover what two standard deviations would.
_STUDENT = 1.2


class Measurement(NamedTuple):
    """Each set of deviations has a row for each batch, and their squares add up to the variance.

    Attributes:
        weights: Of the cells. One that the walkers could not weigh has zero.
        weight_deviations: Relative to those.
        rates: As in `SlowModes`. One that could not be measured is NaN.
        rate_changes: By how much they change if the lag is halved.
    """

    weights: Weights
    weight_deviations: Float[np.ndarray, "batches charts"]
    rates: Complex[np.ndarray, " modes"]
    rate_deviations: Complex[np.ndarray, "batches modes"]
    rate_changes: Complex[np.ndarray, " modes"]

    @classmethod
    def of(cls, windows: list[Window], modes: SlowModes, t0: float) -> "Measurement":
        n_each = (len(windows) - len(windows) // 4) // N_BATCHES
        counted = windows[-n_each * N_BATCHES :]
        shares, plain_shares = (
            np.reshape(a, (N_BATCHES, n_each, -1)).mean(1)
            for a in ([own.shares for own in counted], [own.plain_shares for own in counted])
        )
        # Where few bursts end, the noise of the control variate can exceed a share.
        is_sound = shares.mean(0) > plain_shares.mean(0) / 4
        shares = np.where(is_sound, shares, plain_shares)
        shares *= (shares.mean(0) > 1e3 * lightest()) & (plain_shares.mean(0) > 0)

        weights = shares[:, :-1].mean(0)
        deviations = _deviations(shares[:, :-1]) / np.where(weights > 0, weights, 1)
        if modes.shapes is None:
            # On average a path arrives half-way through its last burst.
            arrivals = shares[:, -1:] / (1 - shares[:, -1:] / 2) / t0 + 0j
            rates = arrivals.mean(0), _deviations(arrivals), np.zeros(1, complex)
        else:
            rates = _rates(windows, len(counted) * WINDOW, modes, weights, t0)
        found = cls(weights / weights.sum(), deviations, *rates)
        if windows[-1].doubt:
            return found._replace(weight_deviations=np.inf + deviations, rates=np.nan * found.rates)
        return found

    def rate_errors(self) -> Float[np.ndarray, "2 modes"]:
        """Of the rates of decay, and of the frequencies."""
        both = np.vstack([self.rate_deviations, self.rate_changes / 2])
        return np.linalg.norm([both.real, both.imag], axis=1)


def _deviations(by_batch: np.ndarray) -> np.ndarray:
    return _STUDENT * (by_batch - by_batch.mean(0)) / (N_BATCHES * (N_BATCHES - 1)) ** 0.5


def _rates(
    windows: list[Window], n_counted: int, modes: SlowModes, weights: Weights, t0: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last three fields of a `Measurement`, from so many of the last generations."""
    assert modes.shapes is not None
    weight, parents, cells = (np.concatenate(a) for a in list(zip(*windows, strict=True))[:3])
    ends = _rounded(modes.shapes, weights)[cells]
    n = parents.shape[1]
    ancestors = (parents + n * np.arange(-1, len(parents) - 1).clip(0)[:, None]).ravel()
    ends = ends.reshape(len(ancestors), -1)
    starts = ends[ancestors]

    counted = slice(-n_counted * n, None)
    weight = weight[-n_counted:].reshape(-1, WINDOW * n, 1).astype(float)
    weight /= weight.sum(1, keepdims=True)
    both = np.c_[starts[counted], (ends - starts)[counted]].reshape(*weight.shape[:2], -1)

    def covariances(earlier: np.ndarray) -> Float[np.ndarray, "batches modes 2*modes"]:
        """Within each window, since the weights of the wells may differ from one to the next."""
        earlier = earlier[counted].reshape(*weight.shape[:2], -1)
        centred = weight * (earlier - weight.mT @ earlier)
        return (centred.mT @ both).reshape(N_BATCHES, -1, earlier.shape[2], both.shape[2]).sum(1)

    by_lag = [covariances(starts)]
    while 2 ** (len(by_lag) - 1) <= min(_LONGEST_LAG, len(parents) - n_counted):
        by_lag.append(covariances(starts[ancestors]))
        ancestors = ancestors[ancestors]

    found = [_rate_of(np.array(by_lag), mode, modes) / t0 for mode in range(len(modes.rates))]
    rates, changes, *deviations = np.transpose(found)
    return rates, np.array(deviations), changes


def _rounded(
    shapes: Float[np.ndarray, "charts modes"], weights: Weights
) -> Float[np.ndarray, "charts modes"]:
    shapes = np.nan_to_num(shapes)
    shapes = shapes - weights @ shapes / weights.sum()
    spread = np.sqrt(weights @ shapes**2).clip(1e-30)
    return np.sinh(np.round(_LEVELS * np.arcsinh(shapes / spread)) / _LEVELS)


def _rate_of(
    by_lag: Float[np.ndarray, "lags batches modes 2*modes"], mode: int, modes: SlowModes
) -> Complex[np.ndarray, " 2+batches"]:
    """For one burst, with its change and its deviations.

    With matrices for the covariances, this mode is the fastest among those up to it. So whatever it
    holds of the slower ones does no harm.
    """
    n = len(modes.rates)
    own = modes.rates[mode]
    size = 1 + np.flatnonzero(np.isclose(modes.rates, own, 1e-5, 0)).max(initial=mode)

    def rate(covariances: np.ndarray) -> complex:
        before, change = covariances[:size, :size], covariances[:size, n : n + size]
        if not np.linalg.det(before) > 0:
            return np.nan
        changes = np.linalg.eigvals(np.linalg.solve(before, change))
        fastest = changes[abs(changes).argmax()]
        x, y = fastest.real, abs(fastest.imag)
        return -np.log1p(2 * x + x**2 + y**2) / 2 + 1j * np.arctan2(y, 1 + x)

    totals = by_lag.sum(1)
    lag = 1  # the number of its row, which is one more than its logarithm
    while lag + 1 < len(totals) and np.exp(-(2 ** (lag - 1)) * rate(totals[lag]).real) > _LEFT:
        lag += 1
    left_out = np.array([rate(totals[lag] - batch) for batch in by_lag[lag]])  # the jackknife
    change = rate(totals[lag]) - rate(totals[lag - 1])
    return np.r_[rate(totals[lag]), change, (N_BATCHES - 1) * _deviations(left_out)]
