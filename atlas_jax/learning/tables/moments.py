"""From bursts to their moments in each chart.

An `SDE` burst follows its own Brownian motion closely, and that motion's moments are known. So the
bursts' moments are regressed on it, which removes most of their noise. Where it explains nothing
the regression's slope is zero, and nothing is lost.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from atlas_jax._common.arrays import einsum, map_in_chunks
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.polynomials import monomials, n_monomials
from atlas_jax._common.programs import Program
from atlas_jax._common.progress import task
from atlas_jax._common.traced_functions import TracedFunction
from atlas_jax.bursts.lost import LEFT_OUT, report_losses
from atlas_jax.bursts.outliers import LEAST_WIDTH, is_outlier, report_outliers
from atlas_jax.bursts.runner import sweep, traced_sweep
from atlas_jax.bursts.source import N_BLOCKS, Pool, Source, Summary
from atlas_jax.geometry.frames import Frames, frames_for_jit
from atlas_jax.learning.tables.middles import from_middles, has_middles, middles
from atlas_jax.learning.tables.reach import warn_if_carried, warn_if_too_long
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.padding import padded_frames, padded_rows
from atlas_jax.model.records import Moments
from atlas_jax.simulators import SDE, Bursts, Simulator

#: Bursts needed for each monomial, so that the regression's own bias is negligible.
_BURSTS_TO_REGRESS = 40


class _Sums(NamedTuple):
    """Over the bursts, of a row: one, the start, the monomials' change, and any controls.

    With a pool, `by_block` has the `first` of the bursts from each of its blocks.
    """

    first: Float[Array, "*charts row"]
    second: Float[Array, "*charts row row"]
    n_bad: Int[Array, "*charts"]
    by_block: Float[Array, "*charts blocks row"] | None
    n_outliers: Int[Array, "*charts"]


def bursts_of(atlas: Atlas, simulator: Simulator, params: PyTree, key: PRNGKeyArray) -> Source:
    """The bursts that the recipe of `atlas` asks for, from its centres, middles or pool."""
    centres = middles(atlas) if has_middles(atlas) else lax.stop_gradient(atlas.net)
    recipe = atlas.recipe
    dtype, relax, pool = recipe.state_dtype, recipe.relax, lax.stop_gradient(atlas.pool)
    return Source(simulator, params, centres, key, atlas.t0, dtype, relax, noun="chart", pool=pool)


@task("bursts")
def measure_bursts(
    atlas: Atlas, source: Source, progress: bool | None, old: Atlas | None = None
) -> Atlas:
    """`atlas` with the moments of its bursts. The first charts keep those that `old` has."""
    recipe, n_old = atlas.recipe, old.n_charts if old else 0
    source = dataclasses.replace(source, n_skipped=n_old)
    summary, cost = _summary(atlas, source)
    sums = sweep(source, summary, recipe.n_bursts, cost, progress, lambda: _name(atlas, source))
    note = report_losses(sums.n_bad, recipe.n_bursts, source.noun, n_old)
    report_outliers(sums.n_outliers, recipe.n_bursts, np.asarray(atlas.net)[n_old:])
    sums = padded_rows(sums._replace(n_bad=0 * sums.n_bad, n_outliers=0 * sums.n_outliers))
    moments = _moments(sums, atlas.dim, recipe.method != "paper")
    moments = jax.tree.map(lambda a: np.asarray(a)[: len(source.numbers)], moments)
    moments = from_middles(atlas, moments, n_old)
    if atlas.pool:
        spread: Any = np.asarray(atlas.moments.burst_spread)[n_old:]
        moments = dataclasses.replace(moments, burst_spread=spread)
    if old:
        both: tuple = old.moments, moments
        if any(own.burst_blocks is None for own in both):
            both = tuple(dataclasses.replace(own, burst_blocks=None) for own in both)
        moments = jax.tree.map(lambda *a: np.concatenate(a), *both)
    moments = jax.tree.map(jnp.asarray, moments)
    warn_if_carried(atlas, moments)
    warn_if_too_long(atlas, moments)
    earlier = (own for own in recipe.notes if old or not own.endswith(LEFT_OUT))
    recipe = dataclasses.replace(recipe, notes=(*earlier, *[note] * bool(note)))
    return dataclasses.replace(atlas, moments=moments, recipe=recipe)


def traced_moments(atlas: Atlas, source: Source) -> Moments:
    """The same under jit, grad or vmap, where a lost burst or an outlier gives NaN."""
    summary, cost = _summary(atlas, source)
    sums = traced_sweep(source, summary, atlas.recipe.n_bursts, cost)
    moments = _moments(sums, atlas.dim, atlas.recipe.method != "paper")
    spread = atlas.moments.burst_spread if atlas.pool else moments.burst_spread
    return from_middles(atlas, dataclasses.replace(moments, burst_spread=spread))


def _summary(atlas: Atlas, source: Source) -> tuple[Summary, int]:
    """What reduces a chart's bursts to `_Sums`, and the numbers that it needs for each."""
    frames = padded_frames(atlas.embedding.frames)
    root = np.asarray(source.duration**0.5, frames.weights.dtype)
    cost = frames.anchors.shape[1] + 2 * n_monomials(atlas.dim)
    directions = _directions(atlas, source, frames, root)
    width = np.asarray(max(atlas.n_charts ** (1 / atlas.dim), LEAST_WIDTH), root.dtype)
    return eqx.Partial(_sums, frames_for_jit(frames), directions, source.pool, width), cost


def _name(atlas: Atlas, source: Source) -> PyTree:
    """What a checkpoint knows the summary by: the same, to the last bit, without any padding."""
    frames = atlas.embedding.frames
    return eqx.Partial(_sums, frames, _directions(atlas, source, frames, source.duration**0.5))


def _directions(atlas: Atlas, source: Source, frames: Frames, root: Any) -> Array | None:
    enough = atlas.recipe.n_bursts >= _BURSTS_TO_REGRESS * n_monomials(atlas.dim)
    if not (enough and isinstance(source.simulator, SDE)):
        return None
    return _noise_directions(source.for_jit(), frames_for_jit(frames), root)


def displacements(
    frames: Frames, chart: Int[Array, ""], bursts: Bursts
) -> tuple[Float[Array, "n dim"], Float[Array, "n moments"]]:
    """Each burst's start, and the change of its monomials."""
    end = frames.coordinates(chart, bursts.ends) / frames.delta
    if bursts.starts is None:
        return jnp.zeros_like(end), monomials(end)[:, 1:]
    start = frames.coordinates(chart, bursts.starts) / frames.delta
    return start, (monomials(end) - monomials(start))[:, 1:]


@Program
def _noise_directions(
    now: TracedFunction[Source], held: TracedFunction[Frames], root: Any
) -> Float[Array, "charts noises controls"]:
    """Orthonormal combinations of the noises that move each chart's coordinates.

    `root` is that of the bursts' duration.
    """
    source, frames = now.tree, without_derivative(held.tree)
    sde = source.simulator
    assert isinstance(sde, SDE)

    def one(chart: Array) -> Array:
        y = frames.landmarks[chart, :1]
        kick = lax.stop_gradient(root * sde.noise_directions(y[0], source.params))
        response = frames.coordinates(chart, y + kick) - frames.coordinates(chart, y - kick)
        return jnp.linalg.qr(jnp.nan_to_num(response / frames.delta))[0]

    charts = jnp.arange(len(frames.landmarks))
    size = source.starts[0].size
    return map_in_chunks(one, charts, charts.shape, size * (size + frames.anchors.shape[1]))


def _sums(
    frames: TracedFunction[Frames],
    directions: Float[Array, "charts noises controls"] | None,
    pool: Pool | None,
    width: Float[Array, ""],
    chart: Int[Array, ""],
    bursts: Bursts,
    index: Int[Array, " n"],
) -> _Sums:
    used = jnp.asarray(index) >= 0
    start, change = displacements(without_derivative(frames.tree), chart, bursts)
    finite = jnp.isfinite(change).all(1) & jnp.isfinite(bursts.ends).reshape(len(used), -1).all(1)
    moves = abs(lax.stop_gradient(jnp.c_[start, change[:, : start.shape[1]]])).max(1)
    outliers = is_outlier(jnp.where(used & finite, moves, 0), width)
    columns = [jnp.ones_like(start[:, :1]), start, change]
    if directions is not None:  # each control has mean zero, whatever the parameters
        u = einsum("nw,wc->nc", bursts.brownian, directions[chart])
        expected = np.r_[np.zeros(u.shape[1]), np.equal(*np.triu_indices(u.shape[1]))]
        columns.append(monomials(u)[:, 1:] - expected.astype(u.dtype)[None])
        if bursts.starts is not None:
            columns.append((start[:, :, None] * u[:, None, :]).reshape(len(u), -1))
    row = jnp.where((used & finite & ~outliers)[:, None], jnp.concatenate(columns, axis=1), 0)
    fixed = lax.stop_gradient(row)
    if bursts.log_ratio is not None:
        row *= jnp.exp(bursts.log_ratio).astype(row.dtype)[:, None]
    total = row.sum(0)
    if bursts.chance is not None:
        (moved, brownian), y = bursts.chance, lax.stop_gradient(bursts.ends[:1])
        x = displacements(without_derivative(frames.tree), chart, Bursts(y + moved[None]))[1][0]
        dim, x = start.shape[1], x - lax.stop_gradient(x)
        total = total.at[1 + dim : 1 + 2 * dim].add(-x[:dim])
        if directions is not None:
            u, first = einsum("w,wc->c", brownian, directions[chart]), 1 + dim + len(x)
            total = total.at[first : first + len(u)].add(-u)
    by_block = jax.ops.segment_sum(fixed, pool.blocks(chart, index), N_BLOCKS) if pool else None
    n_bad = jnp.sum(used & ~finite, dtype=jnp.int32)
    return _Sums(
        total,
        einsum("ni,nj->ij", fixed, fixed),
        n_bad,
        by_block,
        jnp.sum(outliers, dtype=jnp.int32),
    )


@compiled
def _moments(sums: _Sums, dim: int, reduce_variance: bool) -> Moments:
    """Without `reduce_variance` the values are plain means, but their derivatives still get it."""
    wanted = slice(dim, dim + n_monomials(dim) - 1)
    controls = slice(dim + n_monomials(dim) - 1, None)

    def one(
        first: Array, second: Array, n_bad: Array, by_block: Array | None, n_outliers: Array
    ) -> Moments:
        n = lax.stop_gradient(first[0])
        means = first[1:] / first[0] * jnp.where(n_bad + n_outliers > 0, jnp.nan, jnp.ones_like(n))
        spread = second[1:, 1:] / n - lax.stop_gradient(jnp.outer(means, means))
        change, error = means[wanted], spread[wanted, wanted]
        if len(means[controls]):
            slope = _slope(spread[controls, controls], spread[controls, wanted])
            explained = einsum("c,ct->t", means[controls], slope)
            change -= explained if reduce_variance else explained - lax.stop_gradient(explained)
            error -= int(reduce_variance) * einsum("ct,cu->tu", spread[controls, wanted], slope)
        pulls = None if by_block is None else _pulls(by_block, spread, dim, len(change))
        error = error / n if pulls is None else einsum("bs,bt->st", pulls, pulls)
        return Moments(means[:dim], change, error, jnp.zeros((dim, dim), n.dtype), n, pulls)

    return jax.vmap(one)(*sums)


def _slope(among: Float[Array, "c c"], between: Float[Array, "c t"]) -> Float[Array, "c t"]:
    """Of a regression, from covariances. It has a ridge, since a start may have no spread."""
    return jnp.linalg.solve(among + 1e-5 * jnp.eye(len(among), dtype=among.dtype), between)


def _pulls(
    sums: Float[Array, "blocks row"], spread: Array, dim: int, n_moments: int
) -> Float[Array, "blocks moments"]:
    """As in `Moments`. Bursts from one start, or from starts with one past, share what is hidden.

    What the starts' places explain is no error, since calibration begins at the same ones.
    """
    counts, wanted = sums[:, :1], dim + np.arange(n_moments)
    known = np.setdiff1d(np.arange(len(spread)), wanted)
    pulls = (sums[:, 1:] - counts * sums[:, 1:].sum(0, keepdims=True) / counts.sum()) / counts.sum()
    slope = _slope(spread[np.ix_(known, known)], spread[np.ix_(known, wanted)])
    n_blocks = jnp.maximum(counts.sum() ** 2 / jnp.sum(counts**2), 2)
    pulls = pulls[:, wanted] - einsum("bc,ct->bt", pulls[:, known], slope)
    return pulls * jnp.sqrt(n_blocks / (n_blocks - 1))
