"""Bursts from the middle of each cell.

A chart's coefficients stand for its whole cell. Beside a gap in the net, the centre lies well off
the cell's middle, and on a barrier that alone can put several percent into a slope. On a line the
net is even, and in many dimensions the middle is too costly to find.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.stats import qmc

from atlas_jax._common.arrays import map_in_chunks
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.polynomials import monomials
from atlas_jax.bursts import checkpoint
from atlas_jax.geometry.charts import Charts
from atlas_jax.geometry.decoders import QuadraticDecoder
from atlas_jax.metrics import Euclidean, Periodic
from atlas_jax.model.atlas import Atlas, dynamics_of
from atlas_jax.model.padding import can_pad
from atlas_jax.model.records import Moments
from atlas_jax.model.state import State

#: A cell that reaches this many delta from its centre is at the rim, and has no middle.
_OPEN = 1.1


def has_middles(atlas: Atlas) -> bool:
    """Whether any point of a cell is a state that the simulator can start from."""
    embedding, frames = atlas.embedding, atlas.embedding.frames
    return (
        atlas.recipe.method != "paper"
        and atlas.dim == math.prod(frames.shape) in (2, 3)
        and isinstance(frames.metric, Euclidean | Periodic)
        and isinstance(embedding.decoder, QuadraticDecoder)
        and np.dtype(atlas.recipe.state_dtype).kind == "f"
        and not (atlas.pool or frames.thickness or checkpoint.form() == 1)
    )


def middles(atlas: Atlas) -> Float[Array, "charts *shape"]:
    embedding, x = without_derivative(atlas.embedding), _offsets(atlas)
    state = State(x * atlas.delta, x.__array_namespace__().arange(len(x), dtype=np.int32))
    if not can_pad(atlas):
        is_moved = x.any(1).reshape(-1, *[1] * (atlas.net.ndim - 1))
        return jnp.where(is_moved, embedding.decode(state), embedding.frames.centres)
    found = np.array(atlas.net)
    found[x.any(1)] = embedding.in_blocks(embedding.decode, state)[x.any(1)]
    return jnp.asarray(found)


def from_middles(atlas: Atlas, moments: Moments, first: int = 0) -> Moments:
    """For bursts that did not relax, and were measured as if they had begun at the centres."""
    if atlas.recipe.relax or not has_middles(atlas):
        return moments
    x = _offsets(atlas)[first:]
    change = moments.burst_change - monomials(x)[:, 1:]
    return dataclasses.replace(moments, burst_start=x, burst_change=change)


def _offsets(atlas: Atlas) -> Any:
    dynamics, limits = dynamics_of(atlas), atlas.embedding.limits
    xp: Any = np if can_pad(atlas) else jnp
    found = xp.asarray(_centroids(*without_derivative((dynamics.charts, dynamics.delta))))
    net = xp.asarray(without_derivative(atlas.net))
    is_discrete = (net == net.round()).all(0).any()
    is_discrete |= limits is not None and xp.asarray(limits.lattice).any()
    return xp.where(is_discrete, 0, found[: atlas.n_charts])


@compiled
def _centroids(charts: Charts, delta: Array) -> Float[Array, "charts dim"]:
    """In units of delta. Zero at the rim and by a wall."""
    n_charts, n_slots, dim = charts.centres.shape
    half = _OPEN * (2 * qmc.Sobol(dim, seed=0).random_base2(7 + dim) - 1)
    half = half[np.linalg.norm(half, axis=1) < _OPEN]
    probes = np.r_[half, -half].astype(delta.dtype)
    is_far = np.linalg.norm(probes, axis=1) > 0.93 * _OPEN

    def one(centres: Array) -> Array:
        nearer = 2 * jnp.sum(probes[:, None] * centres[None], 2) - jnp.sum(centres**2, 1)[None]
        inside = nearer.max(1) <= 1e-3
        middle = jnp.where(inside[:, None], probes, 0).sum(0) / inside.astype(delta.dtype).sum()
        return jnp.where((inside & is_far).any(), 0, middle)

    found = map_in_chunks(one, charts.centres / delta, (n_charts,), len(probes) * n_slots)
    if (walls := charts.walls) is not None:
        is_near = walls[..., :dim].any(2) & (walls[..., dim] < _OPEN * delta)
        found = jnp.where(is_near.any(1, keepdims=True), 0, found)
    return found
