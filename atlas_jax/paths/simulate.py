"""Many paths in one call."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.memory import bytes_of, check_fits
from atlas_jax._common.progress import task
from atlas_jax.model.atlas import Atlas, as_state, dynamics_of
from atlas_jax.model.embedding import Observable, Observer
from atlas_jax.model.state import State
from atlas_jax.paths.backends import is_fused
from atlas_jax.paths.legs import run_legs


class Paths(eqx.Module):
    """The result of `simulate`, or one chunk of `stream`.

    Attributes:
        final: The states at `last_step`, with shape `(n_paths,)`.
        states: The saved states, with shape `(n_paths, n_times)`. None if there is an observable.
        values: The observable's values, each with leading shape `(n_paths, n_times)`, or None.
        steps: The numbers of the steps at which these were saved.
        first_step: The steps that the paths had taken before.
        last_step: The steps that they have taken now. Pass it as `first_step` to go on.
        dt: The duration of one step.
    """

    final: State
    states: State | None
    values: PyTree
    steps: range = eqx.field(static=True)
    first_step: int = eqx.field(static=True)
    last_step: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        """The times of the saved values. They are float64 whatever the model is."""
        return np.arange(self.steps.start, self.steps.stop, self.steps.step) * self.dt

    @property
    def duration(self) -> float:
        """The time that was really simulated."""
        return (self.last_step - self.first_step) * self.dt


@task("simulate")
def simulate(
    atlas: Atlas,
    start: State,
    *,
    key: PRNGKeyArray,
    duration: float,
    save_every: float | None = None,
    observable: Observable | None = None,
    first_step: int = 0,
    backend: str = "auto",
) -> Paths:
    """Run one path from each start.

    Path `i` depends on `key`, `i` and `start[i]` alone. Memory follows what is saved. If
    `start` is sharded, or under `jax.set_mesh`, the devices share the paths.

    Args:
        atlas: The model.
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
            noise. `"auto"` takes that on a CUDA device if Warp is installed and passes a trial.
    """
    start, seed = as_paths(atlas, start), noise.seed_from(key)
    n_steps, first = steps_in("duration", duration, atlas.dt), as_step(first_step)
    stride = max(n_steps, 1) if save_every is None else stride_of(save_every, atlas.dt)
    steps = range(first, first + n_steps + 1, stride)
    observer = observer_of(atlas, observable)
    check_fits(
        f"{len(steps):,} saved values for each of {start.shape[0]:,} paths",
        len(steps) * frame_bytes(start, observer),
        "Raise save_every, save an observable, or use aj.stream.",
        start,
    )
    work = first, n_steps, stride, observer, is_fused(backend, atlas, start)
    final, saved = run_legs(dynamics_of(atlas), start, seed, *work)
    states, values = (saved, None) if observable is None else (None, saved)
    return Paths(final, states, values, steps, first, first + n_steps, atlas.dt)


def as_paths(atlas: Atlas, start: State) -> State:
    start = as_state(atlas, start, "start")
    if len(start.shape) != 1 or start.shape == (0,):
        raise ValueError(
            f"start must have one leading axis with a state for each path, but its shape is "
            f"{start.shape}. Encode an array with a row for each path."
        )
    return start


def as_step(first_step: int) -> int:
    if (first := checks.count("first_step", first_step, 0)) >= 2**62:
        raise ValueError(f"first_step must be below 2**62, but is {first}.")
    return first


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
