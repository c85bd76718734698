"""The mean and covariance of each chart's bursts, in units of delta."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common import checks
from atlas_jax._common.arrays import einsum
from atlas_jax.geometry.frames import Frames
from atlas_jax.learning.bursts import Source, sweep
from atlas_jax.simulators import Bursts


class Moments(NamedTuple):
    mean: Float[Array, "charts dim"]
    covariance: Float[Array, "charts dim dim"]


def burst_moments(source: Source, frames: Frames, n: int, progress: bool | None) -> Moments:
    """Run `n` bursts from each chart. One that is not finite is an error, or NaN under jit."""
    cost = frames.anchors.shape[1]
    first, second, n_bad = sweep(source, eqx.Partial(_sums, frames), n, cost, progress)
    if not checks.is_traced(n_bad):
        refuse_lost_bursts(np.asarray(n_bad), n)
    return _moments(first, second, n_bad, n)


@eqx.filter_jit
def _moments(first: Array, second: Array, n_bad: Array, n: int) -> Moments:
    mean = jnp.where(n_bad[:, None] > 0, jnp.nan, first / n)
    return Moments(mean, (second - n * mean[:, :, None] * mean[:, None, :]) / (n - 1))


def refuse_lost_bursts(n_bad: Int[np.ndarray, " charts"], n: int) -> None:
    if n_bad.any():
        chart = n_bad.argmax()
        raise ValueError(
            f"simulator returned NaN or infinity, or the metric did on its output: in "
            f"{n_bad[chart]} of {n} bursts from chart {chart}, and in {np.count_nonzero(n_bad)} "
            "charts in all. Shorten its time step, or leave out points where it is unstable."
        )


def _sums(
    frames: Frames, chart: Int[Array, ""], bursts: Bursts, used: Bool[Array, " n"]
) -> tuple[Array, Array, Array]:
    x = frames.coordinates(chart, bursts.ends) / frames.delta
    finite = jnp.isfinite(x).all(1) & jnp.isfinite(bursts.ends).reshape(len(x), -1).all(1)
    x = jnp.where((used & finite)[:, None], x, 0)
    return x.sum(0), einsum("ni,nj->ij", x, x), jnp.sum(used & ~finite)
