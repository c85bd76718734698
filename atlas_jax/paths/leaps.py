"""A leap: many steps at once, for the price of a few.

Its first and its last step are real ones. The first ends near a node of the matrix, a power of the
matrix draws a later node, and the last leaves from there. So states are not tied to the nodes.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, Integer, UInt32

from atlas_jax._common import noise
from atlas_jax._common.arrays import rows
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.loops import repeat
from atlas_jax.matrix.grid import Sticky, nearest_point
from atlas_jax.model.dynamics import Dynamics, stepper_for, stepper_of
from atlas_jax.model.state import State
from atlas_jax.model.step import Chart, Stepper, Vector, Walk, join, split

#: Chances are whole multiples of two to the minus this. A sum of floats would lose the small ones.
CHANCE_BITS = 31

#: It is added to the squared distance of a node that a path cannot land on.
_FAR = 1e3


class LeapTables(NamedTuple):
    """For one atlas and one interval. Lengths are in units of `delta`.

    Attributes:
        diffusion: That of the first step.
        entries, n_holding, origins, sticky: As in the matrix's grid.
        thresholds: From each node, the running sum of the chances of the later ones.
        error: The share of the law that leaps may get wrong.
    """

    diffusion: Float[Array, "charts dim dim"]
    entries: Float[Array, "charts slots nodes dim"]
    n_holding: Int[Array, "charts slots nodes"]
    sticky: Sticky
    origins: Float[Array, "size dim"]
    thresholds: UInt32[Array, " size*size"]
    error: Float[Array, ""]


class Leaper(eqx.Module):
    """It runs paths like a `Stepper`, and each of its steps is a leap."""

    first: Stepper
    last: Stepper
    tables: LeapTables

    def begin(
        self, state: State, seed: noise.Seed, path: Integer[Array, " paths"], first: ArrayLike = 0
    ) -> Walk:
        seed, step = noise.later(seed, first, 0)
        return Walk(split(state.x), state.chart, self._draws(seed, step, path), seed, step, path)

    def run(self, walk: Walk, n_steps: ArrayLike, known: Sequence[int] = ()) -> Walk:
        def advance(_: Array, walk: Walk) -> Walk:
            seed, step = noise.later(walk.seed, walk.step, 1)
            return self.begin(self._leap(walk), seed, walk.path, step)

        return repeat(advance, walk, n_steps, known)

    def _leap(self, walk: Walk) -> State:
        dim = len(walk.x)
        normals, bits = walk.draws
        xi = noise.unpack(normals, 2 * dim)

        x, chart = self.first(walk.x, walk.chart, xi[:dim])
        node = self._later_node(self._nearest_node(x, chart), bits)

        chart = node // self.tables.entries.shape[2]
        is_lost = jnp.isnan(sum(x))
        origin = [
            jnp.where(is_lost, jnp.nan, self.last.delta * rows(column, node))
            for column in split(self.tables.origins)
        ]
        moved = self.last.confine(self.last.move(origin, chart, xi[dim:]))
        return State(join(self.last.rebound(origin, moved, chart)), chart)

    def _nearest_node(self, x: Vector, chart: Chart) -> Int[Array, " paths"]:
        """In the cell that `x` lies in, and on as many absorbing walls as hold it."""
        tables = self.tables
        _, n_slots, n_nodes, dim = tables.entries.shape
        slot = self.last.choose(x, chart)
        edge = chart * n_slots + slot
        place = join(x) / self.last.delta

        penalty: Array | float = 0.0
        if tables.sticky.offsets.size:
            walls = jax.tree.map(lambda a: rows(a, chart), tables.sticky)
            held = jax.vmap(Sticky.n_holding)(walls, place)
            is_unfit = rows(tables.n_holding.reshape(-1, n_nodes), edge) != held[:, None]
            penalty = _FAR * is_unfit.astype(place.dtype)

        entries = rows(tables.entries.reshape(-1, n_nodes, dim), edge)
        node, _ = nearest_point(place, entries, penalty)
        return rows(self.last.neighbours, chart * self.last.n_slots + slot) * n_nodes + node

    def _later_node(
        self, node: Int[Array, " paths"], draw: UInt32[Array, " paths"]
    ) -> Int[Array, " paths"]:
        """The first whose threshold is above the draw, by bisection."""
        size = len(self.tables.origins)
        row = node * size
        position = row
        n_candidates = size
        while n_candidates > 1:
            half = n_candidates // 2
            is_beyond = rows(self.tables.thresholds, position + (half - 1)) <= draw
            position += jnp.where(is_beyond, half, 0)
            n_candidates -= half
        return position - row

    def _draws(
        self, seed: noise.Seed, step: Array, path: Integer[Array, " paths"]
    ) -> tuple[Array, UInt32[Array, " paths"]]:
        """For the two steps and for the node. The walk carries them, so each is made only once."""
        dim = len(self.last.drift)
        normals = noise.packed(seed, step, path, 2 * dim, self.last.delta.dtype)
        # Those have used the seeds below this one.
        bits, _ = noise.threefry((seed[0], seed[1] + dim), (step, path))
        return normals, bits >> (32 - CHANCE_BITS)


class Leaping(NamedTuple):
    """It stands for a `Motion`."""

    dynamics: Dynamics
    tables: LeapTables

    def stepper_for(self, state: State) -> tuple[Leaper, State]:
        last, state = stepper_for(self.dynamics, state)
        return Leaper(
            _first_stepper(self.dynamics, self.tables.diffusion), last, self.tables
        ), state


@compiled
def _first_stepper(dynamics: Dynamics, diffusion: Float[Array, "charts dim dim"]) -> Stepper:
    """The `diffusion` has no padding, since only some calls pad the `dynamics`."""
    diffusion = jnp.pad(diffusion, [(0, dynamics.n_charts - len(diffusion)), (0, 0), (0, 0)])
    return stepper_of(without_derivative(dataclasses.replace(dynamics, diffusion=diffusion)))
