"""Many paths in one call."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.devices import readable
from atlas_jax._common.memory import bytes_of, check_fits
from atlas_jax._common.progress import task
from atlas_jax.model.atlas import Atlas, as_atlas, as_state, dynamics_of
from atlas_jax.model.embedding import Observable, Observer
from atlas_jax.model.family import Driven
from atlas_jax.model.forcing import Motion, atlas_and_forcing
from atlas_jax.model.state import State
from atlas_jax.paths.backends import is_fused
from atlas_jax.paths.fallback import with_fallback
from atlas_jax.paths.methods import Run, check_method, run_by_leaps
from atlas_jax.paths.results import Paths
from atlas_jax.paths.segments import run_in_segments

#: Compiled loops count the saved values in 32 bits.
_MOST_SAVED = 2**30


@task("simulate")
def simulate(
    atlas: Atlas | Driven,
    start: State,
    *,
    key: PRNGKeyArray,
    duration: float,
    save_every: float | None = None,
    observable: Observable | None = None,
    first_step: int = 0,
    backend: str = "auto",
    method: str = "step",
) -> Paths:
    """Run one path from each start.

    Path `i` depends on `key`, `i` and `start[i]` alone. Memory follows what is saved. If
    `start` is sharded, or under `jax.set_mesh`, the devices share the paths.

    Args:
        atlas: The model, which may be `family.along(schedule)`.
        start: States with a leading path axis, from `atlas.encode`.
        key: A JAX random key.
        duration: The simulated time, rounded to whole steps of `atlas.dt`.
        save_every: The time between saved values, rounded to whole steps. By default only the
            start and the end are saved.
        observable: A function of one state of the original space, whose values are saved in
            place of the states.
        first_step: To continue a run exactly, pass its `final` as `start`, its `last_step` here,
            and the same key.
        backend: `"xla"`, or `"warp"` for one kernel that runs each path's whole loop, with the same
            noise. `"auto"` takes that on a CUDA device if Warp is installed and passes a trial,
            but not under `vmap` or `jax.export`.
        method: `"step"` takes every step. `"leap"` draws each saved state from the model's law
            over `save_every`, at a cost that does not depend on it. Where that would be over 1%
            off, slower or too large, it steps, or refuses if that would take hours.
            `paths.method` tells which was done.
    """
    dt = atlas.dt if isinstance(atlas, Driven) else as_atlas(atlas).dt
    n_steps = steps_of_run(duration, dt, bits=62 if method == "leap" else 50)
    stride = None if save_every is None else stride_of(save_every, dt)
    first = as_step(first_step)
    return paths_of(atlas, start, key, first, n_steps, stride, observable, backend, method)


def paths_of(
    model: Atlas | Driven,
    start: State,
    key: PRNGKeyArray,
    first: int,
    n_steps: int,
    stride: int | None,
    observable: Observable | None,
    backend: str,
    method: str,
) -> Paths:
    """`simulate` in whole steps, of which there may be more than a float can count."""
    atlas, forcing = atlas_and_forcing(model)
    check_method(method, atlas, forcing is not None, backend)
    start = as_paths(atlas, start)
    seed = noise.seed_from(key)
    stride = stride or max(n_steps, 1)
    steps = range(first, first + n_steps + 1, stride)
    observer = observer_of(atlas, observable)
    check_fits(
        f"{len(steps):,} saved values for each of {start.shape[0]:,} paths",
        len(steps) * frame_bytes(start, observer),
        "Raise save_every, save an observable, or use aj.stream.",
        split_like=start,
    )
    if len(steps) > _MOST_SAVED:
        raise ValueError(
            f"A path would save {len(steps):,} values, and the limit is 2**30. "
            "Raise save_every, or use aj.stream."
        )
    if forcing is not None:
        forcing = forcing.for_run(first, n_steps)
    motion = Motion(dynamics_of(atlas), forcing)
    fused = is_fused(backend, atlas, start, forcing is not None)

    def step(start: State, first: int, n_steps: int, stride: int) -> tuple[State, PyTree]:
        run = partial(run_in_segments, motion, start, seed, first, n_steps, stride, observer)
        if fused and backend == "auto" and checks.is_transformed(run.args):
            return with_fallback(partial(run, is_fused=True), partial(run, is_fused=False))
        return run(is_fused=fused)

    if method == "leap":
        run = run_by_leaps(atlas, start, seed, first, n_steps, stride, observer, step)
    else:
        run = Run(*step(start, first, n_steps, stride))
    if observer is not None:
        _warn_of_hidden_losses(observer, start, run.final)
    states, values = (run.saved, None) if observable is None else (None, run.saved)
    last = first + n_steps
    return Paths(run.final, states, values, steps, first, last, atlas.dt, run.method, run.stepped)


def _warn_of_hidden_losses(observer: Observer, start: State, final: State) -> None:
    """A float shows that its path has become NaN, but a truth value or a count cannot."""
    shapes = jax.tree.leaves(observer.shapes)
    if checks.is_traced(final) or all(jnp.issubdtype(a.dtype, jnp.inexact) for a in shapes):
        return
    before, after = (np.isnan(np.asarray(readable(state.x))).any(1) for state in (start, final))
    newly_lost = after & ~before
    if newly_lost.any():
        checks.warn(
            f"{newly_lost.sum()} of {len(after)} paths became NaN, first path "
            f"{newly_lost.argmax()}, and the observable's whole numbers and truth values do not "
            "show it. See paths.lost, and check that the atlas's tables are finite."
        )


def as_paths(atlas: Atlas, start: State) -> State:
    start = as_state(atlas, start, "start")
    if len(start.shape) != 1 or start.shape == (0,):
        raise ValueError(
            f"start must have one leading axis with a state for each path, but its shape is "
            f"{start.shape}. Encode an array with a row for each path."
        )
    return start


def as_step(first_step: int) -> int:
    first = checks.count("first_step", first_step, 0)
    if first >= 2**62:
        raise ValueError(f"first_step must be below 2**62, but is {first}.")
    return first


def steps_of_run(duration: float, dt: float, bits: int = 50) -> int:
    """`steps_in` a duration, with a warning if time should pass and none does."""
    n_steps = steps_in("duration", duration, dt, bits)
    if n_steps == 0 and duration > 0:
        checks.warn(
            f"duration={duration:g} rounds to no step of dt={dt:g}, so the paths stay at their "
            "starts. Check its unit, or learn with a shorter t0."
        )
    return n_steps


def steps_in(name: str, duration: float, dt: float, bits: int = 50) -> int:
    """The nearest whole number of steps, which must fit in so many `bits`."""
    n_steps = round(checks.positive(name, duration, or_zero=True) / dt)
    if n_steps >= 2**bits - 1:
        raise ValueError(
            f"{name}={duration:g} is {n_steps:.3g} steps of dt={dt:g}, and the limit is 2**{bits}. "
            "Check its unit."
        )
    return n_steps


def stride_of(save_every: float, dt: float) -> int:
    return max(1, steps_in("save_every", checks.positive("save_every", save_every), dt))


def observer_of(atlas: Atlas, observable: Observable | None) -> Observer | None:
    return None if observable is None else atlas.embedding.pull_back(observable)


def frame_bytes(start: State, observer: Observer | None) -> int:
    """What all paths save at one time."""
    return bytes_of(start) if observer is None else start.shape[0] * bytes_of(observer.shapes)
