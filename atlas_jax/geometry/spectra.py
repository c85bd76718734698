"""What the spectrum of a cloud of states says: its axes and its dimension.

A cloud is an array with a row of Euclidean coordinates for each state.
"""

import numpy as np
from jaxtyping import Float

from atlas_jax._common.polynomials import monomials, n_monomials

Cloud = Float[np.ndarray, "n coordinates"]

#: A direction whose spread is below this share of delta is too thin to matter.
THIN = 1 / 8


def principal_axes(cloud: Cloud) -> tuple[np.ndarray, Float[np.ndarray, "axes coordinates"]]:
    """The variances along the principal axes, largest first, and those axes."""
    _, singular, axes = np.linalg.svd(cloud - cloud.mean(0), full_matrices=False)
    return singular**2 / len(cloud), axes


def scaling(distance: Float[np.ndarray, "n n"]) -> tuple[np.ndarray, Float[np.ndarray, "axes n"]]:
    """Classical MDS: its variances, and the map from squared distances to coordinates."""
    squared = distance.astype(float) ** 2
    squared = (squared + squared.T) / 2
    gram = -0.5 * (squared - squared.mean(0) - squared.mean(1)[:, None] + squared.mean())
    values, vectors = np.linalg.eigh(gram)
    values = values[::-1]
    vectors = vectors[:, ::-1]
    lengths = np.sqrt(np.maximum(values, np.finfo(float).tiny))
    return values / len(values), -0.5 * (vectors / lengths).T


def n_sound(variances: np.ndarray) -> int:
    """How many axes stand out from rounding, and from what is not Euclidean in the metric."""
    return int(np.sum(variances > max(-2 * variances[-1], 1e-5 * variances[0])))


def dimension(cloud: Cloud, delta: float) -> int:
    """The number of directions that are not thin, other than by the manifold's curvature.

    Curvature gives a cloud further axes, but along them it is a polynomial of the first ones.
    """
    left = (cloud - cloud.mean(0)) / delta
    components: list[np.ndarray] = []
    while len(components) < cloud.shape[1] and n_monomials(len(components)) < len(cloud) / 4:
        variances, axes = principal_axes(left)
        if components and variances[0] < THIN**2:
            break
        components.append(left @ axes[0])
        design = monomials(np.stack(components, axis=1))
        left -= design @ np.linalg.lstsq(design, left, rcond=None)[0]
    return len(components)
