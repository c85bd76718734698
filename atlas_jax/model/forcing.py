"""A schedule as compiled code gets it, and the step that follows it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, Integer, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import forbid_derivative
from atlas_jax._common.loops import repeat
from atlas_jax._common.traced_functions import TracedFunction, trace_now
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.dynamics import NO_PATH_DERIVATIVE, Dynamics, stepper_for
from atlas_jax.model.family import Driven, Family
from atlas_jax.model.state import State
from atlas_jax.model.step import Stepper, Walk

#: A schedule is checked at so many steps together.
_CHECKED_TOGETHER = 1024


class Forcing(eqx.Module):
    """The tables at each step.

    Attributes:
        family: Without its atlas.
    """

    family: Family
    schedule: TracedFunction[Callable[[Array], PyTree]]
    dt: Float[Array, ""]

    def place(self, step: ArrayLike) -> Float[Array, " numbers"]:
        """Of the parameters in the box. It is NaN outside."""
        return self._place_and_flags(step)[0]

    def refuse_leaving(self, first: int, n_steps: int) -> None:
        """If that can be known. Otherwise the results are NaN."""
        if first + n_steps >= 2**31 - _CHECKED_TOGETHER:
            raise ValueError(
                f"This run ends after {first + n_steps:.3g} steps, but a schedule is followed for "
                "fewer than 2**31. Check the unit of the time."
            )
        if checks.is_staging():
            return
        step, is_inside = _first_outside(self, np.int32(first), np.int32(first + n_steps))
        if checks.is_known_false(is_inside):
            reason = self.family.outside(int(np.argmin(is_inside)))
            raise ValueError(
                f"At the time {int(step) * float(self.dt):g} of the schedule, {reason}"
            )

    def _place_and_flags(self, step: ArrayLike) -> tuple[Array, Bool[Array, " numbers"]]:
        time = (jnp.asarray(step).astype(self.dt.dtype) + 0.5) * self.dt
        return self.family.place_of(self.schedule.tree(time))


@compiled
def dynamics_at(dynamics: Dynamics, family: Family, place: Float[Array, " numbers"]) -> Dynamics:
    """With the family's tables at this place in its box, padded like the old ones."""
    dim = dynamics.dim
    columns = family.columns_at(place)
    columns = jnp.pad(columns, [(0, dynamics.n_charts - len(columns)), (0, 0)], "edge")
    diffusion = columns[:, dim : dim + dim**2].reshape(-1, dim, dim)
    return dataclasses.replace(dynamics, drift=columns[:, :dim], diffusion=diffusion)


def atlas_and_forcing(model: Atlas | Driven) -> tuple[Atlas, Forcing | None]:
    """For a schedule, the atlas is that at the centre of the box."""
    if not isinstance(model, Driven):
        return as_atlas(model), None
    atlas = as_atlas(model.family.atlas)
    family = dataclasses.replace(model.family, atlas=None, measured=())  # type: ignore[arg-type]
    dt: Any = np.asarray(atlas.dt, atlas.drift.dtype)
    schedule = trace_now(model.schedule, lambda f, t: jax.tree.map(jnp.asarray, f(t)), dt)
    return atlas, Forcing(family, schedule, dt)


@compiled
def _first_outside(
    forcing: Forcing, first: Any, last: Any
) -> tuple[Int[Array, ""], Bool[Array, " numbers"]]:
    """The first step that is outside the box, and which numbers are inside then."""

    def look(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps = jnp.minimum(carry[0] + jnp.arange(_CHECKED_TOGETHER, dtype=jnp.int32), last - 1)
        flags = jax.vmap(forcing._place_and_flags)(steps)[1]
        worst = jnp.argmin(flags.all(1))
        return carry[0] + _CHECKED_TOGETHER, steps[worst], flags[worst]

    begun = first, first, jnp.ones(len(forcing.family.names), bool)
    return lax.while_loop(lambda carry: (carry[0] < last) & carry[2].all(), look, begun)[1:]


class DrivenStepper(eqx.Module):
    """It runs paths like a `Stepper`, with new tables at each step."""

    plain: Stepper
    dynamics: Dynamics
    forcing: Forcing

    def begin(
        self, state: State, seed: noise.Seed, path: Integer[Array, "*batch"], first: ArrayLike = 0
    ) -> Walk:
        return self.plain.begin(state, seed, path, first)

    def run(self, walk: Walk, n_steps: ArrayLike, known: Sequence[int] = ()) -> Walk:
        def advance(_: Array, walk: Walk) -> Walk:
            x, chart = self._at(walk.step)(
                walk.x, walk.chart, noise.unpack(walk.draws, len(walk.x))
            )
            moved = self.plain.begin(walk.state, walk.seed, walk.path, walk.step + 1)
            return moved._replace(x=x, chart=chart)

        return repeat(advance, walk, n_steps, known, self.plain.reversible)

    def _at(self, step: Array) -> Stepper:
        now = dynamics_at(self.dynamics, self.forcing.family, self.forcing.place(step))
        tables = now.drift, now.diffusion
        if not now.is_smooth:
            tables = forbid_derivative(tables, NO_PATH_DERIVATIVE)
        stepper = self.plain.of(now.charts, *tables, now.delta, now.dt)
        # The geometry was laid out before the loop.
        fixed = ("neighbours", "centres", "switch_matrix", "switch_offset")
        return dataclasses.replace(stepper, **{name: getattr(self.plain, name) for name in fixed})


class Motion(NamedTuple):
    """What paths follow: the tables of an atlas, or those that a schedule gives it."""

    dynamics: Dynamics
    forcing: Forcing | None

    def stepper_for(self, state: State) -> tuple[Any, State]:
        stepper, state = stepper_for(self.dynamics, state)
        if self.forcing is None:
            return stepper, state
        return DrivenStepper(stepper, self.dynamics, self.forcing), state
