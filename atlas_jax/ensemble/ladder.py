"""The choice among estimates that trade bias for noise, with an error that covers both.

Young walkers and short delays give a bias that all replicas share, so their scatter cannot show it.
It shows only against older walkers and longer delays, of which less is known (Lepski's method).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from atlas_jax.ensemble.walkers import N_REPLICAS

Outputs = Float[np.ndarray, " outputs"]

#: Student's t for this many replicas needs this much more than two standard errors to cover what a
#: normal variable does with two.
_STUDENT = 2.181 / 2

#: Two estimates disagree beyond this many standard errors of their difference.
_SIGNIFICANT = 2.5


class Measured(NamedTuple):
    """Some outputs of the ensemble.

    Attributes:
        left_out: The same without each replica in turn, for the jackknife.
        bias: What it may be off by, besides its noise.
    """

    value: Outputs
    left_out: Float[np.ndarray, "replicas outputs"]
    bias: Outputs

    @classmethod
    def of(cls, read: Callable[[np.ndarray], np.ndarray], sums: np.ndarray) -> "Measured":
        """From `sums` with a row for each replica. `read` takes several totals at once."""
        total = sums.sum(0, keepdims=True)
        with np.errstate(all="ignore"):
            values = read(np.concatenate([total, total - sums]))
        return cls(values[0], values[1:], np.zeros(values.shape[1:]))

    @classmethod
    def exact(cls, value: Outputs) -> "Measured":
        return cls(value, np.tile(value, (N_REPLICAS, 1)), np.zeros(len(value)))

    @classmethod
    def with_error(cls, value: Outputs, left_out: np.ndarray, error: Outputs) -> "Measured":
        """What the noise does not explain of the `error` is its bias."""
        with np.errstate(invalid="ignore"):
            squares = np.nan_to_num(error**2 - _jackknife(left_out) ** 2, posinf=np.inf)
        return cls(value, left_out, np.sqrt(squares.clip(0)))

    @property
    def noise(self) -> Outputs:
        return _jackknife(self.left_out)

    @property
    def error(self) -> Outputs:
        return np.hypot(self.noise, self.bias)

    def times(self, factors: "Measured") -> "Measured":
        """Each of the `factors` applies to as many outputs in a row."""
        n_each = len(self.value) // len(factors.value)
        factor, left_out, bias = (np.repeat(field, n_each, -1) for field in factors)
        with np.errstate(invalid="ignore"):
            biases = np.nan_to_num(
                [self.bias * factor, self.value * bias], nan=np.inf, posinf=np.inf
            )
            return Measured(self.value * factor, self.left_out * left_out, np.hypot(*biases))

    def deviations(self) -> Float[np.ndarray, "replicas outputs"]:
        """As large as the whole error, and correlated between the outputs as their noise is."""
        centred = np.nan_to_num(self.left_out - self.left_out.mean(0), posinf=0, neginf=0)
        signs = (-1.0) ** np.arange(N_REPLICAS)[:, None]
        pattern = np.where(centred.any(0), centred, signs)
        return pattern / pattern.std(0) * self.error


def settled(rungs: list[Measured], expects_trend: bool = False) -> Measured:
    """For each output, the rung with the least error. Each has less bias than those before it.

    A rung's bias is what it differs by from later ones, beyond noise. But where the first rung
    disagrees there is a trend, and noise excuses no difference between one rung and the next. The
    last rung has nothing to be checked against, so by itself its error is unknown.
    """
    if len(rungs) == 1:
        return rungs[0]._replace(bias=np.full(rungs[0].value.shape, np.inf))
    excesses = [excess(rung, rungs[i + 1 :]) for i, rung in enumerate(rungs[:-1])]
    has_trend = expects_trend | (excesses[0] > 0)
    checked = []
    for rung, following, own in zip(rungs, rungs[1:], excesses, strict=False):
        with np.errstate(invalid="ignore"):
            step = np.nan_to_num(abs(rung.value - following.value), nan=np.inf, posinf=np.inf)
        bias = np.where(has_trend, np.maximum(own, step), own)
        checked.append(rung._replace(bias=np.hypot(rung.bias, bias)))

    best = np.argmin([rung.error for rung in checked], 0)
    fields = zip(*checked, strict=True)
    return Measured(*(np.choose(best, field) for field in fields))


def excess(rung: Measured, later: list[Measured]) -> Outputs:
    """The most that `rung` differs by from any `later` one, beyond noise."""
    with np.errstate(invalid="ignore", over="ignore"):
        squares = [
            (rung.value - other.value) ** 2
            - (_SIGNIFICANT * _jackknife(rung.left_out - other.left_out)) ** 2
            for other in later
        ]
    return np.sqrt(np.nan_to_num(squares).clip(0).max(0))


def _jackknife(left_out: Float[np.ndarray, "replicas outputs"]) -> Outputs:
    """Infinite where it cannot be told."""
    with np.errstate(invalid="ignore", over="ignore"):
        scatter = (left_out - left_out[:1]).std(0)
    return np.where(np.isfinite(scatter), _STUDENT * (N_REPLICAS - 1) ** 0.5 * scatter, np.inf)
