"""Maps into each chart from all the charts that a burst from it can reach.

A burst often ends beyond its chart's neighbours. Chaining switching maps would unroll a curved
manifold, whereas real bursts are projected by the chart's frame. So the frame is fitted directly,
as a polynomial in each nearby chart's coordinates, on landmarks. That needs distances only.
"""

from typing import NamedTuple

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
    n_charts = len(graph)
    dim = frames.weights.shape[1]
    delta = frames.delta
    fits = _local_fits(frames, graph)
    n_own = 1 + fits.designs.shape[1]
    n_terms = fits.designs.shape[2]

    balls = [ball for ball, _ in frames.cells().within(fits.burst_range * delta)]
    affordable = max(max(map(len, graph)), _ELEMENTS // (n_charts * n_terms * dim))
    width = min(max(map(len, balls)), affordable)

    overlapping = np.repeat(np.arange(n_charts, dtype=np.int32)[:, None], width, axis=1)
    maps = np.zeros((n_charts, width, n_terms, dim), frames.weights.dtype)
    maps[:, :, 1 : dim + 1] = np.eye(dim)
    noise = np.zeros((n_charts, width, dim, dim), maps.dtype)
    for k in progress_bar(range(n_charts), "overlaps", progress):
        others = balls[k][1:width]
        if not len(others):
            continue
        needed, inverse = np.unique(fits.samples[others].ravel(), return_inverse=True)
        here = locate(frames, k, needed)[inverse].reshape(len(others), -1, dim) / delta
        coefficients = fits.regressions[others] @ here
        residuals = here[:, 1:n_own] - fits.designs[others] @ coefficients

        slots = slice(1, len(others) + 1)
        overlapping[k, slots] = others
        maps[k, slots] = coefficients
        noise[k, slots] = (residuals * fits.weights[others, :, None]).mT @ residuals
    return Overlaps(jnp.asarray(overlapping), jnp.asarray(maps), jnp.asarray(noise))


class _Fits(NamedTuple):
    """How any values at each chart's samples give a polynomial in its coordinates.

    Attributes:
        samples: Flat indices of landmarks: the chart's centre, some others of its own, and the
            centres around it.
        designs, weights: At those others. With these weights, the sum of the squared residuals is
            an unbiased variance.
        burst_range: How many delta from the chart's centre others may lie that its bursts meet.
    """

    samples: Int[np.ndarray, "charts samples"]
    regressions: Float[np.ndarray, "charts terms samples"]
    designs: Float[np.ndarray, "charts own terms"]
    weights: Float[np.ndarray, "charts own"]
    burst_range: Float[np.ndarray, " charts"]


def _local_fits(frames: Frames, graph: list[Int[np.ndarray, " n"]]) -> _Fits:
    n_landmarks = frames.landmarks.shape[1]
    dim = frames.weights.shape[1]
    n_own = n_landmarks if frames.thickness else min(n_landmarks, 4 * n_monomials(dim) + 1)
    degree = 2 if n_own >= 2 * n_monomials(dim) else 1
    n_around = max(map(len, graph))
    samples = np.stack(
        [
            np.r_[k * n_landmarks + np.arange(n_own), np.resize(around, n_around) * n_landmarks]
            for k, around in enumerate(graph)
        ]
    )
    positions = [locate(frames, k, index) / frames.delta for k, index in enumerate(samples)]
    regressions = np.stack([local_regression(x, degree) for x in positions])

    # With the hat matrix H, a residual has the variance (1 - 2 H + H H') on the diagonal.
    designs = np.stack([monomials(x[1:n_own], degree) for x in positions])
    weights = np.stack([locality(x[1:n_own]) for x in positions])
    leverage = np.einsum("knt,ktn->kn", designs, regressions[:, :, 1:n_own])
    echo = np.sum(designs @ (regressions @ regressions.mT) * designs, axis=2)
    freedom = np.maximum(np.sum(weights * (1 - 2 * leverage + echo), 1), 0.2 * weights.sum(1))

    # Half as far again as the landmarks went leaves room for the tails, and for other parameters.
    furthest = np.array([np.linalg.norm(x[:n_own], axis=1).max() for x in positions])
    return _Fits(samples, regressions, designs, weights / freedom[:, None], 1.5 * furthest + 2)
