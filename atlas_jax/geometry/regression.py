"""Fits to landmarks that count most near a chart's centre. Lengths are in units of delta."""

import numpy as np
from jaxtyping import Float

from atlas_jax._common.polynomials import monomials
from atlas_jax.geometry.spectra import THIN


def locality(x: Float[np.ndarray, "*batch dim"]) -> Float[np.ndarray, "*batch"]:
    """How much a point counts in a fit around zero."""
    return 1 / (1 + np.sum(x**2, axis=-1)) ** 2


def local_regression(
    x: Float[np.ndarray, "n dim"], degree: int = 2
) -> Float[np.ndarray, "monomials n"]:
    """The map from values at `x` to a polynomial that fits them near zero."""
    design = monomials(x, degree)
    weight = locality(x)
    weighted = design.T * (weight / weight.sum())
    gram = weighted @ design

    linear = slice(1 + x.shape[1])
    plane = np.zeros(design.T.shape)
    plane[linear] = np.linalg.pinv(gram[linear, linear], rcond=1e-12) @ weighted[linear]

    # Only departures from that plane are penalised, so linear data is fitted exactly. The penalty
    # matters when `dim` is too large, and one coordinate is nearly a quadratic in the others.
    ridge = np.full(design.shape[1], 1e-4)
    ridge[linear] = THIN**2
    ridge[0] = 0
    return plane + np.linalg.solve(gram + np.diag(ridge), weighted - gram @ plane)
