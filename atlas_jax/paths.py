"""Many paths of an atlas."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Integer, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.cores import run_each, usable_cores
from atlas_jax.model.atlas import Atlas, as_state, for_running, stepper_for
from atlas_jax.model.embedding import Observable
from atlas_jax.model.state import State

#: A thread is worth starting for this many paths, if they take this many steps in all.
_THREAD_PATHS, _THREAD_STEPS = 256, 500_000


class Paths(eqx.Module):
    """The result of `simulate`.

    Attributes:
        final: The states after `duration`, with shape `(n_paths,)`.
        times: The times of the saved values, which are whole steps.
        states: The saved states, with shape `(n_paths, n_times)`. None if there is an observable.
        values: The observable's values, each with leading shape `(n_paths, n_times)`, or None.
        duration: The time that was really simulated.
    """

    final: State
    times: Float[Array, " times"]
    states: State | None
    values: PyTree
    duration: float = eqx.field(static=True)


def simulate(
    atlas: Atlas,
    start: State,
    *,
    key: PRNGKeyArray,
    duration: float,
    save_every: float | None = None,
    observable: Observable | None = None,
) -> Paths:
    """Run one path from each start.

    Path `i` depends on `key`, `i` and `start[i]` alone. Memory follows what is saved.

    Args:
        atlas: The model.
        start: States with a leading path axis, from `atlas.encode`.
        key: A JAX random key.
        duration: The simulated time, rounded to whole steps of `atlas.dt`.
        save_every: The time between saved values, rounded to whole steps. By default only the
            start and the end are saved.
        observable: A function of one state of the original space, whose values are saved in
            place of the states.
    """
    atlas = for_running(atlas)
    start = as_state(atlas, start, "start")
    if len(start.shape) != 1 or start.shape == (0,):
        raise ValueError(
            f"start must have one leading axis with a state for each path, but its shape is "
            f"{start.shape}. Encode an array with a row for each path."
        )
    n_steps = steps_in("duration", duration, atlas.dt)
    stride = n_steps
    if save_every is not None:
        stride = max(1, round(checks.positive("save_every", save_every) / atlas.dt))
    n_saves = n_steps // stride if stride else 0
    seed = noise.seed_from(key)
    # As arrays, new counts compile nothing. Reverse-mode differentiation needs them fixed.
    kind = int if atlas.is_smooth else np.int32
    counts = kind(min(stride, n_steps)), kind(n_steps - n_saves * stride)

    def arguments(path: np.ndarray, start: State) -> tuple:
        return atlas, start, path, seed, *counts, n_saves, observable

    n_paths = start.shape[0]
    n_threads = _threads(atlas, start, seed, observable, n_steps)
    if n_threads == 1:
        final, saved = _run(*arguments(np.arange(n_paths, dtype=np.int32), start))
    else:
        size = -(n_paths // -n_threads)
        shares = np.arange(n_threads * size, dtype=np.int32).reshape(n_threads, size)
        jobs = [arguments(path, start[np.minimum(path, n_paths - 1)]) for path in shares]
        parts = run_each(_run, jobs, n_threads)
        final, saved = jax.tree.map(lambda *a: jnp.concatenate(a)[:n_paths], *parts)
    times = jnp.asarray(np.arange(n_saves + 1) * (stride * atlas.dt), atlas.drift.dtype)
    states, values = (saved, None) if observable is None else (None, saved)
    return Paths(final, times, states, values, n_steps * atlas.dt)


def steps_in(name: str, duration: float, dt: float) -> int:
    """The nearest whole number of steps."""
    n_steps = round(checks.positive(name, duration, or_zero=True) / dt)
    if n_steps >= 2**31 - 1:
        raise ValueError(
            f"{name}={duration:g} is {n_steps:.3g} steps, and one call takes fewer than 2**31. "
            "Continue from paths.final with a new key."
        )
    return n_steps


@eqx.filter_jit
def _run(
    atlas: Atlas,
    start: State,
    path: Integer[Array, " paths"],
    seed: noise.Seed,
    stride: Any,
    rest: Any,
    n_saves: int,
    observable: Observable | None,
) -> tuple[State, PyTree]:
    stepper, start = stepper_for(atlas, start)
    record = (lambda state: state) if observable is None else atlas.embedding.pull_back(observable)

    def leg(state: State, i: Array) -> tuple[State, PyTree]:
        # Record, then run on: to the next saving time or, from the last one, to the end.
        def run(n_steps: Any) -> State:
            return stepper.run(state, lambda t: stepper.noise(seed, t, path), i * stride, n_steps)

        if isinstance(stride, int):
            return lax.cond(i < n_saves, lambda: run(stride), lambda: run(rest)), record(state)
        return run(jnp.where(i < n_saves, stride, rest)), record(state)

    final, saved = lax.scan(leg, start, jnp.arange(n_saves + 1, dtype=jnp.int32))
    return final, jax.tree.map(lambda a: a.swapaxes(0, 1), saved)


def _threads(
    atlas: Atlas, start: State, seed: noise.Seed, observable: Observable | None, n_steps: int
) -> int:
    """How many threads share the paths. Only plain calls on one CPU device get several."""
    if checks.is_traced(atlas, start, seed):
        return 1
    n_paths, cores = start.shape[0], usable_cores(start.x, atlas.drift)
    n = min(cores, n_paths // _THREAD_PATHS, n_paths * n_steps // _THREAD_STEPS)
    if n > 1 and observable is not None:
        closed_over = jax.make_jaxpr(observable)(atlas.net[0]).consts
        return 1 if checks.is_traced(closed_over) else n
    return max(n, 1)
