"""What `simulate` and `stream` return."""

from abc import ABCMeta
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from atlas_jax._common import checks
from atlas_jax.model.state import State

#: A chunk counts this many steps in an array, which 32 bits hold with room to add its own.
_ERA = 2**30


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
        planned, stepped: What `method` is read from. The second is None, unless the atlas was
            traced: only the compiled program could then find that it had to step.
    """

    final: State
    states: State | None
    values: PyTree
    steps: range = eqx.field(static=True)
    first_step: int = eqx.field(static=True)
    last_step: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    planned: str = eqx.field(static=True, default="step")
    stepped: Bool[Array, " paths"] | None = None

    @property
    def method(self) -> str:
        """`"leap"` if the saved states were reached by leaps, and otherwise `"step"`."""
        if self.stepped is None:
            return self.planned
        if checks.is_traced(self.stepped):
            raise TypeError(
                "The atlas is traced, so paths.method is not known yet. Return the paths and read "
                "it then, or close over the atlas."
            )
        return "step" if self.stepped.any() else "leap"

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        """The times of the saved values. They are float64 whatever the model is."""
        return np.arange(self.steps.start, self.steps.stop, self.steps.step) * self.dt

    @property
    def duration(self) -> float:
        """The time that was really simulated."""
        return (self.last_step - self.first_step) * self.dt

    @property
    def lost(self) -> Bool[Array, " paths"]:
        """Which paths have become NaN, or began so. Their indicators and counts mean nothing."""
        return jnp.isnan(self.final.x).any(-1)


class Chunk(eqx.Module):
    """`Paths` whose place in the run is data, so that `jit` compiles once for all chunks.

    Its steps and times are as in `Paths`, but arrays inside a function that `jit` passes it to.

    Attributes:
        era, offsets: Their sum is `first_step`. There is an offset for each path, all alike, so
            that every leaf can be indexed or mapped by path.
        saved: The steps at which values were saved, counted from `first_step`.
    """

    final: State
    states: State | None
    values: PyTree
    offsets: Int[np.ndarray, " paths"]
    era: int = eqx.field(static=True)
    saved: range = eqx.field(static=True)
    n_steps: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    planned: str = eqx.field(static=True)
    stepped: Bool[Array, " paths"] | None

    @classmethod
    def of(cls, paths: Paths) -> "Chunk":
        first = paths.first_step
        steps = paths.steps
        return cls(
            paths.final,
            paths.states,
            paths.values,
            offsets=np.full(paths.final.shape, first % _ERA, np.int32),
            era=first - first % _ERA,
            saved=range(steps.start - first, steps.stop - first, steps.step),
            n_steps=paths.last_step - first,
            dt=paths.dt,
            planned=paths.planned,
            stepped=paths.stepped,
        )

    @property
    def first_step(self) -> Any:
        return self.era + self._offset

    @property
    def last_step(self) -> Any:
        return self.first_step + self.n_steps

    @property
    def steps(self) -> Any:
        first = self.first_step
        saved = self.saved
        if checks.is_traced(first):
            return first + np.array(saved, np.int32)
        return range(first + saved.start, first + saved.stop, saved.step)

    @property
    def times(self) -> Any:
        steps = self.era + np.arange(self.saved.start, self.saved.stop, self.saved.step)
        if checks.is_traced(self.offsets):
            return steps * self.dt + self._offset.astype(float) * self.dt
        return (steps + self._offset) * self.dt

    @property
    def duration(self) -> float:
        return self.n_steps * self.dt

    lost = Paths.lost
    method = Paths.method

    @property
    def _offset(self) -> Any:
        offset = self.offsets.ravel()[0]
        return offset if checks.is_traced(offset) else int(offset)


# Chunks are promised to be `Paths`, but a subclass would inherit the steps as static fields.
ABCMeta.register(Paths, Chunk)
