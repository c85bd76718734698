"""The runner's work for a JAX simulator: compiled blocks, shared among cores or devices."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from atlas_jax._common.arrays import even_share, padded
from atlas_jax._common.compiling import rounded_up
from atlas_jax._common.cores import run_each, usable_cores
from atlas_jax._common.current import Current
from atlas_jax._common.devices import Team, n_devices, team_jit
from atlas_jax._common.progress import progress_bar
from atlas_jax.bursts import checkpoint
from atlas_jax.bursts.source import Source, Summary, counted
from atlas_jax.simulators import SDE, Bursts


def once(
    source: Source, starts: np.ndarray, owners: np.ndarray | None, label: str, progress: bool | None
) -> Iterable[Array]:
    most = source.paths_at_once()
    size = even_share(len(starts) if owners is None else len(starts) // len(owners), most)
    if owners is not None:
        size *= max(1, min(most, 512) // size)
    size *= n_devices(source)
    pieces = [
        (np.int32(i), padded(starts[i : i + size], size)) for i in range(0, len(starts), size)
    ]
    now = source.current()
    results = _run_kept(_advance, [(now, *piece) for piece in pieces], source, tuple, pieces, size)
    return progress_bar(results, label, progress, len(pieces))


def ends(source: Source, n: int, progress: bool | None) -> Iterable[Array]:
    return _blocks(
        source, _keep, lambda: _keep, n, n, source.paths_at_once(), "landmarks", progress
    )


def sums(
    source: Source, summary: Summary, n: int, cost: int, name: Callable, progress: bool | None
) -> Iterable[PyTree]:
    most = source.paths_at_once(cost)
    return _blocks(source, summary, name, n, even_share(n, most), most, "bursts", progress)


def traced_sums(source: Source, summary: Summary, n: int, cost: int) -> PyTree:
    if isinstance(source.simulator, SDE):  # a gradient keeps every step of one chunk
        n_steps = (source.relax + source.duration) / source.simulator.dt
        cost += math.ceil(source.entries * n_steps / 16)
    most, numbers = source.paths_at_once(cost), source.numbers
    size = even_share(n, most)
    width = min(len(numbers), most // size)
    return _shared_sums(source.current(), summary, n, size, width, numbers)


def block_sums(
    team: Team,
    source: Source,
    summary: Summary,
    n: int,
    size: int,
    width: int,
    numbers: Int[np.ndarray, " starts"],
) -> PyTree:
    """The sums for these starts: `width` of them at a time, each in chunks of `size` bursts."""

    def one(number: Array) -> PyTree:
        @jax.checkpoint  # a gradient runs each chunk again instead of storing them all
        def chunk(first: Any) -> PyTree:
            return summary(number, source.run(number, first, size), counted(first, size, n))

        def add(total: PyTree, first: Array) -> tuple[PyTree, None]:
            return jax.tree.map(jnp.add, total, chunk(first)), None

        if n <= size:
            return chunk(0)
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(chunk, jnp.int32(0)))
        return lax.scan(add, zero, jnp.arange(0, n, size, dtype=jnp.int32))[0]

    def share(numbers: Array) -> PyTree:
        return lax.map(one, numbers, batch_size=min(width, len(numbers)) if width > 1 else None)

    return team.map(share, jnp.asarray(numbers))


@team_jit
def _shared_sums(team: Team, source: Current[Source], *arguments: Any) -> PyTree:
    return block_sums(team, source.tree, *arguments)


def _keep(number: Array, bursts: Bursts, index: Array) -> Array:
    return bursts.ends


def _blocks(
    source: Source,
    summary: Summary,
    name: Callable,
    n: int,
    size: int,
    most: int,
    label: str,
    progress: bool | None,
) -> Iterable[PyTree]:
    """The sums for consecutive blocks of starts, from a Python loop that can show progress."""
    numbers = source.numbers
    width = min(math.ceil(len(numbers) / n_devices(source)), max(1, most // size))
    length = width * n_devices(source)
    blocks = padded(numbers, math.ceil(len(numbers) / length) * length).reshape(-1, length)
    room = min(rounded_up(width, 32, 2048), max(1, most // size))  # which other sources share
    shared = source.current(), summary, n, size, room
    jobs = [(*shared, padded(block, room * n_devices(source))) for block in blocks]
    pieces = [(block,) for block in blocks]
    results = _run_kept(
        _shared_sums, jobs, source, lambda: (name(), n, size, width), pieces, length
    )
    return progress_bar(results, label, progress, len(blocks))


def _run_kept(
    function: Any,
    jobs: list[tuple],
    source: Source,
    common: Callable[[], tuple],
    pieces: list[tuple],
    n_rows: int,
) -> Iterator[PyTree]:
    """The first rows of `function(*job)` for each job, unless a checkpoint folder has them.

    There a job is named by `source`, `common()` and its piece. These names are part of the folder's
    format, down to the order and the names of the fields that hold their values.
    """

    def run(jobs: list[tuple]) -> Iterator[PyTree]:
        for result in run_each(function, jobs, usable_cores(source.starts)):
            yield jax.tree.map(lambda a: np.asarray(a)[:n_rows], result)

    if (store := checkpoint.active()) is None or store.folder is None:
        yield from run(jobs)
        return
    timeless = dataclasses.replace(source, duration=None, relax=None)
    shared = checkpoint.digest((timeless, *common()), source.duration, source.relax)
    names = [checkpoint.digest(shared, piece) for piece in pieces]
    kept = [store.get(name) for name in names]
    fresh = run([job for job, leaves in zip(jobs, kept, strict=True) if not leaves])
    structure = jax.tree.structure(eqx.filter_eval_shape(function, *jobs[0]))
    for name, leaves in zip(names, kept, strict=True):
        if not leaves:
            store.put(name, leaves := jax.tree.leaves(next(fresh)))
        yield jax.tree.unflatten(structure, leaves)


@team_jit
def _advance(team: Team, held: Current[Source], first: Any, starts: np.ndarray) -> Array:
    source = held.tree

    def share(rows: tuple[Array, Array]) -> Array:
        return source.advance(source.key, rows[0][0], rows[1], source.duration).ends

    return team.map(share, (first + jnp.arange(len(starts), dtype=jnp.int32), jnp.asarray(starts)))
