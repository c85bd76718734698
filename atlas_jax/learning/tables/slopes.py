"""A drift that is affine in each chart, for cells that are much wider than the noise.

Noise then no longer evens out the steps of a constant drift from cell to cell, and these would
heat the model. The slope comes from the neighbours' bursts. It is kept as the charts' `damping`,
which a step gets for nothing. Derivatives hold it fixed, and calibration makes up for that.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from atlas_jax._common.arrays import einsum, small_inverse
from atlas_jax._common.compiling import compiled
from atlas_jax.geometry.charts import Charts
from atlas_jax.metrics import FlatMetric
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.motion import plain_tables

Matrix = Float[Array, "charts dim dim"]

#: Slopes are needed where, along some axis, bursts spread by less than this share of a round cell.
_THIN = 0.7

#: The largest change of a displacement over `t0` that a slope may give.
_STEEPEST = 0.7

_TERMS = 8


def affine_if_needed(atlas: Atlas) -> Atlas:
    """`atlas`, which has its moments, with a recipe that says whether it gets slopes."""
    frames, damping = atlas.embedding.frames, atlas.charts.damping
    is_open = atlas.gauge is not None or atlas.dim == frames.weights.shape[-1]
    if atlas.recipe.method == "paper" or atlas.pool or not is_open:
        return atlas
    if not isinstance(frames.metric.base, FlatMetric):
        return atlas
    # An axis that is thin because it forgets has its pull already.
    if (
        damping is not None
        and np.mean((np.asarray(damping) != np.eye(atlas.dim)).any((1, 2))) > 0.5
    ):
        return atlas
    spread = np.asarray(plain_tables(atlas.moments, np.ones(2, atlas.drift.dtype))[1])
    thinnest = np.median(np.linalg.svd(spread, compute_uv=False)[:, -1]) * atlas.dim**0.5
    recipe = dataclasses.replace(atlas.recipe, affine=bool(thinnest < _THIN))
    return dataclasses.replace(atlas, recipe=recipe)


def with_slopes(atlas: Atlas) -> Atlas:
    moves = atlas.moments.burst_change[:, : atlas.dim]
    scales = np.array([atlas.delta, atlas.dt / atlas.t0], moves.dtype)
    damping = _one_step(*lax.stop_gradient((atlas.charts, moves)), scales)
    return eqx.tree_at(lambda a: a.charts.damping, atlas, damping, is_leaf=lambda a: a is None)


def power(matrix: Matrix, exponent: Array | float) -> Matrix:
    """Of matrices near the identity, by the binomial series."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[1], dtype=matrix.dtype), matrix.shape)

    def term(i: Array, total: Matrix) -> Matrix:
        n = (_TERMS - i).astype(matrix.dtype)
        return identity + (exponent - n + 1) / n * einsum("kij,kjl->kil", matrix - identity, total)

    return lax.fori_loop(jnp.int32(0), _TERMS, term, identity)


@compiled
def _one_step(charts: Charts, moves: Float[Array, "charts dim"], scales: np.ndarray) -> Matrix:
    (back, used), identity = charts.ways_back(), jnp.eye(moves.shape[1], dtype=moves.dtype)[None]
    carried = charts.switch_matrix[charts.neighbours, back]
    change = einsum("ksij,ksj->ksi", carried, moves[charts.neighbours]) - moves[:, None]
    x = charts.centres / scales[0]
    weighted = jnp.where(used[..., None], x, 0) / (0.5 + jnp.sum(x**2, 2, keepdims=True)) ** 3
    gram = einsum("ksi,ksj->kij", weighted, x) + 1e-3 * identity
    slope = einsum("ksi,ksj,kjl->kil", change, weighted, small_inverse(gram)[0])
    slope *= lax.rsqrt(jnp.maximum(jnp.sum(slope**2, (1, 2), keepdims=True) / _STEEPEST**2, 1))
    if charts.walls is not None:  # nothing may pull a path out of a wall that has absorbed it
        normal = charts.walls[..., :-2] * charts.walls[..., -1:]
        slope -= einsum("kwi,kwj,kjl->kil", normal, normal, slope)
    return power(identity + slope, scales[1])
