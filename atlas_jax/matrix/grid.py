"""The fixed points of the matrix, which depend on the geometry and not on the tables.

*Nodes* are its states: a few in each cell. *Probes* are many ends that a free move in a chart may
have. They are put through the rest of the real step, so walls need no formulas of their own here,
and they are where observables and regions are evaluated.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common.arrays import einsum, rows
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team
from atlas_jax._common.float64 import in_float64
from atlas_jax._common.loops import map_rows
from atlas_jax._common.polynomials import monomials
from atlas_jax.matrix.gaussians import inverse, product
from atlas_jax.matrix.levels import Layout, Level
from atlas_jax.model.dynamics import Dynamics, stepper_of
from atlas_jax.model.step import DEPTH, join, split

#: The points that the net was built on are within delta of a centre. This many delta is outside.
OUTSIDE = 1.1

#: A cell at the edge of the net has nodes this far out.
_FURTHEST = 1.5

#: Of Lloyd's algorithm.
_ROUNDS = 5

#: A part of a cell that holds no probe has this volume. A probe's own is four or more.
_LEAST_VOLUME = 0.5

#: Centroids spread less than their cell, so they miss how the law within it leans against a drift
#: that is constant there. They are spread by this power of the ratio of the variances. On bowls in
#: dim 3 and 4 a variance is too small without it, and too large at the full power of one half.
_SPREADING = 0.25

#: It is added to the mean square of each monomial at a chart's nodes, which may be too few for all.
_RIDGE = 1e-5

#: It is added to a squared distance to rule a point out.
_FAR = 1e3


class Sticky(NamedTuple):
    """The nearest absorbing walls of each chart. Those that it lacks are all zero."""

    normals: Float[Array, "*charts walls dim"]
    offsets: Float[Array, "*charts walls"]

    def holds(self, x: Float[Array, "*batch dim"]) -> Bool[Array, "*batch walls"]:
        """In one chart."""
        gaps = einsum("...i,wi->...w", x, self.normals)
        gaps += jnp.broadcast_to(self.offsets, gaps.shape)
        return (gaps < DEPTH / 4) & jnp.broadcast_to(self.normals.any(1), gaps.shape)

    def layer(self, x: Float[Array, " dim"]) -> Int[Array, ""]:
        bits = 2 ** np.arange(len(self.offsets), dtype=np.int32)
        return jnp.sum(jnp.where(self.holds(x), bits, 0), dtype=jnp.int32)

    def n_holding(self, x: Float[Array, "*batch dim"]) -> Int[Array, "*batch"]:
        return jnp.sum(self.holds(x), -1, dtype=jnp.int32)

    def moved_into(self, layer: Int[Array, ""], x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        walls = list(range(len(self.offsets)))
        for wall in walls * len(walls):  # in a corner, one wall can undo another's work
            gap = self.offsets[wall] + jnp.sum(self.normals[wall] * x) + DEPTH
            x -= jnp.where(layer & 2**wall, gap, 0) * self.normals[wall]
        return x


class Probes(NamedTuple):
    """Of each chart, in its own coordinates.

    Attributes:
        free: Where the move ends, before any wall.
        log_volumes: Of the space that each stands for, up to a constant.
        ends: Where the step then ends, which depends on the layer that it began in.
        slots, radii: Of the nearest centre there, and the distance from it.
    """

    free: Float[Array, "*charts probes dim"]
    log_volumes: Float[Array, "*charts probes"]
    ends: Float[Array, "*charts layers probes dim"]
    slots: Int[Array, "*charts layers probes"]
    radii: Float[Array, "*charts layers probes"]
    sticky: Sticky


class Nodes(NamedTuple):
    """Of each chart. Its *entries* are the nodes of all its slots, to which a step can lead.

    Attributes:
        x: Its own nodes.
        origins: The same after the damping, from where the move begins.
        entries: In this chart's coordinates.
        log_volumes: Of each entry's part of its cell, and minus infinity for padding.
        n_holding: The absorbing walls on which each entry lies.
        landings: The entry nearest to the end of each probe.
    """

    x: Float[Array, "*charts nodes dim"]
    origins: Float[Array, "*charts nodes dim"]
    entries: Float[Array, "*charts entries dim"]
    log_volumes: Float[Array, "*charts entries"]
    n_holding: Int[Array, "*charts entries"]
    landings: Int[Array, "*charts layers probes"]


class Grid(eqx.Module):
    level: Level
    probes: Probes
    nodes: Nodes
    neighbours: Int[Array, "charts slots"]

    @classmethod
    def of(
        cls, team: Team, dynamics: Dynamics, layout: Layout, probes: Probes, level: Level
    ) -> "Grid":
        neighbours, nodes = _nodes(team, without_derivative(dynamics), layout, probes, level)
        return cls(level, probes, nodes, neighbours)


def probes_of(team: Team, dynamics: Dynamics, layout: Layout) -> Probes:
    return _probes(team, without_derivative(dynamics), layout)


@compiled
def _probes(team: Team, dynamics: Dynamics, layout: Layout) -> Probes:
    stepper = stepper_of(dynamics)
    delta = dynamics.delta
    n_probes, dim = layout.lattice.shape

    def one(chart: Array, centres: Array, sticky: Sticky) -> Probes:
        # Each chart has a shift of its own, so that the errors of the lattice do not add up.
        steps = np.sqrt(np.arange(dim) + 2.3).astype(delta.dtype)
        shift = (chart.astype(delta.dtype) * steps + 0.5) % 1
        shift = (jnp.floor(shift * n_probes) + 0.5) / n_probes
        share = (layout.lattice + shift[None]) % 1
        below = jnp.log(share)
        above = jnp.log1p(-share)
        free = layout.probe_scale * (below - above)

        layers = jnp.arange(layout.n_layers, dtype=jnp.int32)
        origins = jax.vmap(sticky.moved_into, (0, None))(layers, jnp.zeros(dim, delta.dtype))
        moved = stepper.confine(split(delta * free[None]))
        moved = stepper.rebound(split(delta * origins[:, None]), moved, chart)
        ends = jnp.broadcast_to(join(moved) / delta, (layout.n_layers, n_probes, dim))

        slots, squares = nearest_point(ends, centres[None, None], 0.0)
        return Probes(free, -(below + above).sum(1), ends, slots, jnp.sqrt(squares), sticky)

    centres = dynamics.charts.centres[:, : layout.n_slots] / delta
    tables = centres, _sticky_walls(dynamics, layout)
    return map_rows(team, one, *tables, cost=n_probes, n_used=dynamics.n_used)


def _sticky_walls(dynamics: Dynamics, layout: Layout) -> Sticky:
    walls = dynamics.charts.walls
    if walls is None or not layout.n_sticky:
        none = jnp.zeros((dynamics.n_charts, 0, dynamics.dim), dynamics.delta.dtype)
        return Sticky(none, none[..., 0])
    order = jnp.argsort(-walls[..., -1], axis=1)[:, : layout.n_sticky]
    walls = jnp.take_along_axis(walls * walls[..., -1:], order[..., None], 1)
    return Sticky(walls[..., :-2], walls[..., -2] / dynamics.delta)


@compiled
def _nodes(
    team: Team, dynamics: Dynamics, layout: Layout, probes: Probes, level: Level
) -> tuple[Int[Array, "charts slots"], Nodes]:
    def spread_out(_: Array, x: Array, own: Probes) -> tuple[Array, Array]:
        x, volumes = _centroids(x, own, jnp.logical_and(level.is_node, level.layers == 0))
        return jax.vmap(own.sticky.moved_into)(jnp.asarray(level.layers), x), jnp.log(volumes)

    charts = dynamics.charts
    slots = slice(layout.n_slots)
    neighbours = charts.neighbours[:, slots]
    extents = _extents(dynamics, slots, level.pattern)
    guesses = extents[..., None] * level.pattern[None]
    cost = len(layout.lattice)
    x, log_volumes = map_rows(team, spread_out, guesses, probes, cost=cost, n_used=dynamics.n_used)
    log_volumes = jnp.where(level.is_node[None], log_volumes, -jnp.inf)
    n_holding = jax.vmap(Sticky.n_holding)(probes.sticky, x)
    origins = x if charts.damping is None else einsum("kij,knj->kni", charts.damping, x)

    def one(chart: Array, around: Array, back: Array, offset: Array, own: Probes) -> tuple:
        entries = jnp.sum(back[:, None] * (rows(x, around) - offset[:, None])[:, :, None], -1)
        is_slot = (around != chart) | (np.arange(len(around)) == 0)
        volumes = jnp.where(is_slot[:, None], rows(log_volumes, around), -jnp.inf)
        held = rows(n_holding, around)

        is_unfit = jnp.logical_not(level.is_node)[None, None]
        if layout.n_sticky:
            is_unfit |= rows(held, own.slots) != own.sticky.n_holding(own.ends)[..., None]
        penalty = _FAR * is_unfit.astype(x.dtype)
        nearest, _ = nearest_point(own.ends, rows(entries, own.slots), penalty)
        landings = own.slots * x.shape[1] + nearest
        return entries.reshape(-1, dynamics.dim), volumes.ravel(), held.ravel(), landings

    switch = charts.switch_matrix[:, slots]
    back = product(inverse(product(switch.mT, switch)), switch.mT)
    tables = neighbours, back, charts.switch_offset[:, slots] / dynamics.delta, probes
    around = map_rows(team, one, *tables, cost=cost, n_used=dynamics.n_used)
    return neighbours, Nodes(x, origins, *around)


def _extents(
    dynamics: Dynamics, slots: slice, pattern: Float[np.ndarray, "nodes dim"]
) -> Float[Array, "charts nodes"]:
    """How far each cell reaches in the direction of each node."""
    lengths = jnp.linalg.norm(pattern, axis=1, keepdims=True)
    directions = pattern / jnp.maximum(lengths, 1e-6)
    centres = dynamics.charts.centres[:, slots] / dynamics.delta
    # A border is the plane on which `x @ pole` is one.
    poles = 2 * centres / jnp.maximum(jnp.sum(centres**2, -1, keepdims=True), 1e-6)
    walls = dynamics.charts.walls
    if walls is not None:
        distances = jnp.maximum(walls[..., -2:-1] / dynamics.delta, DEPTH)
        poles = jnp.concatenate([poles, -walls[..., :-2] / distances], 1)
    nearness = jnp.sum(poles[:, None] * directions[None, :, None], -1).max(-1)
    return 1 / jnp.maximum(nearness, 1 / _FURTHEST)


def _centroids(
    x: Float[Array, "nodes dim"], probes: Probes, is_free: Bool[Array, " nodes"]
) -> tuple[Float[Array, "nodes dim"], Float[Array, " nodes"]]:
    """Lloyd's algorithm moves each node to the middle of its part of the cell, with its volume."""
    is_unmoved = jnp.sum((probes.ends[0] - probes.free) ** 2, 1) < 1e-4
    volumes = jnp.where(is_unmoved & (probes.slots[0] == 0), jnp.exp(probes.log_volumes), 0)
    weighted = volumes[:, None] * monomials(probes.free, degree=1)
    penalty = _FAR * (~is_free).astype(x.dtype)[None]

    def improve(_: Array, nodes: tuple[Array, Array]) -> tuple[Array, Array]:
        nearest, _ = nearest_point(probes.free, nodes[0][None], penalty)
        sums = jax.ops.segment_sum(weighted, nearest, len(x))
        parts = sums[:, :1] + _LEAST_VOLUME
        return (sums[:, 1:] + _LEAST_VOLUME * nodes[0]) / parts, parts

    x, parts = lax.fori_loop(0, _ROUNDS, improve, (x, x[:, :1]))
    is_free = is_free[:, None]
    whole = volumes.sum() + _LEAST_VOLUME
    middle = weighted[:, 1:].sum(0, keepdims=True) / whole
    of_cell = jnp.sum(volumes[:, None] * (probes.free - middle) ** 2) + _LEAST_VOLUME
    of_nodes = jnp.sum(parts * (x - middle) ** 2, where=is_free) + _LEAST_VOLUME
    spread = middle + (of_cell / of_nodes) ** _SPREADING * (x - middle)
    return spread, jnp.where(is_free, parts, whole / jnp.sum(is_free, dtype=x.dtype))[:, 0]


def nearest_point(
    x: Float[Array, "*batch dim"], points: Float[Array, "*batch n dim"], penalty: Array | float
) -> tuple[Int[Array, "*batch"], Float[Array, "*batch"]]:
    """Which of the `points`, and its squared distance. The first wins a tie."""
    squares = sum((a[..., None] - b) ** 2 for a, b in zip(split(x), split(points), strict=True))
    squares = jnp.asarray(squares + penalty, jnp.float32)
    # Positive floats sort like their bits, so an integer minimum does the work of argmin.
    mask = 2 ** (squares.shape[-1] - 1).bit_length() - 1
    index = lax.broadcasted_iota(jnp.int32, squares.shape, squares.ndim - 1)
    best = (lax.bitcast_convert_type(squares, jnp.int32) & ~mask | index).min(-1)
    return best & mask, lax.bitcast_convert_type(best, jnp.float32).astype(x.dtype)


def polynomials_of(
    grid: Grid, values: Float[Array, "charts nodes k"]
) -> Float[Array, "charts monomials k"]:
    """Quadratic fits to some functions of the nodes, which carry them to any state."""
    return _fitted(grid.nodes.x, grid.level.is_node, values)


@in_float64
def _fitted(x: Array, is_node: Bool[np.ndarray, " nodes"], values: Array) -> Array:
    features = is_node[:, None] * monomials(x.astype(float))
    ridge = _RIDGE * is_node.sum() * jnp.diag(jnp.arange(features.shape[2]) > 0)
    fits = inverse(features.mT @ features + ridge) @ (features.mT @ values)
    return fits.astype(values.dtype)
