"""Where states cannot go: walls across the coordinates, and the gaps of a lattice."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from atlas_jax.geometry.cells import Cells
from atlas_jax.geometry.regression import local_regression
from atlas_jax.metrics.flat import FlatMetric

#: A chart keeps the walls within this many delta of its centre. No step goes further.
_NEAR = 3.0

#: Centres keep this many delta away from a wall.
_CLEAR = 0.45


class Limits(eqx.Module):
    """Each has a row for the lower side and one for the upper, and is infinite where it is open.

    Attributes:
        bounds: What decoded states are clipped to.
        sides: Where paths turn back or stick, for each of the features of a flat metric.
        absorbs: Which of those they stick to.
        lattice: The spacing of the values that each feature takes, or zero.
    """

    bounds: Float[Array, "2 *shape"]
    sides: Float[Array, "2 features"]
    absorbs: Bool[Array, "2 features"]
    lattice: Float[Array, " features"]

    def sticks(self, features: Shaped[Any, "n features"]) -> Bool[Any, " n"]:
        """Which have reached a side that absorbs. They may be arrays of NumPy or of JAX."""
        lower, upper = np.where(self.absorbs, self.sides, [[-np.inf], [np.inf]])
        return ((features <= lower[None]) | (features >= upper[None])).any(1)

    def rounded(self, y: Float[Array, "*shape"], centre: Float[Array, "*shape"]) -> Array:
        """To the lattice through `centre`, if features are states. The slope stays one."""
        spacing = self.lattice.reshape(y.shape)
        nearest = centre + spacing * jnp.round((y - centre) / jnp.where(spacing > 0, spacing, 1))
        return jnp.where(spacing > 0, lax.stop_gradient(nearest) + (y - lax.stop_gradient(y)), y)

    def clipped(self, y: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
        lower, upper = self.bounds
        return jnp.clip(y.astype(lower.dtype), lower, upper).astype(y.dtype)


def is_clear(limits: Limits, cells: Cells) -> Bool[np.ndarray, " n"]:
    """Which places have room for a cell between them and every wall."""
    sides = np.asarray(limits.sides, float)
    n = len(cells.features)
    if not np.isfinite(sides).any():
        return np.ones(n, bool)
    assert isinstance(cells.metric, FlatMetric)
    flat = cells.features.reshape(n, -1)
    unit = cells.metric.unit(sides.shape[1])
    width = 1 if cells.rulers is None else np.linalg.norm(np.linalg.pinv(cells.rulers), axis=2)
    gap = unit * np.minimum(flat - sides[0], sides[1] - flat) / (width * cells.delta)
    # Across the manifold there may be no room anywhere.
    return ((gap >= _CLEAR) | (gap.max(0) < 2 * _CLEAR)).all(1) & ~is_stuck(limits, flat)


def is_stuck(limits: Limits | None, features: np.ndarray) -> Bool[np.ndarray, " n"]:
    if limits is None:
        return np.zeros(len(features), bool)
    return limits.sticks(features.reshape(len(features), -1))


def fit_walls(
    limits: Limits,
    metric: FlatMetric,
    features: Shaped[np.ndarray, "charts landmarks ..."],
    patches: list[Int[np.ndarray, " n"]],
    positions: list[Float[np.ndarray, "n dim"]],
    delta: float,
) -> Float[np.ndarray, "charts walls dim+2"] | None:
    """The sides as planes in each chart, in the form of `Charts.walls`. None if none is near."""
    sides = np.asarray(limits.sides, float)
    side, entry = np.nonzero(np.isfinite(sides))
    if not len(side):
        return None
    inwards = 1 - 2 * side
    absorbs = np.asarray(limits.absorbs)[side, entry]
    flat = features.reshape(-1, *features.shape[2:])
    dim = positions[0].shape[1]

    walls = np.zeros((len(patches), 2 * dim, dim + 2))
    for own, patch, x in zip(walls, patches, positions, strict=True):
        # Each feature that has a side, as an affine function of the chart's coordinates.
        centre = flat[patch[:1]].astype(float)
        change = metric.difference(centre, flat[patch].astype(float)).reshape(len(patch), -1)
        coefficients = local_regression(x / delta)[: 1 + dim] @ change[:, entry]
        gradients = inwards[:, None] * coefficients[1:].T
        gaps = inwards * (centre.ravel()[entry] + coefficients[0] - sides[side, entry])

        slopes = np.linalg.norm(gradients, axis=1)
        is_near = gaps < _NEAR * slopes
        planes = np.c_[gradients, delta * gaps][is_near] / slopes[is_near, None]
        nearest = np.argsort(planes[:, -1])[: len(own)]
        own[: len(nearest)] = np.c_[planes, absorbs[is_near]][nearest]

    n_used = walls[..., :dim].any((0, 2)).sum()
    return walls[:, :n_used] if n_used else None
