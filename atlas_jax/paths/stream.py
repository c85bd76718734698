"""A run that is too long for the memory, in chunks."""

import dataclasses
from collections.abc import Iterator
from typing import cast

import jax
from jaxtyping import PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.devices import readable
from atlas_jax._common.progress import progress_bar, task
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.embedding import Observable
from atlas_jax.model.family import Driven
from atlas_jax.model.forcing import atlas_and_forcing
from atlas_jax.model.state import State
from atlas_jax.paths.backends import is_fused
from atlas_jax.paths.methods import LEAP_COST, check_method, tables_for
from atlas_jax.paths.results import Chunk, Paths
from atlas_jax.paths.simulate import (
    as_paths,
    as_step,
    frame_bytes,
    observer_of,
    paths_of,
    steps_of_run,
    stride_of,
)

#: By default a chunk saves at most this many bytes, and all its paths take at most this many steps.
_CHUNK_BYTES = 2**27
_CHUNK_STEPS = 2**28


def stream(
    atlas: Atlas | Driven,
    start: State,
    *,
    key: PRNGKeyArray,
    duration: float,
    save_every: float | None = None,
    observable: Observable | None = None,
    first_step: int = 0,
    chunk_duration: float | None = None,
    progress: bool | None = None,
    backend: str = "auto",
    method: str = "step",
) -> Iterator[Paths]:
    """The run of `simulate` as a sequence of `Paths`, each made when it is asked for.

    Joined along the time axis, the chunks hold exactly what one call would have saved. You may
    stop after any of them. To resume, repeat the call with that chunk's `final` as `start` and its
    `last_step` as `first_step`. A jitted function of a chunk compiles once for all chunks of one
    length, so inside it their `times` and the numbers of their steps are traced arrays.

    Args:
        atlas: As for `simulate`.
        start: The states at `first_step`, with a leading path axis.
        key: A JAX random key.
        duration: The time of the whole run, including what lies before `first_step`.
        save_every: The time between saved values. By default the end of each chunk is saved.
        observable, backend, method: As for `simulate`.
        first_step: The steps that have been taken already.
        chunk_duration: The time in one chunk, rounded to a multiple of `save_every`. By default a
            chunk takes a few seconds and holds at most 128 MiB. Without `save_every` a leap spans
            a chunk, which by default is then the whole run.
        progress: As for `learn`.
    """
    plain, forcing = atlas_and_forcing(atlas)
    start = as_paths(plain, start)
    first = as_step(first_step)
    dt = atlas.dt
    noise.checked(key)
    # A wrong backend is refused now, and not at the first chunk.
    is_fused(backend, plain, start, forcing is not None)
    check_method(method, plain, forcing is not None, backend)
    last = steps_of_run(duration, dt, bits=62)
    if first > last:
        raise ValueError(
            f"first_step={first} lies beyond duration={duration:g}, which is {last} steps. "
            "Give the duration of the whole run."
        )
    if forcing is not None:
        forcing.for_run(first, last - first)
    stride = 1 if save_every is None else stride_of(save_every, dt)
    if first % stride and first < last:
        raise ValueError(
            f"first_step={first} is no multiple of save_every, which is {stride} steps. "
            "Resume with the save_every that the run began with."
        )
    n_paths = start.shape[0]
    size = None
    if chunk_duration is not None:
        n_strides = round(checks.positive("chunk_duration", chunk_duration) / (stride * dt))
        size = stride * max(1, n_strides)

    cost = stride
    if method == "leap":
        interval = stride
        if save_every is None:
            interval = size = size or max(last, 1)
        # A run that can neither leap nor step is refused now too.
        if tables_for(plain, interval, last - first, n_paths) is not None:
            cost = LEAP_COST
    if size is None:
        n_strides = _CHUNK_STEPS // (cost * max(n_paths, 16))
        if save_every is not None:
            n_bytes = frame_bytes(start, observer_of(plain, observable))
            n_strides = min(n_strides, _CHUNK_BYTES // max(1, n_bytes))
        size = stride * max(1, n_strides)

    saving = None if save_every is None else stride

    @task("stream")
    def run(atlas: Atlas | Driven, state: State, step: int, *, progress: bool | None) -> Paths:
        n_steps = min(size, last - step)
        return paths_of(atlas, state, key, step, n_steps, saving, observable, backend, method)

    def chunks(state: State) -> Iterator[Paths]:
        for step in progress_bar(range(first, max(last, 1), size), "chunks", progress):
            paths = run(atlas, state, step, progress=progress)
            state = paths.final
            # Each process must be able to write `final` to a file, to resume from it.
            paths = dataclasses.replace(paths, final=readable(paths.final))
            yield cast(Paths, Chunk.of(_without_start(paths) if step else paths))

    return chunks(start)


def _without_start(paths: Paths) -> Paths:
    """The chunk before has saved it."""
    states, values = jax.tree.map(lambda a: a[:, 1:], (paths.states, paths.values))
    return dataclasses.replace(paths, states=states, values=values, steps=paths.steps[1:])
