"""The runner's work for a JAX simulator: compiled blocks, shared among cores or devices."""

import math
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from atlas_jax import legacy
from atlas_jax._common.arrays import even_share, padded
from atlas_jax._common.compiling import rounded_up
from atlas_jax._common.cores import run_each, usable_cores
from atlas_jax._common.devices import Team, in_any_process, n_devices, team_jit
from atlas_jax._common.machine import on_cpu
from atlas_jax._common.progress import progress_bar
from atlas_jax._common.traced_functions import TracedFunction
from atlas_jax.bursts import checkpoint
from atlas_jax.bursts.digests import leaf_digest
from atlas_jax.bursts.lost import is_mostly_lost
from atlas_jax.bursts.replays import ROUNDING_OF_ENDS, ROUNDING_OF_SUMS, Replay, reach_of
from atlas_jax.bursts.source import Source, Summary, SummaryName, counted
from atlas_jax.simulators import SDE, Bursts

#: A call whose size must not depend on the number of its starts has this many paths.
_FILLS_A_CORE = 512
_FILLS_AN_ACCELERATOR = 2**14


class _Piece(NamedTuple):
    """Some rows of a job's result, which a checkpoint keeps in one file under these `values`."""

    values: tuple
    rows: slice


class _Job(NamedTuple):
    """One compiled call, which all the devices share."""

    arguments: tuple
    pieces: list[_Piece]


def once(
    source: Source, starts: np.ndarray, owners: np.ndarray | None, label: str, progress: bool | None
) -> Iterable[Array]:
    most = source.paths_at_once()
    size = even_share(len(starts) if owners is None else len(starts) // len(owners), most)
    if owners is not None:
        size *= max(1, min(most, _FILLS_A_CORE if on_cpu() else _FILLS_AN_ACCELERATOR) // size)
    length = size * n_devices(source)
    size *= _devices_in_a_piece(source)
    now = source.for_jit()

    def block(first: int, n: int) -> tuple:
        return np.int32(first), padded(starts[first : first + n], n)

    jobs = []
    for first in range(0, len(starts), length):
        offsets = range(0, min(length, len(starts) - first), size)
        pieces = [_Piece(block(first + i, size), slice(i, i + size)) for i in offsets]
        jobs.append(_Job((now, *block(first, length)), pieces))
    results = _run_kept(_advance, jobs, source, None, (), is_mostly_lost)
    return progress_bar(results, label, progress, math.ceil(len(starts) / size))


def ends(source: Source, n: int, progress: bool | None) -> Iterable[Array]:
    return _blocks(source, _keep, tuple, n, n, source.paths_at_once(), "landmarks", progress)


def sums(
    source: Source, summary: Summary, n: int, cost: int, name: SummaryName, progress: bool | None
) -> Iterable[PyTree]:
    most = source.paths_at_once(cost)
    return _blocks(source, summary, name, n, even_share(n, most), most, "bursts", progress)


def traced_sums(source: Source, summary: Summary, n: int, cost: int) -> PyTree:
    if isinstance(source.simulator, SDE):  # a gradient keeps every step of one chunk
        n_steps = (source.relax + source.duration) / source.simulator.dt
        cost += math.ceil(source.entries * n_steps / 16)
    most = source.paths_at_once(cost)
    numbers = source.numbers
    size = even_share(n, most)
    width = min(len(numbers), most // size)
    return _shared_sums(source.for_jit(), summary, n, size, width, numbers)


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
def _shared_sums(team: Team, source: TracedFunction[Source], *arguments: Any) -> PyTree:
    return block_sums(team, source.tree, *arguments)


def _keep(number: Array, bursts: Bursts, index: Array) -> Array:
    return bursts.ends


def _blocks(
    source: Source,
    summary: Summary,
    name: SummaryName,
    n: int,
    size: int,
    most: int,
    label: str,
    progress: bool | None,
) -> Iterable[PyTree]:
    """The sums for consecutive blocks of starts, from a Python loop that can show progress."""
    numbers = source.numbers
    widest = max(1, most // size)  # starts that one device runs together

    def width_for(n_sharing: int) -> int:
        return min(math.ceil(len(numbers) / n_sharing), widest)

    width = width_for(n_devices(source))
    length = width * n_devices(source)
    room = min(rounded_up(width, 32, 2048), widest)  # which other sources share
    piece_width = width_for(_devices_in_a_piece(source))
    piece_length = piece_width * _devices_in_a_piece(source)
    shared = source.for_jit(), summary, n, size, room

    jobs = []
    for first in range(0, len(numbers), length):
        own = numbers[first : first + length]
        pieces = [
            _Piece((padded(own[i : i + piece_length], piece_length),), slice(i, i + piece_length))
            for i in range(0, len(own), piece_length)
        ]
        jobs.append(_Job((*shared, padded(own, room * n_devices(source))), pieces))

    def has_failed(result: Any) -> bool:
        return is_mostly_lost(result, 1) if summary is _keep else bool((2 * result.n_bad > n).any())

    cut = n, size, piece_width
    results = _run_kept(_shared_sums, jobs, source, name, cut, has_failed)
    return progress_bar(results, label, progress, math.ceil(len(numbers) / piece_length))


def _devices_in_a_piece(source: Source) -> int:
    """Results are cut as one device would run them, so that any number of devices can resume."""
    return n_devices(source) if legacy.is_released_form(checkpoint.form()) else 1


def _run_kept(
    function: Any,
    jobs: list[_Job],
    source: Source,
    summary_name: SummaryName | None,
    cut: tuple[int, ...],
    has_failed: Callable[[Any], bool],
) -> Iterator[PyTree]:
    """Each piece of the result of `function` for each job, unless a checkpoint folder has it."""
    store = checkpoint.active()
    names: list[list[str]] = [[] for _ in jobs]
    kept: list[list[PyTree] | None] = [None for _ in jobs]
    if store is not None and store.folder is not None:
        names = _names(jobs, source, summary_name() if summary_name else None, cut)
        shapes = eqx.filter_eval_shape(function, *jobs[0].arguments)
        kept = [_finished(store, own, shapes, has_failed) for own in names]

    is_due = in_any_process(np.array([pieces is None for pieces in kept]), source.starts)
    if store is not None and not is_due.all():
        finished = int(is_due.argmin())
        store.offer(_replay(function, jobs[finished], kept[finished] or [], source.duration))
    if store is not None and is_due.any():
        store.confirm()
    due = [job.arguments for job, runs in zip(jobs, is_due, strict=True) if runs]
    fresh = run_each(function, due, usable_cores(source.starts))
    for job, own_names, pieces, runs in zip(jobs, names, kept, is_due, strict=True):
        if runs:
            whole = jax.tree.map(np.asarray, next(fresh))
            pieces = [jax.tree.map(itemgetter(piece.rows), whole) for piece in job.pieces]
            if store is not None and own_names:
                for name, piece in zip(own_names, pieces, strict=True):
                    store.put(name, jax.tree.leaves(piece))
        yield from pieces or ()


def _replay(function: Any, job: _Job, pieces: list[PyTree], duration: float) -> Replay:
    """The job's last argument has its starts or their numbers. Old sums lack their last counts."""

    def compared(pieces: list[PyTree]) -> list[np.ndarray]:
        parts = (a for piece in pieces for a in jax.tree.leaves(piece))
        return [a for a in parts if is_ends or a.dtype.kind == "f"]

    def again() -> list[np.ndarray]:
        whole = jax.tree.map(np.asarray, next(run_each(function, [job.arguments], 1)))
        return compared([jax.tree.map(itemgetter(piece.rows), whole) for piece in job.pieces])

    is_ends = isinstance(pieces[0], np.ndarray)
    tolerance = ROUNDING_OF_ENDS if is_ends else ROUNDING_OF_SUMS
    return Replay(compared(pieces), again, tolerance, reach_of(job.arguments[-1], duration))


def _names(
    jobs: list[_Job], source: Source, summary: tuple | None, cut: tuple[int, ...]
) -> list[list[str]]:
    """Of each piece: a digest of the values that made it. Their order is part of the format."""
    pool = source.pool
    pooled = pool and (pool.pooled, pool.pool_block, pool.pool_first, pool.pool_size)
    bursts = source.simulator, source.starts, source.key, pooled
    times = source.duration, source.relax
    if legacy.is_released_form(checkpoint.form()):
        shared = legacy.shared_name(bursts, source.params, times, summary, cut)
    else:  # the folder itself knows `params`, and better than by their leaves
        shared = leaf_digest(bursts, checkpoint.scope(), times, summary, cut)
    return [[checkpoint.name_for(shared, piece.values) for piece in job.pieces] for job in jobs]


def _finished(
    store: checkpoint.Store, names: list[str], shapes: PyTree, has_failed: Callable[[Any], bool]
) -> list[PyTree] | None:
    """The pieces of one job, or None unless the store has them all."""
    expected, structure = jax.tree.flatten(shapes)
    pieces = []
    for leaves in [store.get(name) for name in names]:
        if not leaves:
            return None
        pieces.append(jax.tree.unflatten(structure, legacy.with_missing_counts(leaves, expected)))
    return None if any(map(has_failed, pieces)) else pieces


@team_jit
def _advance(team: Team, held: TracedFunction[Source], first: Any, starts: np.ndarray) -> Array:
    source = held.tree

    def share(rows: tuple[Array, Array]) -> Array:
        return source.advance(source.key, rows[0][0], rows[1], source.duration).ends

    return team.map(share, (first + jnp.arange(len(starts), dtype=jnp.int32), jnp.asarray(starts)))
