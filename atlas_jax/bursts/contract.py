"""A few bursts that check a simulator's noise: its own for each row, and for each seed."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Shaped

from atlas_jax._common import checks
from atlas_jax.bursts.lost import is_lost
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source

_ROWS = 16

#: A fault must show in this many calls in a row. Rare jumps or a lattice can mimic one in a few,
#: but in this many with a chance below 1e-8.
_CALLS = 8

#: Where few rows move, as from an absorbing state or in too short a time, little can be told. So
#: many starts are then tried, and any duration that is a guess grows by this factor each time.
_TRIES = 3
_GROWTH = 30

#: Where some row moves by this many rounding errors, hardly any is rounded back to its start.
_ROUNDINGS = 1000


def check_noise(source: Source, is_duration_guessed: bool) -> None:
    """For a `HostSimulator`. The rows of any other get their keys from us."""
    for start in np.asarray(source.starts)[:_TRIES]:
        if is_duration_guessed:
            source = _beyond_rounding(source, start)
        calls = [_call(source, start, number) for number in range(2)]
        while _fault(start, np.stack(calls)) and len(calls) < _CALLS:
            calls.append(_call(source, start, len(calls)))
        ends = np.stack(calls)
        fault = _fault(start, ends)
        if fault:
            raise ValueError(
                f"simulator {fault}. This showed in {_CALLS} calls with {ends.shape[1]} copies of "
                f"the state {checks.shown(start)}."
            )
        if (ends != start.ravel()).any(2).mean() > 0.25:
            return
        if is_duration_guessed:
            source = dataclasses.replace(source, duration=_GROWTH * source.duration)


def _beyond_rounding(source: Source, start: np.ndarray) -> Source:
    """With a duration in which rounding does not decide which rows move."""
    if start.dtype.kind != "f":
        return source
    least = _ROUNDINGS * np.finfo(start.dtype).eps * abs(start.ravel())
    for _ in range(2 * _TRIES):
        moves = abs(_call(source, start, 0) - start.ravel())
        if not moves.any() or (moves > least).any():
            break
        source = dataclasses.replace(source, duration=_GROWTH * source.duration)
    return source


def _call(source: Source, start: np.ndarray, number: int) -> Shaped[np.ndarray, "rows entries"]:
    n_rows = min(_ROWS, source.paths_at_once())
    seeded = dataclasses.replace(source, key=jax.random.fold_in(source.key, number))
    ends = run_once(seeded, np.repeat(start[None], n_rows, axis=0), "the trial starts", False)
    return ends.reshape(n_rows, -1)


def _fault(start: np.ndarray, ends: Shaped[np.ndarray, "calls rows entries"]) -> str:
    """What is wrong with these ends, if anything. NaN is reported where it matters."""
    if is_lost(ends, 2).any():
        return ""
    moved: Bool[np.ndarray, "calls rows"] = (ends != start.ravel()).any(2)
    always = moved.all(0)
    never = ~moved.any(0)
    if always.any() and never.any() and (always | never).all():
        return (
            f"moves only {always.sum()} of the rows of starts, and never row {never.argmax()}. "
            "It must run a path from every row"
        )
    seeds_matter = (ends != ends[:1]).any()
    rows_differ = (ends != ends[:, :1]).any()
    if rows_differ and not seeds_matter:
        return (
            "ignores its seed: calls with different seeds get the same noise. It must draw from "
            "that seed, as with np.random.default_rng(seed)"
        )
    if ends.shape[1] > 1 and seeds_matter and not rows_differ:
        return "gives every row of starts the same noise. It must draw anew for each row"
    return ""
