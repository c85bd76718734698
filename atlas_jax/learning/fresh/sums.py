"""A simulator's bursts from each chart, reduced to the `Sums` that give their moments.

An `SDE` burst follows its own Brownian motion closely, and that motion's moments are known. So they
serve as control variates, which removes most of the noise. Where they explain nothing, nothing is
lost.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from atlas_jax._common.arrays import einsum, map_in_chunks
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.polynomials import monomials, n_monomials
from atlas_jax._common.programs import Program
from atlas_jax._common.progress import task
from atlas_jax._common.traced_functions import TracedFunction
from atlas_jax.bursts.flattening import on_flat_states
from atlas_jax.bursts.lost import report_losses
from atlas_jax.bursts.outliers import LEAST_WIDTH, is_outlier, report_outliers
from atlas_jax.bursts.runner import sweep, traced_sweep
from atlas_jax.bursts.source import N_BLOCKS, Pool, Source, Summary
from atlas_jax.geometry.frames import Frames, frames_for_jit
from atlas_jax.learning.tables.moments import Sums, moments_from
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.centroids import centroid_offsets, centroid_states
from atlas_jax.model.records import Moments
from atlas_jax.simulators import SDE, Bursts, Simulator

Directions = Float[Array, "charts noises controls"]

#: Bursts needed for each monomial, so that the bias of the regression on controls is negligible.
_BURSTS_TO_REGRESS = 40


def bursts_of(atlas: Atlas, simulator: Simulator, params: PyTree, key: PRNGKeyArray) -> Source:
    """The bursts that the recipe of `atlas` asks for, from its centres, centroids or pool."""
    recipe = atlas.recipe
    starts = centroid_states(atlas) if recipe.from_centroids else lax.stop_gradient(atlas.flat_net)
    return Source(
        on_flat_states(simulator, atlas.embedding.form),
        params,
        starts,
        key,
        atlas.t0,
        recipe.state_dtype,
        recipe.relax,
        noun="chart",
        pool=lax.stop_gradient(atlas.pool),
    )


@task("bursts")
def measure_bursts(atlas: Atlas, source: Source, progress: bool | None) -> tuple[Moments, int]:
    """The moments of the charts that `source` does not skip, and how many bursts were lost."""
    n_bursts = atlas.recipe.n_bursts
    first = source.n_skipped
    summary, cost = _summary(atlas, source)
    sums = sweep(source, summary, lambda: _name(atlas, source), n_bursts, cost, progress)
    report_losses(sums.n_bad, n_bursts, source.noun, first)
    report_outliers(sums.n_outliers, n_bursts, np.asarray(atlas.flat_net)[first:])

    reported = sums._replace(n_bad=0 * sums.n_bad, n_outliers=0 * sums.n_outliers)
    moments = moments_from(reported, atlas.dim, atlas.recipe.method)
    moments = _with_starts(atlas, jax.tree.map(np.asarray, moments), first, np.asarray)
    return jax.tree.map(jnp.asarray, moments), int(sums.n_bad.sum())


def traced_moments(atlas: Atlas, source: Source) -> Moments:
    """The same under jit, grad or vmap, where a lost burst or an outlier gives NaN."""
    summary, cost = _summary(atlas, source)
    sums = traced_sweep(source, summary, atlas.recipe.n_bursts, cost)
    return _with_starts(atlas, moments_from(sums, atlas.dim, atlas.recipe.method), 0, jnp.asarray)


def displacements(
    frames: Frames, chart: Int[Array, ""], bursts: Bursts
) -> tuple[Float[Array, "n dim"], Float[Array, "n moments"]]:
    """Each burst's start, and the change of its monomials. Without starts, the centre is one."""
    end = frames.coordinates(chart, bursts.ends) / frames.delta
    if bursts.starts is None:
        return jnp.zeros_like(end), monomials(end)[:, 1:]
    start = frames.coordinates(chart, bursts.starts) / frames.delta
    return start, (monomials(end) - monomials(start))[:, 1:]


def _with_starts(atlas: Atlas, moments: Moments, first: int, as_array: Any) -> Moments:
    """What the sums do not tell of where the bursts began."""
    if atlas.pool:
        spread = as_array(atlas.moments.burst_spread)[first:]
        return dataclasses.replace(moments, burst_spread=spread)
    if atlas.recipe.from_centroids and not atlas.recipe.relax:  # they were measured from the centre
        start = as_array(centroid_offsets(atlas))[first:]
        change = moments.burst_change - monomials(start)[:, 1:]
        return dataclasses.replace(moments, burst_start=start, burst_change=change)
    return moments


def _summary(atlas: Atlas, source: Source) -> tuple[Summary, int]:
    """What reduces a chart's bursts to `Sums`, and the numbers that it needs for each."""
    frames = atlas.embedding.shared_frames()
    dtype = atlas.drift.dtype
    directions = None
    if _has_controls(atlas, source):
        root_of_duration = np.asarray(source.duration**0.5, dtype)
        directions = _noise_directions(source.for_jit(), frames, root_of_duration)
    width_of_net = np.asarray(max(atlas.n_charts ** (1 / atlas.dim), LEAST_WIDTH), dtype)
    cost = atlas.embedding.frames.anchors.shape[1] + 2 * n_monomials(atlas.dim)
    return eqx.Partial(_sums, frames, directions, source.pool, width_of_net), cost


def _name(atlas: Atlas, source: Source) -> tuple:
    """What a checkpoint knows the summary by."""
    frames = atlas.embedding.frames
    directions = None
    if _has_controls(atlas, source):
        directions = _noise_directions(
            source.for_jit(), frames_for_jit(frames), source.duration**0.5
        )
    return (
        frames.metric,
        frames.landmarks,
        frames.anchors,
        frames.weights,
        frames.rulers,
    ), directions


def _has_controls(atlas: Atlas, source: Source) -> bool:
    has_enough = atlas.recipe.n_bursts >= _BURSTS_TO_REGRESS * n_monomials(atlas.dim)
    return has_enough and isinstance(source.simulator, SDE)


@Program
def _noise_directions(
    traced_source: TracedFunction[Source],
    traced_frames: TracedFunction[Frames],
    root_of_duration: Any,
) -> Directions:
    """Orthonormal combinations of the noises that move each chart's coordinates."""
    source = traced_source.tree
    frames = without_derivative(traced_frames.tree)
    sde = source.simulator
    assert isinstance(sde, SDE)

    def of_one_chart(chart: Array) -> Array:
        centre = frames.landmarks[chart, :1]
        kicks = lax.stop_gradient(root_of_duration * sde.noise_directions(centre[0], source.params))
        ahead = frames.coordinates(chart, centre + kicks)
        behind = frames.coordinates(chart, centre - kicks)
        orthonormal, _ = jnp.linalg.qr(jnp.nan_to_num((ahead - behind) / frames.delta))
        return orthonormal

    charts = jnp.arange(len(frames.landmarks))
    cost = source.entries * (source.entries + frames.anchors.shape[1])
    return map_in_chunks(of_one_chart, charts, charts.shape, cost)


def _sums(
    traced_frames: TracedFunction[Frames],
    directions: Directions | None,
    pool: Pool | None,
    width_of_net: Float[Array, ""],
    chart: Int[Array, ""],
    bursts: Bursts,
    index: Int[Array, " n"],
) -> Sums:
    frames = without_derivative(traced_frames.tree)
    start, change = displacements(frames, chart, bursts)
    n, dim = start.shape

    is_wanted = jnp.asarray(index) >= 0
    is_finite = jnp.isfinite(change).all(1) & jnp.isfinite(bursts.ends).reshape(n, -1).all(1)
    moves = abs(lax.stop_gradient(jnp.c_[start, change[:, :dim]])).max(1)
    outliers = is_outlier(jnp.where(is_wanted & is_finite, moves, 0), width_of_net)

    columns = [jnp.ones_like(start[:, :1]), start, change]
    if directions is not None:
        columns += _controls(bursts, start, directions[chart])
    is_counted = is_wanted & is_finite & ~outliers
    rows = jnp.where(is_counted[:, None], jnp.concatenate(columns, axis=1), 0)

    # Only the first sum has a derivative, to which any likelihood ratio adds its score.
    fixed_rows = lax.stop_gradient(rows)
    if bursts.log_ratio is not None:
        rows *= jnp.exp(bursts.log_ratio).astype(rows.dtype)[:, None]
    first = rows.sum(0)
    if bursts.chance is not None:
        first = _without_chance(first, frames, chart, bursts, directions)

    by_block = None
    if pool:
        by_block = jax.ops.segment_sum(fixed_rows, pool.blocks(chart, index), N_BLOCKS)
    return Sums(
        first=first,
        second=einsum("ni,nj->ij", fixed_rows, fixed_rows),
        n_bad=jnp.sum(is_wanted & ~is_finite, dtype=jnp.int32),
        by_block=by_block,
        n_outliers=jnp.sum(outliers, dtype=jnp.int32),
    )


def _controls(
    bursts: Bursts, start: Float[Array, "n dim"], directions: Float[Array, "noises controls"]
) -> list[Array]:
    """Columns whose mean is zero, whatever the parameters."""
    brownian = einsum("nw,wc->nc", bursts.brownian, directions)
    n, n_controls = brownian.shape
    known_means = np.r_[np.zeros(n_controls), np.equal(*np.triu_indices(n_controls))]
    columns = [monomials(brownian)[:, 1:] - known_means.astype(brownian.dtype)[None]]
    if bursts.starts is not None:  # a start is independent of the noise that follows it
        columns.append((start[:, :, None] * brownian[:, None, :]).reshape(n, -1))
    return columns


def _without_chance(
    first: Float[Array, " row"],
    frames: Frames,
    chart: Int[Array, ""],
    bursts: Bursts,
    directions: Directions | None,
) -> Float[Array, " row"]:
    """The sum, less the part of its derivative that `Bursts.chance` knows to have mean zero."""
    assert bursts.chance is not None
    moved, brownian = bursts.chance
    some_end = lax.stop_gradient(bursts.ends[:1])
    start, (change,) = displacements(frames, chart, Bursts(some_end + moved[None]))
    dim = start.shape[1]
    change -= lax.stop_gradient(change)
    first = first.at[1 + dim : 1 + 2 * dim].add(-change[:dim])
    if directions is None:
        return first
    controls = einsum("w,wc->c", brownian, directions[chart])
    column = 1 + dim + len(change)
    return first.at[column : column + len(controls)].add(-controls)
