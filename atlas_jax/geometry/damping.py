"""A pull towards each centre, along the directions in which a burst forgets where it began.

Such a direction is narrower than a cell, so no constant drift can confine it: the model would
wander there until it met the wall. This is the case for every axis that `dim` has too many.
"""

import numpy as np
from jaxtyping import Float

from atlas_jax._common.polynomials import monomials
from atlas_jax.geometry.decoders import locality
from atlas_jax.geometry.spectra import THIN

#: The pull sets in where less than the first share of a displacement is left after `t0`, and has
#: its full strength at the second. It is never stronger than for the third.
_ONSET, _FULL, _LEAST = 0.4, 0.25, 0.02

#: Landmarks needed for each term of the fit, so that chance cannot make a direction look stiff.
_SAMPLES_A_TERM = 10


def is_damped(method: str, dim: int) -> bool:
    """Whether charts may get a pull. The paper has none, and a lone direction is the slow one."""
    return method == "calibrated" and dim > 1


def fit_damping(
    now: list[Float[np.ndarray, "n dim"]], later: list[Float[np.ndarray, "n dim"]], share: float
) -> Float[np.ndarray, "charts dim dim"] | None:
    """The linear maps for one step, which is this `share` of `t0`. None if all are the identity.

    `now[k]` holds the landmarks around chart `k` in units of delta, and `later[k]` the same after
    `t0`.
    """
    factors, axes = np.linalg.eig(
        np.stack([_response(x, y) for x, y in zip(now, later, strict=True)])
    )
    left = np.clip(abs(factors), _LEAST, 1)
    strength = np.clip((_ONSET - left) / (_ONSET - _FULL), 0, 1)
    if not strength.any():
        return None
    pull = (axes * (left ** (share * strength) - 1)[:, None]) @ np.linalg.pinv(axes)
    return np.eye(axes.shape[-1]) + pull.real


def _response(x: np.ndarray, later: np.ndarray) -> Float[np.ndarray, "dim dim"]:
    """The slope of `later` by `x` at zero. An axis that is mere curvature gets none."""
    dim, design, weight = x.shape[1], monomials(x), locality(x)
    if len(x) < _SAMPLES_A_TERM * design.shape[1]:
        return np.eye(dim)
    ridge = np.full(design.shape[1], THIN**2 / 16)
    ridge[0], ridge[1 : dim + 1] = 0, THIN**2
    weighted = design.T * (weight / weight.sum())
    return np.linalg.solve(weighted @ design + np.diag(ridge), weighted @ later)[1 : dim + 1].T
