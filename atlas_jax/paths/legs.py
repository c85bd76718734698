"""The compiled run: paths are recorded, run on for a leg, recorded again, and so on."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Integer, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.cores import run_each, usable_cores
from atlas_jax._common.devices import over_rows
from atlas_jax.model.dynamics import Dynamics, stepper_for
from atlas_jax.model.embedding import Observer
from atlas_jax.model.state import State
from atlas_jax.model.step import Stepper, Walk

#: A thread is worth starting for this many paths, if they take this many steps in all.
_THREAD_PATHS, _THREAD_STEPS = 64, 200_000

#: The most steps that one loop counts. A longer leg is cut into pieces.
_LONGEST = 2**31 - 2


class _Legs(NamedTuple):
    """Counts are arrays, so that new ones compile nothing unless they are also `known`."""

    first: Integer[np.ndarray, "2"]  # the first step's number, as a high and a low word
    lengths: Int[np.ndarray, "2 pieces"]  # of the pieces of a leg, and of those after the last save
    n_saves: int
    known: tuple[int, ...]


def run_legs(
    dynamics: Dynamics,
    start: State,
    seed: noise.Seed,
    first_step: int,
    n_steps: int,
    stride: int,
    observer: Observer | None,
) -> tuple[State, PyTree]:
    """The ends after `n_steps`, and what was recorded at the start and then at every `stride`."""
    n_saves, rest = divmod(n_steps, stride)
    stride = stride if n_saves else 0
    n = max(1, math.ceil(max(stride, rest) / _LONGEST))
    lengths = np.diff([[total * i // n for i in range(n + 1)] for total in (stride, rest)])
    needs_lengths = dynamics.is_smooth or checks.is_staging() or jax.default_backend() != "cpu"
    legs = _Legs(
        np.array(divmod(first_step, 2**32), np.uint32),
        lengths.astype(np.int32),
        n_saves,
        tuple(np.unique(lengths).tolist()) if needs_lengths else (),
    )
    n_paths = start.shape[0]
    path = np.arange(n_paths, dtype=np.int32)
    stepper, start = stepper_for(dynamics, start)
    if checks.is_transformed(stepper, start, seed, observer):
        return _run(stepper, start, path, seed, legs, observer)
    most = min(n_paths // _THREAD_PATHS, n_paths * n_steps // _THREAD_STEPS)
    n_threads = min(usable_cores(start.x, dynamics.drift), most)
    if n_threads <= 1:
        return next(
            run_each(_run, [(stepper, start, path, seed, legs, observer)], 1, runs_long=True)
        )

    # NumPy cuts and joins the shares, since JAX would compile each of these operations first.
    device, start = start.x.sharding if start.x.committed else None, jax.tree.map(np.asarray, start)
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
    (stepper, seed, legs, observer), (start, path) = shared, rows
    record = (lambda state: state) if observer is None else observer
    n_pieces = legs.lengths.shape[1]

    def piece(walk: Walk, i: Array) -> tuple[Walk, PyTree]:
        length = jnp.asarray(legs.lengths)[
            (i >= legs.n_saves * n_pieces).astype(jnp.int32), i % n_pieces
        ]
        return stepper.run(walk, length, legs.known), record(walk.state)

    walk = stepper.begin(start, seed.at[0].add(legs.first[0]), path, legs.first[1])
    walk, saved = lax.scan(piece, walk, jnp.arange((legs.n_saves + 1) * n_pieces, dtype=jnp.int32))
    return walk.state, jax.tree.map(lambda a: a[::n_pieces].swapaxes(0, 1), saved)
