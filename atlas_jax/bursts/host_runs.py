"""The runner's work for a `HostSimulator`: cut into jobs of at most its batch size."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from atlas_jax._common import noise
from atlas_jax._common.arrays import CHUNK_ELEMENTS, even_share
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team
from atlas_jax._common.progress import progress_bar
from atlas_jax.bursts.host_calls import Job, keep_for_replay
from atlas_jax.bursts.jax_runs import block_sums
from atlas_jax.bursts.source import Source, Summary, SummaryName, counted
from atlas_jax.simulators import Bursts, HostSimulator


def once(
    source: Source,
    starts: np.ndarray,
    owners: np.ndarray | None,
    label: str,
    progress: bool | None,
    address: tuple[int, ...] = (),
) -> Iterable[Any]:
    run = len(starts) if owners is None else len(starts) // len(owners)
    size = even_share(run, source.paths_at_once())
    seed = np.asarray(noise.seed_from(source.key))
    firsts = range(0, len(starts), size)

    def job(i: int) -> Job:
        name = f"{label}[{i}:{i + size}]" if owners is None else f"{source.noun} {owners[i // run]}"
        return Job(name, (*seed.tolist(), *address, i), starts[i : i + size], source.params)

    results = (bursts.ends for bursts in source.host_bursts(map(job, firsts)))
    return progress_bar(results, label, progress, len(firsts))


def ends(source: Source, n: int, progress: bool | None) -> Iterator[np.ndarray]:
    for own in _chunks(source, n, even_share(n, source.paths_at_once()), "landmarks", progress):
        yield np.concatenate([bursts.ends for bursts in own])[None, :n]


def sums(
    source: Source, summary: Summary, n: int, cost: int, name: SummaryName, progress: bool | None
) -> Iterator[PyTree]:
    """A checkpoint holds the ends themselves, so the sums need no `name`."""
    size = even_share(n, source.paths_at_once(cost))
    chunks: Any = _chunks(source, n, size, "bursts", progress)
    with contextlib.closing(chunks):
        for number, own in zip(source.numbers, chunks, strict=True):
            parts = [
                _summarise(summary, number, bursts, counted(i * size, size, n))
                for i, bursts in enumerate(own)
            ]
            yield jax.tree.map(lambda *a: np.sum(a, axis=0, dtype=a[0].dtype)[None], *parts)


def traced_sums(source: Source, summary: Summary, n: int, cost: int) -> PyTree:
    """Through callbacks, each with enough jobs for an executor. No mesh can help the host."""
    size = even_share(n, source.paths_at_once(cost))
    width = min(len(source.numbers), max(1, CHUNK_ELEMENTS // (cost + source.entries) // size))
    return block_sums(Team(), source, summary, n, size, width, source.numbers)


def _chunks(
    source: Source, n: int, size: int, label: str, progress: bool | None
) -> Iterator[Iterator[Bursts]]:
    """For each start in turn, its `n` bursts or a few more, in calls of `size`."""
    seed = np.asarray(noise.seed_from(source.key))
    firsts = range(0, n, size)
    starts, pool = jax.tree.map(np.asarray, (source.starts, source.pool))
    on_host = dataclasses.replace(source, starts=starts, pool=pool)

    # Each job below has one start, so none would feel a change of the simulator somewhere else.
    assert isinstance(source.simulator, HostSimulator)
    spread = starts[:: math.ceil(len(starts) / source.paths_at_once())]
    from_all = Job("all starts", tuple(seed.tolist()), spread, source.params)
    keep_for_replay(source.simulator, from_all, source.duration, source.host_dtype)

    jobs = (
        source.host_job(seed, number, i, on_host.origins(number, i, size), source.params)
        for number in source.numbers
        for i in firsts
    )
    results: Any = source.host_bursts(jobs)
    with contextlib.closing(results):
        for _ in progress_bar(source.numbers, label, progress):
            yield islice(results, len(firsts))


@compiled
def _summarise(summary: Summary, number: Any, bursts: Bursts, index: Any) -> PyTree:
    return summary(number, bursts, index)
