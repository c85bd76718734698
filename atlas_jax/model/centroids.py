"""The centroid of each cell, from which its bursts may start, and other states all over the cell.

A chart's coefficients stand for its whole cell. Beside a gap in the net the centre lies well off
the cell's centroid, and on a barrier that alone can put several percent into a slope.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special
from scipy.stats import qmc

from atlas_jax._common.arrays import einsum, map_in_chunks
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax.geometry.charts import Charts
from atlas_jax.model.atlas import Atlas, dynamics_of
from atlas_jax.model.padding import can_pad, without_padding
from atlas_jax.model.state import State

#: Every point that the net covers is within delta of a centre. So a cell that reaches this many
#: delta is open to the outside, and has no centroid.
_OPEN = 1.1

#: The probes beyond this share of that radius tell whether it does.
_SHELL = 0.93


def centroid_offsets(atlas: Atlas) -> Float[Array, "charts dim"]:
    """In each chart's coordinates and in units of delta. They are zero at the rim and by a wall."""
    dynamics = dynamics_of(atlas)
    charts, delta = without_derivative((dynamics.charts, dynamics.delta))
    return without_padding(_offsets(charts, delta), atlas.n_charts)


def centroid_states(atlas: Atlas) -> Float[Array, "charts *shape"]:
    """In the original space. Where the offset is zero, this is the centre to the last bit."""
    embedding = without_derivative(atlas.embedding)
    offsets = centroid_offsets(atlas)
    charts = np.arange(atlas.n_charts, dtype=np.int32)
    if not can_pad(atlas):
        decoded = embedding.decode(State(offsets * atlas.delta, jnp.asarray(charts)))
        is_moved = offsets.any(1).reshape(-1, *[1] * (decoded.ndim - 1))
        return jnp.where(is_moved, decoded, embedding.frames.centres)

    # The same by NumPy, which compiles nothing.
    x = np.asarray(offsets)
    decoded = embedding.in_blocks(embedding.decode, State(x * atlas.delta, charts))  # type: ignore[arg-type]
    states = np.array(atlas.flat_net)
    states[x.any(1)] = decoded[x.any(1)]
    return jnp.asarray(states)


def offsets_over_cells(atlas: Atlas) -> Float[Array, "charts n *shape"]:
    """From each centre to states spread evenly over its cell. Zero at the rim and by a wall.

    Every point of a cell must be a state, and the metric flat.
    """
    embedding, charts = without_derivative((atlas.embedding, atlas.charts))
    dim = atlas.dim
    shares = qmc.Sobol(dim + 1, seed=0).random_base2(9 if dim > 1 else 10)
    directions = special.ndtri(shares[:, 1:])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = np.repeat(shares[:, 0] ** (1 / dim), 2).astype(atlas.drift.dtype)
    directions = np.stack([directions, -directions], 1).reshape(-1, dim).astype(radii.dtype)

    # The border with the centre c is the plane on which x @ 2 c / |c|^2 is one.
    centres = charts.centres / atlas.delta
    poles = 2 * centres / jnp.maximum(jnp.sum(centres**2, 2, keepdims=True), 1e-6)
    nearness = einsum("ksi,ni->ksn", poles, directions).max(1)
    is_inner = (_OPEN * nearness > 1).all(1) & ~_is_by_a_wall(charts, atlas.delta)
    lengths = jnp.where(is_inner[:, None], radii[None] / jnp.maximum(nearness, 1 / _OPEN), 0)

    x = atlas.delta * lengths[..., None] * directions[None]
    chart = jnp.broadcast_to(jnp.arange(atlas.n_charts, dtype=jnp.int32)[:, None], lengths.shape)
    states = embedding.decode(State(x, chart))
    middles = jnp.broadcast_to(embedding.decode(State(0 * x[:, :1], chart[:, :1])), states.shape)
    return jax.vmap(jax.vmap(atlas.metric.difference))(middles, states)  # type: ignore[attr-defined]


def _is_by_a_wall(charts: Charts, delta: Array | float) -> Bool[Array, " charts"]:
    if charts.walls is None:
        return jnp.zeros(len(charts.centres), bool)
    is_wall = charts.walls[..., :-2].any(2)
    return (is_wall & (charts.walls[..., -2] < _OPEN * delta)).any(1)


@compiled
def _offsets(charts: Charts, delta: Array) -> Float[Array, "charts dim"]:
    """The mean of those evenly spread probes that are nearer to the centre than to any other."""
    n_charts, n_slots, dim = charts.centres.shape
    in_cube = _OPEN * (2 * qmc.Sobol(dim, seed=0).random_base2(7 + dim) - 1)
    in_ball = in_cube[np.linalg.norm(in_cube, axis=1) < _OPEN]
    probes = np.concatenate([in_ball, -in_ball]).astype(delta.dtype)
    is_outermost = np.linalg.norm(probes, axis=1) > _SHELL * _OPEN

    def of_one_cell(centres: Float[Array, "slots dim"]) -> Float[Array, " dim"]:
        # |probe|^2 - |probe - centre|^2, which is positive if that centre is nearer.
        products = jnp.sum(probes[:, None] * centres[None], 2)
        nearer = 2 * products - jnp.sum(centres**2, 1)[None]
        is_inside = nearer.max(1) <= 1e-3
        total = jnp.where(is_inside[:, None], probes, 0).sum(0)
        centroid = total / is_inside.astype(delta.dtype).sum()
        is_open = (is_inside & is_outermost).any()
        return jnp.where(is_open, 0, centroid)

    cost = len(probes) * n_slots
    offsets = map_in_chunks(of_one_cell, charts.centres / delta, (n_charts,), cost)
    return jnp.where(_is_by_a_wall(charts, delta)[:, None], 0, offsets)
