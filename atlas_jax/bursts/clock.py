"""A few bursts that check whether a simulator runs for the duration that it is given.

With the same noise, one that takes whole steps gives the same ends for a whole range of durations.
The edges of that range give its step, and so the time for which it really ran.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import PyTree

from atlas_jax._common import checks
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.reactions import Reactions
from atlas_jax.simulators import SDE, HostSimulator, Simulator, run_paths

#: From a duration to something that is equal wherever the simulator does the same.
Outcome = Callable[[float], Hashable]

#: A clock may be off by this share, which is about a model's own error. Edges are found to within
#: the second share of the duration.
_TOLERANCE = 0.02
_PRECISION = 0.002

#: The paths that must not move within a hundredth of the duration for steps to be suspected, which
#: is enough for most jump processes to show a jump; and the paths that then find the edges.
_FIRST_PATHS = 32
_PATHS = 4

#: A simulator ignores the duration if this multiple of it changes nothing.
_LONGEST = 8

#: A step that is shorter than this share of a burst counts as none.
_SHORTEST = 2.0**-12

#: Two clouds have one shape above the first correlation. Below the second they have not: it is 0.8
#: for a run of 1.6 steps.
_ALIKE = 0.995
_UNLIKE = 0.9

#: A loop's step is read off a run of about so many. A duration may be nudged by these factors to
#: give exactly one, whichever way it is rounded.
_LONG_RUN = 2**17
_NUDGES = (1, 1 + 1e-4, 1 - 1e-4)


class _Edge(NamedTuple):
    """Two close durations with different outcomes."""

    before: float
    after: float

    @property
    def place(self) -> float:
        return (self.before + self.after) / 2


class OwnStep(NamedTuple):
    """The step that a simulator takes.

    Attributes:
        margin: What to add to a whole number of steps, for its rounding to give just that number.
    """

    size: float
    margin: float = 0.0

    def duration_for(self, n_steps: int) -> float:
        return n_steps * self.size + self.margin


def traced_step(
    simulator: Simulator, params: PyTree, example: jax.ShapeDtypeStruct, t0: float
) -> OwnStep | None:
    """Without a run: of an `SDE`, or a JAX function with a loop that grows with the duration."""
    if isinstance(simulator, SDE):
        return OwnStep(simulator.dt)
    if isinstance(simulator, Reactions | HostSimulator):
        return None

    def lengths(duration: float) -> list[int]:
        def run(seed: jax.Array, y: jax.Array) -> jax.Array:
            index = jnp.zeros(1, jnp.int32)
            return run_paths(simulator, seed, index, y[None], duration, params).ends

        seed = jax.ShapeDtypeStruct((2,), jnp.uint32)
        return list(_loop_lengths(jax.make_jaxpr(run)(seed, example).jaxpr))

    short, long = lengths(t0), lengths(8 * t0)
    grows = [i for i, (a, b) in enumerate(zip(short, long, strict=False)) if b > a]
    if len(short) != len(long) or not grows:
        return None
    loop = grows[0]
    duration = 8 * t0 * math.ceil(_LONG_RUN / long[loop])
    size = duration / lengths(duration)[loop]
    for nudge in _NUDGES:
        if lengths(nudge * size)[loop : loop + 1] == [1]:
            return OwnStep(size, (nudge - 1) * size)
    return None


def _loop_lengths(jaxpr: Jaxpr) -> Iterator[int]:
    for equation in jaxpr.eqns:
        if equation.primitive.name == "scan":
            yield equation.params["length"]
        for inner in jaxprs_in_params(equation.params):
            yield from _loop_lengths(inner)


def own_step(source: Source) -> OwnStep | None:
    """From the source's first start. None if it runs in continuous time, as far as can be seen."""
    if isinstance(source.simulator, SDE):
        return OwnStep(source.simulator.dt)
    if isinstance(source.simulator, Reactions):
        return None
    shortest = _SHORTEST * source.duration
    outcome: Outcome = cache(partial(_program, source))
    if not source.on_host and outcome(shortest) == outcome(1.01 * shortest):
        return _whole_step(source, outcome, outcome) or _kink(source)
    outcome, confirmation = (cache(partial(_outcome, source, _FIRST_PATHS, i)) for i in (1, 2))
    if outcome(shortest) == outcome(1.01 * shortest):
        return _whole_step(source, outcome, confirmation)
    return _kink(source)


def _whole_step(source: Source, outcome: Outcome, confirmation: Outcome) -> OwnStep | None:
    """Of a simulator that rounds durations: from one edge to the next."""
    shortest = _SHORTEST * source.duration
    longest = 4 * source.duration
    first = _bisected(lambda a: outcome(a) == outcome(shortest), shortest, longest, 1e-4)
    second = _bisected(lambda a: outcome(a) == outcome(first.after), first.after, longest, 1e-4)
    if not _has_edges(confirmation, shortest, first, second):
        return None
    size = second.place - first.place
    return OwnStep(size, (_lead(source, outcome, size) - size / 2) / 2)


def _kink(source: Source) -> OwnStep | None:
    """Of a simulator that shortens a step to fit.

    With the same noise, runs of up to one step only stretch the cloud of their ends. The second
    step brings new noise, which changes the cloud's shape at once.
    """
    shortest = _SHORTEST * source.duration

    def likeness(seed: int, duration: float) -> float:
        one, other = (_cloud(source, seed, a) for a in (shortest, duration))
        return float(np.mean(one * other) / max(np.mean(one**2), 1e-9))

    edge = _bisected(lambda a: likeness(1, a) > _ALIKE, shortest, 2 * source.duration, 0.02)
    if likeness(2, edge.before / 1.1) > _ALIKE and likeness(2, 1.6 * edge.after) < _UNLIKE:
        return OwnStep(edge.before) if edge.before > 2 * shortest else None
    return None


def _cloud(source: Source, seed: int, duration: float) -> np.ndarray:
    """The ends of some runs, with each entry standardised."""
    ends = _ends(source, 4 * _FIRST_PATHS, seed, duration).astype(float)
    spread = ends.std(0)
    return (ends - ends.mean(0)) / np.where(spread > 0, spread, np.inf)


def _bisected(holds: Callable[[float], bool], low: float, high: float, precision: float) -> _Edge:
    """Where something that `holds` at `low` stops doing so, to within this share."""
    while high > (1 + precision) * low:
        middle = (low * high) ** 0.5
        if holds(middle):
            low = middle
        else:
            high = middle
    return _Edge(low, high)


def check_clock(source: Source) -> None:
    """Warn unless the bursts of `source` last its duration. Our own simulators' always do."""
    if isinstance(source.simulator, SDE | Reactions):
        return
    try:
        fault = _fault(source)
    except Exception:  # to refuse odd durations is honest, and any other fault will recur
        return
    if fault:
        checks.warn(
            f"The simulator {fault}, so every time that the model gives is wrong. This showed from "
            f"the state {checks.shown(source.starts[0])}. Let it end on a shorter step, or give a "
            "t0 that is a whole number of steps and count them by round(duration / dt)."
        )


def _fault(source: Source) -> str:
    t0 = source.duration
    # Both lie a little beyond t0, where an edge is likely if it is a whole number of steps.
    close = (1 + _PRECISION) * t0, (1 + _PRECISION + _TOLERANCE / 2) * t0
    outcome: Outcome = cache(partial(_program, source))
    confirmation = outcome
    if source.on_host or outcome(close[0]) != outcome(close[1]):
        if len({_outcome(source, _FIRST_PATHS, 0, duration) for duration in close}) > 1:
            return ""
        outcome, confirmation = (cache(partial(_outcome, source, _PATHS, i)) for i in (1, 2))

    first = _next_edge(outcome, t0, t0)
    if first is None:
        # Paths that seldom jump stay the same too, but not those of a whole batch, and for so long.
        both = [_ends(source, _FIRST_PATHS, 0, duration) for duration in (t0, _LONGEST * t0)]
        ignores = np.array_equal(both[0], both[1]) and _has_moved(source, both[0])
        return f"ignores the duration: it does the same in t0={t0:g} as in {_LONGEST} t0" * ignores
    second = _next_edge(outcome, first.after, t0)
    if second is None:
        return ""
    step = second.place - first.place
    real = first.place - _lead(source, outcome, step)
    if abs(real - t0) <= _TOLERANCE * t0 or not _has_edges(confirmation, t0, first, second):
        return ""
    return f"rounds durations to steps of about {step:.2g}: for t0={t0:g} it runs for {real:.2g}"


def _next_edge(outcome: Outcome, duration: float, t0: float) -> _Edge | None:
    """The first above `duration`: by doubling, and then by bisection."""
    before = duration
    gap = _TOLERANCE * t0
    while outcome(duration + gap) == outcome(duration):
        if gap > _LONGEST * t0:
            return None
        before = duration + gap
        gap = 2 * gap
    after = duration + gap
    while after - before > _PRECISION * t0:
        middle = (before + after) / 2
        if outcome(middle) == outcome(duration):
            before = middle
        else:
            after = middle
    return _Edge(before, after)


def _lead(source: Source, outcome: Outcome, step: float) -> float:
    """How far an edge lies beyond the time that is run just before it, by the kind of rounding."""
    half, one, nearly_two = (outcome(share * step) for share in (0.5, 1.25, 1.75))
    if one != nearly_two:  # to the nearest step
        return step / 2
    # Rounding down takes no step for half of one, or the same one as for a whole.
    rounds_up = half != one and _has_moved(source, _ends(source, _PATHS, 0, step / 2))
    return 0.0 if rounds_up else step


def _has_edges(outcome: Outcome, t0: float, first: _Edge, second: _Edge) -> bool:
    """Other noise has them in the same places if they are steps, and not if they are jumps."""
    levels = (t0, first.before), (first.after, second.before)
    is_level = all(outcome(low) == outcome(high) for low, high in levels)
    return is_level and all(outcome(edge.before) != outcome(edge.after) for edge in (first, second))


def _program(source: Source, duration: float) -> Hashable:
    """A JAX function that counts its steps in Python shows them in its trace, and need not run."""
    return dataclasses.replace(source, duration=float(duration)).for_jit().code.fingerprint


def _outcome(source: Source, n_paths: int, seed: int, duration: float) -> Hashable:
    return _ends(source, n_paths, seed, duration).tobytes()


def _ends(source: Source, n_paths: int, seed: int, duration: float) -> np.ndarray:
    key = jax.random.fold_in(source.key, seed)
    timed = dataclasses.replace(source, key=key, duration=float(duration))
    return run_once(timed, _starts(source, n_paths), "the trial starts", False)


def _starts(source: Source, n_paths: int) -> np.ndarray:
    return np.resize(np.asarray(source.starts), (n_paths, *source.starts.shape[1:]))


def _has_moved(source: Source, ends: np.ndarray) -> bool:
    """Whether most paths have left their starts."""
    moved = (ends != _starts(source, len(ends))).reshape(len(ends), -1).any(1)
    return bool(moved.mean() > 0.5)
