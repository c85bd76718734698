"""The compiled run: paths are recorded, run on for a leg, recorded again, and so on."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Integer, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import CHUNK_ELEMENTS, even_share
from atlas_jax._common.compiling import compiled
from atlas_jax._common.cores import run_each, usable_cores
from atlas_jax._common.devices import over_rows
from atlas_jax._common.machine import on_cpu
from atlas_jax.model.embedding import Observer
from atlas_jax.model.forcing import Motion
from atlas_jax.model.state import State
from atlas_jax.model.step import Stepper, Walk
from atlas_jax.paths.backends import fused_run
from atlas_jax.paths.leaps import Leaping

#: A thread is worth starting for this many paths, if they take this many steps in all.
_THREAD_PATHS = 64
_THREAD_STEPS = 200_000

#: The most steps that one loop counts. A longer leg is cut into pieces.
_LONGEST = 2**31 - 2


class _Legs(NamedTuple):
    """Counts are arrays, so that new ones compile nothing unless they are also `known`."""

    first: Integer[np.ndarray, "2"]  # the first step's number, as a high and a low word
    lengths: Int[np.ndarray, "2 pieces"]  # of the pieces of a leg, and of those after the last save
    n_saves: int
    known: tuple[int, ...]  # the steps in a leg and after the last save, or nothing
    most_pieces: int  # whose steps one word can count

    @property
    def n_pieces(self) -> int:
        return (self.n_saves + 1) * self.lengths.shape[1]

    def length(self, i: Array) -> Int[Array, "..."]:
        """Of the piece with this number, and zero after the last."""
        leg, piece = jnp.divmod(i, self.lengths.shape[1])
        found = jnp.asarray(self.lengths)[(leg >= self.n_saves).astype(jnp.int32), piece]
        return jnp.where(i < self.n_pieces, found, 0)

    def by_path(self, saved: PyTree) -> PyTree:
        """From what was recorded before each piece."""
        return jax.tree.map(
            lambda a: a[: self.n_pieces : self.lengths.shape[1]].swapaxes(0, 1), saved
        )


def run_legs(
    motion: Motion | Leaping,
    start: State,
    seed: noise.Seed,
    first_step: int,
    n_steps: int,
    stride: int,
    observer: Observer | None,
    is_fused: bool,
) -> tuple[State, PyTree]:
    """The ends after `n_steps`, and what was recorded at the start and then at every `stride`."""
    n_saves, rest = divmod(n_steps, stride)
    stride = stride if n_saves else 0
    n = max(1, math.ceil(max(stride, rest) / _LONGEST))
    lengths = np.diff([[total * i // n for i in range(n + 1)] for total in (stride, rest)])
    needs_lengths = motion.dynamics.is_smooth or checks.is_staging() or not on_cpu()
    needs_lengths &= not is_fused
    legs = _Legs(
        np.array(divmod(first_step, 2**32), np.uint32),
        lengths.astype(np.int32),
        n_saves,
        (stride, rest) if needs_lengths else (),
        2 ** (32 - int(lengths.max()).bit_length()) if is_fused else 0,
    )
    n_paths = start.shape[0]
    path = np.arange(n_paths, dtype=np.int32)
    stepper: Any
    stepper, start = motion.stepper_for(start)
    if is_fused:
        return _fused(stepper, start, path, seed, legs, observer)
    if checks.is_transformed(stepper, start, seed, observer):
        return _run(stepper, start, path, seed, legs, observer)
    most = min(n_paths // _THREAD_PATHS, n_paths * n_steps // _THREAD_STEPS)
    n_threads = min(usable_cores(start.x, motion.dynamics.drift), most)
    if n_threads <= 1:
        return next(
            run_each(_run, [(stepper, start, path, seed, legs, observer)], 1, runs_long=True)
        )

    # NumPy cuts and joins the shares, since JAX would compile each of these operations first.
    device = start.x.sharding if start.x.committed else None
    start = jax.tree.map(np.asarray, start)
    shares = np.resize(path, (n_threads, math.ceil(n_paths / n_threads)))
    jobs = [(stepper, start[share], share, seed, legs, observer) for share in shares]
    parts = run_each(_run, jobs, n_threads, runs_long=True)
    return jax.device_put(jax.tree.map(lambda *a: np.concatenate(a)[:n_paths], *parts), device)


@compiled
def _run(
    stepper: Stepper,
    start: State,
    path: Integer[np.ndarray, " paths"],
    seed: noise.Seed,
    legs: _Legs,
    observer: Observer | None,
) -> tuple[State, PyTree]:
    return over_rows(_share, (stepper, seed, legs, observer), (start, path))


def _share(shared: tuple, rows: tuple[State, Array]) -> tuple[State, PyTree]:
    stepper, seed, legs, observer = shared
    start, path = rows
    record = (lambda state: state) if observer is None else observer
    walk = stepper.begin(start, seed.at[0].add(legs.first[0]), path, legs.first[1])

    def piece(walk: Walk, i: Array) -> tuple[Walk, PyTree]:
        return stepper.run(walk, legs.length(i)), record(walk.state)

    def run(walk: Walk, n_steps: int) -> Walk:
        n_whole = n_steps // _LONGEST
        if n_whole:
            walk = lax.fori_loop(
                0, n_whole, lambda _, w: stepper.run(w, _LONGEST, [_LONGEST]), walk
            )
        rest = n_steps % _LONGEST
        return stepper.run(walk, rest, [rest]) if rest else walk

    def leg(walk: Walk, _: None) -> tuple[Walk, PyTree]:
        return run(walk, legs.known[0]), record(walk.state)

    if not legs.known:  # a single loop, which compiles soonest
        walk, saved = lax.scan(piece, walk, jnp.arange(legs.n_pieces, dtype=jnp.int32))
        return walk.state, legs.by_path(saved)
    # No branch and no loop of unknown length, for which a GPU would wait for the host.
    walk, saved = lax.scan(leg, walk, length=legs.n_saves)
    saved = jax.tree.map(
        lambda a, b: jnp.concatenate([a, b[None]]).swapaxes(0, 1), saved, record(walk.state)
    )
    return run(walk, legs.known[1]).state, saved


@compiled
def _fused(
    stepper: Stepper,
    start: State,
    path: Integer[np.ndarray, " paths"],
    seed: noise.Seed,
    legs: _Legs,
    observer: Observer | None,
) -> tuple[State, PyTree]:
    """Each launch saves as many states as may be held until the observer has seen them."""
    size = even_share(legs.n_pieces, max(1, min(CHUNK_ELEMENTS // start.x.size, legs.most_pieces)))

    def launch(carry: tuple, first: Array) -> tuple[tuple, PyTree]:
        state, address = carry
        lengths = legs.length(first + jnp.arange(size, dtype=jnp.int32))
        state, saved = fused_run()(stepper, state, jnp.asarray(path), address, lengths)
        address = noise.later(address[0], address[1], lengths.sum(dtype=jnp.uint32))
        return (state, address), saved if observer is None else observer(saved)

    address = noise.later(seed.at[0].add(legs.first[0]), legs.first[1], 0)
    firsts = jnp.arange(0, legs.n_pieces, size, dtype=jnp.int32)
    (state, _), saved = lax.scan(launch, (start, address), firsts)
    return state, legs.by_path(jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), saved))
