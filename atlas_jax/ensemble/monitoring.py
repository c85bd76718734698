"""Into how many calls a burst is cut, if a simulator shows only the end of each.

A path that enters a region and leaves it between two looks is missed. So a JAX function whose trace
shows a loop of steps is called for one step at a time. Any other simulator gets a few calls, from
which `readings` extrapolates, and outside `jit` more of them while that limits the accuracy.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax.bursts.clock import OwnStep, own_step, traced_step
from atlas_jax.ensemble.bins import Space
from atlas_jax.ensemble.loop import Run
from atlas_jax.ensemble.samplers import STRIDES, FunctionSampler, Model, Pieces, Sampler, States
from atlas_jax.reactions import Reactions
from atlas_jax.simulators import SDE, SimulatorError

#: The pieces of a burst if their number is fixed, and else at first. It grows by the third number,
#: up to the last.
_FIXED = 16
_FIRST = 4
_FINER = 4
_MOST = 256

#: Bursts are cut finer once the doubt about what the looks miss takes the first share of the error
#: aimed at. They are left whole if that misses less than the second, while the noise is still the
#: third number of times too large.
_LIMITING = 0.6
_UNNOTICED = 0.2
_FAR_FROM_DONE = 1.5

#: A simulator rounds durations if one that is longer by this factor changes no path.
_LONGER = 1.02

#: Pieces do not add up to a burst if a sign test on how far they go gives this many deviations.
_DIFFERENT = 4.5


def first_pieces(model: Model, t0: float, may_grow: bool) -> Pieces:
    """From traces alone."""
    if isinstance(model.simulator, SDE | Reactions):
        return Pieces.whole(t0)
    step = traced_step(model.simulator, model.params, model.example, t0)
    if step is not None:
        return _cut(t0, math.ceil(t0 / step.size), step)
    return _cut(t0, _FIRST if may_grow else _FIXED, None)


class Trial(NamedTuple):
    """To see whether pieces make the same simulator: one long call, and slightly longer pieces."""

    whole: Sampler
    longer: Sampler | None

    @classmethod
    def of(cls, model: Model, inputs: list[Array], pieces: Pieces) -> "Trial | None":
        if pieces.n == 1:
            return None
        time = pieces.n * pieces.time
        whole = model.sampler(inputs, Pieces(1, time, time + pieces.duration - pieces.time))
        longer = pieces._replace(duration=_LONGER * pieces.duration)
        return cls(whole, None if pieces.step else model.sampler(inputs, longer))

    def faults(
        self, sampler: Sampler, space: Space, y: States, seed: noise.Seed
    ) -> Bool[Array, "2"]:
        """Whether it rounds the duration of a piece, and whether its pieces fail to add up."""
        run = _ends_compiled if isinstance(sampler, FunctionSampler) else _ends
        ends = run(sampler, noise.branch(seed, 0), y)
        longer = self.longer and run(self.longer, noise.branch(seed, 0), y)
        return _faults(space, y, ends, longer, run(self.whole, noise.branch(seed, 1), y))


def faithful_pieces(
    model: Model, inputs: list[Array], pieces: Pieces, space: Space, y: States, seed: noise.Seed
) -> Pieces:
    """These, or the like in the simulator's whole steps, or else whole bursts with a warning."""
    t0 = pieces.n * pieces.time
    trial = Trial.of(model, inputs, pieces)
    if trial is None:
        return pieces
    try:
        rounds, differs = np.asarray(trial.faults(model.sampler(inputs, pieces), space, y, seed))
        step = _step_of_runs(model, inputs, y, t0) if rounds else None
    except SimulatorError:  # it may refuse short runs, and any other fault will recur
        rounds, differs, step = False, True, None
    if step is not None:
        return faithful_pieces(model, inputs, _cut(t0, pieces.n, step), space, y, seed)
    if not (rounds or differs):
        return pieces
    checks.warn(
        "Several short calls of the simulator do not move as one long call does, as when each "
        f"draws its velocities afresh. So regions are looked for only at intervals of {t0:g}. To "
        "see every entry, keep the velocities in the state."
    )
    return Pieces.whole(t0)


def wanted_pieces(pieces: Pieces, run: Run, rtol: float | None) -> int:
    """More if what the looks miss limits the accuracy, and one if a long run would not notice."""
    reading = run.reading
    if pieces.strides != STRIDES or rtol is None or run.verdict.is_over or reading.is_unknown.any():
        return pieces.n
    if run.verdict.of_bias > max(_LIMITING, run.verdict.of_noise / 4):
        return min(_FINER * pieces.n, max(_MOST, pieces.n))
    if pieces.n > STRIDES[-1] or run.verdict.of_noise < _FAR_FROM_DONE:
        return pieces.n
    finest, _, whole = np.asarray(reading.variants)
    deviations = np.asarray(reading.variant_deviations, float)
    missed = abs(finest - whole) + 2 * np.linalg.norm(deviations[:, 0] - deviations[:, -1], axis=0)
    return 1 if (missed <= _UNNOTICED * rtol * np.asarray(reading.scale)).all() else pieces.n


def cut_anew(model: Model, inputs: list[Array], n: int, y: States, t0: float) -> Pieces:
    return Pieces.whole(t0) if n == 1 else _cut(t0, n, _step_of_runs(model, inputs, y, t0))


def _cut(t0: float, n: int, step: OwnStep | None) -> Pieces:
    """Into `n`, each of whole steps. If that leaves few steps in each, every step is a piece."""
    if step is None:
        return Pieces(n, t0 / n, t0 / n)
    n_steps = round(t0 / n / step.size)
    if n_steps <= 2:
        n, n_steps = max(1, round(t0 / step.size)), 1
    return Pieces(n, n_steps * step.size, step.duration_for(n_steps), step.size)


def _step_of_runs(model: Model, inputs: list[Array], y: States, t0: float) -> OwnStep | None:
    return own_step(model.source_at(inputs, y[:1], t0))


def _ends(sampler: Sampler, seed: noise.Seed, y: States) -> States:
    return sampler.bursts(seed, jnp.arange(len(y), dtype=jnp.int32), y).ends


_ends_compiled = compiled(_ends)


@compiled
def _faults(space: Space, y: States, ends: States, longer: States | None, whole: States) -> Array:
    first = jax.vmap(space.features)(y)

    def distances(ends: States) -> Array:
        moves = jax.vmap(space.displacement)(first, jax.vmap(space.features)(ends))
        return abs(moves).sum(1)

    signs = jnp.nan_to_num(jnp.sign(distances(ends) - distances(whole)))
    differs = abs(signs.sum()) > _DIFFERENT * jnp.sqrt(abs(signs).sum())
    rounds = longer is not None and (longer == ends).all() & (whole != y).any()
    return jnp.stack([rounds, differs])
