"""The one burst runner: any simulator, in chunks, reduced to sums for each chart."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree, Shaped

from atlas_jax._common import noise
from atlas_jax._common.arrays import CHUNK_ELEMENTS, paths_in_flight
from atlas_jax._common.cores import run_each, usable_cores
from atlas_jax._common.devices import Team, n_devices, team_jit
from atlas_jax._common.progress import progress_bar
from atlas_jax.geometry.distances import padded
from atlas_jax.learning import checkpoint
from atlas_jax.learning.host import Job
from atlas_jax.learning.source import Source
from atlas_jax.simulators import SDE, Bursts, HostSimulator

#: Reduces a chunk of one chart's bursts, of which only some may count, to something that adds up.
Summary = Callable[[Int[Array, ""], Bursts, Bool[Array, " n"]], PyTree]


def run_once(
    source: Source,
    starts: Shaped[np.ndarray, "n *shape"],
    label: str,
    progress: bool | None,
    owners: Int[np.ndarray, " charts"] | None = None,
) -> Shaped[np.ndarray, "n *shape"]:
    """The end of one burst from each of `starts`, in place of the source's own, without relaxing.

    `owners` names the charts that equal runs of the starts belong to. Their number may then change
    from call to call without compiling anything.
    """
    starts = starts.astype(jax.dtypes.canonicalize_dtype(starts.dtype), copy=False)
    source = dataclasses.replace(source, starts=jnp.asarray(starts[:1]), relax=0.0)
    run = len(starts) if owners is None else len(starts) // len(owners)
    most = _paths_at_once(source)
    size = _even_share(run, most)
    if owners is not None and not source.on_host:
        size *= max(1, min(most, 512) // size)
    size *= 1 if source.on_host else n_devices(source)
    firsts = range(0, len(starts), size)
    if source.on_host:
        seed = np.asarray(noise.seed_from(source.key)).tolist()

        def job(i: int) -> Job:
            name = f"{label}[{i}:{i + size}]" if owners is None else f"chart {owners[i // run]}"
            return Job(name, (*seed, i), starts[i : i + size], source.params)

        results: Iterator[Any] = (bursts.ends for bursts in source.host_bursts(map(job, firsts)))
    else:
        pieces = [(np.int32(i), padded(starts[i : i + size], size)) for i in firsts]
        results = _run_kept(_advance, (source,), pieces)
    return np.concatenate(list(progress_bar(results, label, progress, len(firsts))))[: len(starts)]


def end_points(source: Source, n: int, progress: bool | None) -> Shaped[np.ndarray, "charts n ..."]:
    """The ends of a few bursts from each chart."""
    most = _paths_at_once(source)
    if source.on_host:
        chunks = _host_chunks(source, n, _even_share(n, most), "landmarks", progress)
        return np.stack([np.concatenate([b.ends for b in own])[:n] for own in chunks])
    blocks = _blocks(source, _keep, n, n, most, "landmarks", progress)
    return np.concatenate(list(blocks))[: len(source.charts)]


def sweep(source: Source, summary: Summary, n: int, cost: int, progress: bool | None) -> PyTree:
    """Sum `summary` over `n` bursts of each chart. It needs `cost` numbers for each burst."""
    entries, traced = math.prod(source.starts.shape[1:]), source.is_traced()
    if traced and isinstance(source.simulator, SDE):  # a gradient keeps every step of one chunk
        cost += math.ceil(entries * (source.relax + source.duration) / source.simulator.dt / 16)
    most, charts = _paths_at_once(source, cost), source.charts
    size = _even_share(n, most)
    if traced:
        if source.on_host:  # enough jobs at a time for an executor
            most = max(most, CHUNK_ELEMENTS // (cost + entries))
        width = min(len(charts), most // size)
        arguments = source, summary, n, size, width, jnp.asarray(charts)
        return _sums(Team(), *arguments) if source.on_host else _block_sums(*arguments)
    if source.on_host:
        blocks = _host_sums(source, summary, n, size, progress)
    else:
        blocks = _blocks(source, summary, n, size, most, "bursts", progress)
    return jax.tree.map(lambda *a: jnp.asarray(np.concatenate(a)[: len(charts)]), *blocks)


def _paths_at_once(source: Source, cost: int = 0) -> int:
    """How many bursts to run together, if each needs `cost` numbers besides its state."""
    entries, simulator = math.prod(source.starts.shape[1:]), source.simulator
    most = (
        simulator.batch_size if isinstance(simulator, HostSimulator) else paths_in_flight(entries)
    )
    return max(1, min(most, CHUNK_ELEMENTS // (cost + entries)))


def _even_share(n: int, most: int) -> int:
    return math.ceil(n / math.ceil(n / most))


def _keep(chart: Array, bursts: Bursts, used: Array) -> Array:
    return bursts.ends


def _blocks(
    source: Source,
    summary: Summary,
    n: int,
    size: int,
    most: int,
    label: str,
    progress: bool | None,
) -> Iterator[PyTree]:
    """The sums for consecutive blocks of charts, from a Python loop that can show progress."""
    charts = source.charts
    width = min(math.ceil(len(charts) / n_devices(source)), max(1, most // size))
    length = width * n_devices(source)
    blocks = padded(charts, math.ceil(len(charts) / length) * length).reshape(-1, length)
    results = _run_kept(_block_sums, (source, summary, n, size, width), [(b,) for b in blocks])
    yield from progress_bar(results, label, progress, len(blocks))


def _host_chunks(
    source: Source, n: int, size: int, label: str, progress: bool | None
) -> Iterator[Iterator[Bursts]]:
    """For each chart in turn, its `n` bursts or a few more, in calls of `size`."""
    seed, starts = np.asarray(noise.seed_from(source.key)), np.asarray(source.starts)
    firsts = range(0, n, size)
    jobs = (
        source.host_job(seed, chart, i, starts[chart], size, source.params)
        for chart in source.charts
        for i in firsts
    )
    results: Any = source.host_bursts(jobs)
    with contextlib.closing(results):
        for _ in progress_bar(source.charts, label, progress):
            yield islice(results, len(firsts))


def _host_sums(
    source: Source, summary: Summary, n: int, size: int, progress: bool | None
) -> Iterator[PyTree]:
    chunks: Any = _host_chunks(source, n, size, "bursts", progress)
    with contextlib.closing(chunks):
        for chart, own in zip(source.charts, chunks, strict=True):
            parts = [
                _summarise(summary, chart, bursts, i * size + np.arange(size) < n)
                for i, bursts in enumerate(own)
            ]
            yield jax.tree.map(lambda *a: np.sum(a, axis=0, dtype=a[0].dtype)[None], *parts)


def _run_kept(function: Any, shared: tuple, pieces: list[tuple]) -> Iterator[PyTree]:
    """`function(*shared, *piece)` for each piece, unless a checkpoint folder has it already."""
    source, store = shared[0], checkpoint.active()
    cores, jobs = usable_cores(source.starts), [(*shared, *piece) for piece in pieces]
    if store is None or store.folder is None:
        yield from run_each(function, jobs, cores)
        return
    common = checkpoint.digest(shared, source.duration, source.relax)
    names = [checkpoint.digest(common, piece) for piece in pieces]
    kept = [store.get(name) for name in names]
    fresh = run_each(function, [job for job, k in zip(jobs, kept, strict=True) if not k], cores)
    structure = jax.tree.structure(eqx.filter_eval_shape(function, *jobs[0]))
    for name, leaves in zip(names, kept, strict=True):
        if not leaves:
            store.put(name, leaves := [np.asarray(a) for a in jax.tree.leaves(next(fresh))])
        yield jax.tree.unflatten(structure, leaves)


@team_jit
def _advance(team: Team, source: Source, first: Any, starts: np.ndarray) -> Array:
    def share(rows: tuple[Array, Array]) -> Array:
        return source.advance(source.key, rows[0][0], rows[1], source.duration).ends

    return team.map(share, (first + jnp.arange(len(starts)), jnp.asarray(starts)))


@eqx.filter_jit
def _summarise(summary: Summary, chart: Any, bursts: Bursts, used: Any) -> PyTree:
    return summary(chart, bursts, used)


def _sums(
    team: Team, source: Source, summary: Summary, n: int, size: int, width: int, charts: Array
) -> PyTree:
    """The sums for `charts`, `width` of them at a time."""

    def one(chart: Array) -> PyTree:
        return _chart_sum(source, summary, chart, n, size)

    def share(charts: Array) -> PyTree:
        return lax.map(one, charts, batch_size=min(width, len(charts)) if width > 1 else None)

    return team.map(share, charts)


_block_sums = team_jit(_sums)


def _chart_sum(source: Source, summary: Summary, chart: Array, n: int, size: int) -> PyTree:
    @jax.checkpoint  # a gradient runs each chunk again instead of storing them all
    def chunk(first: Any) -> PyTree:
        return summary(chart, source.run(chart, first, size), first + jnp.arange(size) < n)

    if n <= size:
        return chunk(0)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(chunk, jnp.int32(0)))

    def add(total: PyTree, first: Array) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, total, chunk(first)), None

    return lax.scan(add, zero, jnp.arange(0, n, size, dtype=jnp.int32))[0]
