"""From bursts to their moments in each chart.

An `SDE` burst follows its own Brownian motion closely, and that motion's moments are known. So the
bursts' moments are regressed on it, which removes most of their noise. Where it explains nothing
the regression's slope is zero, and nothing is lost.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common import checks
from atlas_jax._common.arrays import einsum, map_in_chunks
from atlas_jax._common.polynomials import monomials, n_monomials
from atlas_jax.geometry.frames import Frames
from atlas_jax.learning.bursts import sweep
from atlas_jax.learning.losses import report_losses
from atlas_jax.learning.source import Source
from atlas_jax.model.records import Moments
from atlas_jax.simulators import SDE, Bursts

#: Bursts needed for each monomial, so that the regression's own bias is negligible.
_BURSTS_TO_REGRESS = 40


class _Sums(NamedTuple):
    """Over the bursts, of a row: one, the start, the monomials' change, and any controls."""

    first: Float[Array, "*charts row"]
    second: Float[Array, "*charts row row"]
    n_bad: Int[Array, "*charts"]


def burst_moments(
    source: Source, frames: Frames, n: int, reduce_variance: bool, progress: bool | None
) -> tuple[Moments, str]:
    """Run `n` bursts from each chart, and say what was lost. Under jit, a loss gives NaN.

    Without `reduce_variance` the values are plain means, but their derivatives still get it.
    """
    dim = frames.weights.shape[1]
    directions = None
    if isinstance(source.simulator, SDE) and n >= _BURSTS_TO_REGRESS * n_monomials(dim):
        directions = _noise_directions(source, frames)
    cost = frames.anchors.shape[1] + 2 * n_monomials(dim)
    sums, note = sweep(source, eqx.Partial(_sums, frames, directions), n, cost, progress), ""
    if not checks.is_traced(sums):
        note = report_losses(np.asarray(sums.n_bad), n, first=source.first_chart)
        sums = sums._replace(n_bad=np.zeros_like(sums.n_bad))
    return _moments(sums, dim, reduce_variance), note


def measure(
    frames: Frames, chart: Int[Array, ""], bursts: Bursts
) -> tuple[Float[Array, "n dim"], Float[Array, "n moments"]]:
    """Each burst's start, and the change of its monomials."""
    end = frames.coordinates(chart, bursts.ends) / frames.delta
    if bursts.starts is None:
        return jnp.zeros_like(end), monomials(end)[:, 1:]
    start = frames.coordinates(chart, bursts.starts) / frames.delta
    return start, (monomials(end) - monomials(start))[:, 1:]


@eqx.filter_jit
def _noise_directions(source: Source, frames: Frames) -> Float[Array, "charts noises controls"]:
    """Orthonormal combinations of the noises that move each chart's coordinates."""
    sde = source.simulator
    assert isinstance(sde, SDE)

    def one(chart: Array) -> Array:
        y = source.starts[chart][None]
        kick = lax.stop_gradient(source.duration**0.5 * sde.noise_directions(y[0], source.params))
        response = frames.coordinates(chart, y + kick) - frames.coordinates(chart, y - kick)
        return jnp.linalg.qr(jnp.nan_to_num(response / frames.delta))[0]

    charts = jnp.arange(len(source.starts))
    size = source.starts[0].size
    return map_in_chunks(one, charts, charts.shape, size * (size + frames.anchors.shape[1]))


def _sums(
    frames: Frames,
    directions: Float[Array, "charts noises controls"] | None,
    chart: Int[Array, ""],
    bursts: Bursts,
    used: Bool[Array, " n"],
) -> _Sums:
    start, change = measure(frames, chart, bursts)
    finite = jnp.isfinite(change).all(1) & jnp.isfinite(bursts.ends).reshape(len(used), -1).all(1)
    columns = [jnp.ones_like(start[:, :1]), start, change]
    if directions is not None:  # each control has mean zero, whatever the parameters
        u = einsum("nw,wc->nc", bursts.brownian, directions[chart])
        expected = np.r_[np.zeros(u.shape[1]), np.equal(*np.triu_indices(u.shape[1]))]
        columns.append(monomials(u)[:, 1:] - expected.astype(u.dtype)[None])
        if bursts.starts is not None:
            columns.append((start[:, :, None] * u[:, None, :]).reshape(len(u), -1))
    row = jnp.where((used & finite)[:, None], jnp.concatenate(columns, axis=1), 0)
    fixed = lax.stop_gradient(row)
    if bursts.log_ratio is not None:
        row *= jnp.exp(bursts.log_ratio).astype(row.dtype)[:, None]
    return _Sums(row.sum(0), einsum("ni,nj->ij", fixed, fixed), jnp.sum(used & ~finite))


@eqx.filter_jit
def _moments(sums: _Sums, dim: int, reduce_variance: bool) -> Moments:
    wanted, controls = (
        slice(dim, dim + n_monomials(dim) - 1),
        slice(dim + n_monomials(dim) - 1, None),
    )

    def one(first: Array, second: Array, n_bad: Array) -> Moments:
        n = lax.stop_gradient(first[0])
        means = jnp.where(n_bad > 0, jnp.nan, first[1:] / first[0])
        spread = second[1:, 1:] / n - lax.stop_gradient(jnp.outer(means, means))
        change, error = means[wanted], spread[wanted, wanted]
        if n_controls := len(means[controls]):
            ridge = 1e-5 * jnp.eye(n_controls, dtype=means.dtype)  # a start may have no spread
            slope = jnp.linalg.solve(spread[controls, controls] + ridge, spread[controls, wanted])
            explained = einsum("c,ct->t", means[controls], slope)
            change -= explained if reduce_variance else explained - lax.stop_gradient(explained)
            error -= reduce_variance * einsum("ct,cu->tu", spread[controls, wanted], slope)
        return Moments(means[:dim], change, error / n, jnp.zeros((dim, dim), n.dtype), n)

    return jax.vmap(one)(*sums)
