"""The step of `step.py` and its noise once more, as a Warp kernel that runs a path's whole loop.

Only `paths/backends.py` imports this, since Warp is an extra.
"""

import functools
import math
from collections.abc import Callable
from typing import no_type_check

import jax
import jax.numpy as jnp
import numpy as np
import warp as wp
from jaxtyping import Array, Int

from atlas_jax._common import noise
from atlas_jax._common.arrays import power_of_two
from atlas_jax._common.machine import default_device
from atlas_jax.model.state import State
from atlas_jax.model.step import DEPTH, Stepper, join

_Rotations = wp.types.vector(8, wp.uint32)
_ROTATIONS = wp.constant(_Rotations(*np.ravel(noise.ROTATIONS).tolist()))
_PARITY = wp.constant(wp.uint32(int(noise.PARITY)))

#: The threads in a block: the fewest that run in step. A block stays on one multiprocessor, so
#: larger ones would leave most of a GPU idle at a few thousand paths.
BLOCK = 32


def run_fused(
    stepper: Stepper,
    state: State,
    path: Int[Array, " paths"],
    address: tuple[noise.Seed, Array],
    lengths: Int[Array, " legs"],
) -> tuple[State, State]:
    """In one launch: the states after all the legs, and those before each, with legs first."""
    n_paths, dim = state.x.shape
    dtype = state.x.dtype
    centres = jnp.concatenate([join(block) for block in stepper.centres], 1)[:, : stepper.n_slots]
    maps = (
        join([*(a for row in matrix for a in row), *offset])
        for matrix, offset in (
            (stepper.switch_matrix, stepper.switch_offset),
            (stepper.diffusion, stepper.drift),
        )
    )
    planes = [join([*wall.normal, wall.offset, wall.margin]) for wall in stepper.walls]
    walls = jnp.stack(planes or [jnp.zeros((1, dim + 2), dtype)], 1)
    scales = jnp.stack([stepper.delta, 1 / power_of_two(stepper.delta)])
    shape = len(lengths) + 1, n_paths
    # Warp loads the kernel now. It would print a banner, and it takes no name for a device.
    quiet = wp.ScopedLogLevel(max(wp.config.log_level, wp.LOG_WARNING))
    with quiet, jax.default_device(default_device()):
        x, chart = _launcher(dim, len(planes), dtype.name)(
            *(state.x, state.chart, path, jnp.append(*address), lengths),
            *(stepper.neighbours, centres, *maps, walls, scales),
            launch_dims=(n_paths,),
            output_dims={"saved_x": (*shape, dim), "saved_chart": shape},
        )
    return State(x[-1], chart[-1]), State(x[:-1], chart[:-1])


@functools.cache
def _launcher(dim: int, n_walls: int, dtype: str) -> Callable:
    kernel = kernel_for(dim, n_walls, dtype)
    return wp.jax_kernel(kernel, num_outputs=2, vmap_method="sequential", block_dim=BLOCK)


@wp.func
@no_type_check
def _threefry(
    k0: wp.uint32, k1: wp.uint32, step: wp.uint32, path: wp.uint32
) -> tuple[wp.uint32, wp.uint32]:
    schedule = wp.vec3ui(k0, k1, k0 ^ k1 ^ _PARITY)
    a = step + k0
    b = path + k1
    for group in range(5):
        for i in range(4):
            bits = _ROTATIONS[4 * (group % 2) + i]
            a = a + b
            b = ((b << bits) | (b >> (wp.uint32(32) - bits))) ^ a
        a = a + schedule[(group + 1) % 3]
        b = b + schedule[(group + 2) % 3] + wp.uint32(group + 1)
    return a, b


@functools.cache
@no_type_check
def kernel_for(dim: int, n_walls: int, dtype: str) -> wp.Kernel:
    real = getattr(wp, dtype)
    n_pairs = (dim + 1) // 2
    n_bounces = max(2 * n_walls - 1, 0)
    vector = wp.types.vector(dim, real)
    table = wp.array2d[real]
    cube = wp.array3d[real]
    unit = real(2.0**-31)
    turn = real(math.pi * 2.0**-32)

    @wp.func
    def normal(k0: wp.uint32, k1: wp.uint32, step: wp.uint32, path: wp.uint32) -> vector:
        xi = vector()
        for pair in range(n_pairs):
            radial, angular = _threefry(k0, k1 + wp.uint32(pair), step, path)
            uniform = (real(radial >> wp.uint32(1)) + real(0.5)) * unit
            radius = wp.sqrt(real(-2.0) * wp.log(uniform))
            angle = real(wp.int32(angular)) * turn
            xi[pair] = radius * wp.sin(angle)
            if pair < dim // 2:
                is_odd = (radial & wp.uint32(1)) == wp.uint32(1)
                xi[(n_pairs + pair) % dim] = wp.where(is_odd, radius, -radius) * wp.cos(angle)
        return xi

    @wp.func
    def affine(maps: table, row: int, x: vector) -> vector:
        y = vector()
        for i in range(dim):
            for j in range(dim):
                y[i] += maps[row, i * dim + j] * x[j]
            y[i] += maps[row, dim * dim + i]
        return y

    @wp.func
    def entry(vectors: cube, chart: int, slot: int) -> vector:
        y = vector()
        for i in range(dim):
            y[i] = vectors[chart, slot, i]
        return y

    @wp.func
    def choose(centres: cube, chart: int, x: vector) -> int:
        best, least = int(0), wp.length_sq(entry(centres, chart, 0) - x)  # noqa: UP018, RUF046
        for slot in range(1, centres.shape[1]):
            squared = wp.length_sq(entry(centres, chart, slot) - x)
            if squared < least:
                best = slot
                least = squared
        return best

    @wp.func
    def confine(x: vector, delta: real) -> vector:
        radius = wp.length(x / delta)
        if radius > real(1.5):
            return x * ((real(2.0) - real(0.5) * wp.exp(real(3.0) - real(2.0) * radius)) / radius)
        return x

    @wp.func
    def rebound(walls: cube, chart: int, origin: vector, end: vector, depth: real) -> vector:
        x = end
        for bounce in range(n_bounces):
            w = bounce % walls.shape[1]
            inward = entry(walls, chart, w)
            offset = walls[chart, w, dim]
            margin = walls[chart, w, dim + 1]
            before = offset + wp.dot(inward, origin)
            after = offset + wp.dot(inward, x)
            stuck = margin > real(0.0) and (before < depth / real(4.0) or after < margin)
            x += inward * wp.where(stuck, -depth - after, real(-2.0) * wp.min(after, real(0.0)))
        return x

    def walk(
        first_x: table,
        first_chart: wp.array[int],
        paths: wp.array[int],
        address: wp.array[wp.uint32],
        lengths: wp.array[int],
        neighbours: wp.array[int],
        centres: cube,
        switches: table,
        moves: table,
        walls: cube,
        scales: wp.array[real],
        saved_x: cube,
        saved_chart: wp.array2d[int],
    ) -> None:
        p = wp.tid()
        x = vector()
        chart = int(first_chart[p])
        path = wp.uint32(paths[p])
        k0 = wp.uint32(address[0])
        k1 = wp.uint32(address[1])
        step = wp.uint32(address[2])
        delta = scales[0]
        scale = scales[1]
        for i in range(dim):
            x[i] = first_x[p, i]
        for leg in range(lengths.shape[0] + 1):
            saved_chart[leg, p] = chart
            for i in range(dim):
                saved_x[leg, p, i] = x[i]
            if leg < lengths.shape[0]:
                for _ in range(lengths[leg]):
                    edge = chart * centres.shape[1] + choose(centres, chart, x * scale)
                    origin = affine(switches, edge, x)
                    chart = neighbours[edge]
                    end = confine(origin + affine(moves, chart, normal(k0, k1, step, path)), delta)
                    x = rebound(walls, chart, origin, end, real(DEPTH) * delta)
                    step += wp.uint32(1)
                    k0 += wp.where(step == wp.uint32(0), wp.uint32(1), wp.uint32(0))

    return wp.kernel(walk, module="unique", enable_backward=False)
