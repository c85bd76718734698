"""A drift that is affine in each chart, for cells that are much wider than the noise.

Noise then no longer evens out the steps of a constant drift from cell to cell, and these would
heat the model, as they do an oscillator. The slope comes from the neighbours' bursts. Together with
the pull on any narrow axes it is the charts' `damping`, which a step gets for nothing. Derivatives
hold it fixed, and calibration makes up for that.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax.geometry.charts import Charts
from atlas_jax.learning.plan import NOT_IN_THE_PAPER, Plan
from atlas_jax.model.agreement import slope_of
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.motion import plain_tables
from atlas_jax.model.padding import by_charts

Matrix = Float[Array, "charts dim dim"]

#: Slopes are needed where, along some axis, bursts spread by less than this share of a round cell.
_THIN = 0.7

#: The largest change of a displacement over `t0` that a slope may give. Beyond it the binomial
#: series would need more terms, and an axis that forgets so fast has its pull.
_STEEPEST = 0.7
_TERMS = 8

#: After so many bursts, a pull has left nothing of a narrow axis.
_FORGOTTEN = 3


def choose_affine(plan: Plan, atlas: Atlas) -> Plan:
    """From the moments of `atlas`, whose `damping` is still the pull alone."""
    fills_its_space = atlas.dim == atlas.embedding.frames.weights.shape[-1]
    obstacles = {
        NOT_IN_THE_PAPER: not plan.is_calibrated,
        "bursts spread over their cells along every slow axis": _thinnest(atlas) >= _THIN,
        "bursts from many starts do not show a slope": plan.pooled,
        "a thin axis of even charts may be mere curvature": not (plan.gauge or fills_its_space),
    }
    return plan.allow("affine", "bursts are thinner than their cells", unless=obstacles)


def _thinnest(atlas: Atlas) -> float:
    """The bursts' least spread in a typical chart, over what would fill a round cell."""
    _, spread = by_charts(plain_tables, atlas.moments, np.ones(2, atlas.drift.dtype))
    roots = np.asarray(spread, float) * atlas.dim**0.5
    if atlas.charts.damping is not None:  # an axis that is thin because it forgets counts as filled
        n_steps = 2 ** _n_squarings(atlas)
        onto_slow = np.linalg.matrix_power(np.asarray(atlas.charts.damping, float), n_steps)
        roots = np.concatenate([onto_slow @ roots, np.eye(atlas.dim) - onto_slow], axis=2)
    return float(np.median(np.linalg.svd(roots, compute_uv=False)[:, -1]))


def with_slopes(atlas: Atlas) -> Atlas:
    """`atlas` with the damping that its moments call for, if its drift is affine."""
    if not atlas.recipe.affine:
        return atlas
    moves = atlas.moments.burst_change[:, : atlas.dim]
    charts, moves, pull = lax.stop_gradient((atlas.charts, moves, atlas.embedding.pull))
    scales = np.array([atlas.delta, atlas.dt / atlas.t0], moves.dtype)
    damping = _one_step(charts, moves, pull, scales, _n_squarings(atlas))
    return eqx.tree_at(lambda a: a.charts.damping, atlas, damping, is_leaf=lambda a: a is None)


def power(matrix: Matrix, exponent: Array | float) -> Matrix:
    """Of matrices near the identity, by the binomial series in Horner's form."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[1], dtype=matrix.dtype), matrix.shape)

    def term(i: Array, total: Matrix) -> Matrix:
        n = (_TERMS - i).astype(matrix.dtype)
        return identity + (exponent - n + 1) / n * _times(matrix - identity, total)

    return lax.fori_loop(jnp.int32(0), _TERMS, term, identity)


def _n_squarings(atlas: Atlas) -> int:
    """These turn the pull of one step into the projection on the slow axes."""
    return math.ceil(math.log2(_FORGOTTEN * atlas.t0 / atlas.dt))


def _times(a: Matrix, b: Matrix) -> Matrix:
    return einsum("kij,kjl->kil", a, b)


@compiled
def _one_step(
    charts: Charts,
    moves: Float[Array, "charts dim"],
    pull: Matrix | None,
    scales: np.ndarray,
    n_squarings: int,
) -> Matrix:
    delta, step_share = scales
    slope = _slope_of(moves, charts, delta)
    if pull is not None:  # along a narrow axis there are no neighbours to measure a slope by
        onto_slow = pull
        for _ in range(n_squarings):
            onto_slow = _times(onto_slow, onto_slow)
        slope = _times(onto_slow, _times(slope, onto_slow))

    squared_size = jnp.sum(slope**2, (1, 2), keepdims=True)
    slope *= lax.rsqrt(jnp.maximum(squared_size / _STEEPEST**2, 1))
    if charts.walls is not None:  # nothing may pull a path out of a wall that has absorbed it
        absorbing_normals = charts.walls[..., :-2] * charts.walls[..., -1:]
        slope -= einsum("kwi,kwj,kjl->kil", absorbing_normals, absorbing_normals, slope)

    step = power(jnp.eye(moves.shape[1], dtype=moves.dtype)[None] + slope, step_share)
    return step if pull is None else _times(pull, step)


def _slope_of(moves: Float[Array, "charts dim"], charts: Charts, delta: Array) -> Matrix:
    slot_back, _ = charts.ways_back()
    maps_back = charts.switch_matrix[charts.neighbours, slot_back]
    nearby_moves = einsum("ksij,ksj->ksi", maps_back, moves[charts.neighbours])
    return slope_of(nearby_moves - moves[:, None], charts, delta)
