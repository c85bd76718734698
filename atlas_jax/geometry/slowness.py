"""What is slow: a direction in which paths remember where they were one burst earlier.

Every such decision is made here, from a cloud of states `now` and the same paths `later`. What
counts is the share of a displacement that is left. How wide the cloud is does not.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from atlas_jax._common.polynomials import monomials
from atlas_jax.geometry.regression import locality
from atlas_jax.geometry.spectra import THIN, Cloud, dimension

Matrix = Float[np.ndarray, "coordinates coordinates"]

#: A direction is slow if more than this share of a displacement is left after a burst, so if its
#: timescale is about a burst or longer. Free diffusion from one start shows twice as much.
SLOW = 1 / 3

#: A mode with this much memory has hardly begun to settle. Curvature, a square of modes, has 2/5.
_FREE = 0.55

#: A pull sets in gradually around what is slow, or chance would switch it from chart to chart.
_ONSET = 0.4
_FULL = 0.25

#: No pull is stronger than one that leaves this share, as nothing less can be measured.
_LEAST_LEFT = 0.02

#: Landmarks needed for each term of a chart's fit, so that chance cannot make an axis look fast.
_SAMPLES_A_TERM = 10


class Modes(NamedTuple):
    """Directions that move independently, with the one that remembers most first.

    Attributes:
        memory: The share of a displacement along each that is left.
        axes: Its columns give a state's place along each mode, in the cloud's unit of length.
    """

    memory: Float[np.ndarray, " modes"]
    axes: Float[np.ndarray, "coordinates modes"]

    @property
    def n_slow(self) -> int:
        """At least one, since a model needs a direction to move in."""
        return max(1, int(np.sum(self.memory > SLOW)))

    @property
    def n_free(self) -> int:
        return int(np.sum(self.memory > _FREE))

    @property
    def slow_axes(self) -> Float[np.ndarray, "coordinates slow"]:
        return self.axes[:, : self.n_slow]


def modes_of(now: Cloud, later: Cloud, scale: float) -> Modes:
    """A direction that is thin beside `scale` has no memory.

    The modes are those of Molgedey and Schuster, "Separation of a mixture of independent signals
    using time delayed correlations" (1994).
    """
    covariance, lagged = _covariances(now, later, scale)
    correlations, vectors = linalg.eigh(lagged, covariance)

    # Along each vector the mean of the two clouds' variances is one. A cloud that starts too wide
    # shrinks, and its correlation is then up to twice the share that is left.
    variances_now = (now @ vectors).var(0)
    memory = correlations / np.maximum(variances_now, 1)

    lengths = np.linalg.norm(covariance @ vectors, axis=0)
    order = np.argsort(-memory, kind="stable")
    return Modes(memory[order], (vectors * lengths)[:, order])


def memory_along(now: Cloud, later: Cloud) -> Float[np.ndarray, " coordinates"]:
    """As in `Modes`, for coordinates that are given, such as modes of other paths."""
    covariance, lagged = _covariances(now, later, 0.0)
    return np.diag(lagged) / np.maximum(np.diag(covariance), now.var(0))


def slow_dimension(now: Cloud, modes: Modes) -> int:
    """The slow modes, less those that are only the curvature of the others."""
    slow = now @ modes.slow_axes
    return dimension(slow, slow.var(0).sum() ** 0.5)


def slow_projection(
    now: Cloud, later: Cloud, scale: float, dim: int
) -> Float[np.ndarray, "dim coordinates"]:
    """Coordinates along the slow manifold that fast fluctuations do not move.

    Only slow variation survives in the lagged covariance, so its leading axes are tangent. Of all
    maps that keep these, generalised least squares lets the least of everything else through.
    """
    covariance, lagged = _covariances(now, later, scale)
    tangent = np.linalg.eigh(lagged)[1][:, ::-1][:, :dim]
    weighted = np.linalg.solve(covariance, tangent).T
    return np.linalg.solve(weighted @ tangent, weighted)


def fit_pull(
    now: list[Cloud], later: list[Cloud], step_share: float
) -> Float[np.ndarray, "charts dim dim"] | None:
    """For each chart, the linear map by which one step forgets along any axis that is not slow.

    Such an axis is narrower than a cell, so no constant drift can confine it. This is why spare
    dimensions do no harm. `now[k]` holds the landmarks around chart `k` in units of delta, and a
    step is `step_share` of a burst. The result is None if all maps are the identity.
    """
    responses = np.stack([_response(x, y) for x, y in zip(now, later, strict=True)])
    factors, axes = np.linalg.eig(responses)
    memory = np.clip(abs(factors), _LEAST_LEFT, 1)
    strength = np.clip((_ONSET - memory) / (_ONSET - _FULL), 0, 1)
    if not strength.any():
        return None
    change_in_a_step = memory ** (step_share * strength) - 1
    change = (axes * change_in_a_step[:, None]) @ np.linalg.pinv(axes)
    return np.eye(axes.shape[-1]) + change.real


def _response(now: Cloud, later: Cloud) -> Matrix:
    """The slope of `later` by `now` at zero. An axis that is mere curvature gets none."""
    dim = now.shape[1]
    design = monomials(now)
    if len(now) < _SAMPLES_A_TERM * design.shape[1]:
        return np.eye(dim)

    # The ridge is weaker on the squares, so that they explain what both they and an axis could.
    linear = slice(1, dim + 1)
    ridge = np.full(design.shape[1], THIN**2 / 16)
    ridge[0] = 0
    ridge[linear] = THIN**2

    weight = locality(now)
    weighted = design.T * (weight / weight.sum())
    coefficients = np.linalg.solve(weighted @ design + np.diag(ridge), weighted @ later)
    return coefficients[linear].T


def _covariances(now: Cloud, later: Cloud, scale: float) -> tuple[Matrix, Matrix]:
    """At one time, with a floor that keeps thin directions from counting, and across the lag."""
    a = now - now.mean(0)
    b = later - later.mean(0)
    floor = (THIN * scale) ** 2 * np.eye(a.shape[1])
    at_one_time = (a.T @ a + b.T @ b) / (2 * len(a)) + floor
    lagged = (a.T @ b + b.T @ a) / (2 * len(a))
    return at_one_time, lagged
