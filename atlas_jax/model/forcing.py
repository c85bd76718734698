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
from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import differentiated, forbid_derivative, probing_directions
from atlas_jax._common.loops import repeat
from atlas_jax._common.polynomials import chebyshev
from atlas_jax._common.traced_functions import TracedFunction, trace_now
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.dynamics import NO_PATH_DERIVATIVE, Dynamics, stepper_for
from atlas_jax.model.family import Driven, Family, placed
from atlas_jax.model.state import State
from atlas_jax.model.step import Stepper, Walk

#: A schedule is checked at so many steps together, and Ctrl-C is heard after so many.
_CHECKED_TOGETHER = 1024
_CHECKED_AT_ONCE = 2**18

#: To find whether a parameter moves a jump, it is changed by this share, and the schedule is read
#: at so many times in each step.
_NUDGE = 0.05
_READINGS = 4

#: A schedule moves by a jump if it changes this many times as much as its derivative says. Changes
#: below the second share of the box are taken for rounding.
_UNEXPLAINED = 1.05
_LEAST_CHANGE = 1e-3

_MOVES_A_JUMP = (
    "This gradient is by a parameter that moves a jump of the schedule, such as the time of a "
    "switch, and differentiation cannot see that. Write the jump as a sigmoid at least a step "
    "wide, such as jax.nn.sigmoid((t - switch) / model.dt)."
)


class Forcing(eqx.Module):
    """The parameters at each step.

    Attributes:
        family: Without its atlas.
        guard: Zero. Its derivative is NaN by any parameter that moves a jump of the schedule.
        n_times: At which the schedule is read in a step, so that a short pulse has its due effect.
    """

    family: Family
    schedule: TracedFunction[Callable[[Array], PyTree]]
    dt: Float[Array, ""]
    guard: Float[Array, ""]
    n_times: int = eqx.field(static=True, default=32)

    def places(self, step: ArrayLike) -> Float[Array, "times numbers"]:
        """Of the parameters in the box, all through this step. They are NaN outside."""
        return self._places_and_flags(step)[0] + self.guard

    def for_run(self, first: int, n_steps: int) -> "Forcing":
        """Checked over these steps. What cannot be known here makes the results NaN instead."""
        last = first + n_steps
        if last >= 2**31 - _CHECKED_TOGETHER:
            raise ValueError(
                f"This run ends after {last:.3g} steps, but a schedule is followed for fewer than "
                "2**31. Check the unit of the time."
            )
        for begin in () if checks.is_staging() else range(first, last, _CHECKED_AT_ONCE):
            end = min(begin + _CHECKED_AT_ONCE, last)
            step, is_inside = _first_outside(self, np.int32(begin), np.int32(end))
            if checks.is_known_false(is_inside):
                reason = self.family.outside(int(np.argmin(is_inside)))
                time = int(step) * float(self.dt)
                raise ValueError(f"At the time {time:g} of the schedule, {reason}")
        if not checks.is_traced(self.schedule):
            return self
        return dataclasses.replace(self, guard=_guard_against_jumps(self, first, last))

    def numbers_at(self, step: ArrayLike, n_times: int) -> Float[Array, "times numbers"]:
        """At even times, whose offset goes on by the golden ratio, so that no period is in step."""
        bits = jnp.asarray(step).astype(jnp.uint32) * np.uint32(0x9E3779B9) + np.uint32(2**31)
        offset = (bits >> 8).astype(self.dt.dtype) * 2.0**-24
        fractions = (np.arange(n_times, dtype=self.dt.dtype) + offset) / n_times
        times = (jnp.asarray(step).astype(self.dt.dtype) + fractions) * self.dt
        return jax.vmap(lambda t: self.family.numbers_of(self.schedule.tree(t)))(times)

    def _places_and_flags(self, step: ArrayLike) -> tuple[Array, Bool[Array, " numbers"]]:
        return placed(self.family.box, self.numbers_at(step, self.n_times))


@compiled
def dynamics_at(
    dynamics: Dynamics, family: Family, places: Float[Array, "times numbers"]
) -> Dynamics:
    """With the mean drift and the mean variances of these places, padded like the old tables."""
    dim = dynamics.dim
    terms = chebyshev(places, family.powers, family.degree)
    mean = terms.mean(0)
    drift = einsum("t,tki->ki", mean, family.polynomials[..., :dim])
    roots = family.polynomials[..., dim : dim + dim**2].reshape(
        *family.polynomials.shape[:2], dim, dim
    )
    diffusion = einsum("t,tkij->kij", mean, roots)

    # For each row, mean(sigma^2) = mean(sigma)^2 + var(sigma).
    unit = dynamics.dt**0.5 / dynamics.delta
    covariance = einsum("nt,ns->ts", terms - mean[None], terms - mean[None]) / len(terms)
    variance = jnp.sum(unit * roots * einsum("ts,skij->tkij", covariance, unit * roots), (0, 3))
    squared = jnp.sum((unit * diffusion) ** 2, 2) + jnp.finfo(unit.dtype).eps
    diffusion *= jnp.sqrt(1 + variance / squared)[..., None]

    padding = [(0, dynamics.n_charts - len(drift)), (0, 0)]
    drift = jnp.pad(drift, padding, "edge")
    diffusion = jnp.pad(diffusion, [*padding, (0, 0)], "edge")
    return dataclasses.replace(dynamics, drift=drift, diffusion=diffusion)


def atlas_and_forcing(model: Atlas | Driven) -> tuple[Atlas, Forcing | None]:
    """For a schedule, the atlas is that at the centre of the box."""
    if not isinstance(model, Driven):
        return as_atlas(model), None
    atlas = as_atlas(model.family.atlas)
    family = dataclasses.replace(model.family, atlas=None, measured=())  # type: ignore[arg-type]
    dt: Any = np.asarray(atlas.dt, atlas.drift.dtype)
    schedule = trace_now(model.schedule, lambda f, t: jax.tree.map(jnp.asarray, f(t)), dt)
    return atlas, Forcing(family, schedule, dt, 0 * dt)


@compiled
def _first_outside(
    forcing: Forcing, first: Any, last: Any
) -> tuple[Int[Array, ""], Bool[Array, " numbers"]]:
    """The first step that is outside the box, and which numbers are inside then."""

    def look(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps = jnp.minimum(carry[0] + jnp.arange(_CHECKED_TOGETHER, dtype=jnp.int32), last - 1)
        flags = jax.vmap(forcing._places_and_flags)(steps)[1]
        worst = jnp.argmin(flags.all(1))
        return carry[0] + _CHECKED_TOGETHER, steps[worst], flags[worst]

    begun = first, first, jnp.ones(len(forcing.family.names), bool)
    return lax.while_loop(lambda carry: (carry[0] < last) & carry[2].all(), look, begun)[1:]


def _guard_against_jumps(forcing: Forcing, first: int, last: int) -> Float[Array, ""]:
    """Only a derivative does any work here. Outside `jit`, it raises where it would be NaN."""
    lower, upper = forcing.family.box

    def readings(begin: Array) -> Float[Array, "steps times numbers"]:
        steps = begin + jnp.arange(min(last - first, _CHECKED_TOGETHER), dtype=jnp.int32)
        numbers = jax.vmap(lambda step: forcing.numbers_at(step, _READINGS))(steps)
        shares = numbers / jnp.where(upper > lower, upper - lower, jnp.inf)[None, None]
        return jnp.where((steps < last)[:, None, None], shares, 0)

    traced = jax.make_jaxpr(readings)(jnp.int32(0))
    begins = np.arange(first, last, _CHECKED_TOGETHER, dtype=np.int32)

    def rule(primals: tuple[list], tangents: tuple[list]) -> tuple[Array, Array]:
        theta, change, inputs_at = differentiated(lax.stop_gradient(primals[0]), tangents[0])
        directions = probing_directions(tangents[0]).astype(theta.dtype)
        moves = directions * (_NUDGE * jnp.where(theta == 0, 1, theta))[None]

        def moves_a_jump(move: Array) -> Bool[Array, ""]:
            def totals(begin: Array) -> Float[Array, "4"]:
                """Of the change from `-move` to `move`, and of what each derivative says of it."""

                def at(share: Array) -> Array:
                    inputs = inputs_at(theta + share * move)
                    return jax.core.eval_jaxpr(traced.jaxpr, inputs, begin)[0]

                shares = np.array([-1, 0, 1], theta.dtype)
                values, slopes = jax.vmap(lambda a: jax.jvp(at, (a,), (jnp.ones_like(a),)))(shares)
                seen = abs(values[2] - values[0])
                seen = seen.sum(where=seen > _LEAST_CHANGE)
                return jnp.append(seen, 2 * abs(slopes).sum((1, 2, 3)))

            seen, *explained = lax.map(totals, begins).sum(0)
            return seen > _UNEXPLAINED * jnp.stack(explained).max()

        is_blind = jax.jit(lambda moves: lax.map(moves_a_jump, moves))(moves)
        if checks.is_known_false(~is_blind):
            raise ValueError(_MOVES_A_JUMP)
        spoiler = jnp.where((is_blind[:, None] & (directions != 0)).any(0), jnp.nan, 0)
        return jnp.asarray(zero), jnp.sum(change * spoiler.astype(change.dtype)).astype(zero.dtype)

    zero = np.zeros((), forcing.dt.dtype)
    guard = jax.custom_jvp(lambda _: jnp.asarray(zero))
    guard.defjvp(rule, symbolic_zeros=True)
    return guard(list(traced.consts))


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
        now = dynamics_at(self.dynamics, self.forcing.family, self.forcing.places(step))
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
