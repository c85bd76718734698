"""The one burst runner: any simulator, in chunks, reduced to sums for each chart."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree, Shaped

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import CHUNK_ELEMENTS, paths_in_flight
from atlas_jax._common.cores import run_each, usable_cores
from atlas_jax._common.progress import progress_bar
from atlas_jax.geometry.distances import padded
from atlas_jax.simulators import SDE, Bursts, HostSimulator, Simulator, run_paths

#: The most bursts in one call of a `HostSimulator`, whose seeds must not depend on the hardware.
_HOST_PATHS = 16_384

#: Reduces a chunk of one chart's bursts, of which only some may count, to something that adds up.
Summary = Callable[[Int[Array, ""], Bursts, Bool[Array, " n"]], PyTree]


class Source(eqx.Module):
    """The bursts from each chart's start. The noise depends on the key, the chart and the index.

    A burst first runs for `relax`, and is then measured for `duration`. `likelihood` is as for
    `SDE.bursts`, and `host_dtype` is what a `HostSimulator` gets its starts in.
    """

    simulator: Simulator
    params: PyTree
    starts: Shaped[Array, "charts *shape"]
    key: PRNGKeyArray
    duration: float = eqx.field(static=True)
    host_dtype: str = eqx.field(static=True)
    relax: float = eqx.field(static=True, default=0.0)
    likelihood: bool = eqx.field(static=True, default=False)

    def __post_init__(self) -> None:
        if isinstance(self.simulator, HostSimulator):
            return
        if not callable(self.simulator):
            raise TypeError(
                "simulator must be a function (key, y, duration, params), an aj.SDE or an "
                f"aj.HostSimulator, but is {self.simulator!r}."
            )
        self.params = checks.floats_as_arrays(self.params)

    def is_traced(self) -> bool:
        """Whether jit, grad or vmap is at work, if only on what the simulator closes over."""
        if checks.is_traced(self, jnp.zeros(())):
            return True
        if isinstance(self.simulator, HostSimulator):
            return False
        return checks.is_traced(jax.make_jaxpr(lambda: self.run(0, 0, 1))().consts)

    def run(self, chart: Any, first: Any, size: int) -> Bursts:
        """Bursts `first` to `first + size` of one chart."""
        key, start = jax.random.fold_in(self.key, chart), self.starts[chart]
        starts = jnp.broadcast_to(start, (size, *start.shape))
        if not self.relax:
            return self.advance(key, first, starts, self.duration)
        relax_key, key = jax.random.split(key)
        relaxed = self.advance(relax_key, first, starts, self.relax)
        bursts = self.advance(key, first, relaxed.ends, self.duration)
        if bursts.log_ratio is not None and relaxed.log_ratio is not None:
            bursts = bursts._replace(log_ratio=bursts.log_ratio + relaxed.log_ratio)
        return bursts._replace(starts=relaxed.ends)

    def advance(
        self, key: PRNGKeyArray, first: Any, starts: Shaped[Array, "n *shape"], duration: float
    ) -> Bursts:
        """Run the simulator from each of `starts`, which are numbered from `first`."""
        simulator, index = self.simulator, first + jnp.arange(len(starts))
        if isinstance(simulator, HostSimulator):
            seed = noise.seed_from(jax.random.fold_in(key, first))
            return Bursts(self._on_host(simulator, seed, starts, duration))
        seed = noise.seed_from(key)
        if isinstance(simulator, SDE):
            return simulator.bursts(seed, index, starts, duration, self.params, self.likelihood)
        return run_paths(simulator, seed, index, starts, duration, self.params)

    def _on_host(
        self, simulator: HostSimulator, seed: noise.Seed, starts: Array, duration: float
    ) -> Array:
        traced, fixed = eqx.partition(self.params, checks.is_traced)
        dtype, host_dtype = starts.dtype, self.host_dtype

        def call(seed: Array, starts: Array, traced: PyTree) -> np.ndarray:
            number, params = int(np.asarray(seed)[0]) >> 1, eqx.combine(traced, fixed)
            ends = simulator.ends(number, np.asarray(starts, host_dtype), duration, params)
            if dtype.kind != "f" and (ends.astype(dtype) != ends).any():
                raise TypeError(
                    f"simulator returned values that the dtype of points, {dtype}, cannot hold. "
                    f"Pass points as {ends.dtype}."
                )
            return ends.astype(dtype)

        if not checks.is_traced(seed, starts, traced):
            return jnp.asarray(call(seed, starts, traced))
        result = jax.ShapeDtypeStruct(starts.shape, dtype)
        return jax.pure_callback(call, result, seed, starts, traced, vmap_method="sequential")


def end_points(source: Source, n: int, progress: bool | None) -> Shaped[np.ndarray, "charts n ..."]:
    """The ends of a few bursts from each chart."""
    blocks = _blocks(source, _keep, n, n, "landmarks", progress)
    return np.concatenate(list(blocks))[: len(source.starts)]


def run_once(source: Source, label: str, progress: bool | None) -> Shaped[np.ndarray, "n ..."]:
    """The end of one burst from each start."""
    starts, on_host = np.asarray(source.starts), isinstance(source.simulator, HostSimulator)
    size = math.ceil(len(starts) / math.ceil(len(starts) / _paths_at_once(source)))
    bare = dataclasses.replace(source, starts=source.starts[:0])
    jobs = [
        (bare, np.int32(i), starts[i : i + size] if on_host else padded(starts[i : i + size], size))
        for i in range(0, len(starts), size)
    ]
    if on_host:
        results: Iterator[Array] = (_advance(*job) for job in jobs)
    else:
        results = run_each(_compiled_advance, jobs, usable_cores(source.starts))
    return np.concatenate(list(progress_bar(results, label, progress, len(jobs))))[: len(starts)]


def _advance(source: Source, first: Any, starts: np.ndarray) -> Array:
    return source.advance(source.key, first, jnp.asarray(starts), source.duration).ends


_compiled_advance = eqx.filter_jit(_advance)


def _paths_at_once(source: Source, cost: int = 0) -> int:
    """How many bursts to run together, if each needs `cost` numbers besides its state."""
    entries = math.prod(source.starts.shape[1:])
    most = _HOST_PATHS if isinstance(source.simulator, HostSimulator) else paths_in_flight(entries)
    return max(1, min(most, CHUNK_ELEMENTS // (cost + entries)))


def sweep(source: Source, summary: Summary, n: int, cost: int, progress: bool | None) -> PyTree:
    """Sum `summary` over `n` bursts of each chart. It needs `cost` numbers for each burst."""
    entries, traced = math.prod(source.starts.shape[1:]), source.is_traced()
    if traced and isinstance(source.simulator, SDE):  # a gradient keeps every step of one chunk
        cost += math.ceil(entries * (source.relax + source.duration) / source.simulator.dt / 16)
    most = _paths_at_once(source, cost)
    size = math.ceil(n / math.ceil(n / most))
    if traced:
        charts = jnp.arange(len(source.starts), dtype=jnp.int32)
        return _block_sums(source, summary, charts, n, size, min(len(charts), most // size))
    blocks = _blocks(source, summary, n, size, "bursts", progress, most)
    return jax.tree.map(lambda *a: jnp.asarray(np.concatenate(a)[: len(source.starts)]), *blocks)


def _keep(chart: Array, bursts: Bursts, used: Array) -> Array:
    return bursts.ends


def _blocks(
    source: Source,
    summary: Summary,
    n: int,
    size: int,
    label: str,
    progress: bool | None,
    most: int | None = None,
) -> Iterator[PyTree]:
    """The sums for consecutive blocks of charts, from a Python loop that can show progress."""
    n_charts = len(source.starts)
    if isinstance(source.simulator, HostSimulator):
        for chart in progress_bar(range(n_charts), label, progress):
            parts = [
                _summarise(
                    summary, np.int32(chart), source.run(chart, i, size), np.arange(i, i + size) < n
                )
                for i in range(0, n, size)
            ]
            yield jax.tree.map(lambda *a: np.sum(a, axis=0, dtype=a[0].dtype)[None], *parts)
        return
    most = most or _paths_at_once(source)
    width = min(n_charts, max(1, most // size))
    charts = np.minimum(np.arange(math.ceil(n_charts / width) * width), n_charts - 1)
    jobs = [
        (source, summary, block, n, size, width)
        for block in charts.astype(np.int32).reshape(-1, width)
    ]
    results = run_each(_block_sums, jobs, usable_cores(source.starts))
    yield from progress_bar(results, label, progress, len(jobs))


@eqx.filter_jit
def _summarise(summary: Summary, chart: Any, bursts: Bursts, used: Any) -> PyTree:
    return summary(chart, bursts, used)


@eqx.filter_jit
def _block_sums(
    source: Source, summary: Summary, charts: Array, n: int, size: int, width: int
) -> PyTree:
    """The sums for `charts`, `width` of them at a time."""

    def one(chart: Array) -> PyTree:
        return _chart_sum(source, summary, chart, n, size)

    return lax.map(one, charts, batch_size=width if width > 1 else None)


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
