"""Maps into each chart from all the charts that a burst from it can reach.

A burst often ends beyond its chart's neighbours. Chaining switching maps would unroll a curved
manifold, whereas real bursts are projected by the chart's frame. So the frame is fitted directly,
as a polynomial in each nearby chart's coordinates, on landmarks. That needs distances only.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from atlas_jax._common.polynomials import monomials, n_monomials
from atlas_jax._common.progress import progress_bar
from atlas_jax.geometry.frames import Frames, locate
from atlas_jax.geometry.regression import local_regression, locality

#: The most numbers in all the maps together. Beyond it, each chart keeps only the nearest.
_ELEMENTS = 2**25


class Overlaps(eqx.Module):
    """For each chart, the others within reach of its bursts.

    Attributes:
        overlapping: Those charts, nearest first, padded with the chart itself.
        overlap_maps: Coefficients of the monomials of their coordinates, all in units of delta.
        overlap_noise: The covariance that the map leaves unexplained, since what one chart does
            not resolve may still move the coordinates of another.
    """

    overlapping: Int[Array, "charts overlaps"]
    overlap_maps: Float[Array, "charts overlaps terms dim"]
    overlap_noise: Float[Array, "charts overlaps dim dim"]

    @property
    def degree(self) -> int:
        return 1 if self.overlap_maps.shape[-2] == self.overlap_maps.shape[-1] + 1 else 2


def fit_overlaps(
    frames: Frames, graph: list[Int[np.ndarray, " n"]], progress: bool | None
) -> Overlaps:
    """`frames` holds features, and the metric between these."""
    n_charts, stride = frames.landmarks.shape[:2]
    dim = frames.weights.shape[1]
    delta = frames.delta
    n_own = stride if frames.thickness else min(stride, 4 * n_monomials(dim) + 1)
    degree = 2 if n_own >= 2 * n_monomials(dim) else 1
    # Each chart's map is fitted on its own landmarks and on the centres around it.
    n_around = max(map(len, graph))
    samples = np.stack(
        [
            np.r_[k * stride + np.arange(n_own), np.resize(own, n_around) * stride]
            for k, own in enumerate(graph)
        ]
    )
    positions = [locate(frames, k, index) / delta for k, index in enumerate(samples)]
    fits = np.stack([local_regression(x, degree) for x in positions])
    # With these weights, the sum of the squared residuals is an unbiased variance.
    designs = np.stack([monomials(x[1:n_own], degree) for x in positions])
    weights = np.stack([locality(x[1:n_own]) for x in positions])
    leverage = np.einsum("knt,ktn->kn", designs, fits[:, :, 1:n_own])
    echo = np.sum(designs @ (fits @ fits.swapaxes(1, 2)) * designs, axis=2)
    freedom = np.maximum(np.sum(weights * (1 - 2 * leverage + echo), 1), 0.2 * weights.sum(1))
    weights /= freedom[:, None]

    # Half as far again as the landmarks went leaves room for the tails, and for other parameters.
    reach = np.array([1.5 * np.linalg.norm(x[:n_own], axis=1).max() + 2 for x in positions])
    balls = [ball for ball, _ in frames.cells().within(reach * delta)]
    terms = n_monomials(dim, degree)
    width = min(max(map(len, balls)), max(n_around, _ELEMENTS // (n_charts * terms * dim)))

    overlapping = np.repeat(np.arange(n_charts, dtype=np.int32)[:, None], width, axis=1)
    maps = np.zeros((n_charts, width, terms, dim), frames.weights.dtype)
    maps[:, :, 1 : dim + 1] = np.eye(dim)
    noise = np.zeros((n_charts, width, dim, dim), maps.dtype)
    for k in progress_bar(range(n_charts), "overlaps", progress):
        others = balls[k][1:width]
        if len(others):
            needed, inverse = np.unique(samples[others].ravel(), return_inverse=True)
            here = locate(frames, k, needed)[inverse].reshape(len(others), -1, dim) / delta
            overlapping[k, 1 : len(others) + 1] = others
            maps[k, 1 : len(others) + 1] = fitted = fits[others] @ here
            left = here[:, 1:n_own] - designs[others] @ fitted
            noise[k, 1 : len(others) + 1] = (left * weights[others, :, None]).swapaxes(1, 2) @ left
    return Overlaps(jnp.asarray(overlapping), jnp.asarray(maps), jnp.asarray(noise))
