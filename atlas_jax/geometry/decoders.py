"""From chart coordinates back to states."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from atlas_jax._common.derivatives import forbid_derivative
from atlas_jax._common.polynomials import monomials
from atlas_jax.geometry.frames import Frames
from atlas_jax.geometry.regression import local_regression
from atlas_jax.metrics import Periodic
from atlas_jax.metrics.flat import FlatMetric

#: How many stored states a chart chooses from.
_CANDIDATES = 256


class QuadraticDecoder(eqx.Module):
    """For vector data: the centre plus a quadratic in the coordinates.

    Attributes:
        coefficients: Of the monomials of `x / delta`.
        lower: Where the box starts that periodic coordinates are returned in.
    """

    coefficients: Float[Array, "charts monomials *shape"]
    lower: Float[Array, "*shape"]

    @property
    def cost(self) -> int:
        return self.coefficients[0].size

    def __call__(self, frames: Frames, x: Float[Array, " dim"], chart: Int[Array, ""]) -> Array:
        terms = monomials(x / frames.delta)
        coefficients = self.coefficients[chart]
        y = frames.landmarks[chart, 0].astype(x.dtype) + sum(
            t * c for t, c in zip(terms, coefficients, strict=True)
        )
        return frames.metric.wrap(y, self.lower) if isinstance(frames.metric, Periodic) else y


class NearestDecoder(eqx.Module):
    """Where only distances are known: the nearest stored state.

    Attributes:
        candidates: The landmarks around each chart, as flat indices.
        positions: Their coordinates in that chart.
    """

    candidates: Int[Array, "charts candidates"]
    positions: Float[Array, "charts dim candidates"]

    @property
    def cost(self) -> int:
        return self.positions[0].size

    def nearest(
        self, frames: Frames, x: Float[Array, " dim"], chart: Int[Array, ""]
    ) -> Int[Array, ""]:
        x = forbid_derivative(
            x,
            "With this metric, decode gives the nearest stored state, which has no derivative. "
            "Write the loss in chart coordinates, or use aj.expectation.",
        )
        pairs = zip(self.positions[chart], x, strict=True)
        squared = sum(((row - a) * (1 / frames.delta)) ** 2 for row, a in pairs)
        return self.candidates[chart, jnp.argmin(jnp.asarray(squared))]

    def __call__(self, frames: Frames, x: Float[Array, " dim"], chart: Int[Array, ""]) -> Array:
        return frames.stored(self.nearest(frames, x, chart))


Decoder = QuadraticDecoder | NearestDecoder


def fit_decoder(
    frames: Frames,
    patches: list[Int[np.ndarray, " n"]],
    positions: list[Float[np.ndarray, "n dim"]],
    points: Shaped[np.ndarray, "points *shape"],
) -> Decoder:
    """Fit to the landmarks `patches[k]`, which lie at `positions[k]` in chart `k`."""
    metric = frames.metric
    dtype = frames.weights.dtype
    if isinstance(metric, FlatMetric):
        stored = np.asarray(frames.landmarks).reshape(-1, *frames.shape)
        coefficients = [
            np.tensordot(
                local_regression(x / frames.delta),
                metric.difference(stored[patch[0]].astype(float), stored[patch].astype(float)),
                axes=1,
            ).astype(dtype)
            for patch, x in zip(patches, positions, strict=True)
        ]
        return QuadraticDecoder(
            jnp.asarray(np.stack(coefficients)), jnp.asarray(_box(metric, points), dtype)
        )
    width = min(_CANDIDATES, max(map(len, patches)))
    nearest = [np.resize(np.argsort(np.sum(x**2, axis=1))[:width], width) for x in positions]
    return NearestDecoder(
        jnp.asarray(np.stack([p[i] for p, i in zip(patches, nearest, strict=True)]), jnp.int32),
        jnp.asarray(np.stack([x[i].T for x, i in zip(positions, nearest, strict=True)]), dtype),
    )


def _box(metric: FlatMetric, points: np.ndarray) -> np.ndarray:
    """Follow the user's convention for angles: from zero, about zero, or around the points."""
    if not isinstance(metric, Periodic):
        return np.zeros(points.shape[1:])
    low = points.min(0)
    high = points.max(0)
    period = np.where(np.isfinite(metric.period), metric.period, 0)
    slack = 1e-6 * period
    from_zero = (low >= -slack) & (high <= period + slack)
    about_zero = np.maximum(-low, high) <= period / 2 + slack
    return np.select(
        [from_zero, about_zero], [0 * low, 0 * low - period / 2], (low + high - period) / 2
    )
