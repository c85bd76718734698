"""A long run as a series of compiled calls, since Python sees Ctrl-C only between them."""

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.machine import on_cpu
from atlas_jax.model.embedding import Observer
from atlas_jax.model.forcing import Motion
from atlas_jax.model.state import State
from atlas_jax.paths.leaps import Leaping
from atlas_jax.paths.legs import run_legs

#: The steps of all paths in one call, which take a second or two on a core.
_WORK = 2**26


def run_in_segments(
    motion: Motion | Leaping,
    start: State,
    seed: noise.Seed,
    first_step: int,
    n_steps: int,
    stride: int,
    observer: Observer | None,
    is_fused: bool,
) -> tuple[State, PyTree]:
    """Exactly what `run_legs` gives. Noise depends on a step's number, so the cuts do not show."""
    longest = longest_segment(start.shape[0])
    if n_steps <= longest or checks.is_transformed(motion, start, seed, observer):
        return run_legs(motion, start, seed, first_step, n_steps, stride, observer, is_fused)

    state = start
    done = 0
    parts = []
    while done < n_steps:
        if stride <= longest:
            length = min(longest // stride * stride, n_steps - done)
        else:
            length = min(longest, stride - done % stride, n_steps - done)
        inner_stride = stride if stride <= longest else length
        state, saved = jax.block_until_ready(
            run_legs(
                motion, state, seed, first_step + done, length, inner_stride, observer, is_fused
            )
        )
        # A segment also records its start, and perhaps an end that lies between two saves.
        n_due = (done + length) // stride - done // stride
        if done == 0 or n_due:
            parts.append(_columns(saved, 0 if done == 0 else 1, 1 + n_due))
        done += length
    return state, jax.tree.map(lambda *columns: jnp.concatenate(columns, axis=1), *parts)


def longest_segment(n_paths: int) -> int:
    """A step of a few paths takes as long as one of 16, or on a GPU of many thousands."""
    cost = max(n_paths, 16) if on_cpu() else max(n_paths // 256, 256)
    return max(16, _WORK // cost)


def _columns(saved: PyTree, first: int, last: int) -> PyTree:
    return jax.tree.map(lambda a: a[:, first:last], saved)
