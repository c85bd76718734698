"""The one step that everything uses (figure "Learned Simulator" of the paper).

It is written for speed on whole batches. A position is a list with one array for each
coordinate, and every table is split likewise, so that each operation is elementwise across paths
and no tiny matrix product is ever launched.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, Integer, PyTree, Shaped, UInt32

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum, power_of_two, rows
from atlas_jax._common.loops import as_one_kernel, repeat
from atlas_jax._common.machine import on_cpu
from atlas_jax._common.noise import Seed
from atlas_jax.geometry.charts import Charts
from atlas_jax.model.state import State

Vector = list[Float[Array, "*batch"]]
Noise = Float[Array, "dim *batch"]
Chart = Int[Array, "*batch"]

#: A path that is absorbed rests this many delta inside the wall, where no rounding can free it.
DEPTH = 0.02

#: A walk misses the crossings between its steps, as if a wall lay further off by this share of a
#: step's noise (Siegmund, "Corrected diffusion approximations in certain random walk problems").
MISSED = 0.5826

#: The wall function leaves alone a path within this many delta of its chart's centre.
_FREE = 1.5

#: On a GPU, this many steps share the kernels that count the rounds and copy what is carried.
_UNROLL = 4


def split(x: Float[Array, "*batch dim"]) -> Vector:
    return [x[..., i] for i in range(x.shape[-1])]


def join(x: Vector) -> Float[Array, "*batch dim"]:
    return jnp.stack(x, axis=-1)


class Walk(NamedTuple):
    """Paths under way, with the noise for their next step and its address."""

    x: Vector
    chart: Chart
    draws: PyTree[Shaped[Array, "..."]]
    seed: Seed
    step: UInt32[Array, ""]
    path: Integer[Array, "*batch"]

    @property
    def state(self) -> State:
        return State(join(self.x), self.chart)


class Wall(NamedTuple):
    """One plane for each chart. If it absorbs, it has a `margin` within which it does."""

    normal: Vector
    offset: Float[Array, " charts"]
    margin: Float[Array, " charts"]


class Stepper(eqx.Module):
    """The tables of an atlas, laid out for the step. Build it outside the loop over time."""

    neighbours: Int[Array, " edges"]
    centres: list[list[Float[Array, "charts width"]]]  # by block and coordinate, scaled
    switch_matrix: list[Vector]
    switch_offset: Vector
    drift: Vector  # times dt
    diffusion: list[Vector]  # times the root of dt
    walls: list[Wall]
    n_slots: int = eqx.field(static=True)
    delta: Float[Array, ""]
    reversible: ClassVar[bool] = False  # whether gradients may pass along its paths

    @classmethod
    def of(
        cls,
        charts: Charts,
        drift: Float[Array, "charts dim"],
        diffusion: Float[Array, "charts dim dim"],
        delta: ArrayLike,
        dt: ArrayLike,
    ) -> "Stepper":
        charts = lax.stop_gradient(charts)
        _, n_slots, dim = charts.centres.shape
        delta, dt = (jnp.asarray(a, drift.dtype) for a in (delta, dt))
        matrix = charts.switch_matrix
        offset = charts.switch_offset
        if charts.damping is not None:  # folded into the switch, so that it costs nothing
            pull = charts.damping[charts.neighbours]
            matrix = einsum("ksij,ksjl->ksil", pull, matrix)
            offset = einsum("ksij,ksj->ksi", pull, offset)
        matrix = matrix.reshape(-1, dim, dim)
        return cls(
            charts.neighbours.ravel(),
            [split(block) for block in _blocks(charts.centres / power_of_two(delta))],
            [split(matrix[:, i]) for i in range(dim)],
            split(offset.reshape(-1, dim)),
            split(drift * dt),
            [split(diffusion[:, i] * dt**0.5) for i in range(dim)],
            [] if charts.walls is None else _walls(charts.walls, diffusion * dt**0.5),
            n_slots,
            delta,
        )

    def __call__(
        self,
        x: Vector,
        chart: Chart,
        xi: Noise,
        fraction: Array | float = 1.0,
        push: Callable[[Chart], Vector] | None = None,
    ) -> tuple[Vector, Chart]:
        """One step, or a `fraction` of one, with the standard normal noise `xi` and any `push`."""
        x, chart = self.switch(x, chart, self.choose(x, chart))
        moved = self.move(x, chart, xi, fraction)
        if push is not None:
            moved = self.pushed(x, chart, moved, push(chart))
        return self.rebound(x, self.confine(moved), chart, fraction), chart

    def choose(self, x: Vector, chart: Chart) -> Int[Array, "*batch"]:
        """The slot of the nearest centre."""
        # Positive floats sort like their bits. With the slot in the lowest bits, a plain integer
        # minimum does the work of argmin, which XLA does not vectorise. Ties go to slot 0.
        integer = jnp.int32 if x[0].dtype.itemsize == 4 else jnp.int64
        width = self.centres[0][0].shape[1]
        mask = 2 ** (width * len(self.centres) - 1).bit_length() - 1
        scores = []
        x = [a * (1 / power_of_two(self.delta)) for a in x]
        for b, block in enumerate(self.centres):
            squared = sum(
                (rows(c, chart) - a[..., None]) ** 2 for c, a in zip(block, x, strict=True)
            )
            slot = b * width + lax.broadcasted_iota(integer, (*chart.shape, width), chart.ndim)
            scores.append(lax.bitcast_convert_type(squared, integer) & ~mask | slot)
        return (functools.reduce(jnp.minimum, scores).min(-1) & mask).astype(jnp.int32)

    def switch(self, x: Vector, chart: Chart, slot: Int[Array, "*batch"]) -> tuple[Vector, Chart]:
        edge = chart * self.n_slots + slot
        linear = multiply(self.switch_matrix, edge, x)
        moved = [a + rows(b, edge) for a, b in zip(linear, self.switch_offset, strict=True)]
        return moved, rows(self.neighbours, edge)

    def move(self, x: Vector, chart: Chart, xi: Noise, fraction: Array | float = 1.0) -> Vector:
        """The Euler step."""
        drift = [rows(b, chart) for b in self.drift]
        kick = multiply(self.diffusion, chart, list(xi))
        return [
            a + fraction * b + fraction**0.5 * k for a, b, k in zip(x, drift, kick, strict=True)
        ]

    def pushed(self, x: Vector, chart: Chart, moved: Vector, push: Vector) -> Vector:
        """`moved` plus `push`. It is NaN where the wall function would take the push away.

        That is so for a push longer than a chart is wide. It is also so for a path `x` that has
        left the net, if the push undoes over half of the drift that would bring it back, both
        outwards and in its own direction.
        """

        def dot(a: Vector, b: Vector) -> Array:
            return sum((i / self.delta) * (j / self.delta) for i, j in zip(a, b, strict=True))  # type: ignore[return-value]

        def prevails_along(way: Vector) -> Array:
            drift = [rows(b, chart) for b in self.drift]
            return dot(push, way) > jnp.maximum(-dot(drift, way), 0) / 2

        is_held_out = (dot(x, x) > _FREE**2) & prevails_along(x) & prevails_along(push)
        is_lost = is_held_out | (dot(push, push) > 1)
        spoiler = jnp.where(is_lost, jnp.nan, 1).astype(x[0].dtype)
        return [(a + b) * spoiler for a, b in zip(moved, push, strict=True)]

    def confine(self, x: Vector) -> Vector:
        """The wall function W: the identity within 1.5 delta, and never beyond 2 delta."""
        squared = sum((a * (1 / self.delta)) ** 2 for a in x)

        def wall() -> Vector:
            radius = jnp.sqrt(
                jnp.maximum(squared, _FREE**2)
            )  # inside, the factor is then exactly 1
            factor = (2 - 0.5 * jnp.exp(3 - 2 * radius)) / radius
            return [a * factor for a in x]

        if x[0].shape == (1,) and on_cpu():  # a lone path gains by a branch
            return lax.cond(jnp.any(squared > _FREE**2), wall, lambda: x)
        return wall()

    def rebound(self, origin: Vector, x: Vector, chart: Chart, fraction: Any = 1.0) -> Vector:
        """The end `x` of a move, reflected by the system's own walls, or else stuck in them."""
        for wall in self.walls + self.walls[:-1]:  # in a corner, one wall can undo another's work
            normal = [rows(entry, chart) for entry in wall.normal]
            before, after = (
                rows(wall.offset, chart) + sum(n * a for n, a in zip(normal, y, strict=True))
                for y in (origin, x)
            )
            margin = rows(wall.margin, chart)
            depth = DEPTH * self.delta
            stuck = (margin > 0) & ((before < depth / 4) | (after < margin * fraction**0.5))
            push = jnp.where(stuck, -depth - after, -2 * jnp.minimum(after, 0))
            x = [a + push * n for a, n in zip(x, normal, strict=True)]
        return x

    def noise(self, seed: Seed, step: ArrayLike, path: Integer[Array, "*batch"]) -> Noise:
        return noise.normal(seed, step, path, len(self.drift), self.drift[0].dtype)

    def begin(
        self, state: State, seed: Seed, path: Integer[Array, "*batch"], first: ArrayLike = 0
    ) -> Walk:
        """Paths that are about to take the step with the number `first`."""
        seed, step = noise.later(seed, first, 0)
        return Walk(split(state.x), state.chart, self._packed(seed, step, path), seed, step, path)

    def run(self, walk: Walk, n_steps: ArrayLike, known: Sequence[int] = ()) -> Walk:
        """Fewer than 2**31 steps. `known` is as for `repeat`."""

        def draw(i: Array) -> Array:
            return self._packed(*noise.later(walk.seed, walk.step, i), walk.path)

        advance = noise.one_ahead(lambda _, at, xi: self(at[0], at[1], xi), draw, len(walk.x))

        def loop(carry: tuple) -> tuple:
            return repeat(advance, carry, n_steps, known, self.reversible, _UNROLL)

        carry = walk[:2], walk.draws
        (x, chart), draws = loop(carry) if self.reversible else as_one_kernel(loop, carry)
        return Walk(x, chart, draws, *noise.later(walk.seed, walk.step, n_steps), walk.path)

    def _packed(self, seed: Seed, step: ArrayLike, path: Integer[Array, "*batch"]) -> Array:
        return noise.packed(seed, step, path, len(self.drift), self.drift[0].dtype)


def multiply(matrix: list[Vector], index: Int[Array, "*batch"], x: Vector) -> Vector:
    return [
        functools.reduce(jnp.add, [rows(entry, index) * a for entry, a in zip(row, x, strict=True)])
        for row in matrix
    ]


def _walls(planes: Float[Array, "charts walls dim+2"], kick: Array) -> list[Wall]:
    spread = jnp.linalg.norm(
        einsum("kwi,kij->kwj", planes[..., :-2], lax.stop_gradient(kick)), axis=2
    )
    margin = MISSED * spread * planes[..., -1]
    return [
        Wall(split(planes[:, w, :-2]), planes[:, w, -2], margin[:, w])
        for w in range(planes.shape[1])
    ]


def _blocks(centres: Float[Array, "charts slots dim"]) -> list[Float[Array, "charts width dim"]]:
    """The centres in blocks of a width that XLA's CPU backend compiles to vector loads.

    Rows shorter than 24 are unrolled into scalar gathers, which is the faster form only for very
    few entries. Rows longer than 32 are reduced in several passes through memory.
    """
    _, n_slots, dim = centres.shape
    if n_slots * dim <= 12 or not on_cpu():
        return [centres]
    width = min((24, 32), key=lambda w: (-(n_slots // -w), w))
    n_blocks = -(n_slots // -width)
    centres = jnp.pad(centres, ((0, 0), (0, n_blocks * width - n_slots), (0, 0)))
    return jnp.split(centres, n_blocks, axis=1)
