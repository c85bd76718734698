"""The one burst runner: any simulator, in chunks, reduced to sums for each chart."""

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
from atlas_jax._common.arrays import CHUNK_ELEMENTS
from atlas_jax._common.cores import run_each, usable_cores
from atlas_jax._common.progress import progress_bar
from atlas_jax.simulators import SDE, Bursts, HostSimulator, Simulator, check_shape

#: Bursts in flight at once: a CPU wants them in its cache, and an accelerator wants to be full.
_CPU_PATHS, _ACCELERATOR_PATHS = 4096, 2**18

#: The most bursts in one call of a `HostSimulator`, whose seeds must not depend on the hardware.
_HOST_PATHS = 16_384

#: Reduces a chunk of one chart's bursts, of which only some may count, to something that adds up.
Summary = Callable[[Int[Array, ""], Bursts, Bool[Array, " n"]], PyTree]


class Source(eqx.Module):
    """The bursts from each chart's start. The noise depends on the key, the chart and the index."""

    simulator: Simulator
    params: PyTree
    starts: Shaped[Array, "charts *shape"]
    key: PRNGKeyArray
    duration: float = eqx.field(static=True)
    host_dtype: str = eqx.field(static=True)

    def __init__(
        self,
        simulator: Simulator,
        params: PyTree,
        starts: Array,
        key: PRNGKeyArray,
        duration: float,
        host_dtype: str,
    ) -> None:
        if not (callable(simulator) or isinstance(simulator, HostSimulator)):
            raise TypeError(
                "simulator must be a function (key, y, duration, params), an aj.SDE or an "
                f"aj.HostSimulator, but is {simulator!r}."
            )
        if not isinstance(simulator, HostSimulator):
            # As arrays, new values of Python floats do not compile anything.
            params = jax.tree.map(lambda a: jnp.asarray(a) if type(a) is float else a, params)
        self.simulator, self.params, self.starts, self.key = simulator, params, starts, key
        self.duration, self.host_dtype = duration, host_dtype

    def run(self, chart: Any, first: Any, size: int) -> Bursts:
        """Bursts `first` to `first + size` of one chart."""
        key = jax.random.fold_in(self.key, chart)
        start, index = self.starts[chart], first + jnp.arange(size)
        if isinstance(self.simulator, HostSimulator):
            return Bursts(
                self._on_host(noise.seed_from(jax.random.fold_in(key, first)), start, size)
            )
        if isinstance(self.simulator, SDE):
            starts = jnp.broadcast_to(start, (size, *start.shape))
            return self.simulator.bursts(
                noise.seed_from(key), index, starts, self.duration, self.params
            )
        simulator = self.simulator

        def one(i: Array) -> Array:
            end = simulator(jax.random.fold_in(key, i), start, self.duration, self.params)
            return check_shape(jnp.asarray(end), start.shape)

        try:
            return Bursts(jax.vmap(one)(index))
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "JAX cannot trace simulator. Wrap NumPy or compiled code in aj.HostSimulator."
            ) from error

    def _on_host(self, seed: noise.Seed, start: Array, size: int) -> Array:
        simulator, shape, dtype = self.simulator, (size, *start.shape), start.dtype
        assert isinstance(simulator, HostSimulator)
        traced, fixed = eqx.partition(self.params, checks.is_traced)
        duration, host_dtype = self.duration, self.host_dtype

        def call(seed: Array, start: Array, traced: PyTree) -> np.ndarray:
            starts = np.broadcast_to(np.asarray(start, host_dtype), shape)
            params = eqx.combine(traced, fixed)
            ends = simulator.ends(int(np.asarray(seed)[0]) >> 1, starts, duration, params)
            if (
                not np.can_cast(ends.dtype, dtype, "same_kind")
                and (ends.astype(dtype) != ends).any()
            ):
                raise TypeError(
                    f"simulator returned values that the dtype of points, {dtype}, cannot hold. "
                    f"Pass points as {ends.dtype}."
                )
            return ends.astype(dtype)

        if not checks.is_traced(seed, start, traced):
            return jnp.asarray(call(seed, start, traced))
        result = jax.ShapeDtypeStruct(shape, dtype)
        return jax.pure_callback(call, result, seed, start, traced, vmap_method="sequential")


def end_points(source: Source, n: int, progress: bool | None) -> Shaped[np.ndarray, "charts n ..."]:
    """The ends of a few bursts from each chart."""
    blocks = _blocks(source, _keep, n, n, "landmarks", progress)
    return np.concatenate(list(blocks))[: len(source.starts)]


def sweep(source: Source, summary: Summary, n: int, cost: int, progress: bool | None) -> PyTree:
    """Sum `summary` over `n` bursts of each chart. It needs `cost` numbers for each burst."""
    host = isinstance(source.simulator, HostSimulator)
    most = _HOST_PATHS if host else _in_flight()
    most = max(1, min(most, CHUNK_ELEMENTS // (cost + math.prod(source.starts.shape[1:]))))
    size = math.ceil(n / math.ceil(n / most))
    if checks.is_traced(source, summary, jnp.zeros(())):
        charts = jnp.arange(len(source.starts))
        one = jax.checkpoint(lambda chart: _chart_sum(source, summary, chart, n, size))
        return lax.map(one, charts, batch_size=min(len(charts), max(1, most // size)))
    blocks = _blocks(source, summary, n, size, "bursts", progress, most)
    return jax.tree.map(lambda *a: jnp.asarray(np.concatenate(a)[: len(source.starts)]), *blocks)


def _in_flight() -> int:
    return _CPU_PATHS if jax.default_backend() == "cpu" else _ACCELERATOR_PATHS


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
    most = most or min(_in_flight(), CHUNK_ELEMENTS // math.prod(source.starts.shape[1:]))
    width = min(n_charts, max(1, most // size))
    charts = np.minimum(np.arange(math.ceil(n_charts / width) * width), n_charts - 1)
    jobs = [
        (source, summary, block, n, size) for block in charts.astype(np.int32).reshape(-1, width)
    ]
    results = run_each(_block_sums, jobs, usable_cores(source.starts))
    yield from progress_bar(results, label, progress, len(jobs))


@eqx.filter_jit
def _summarise(summary: Summary, chart: Any, bursts: Bursts, used: Any) -> PyTree:
    return summary(chart, bursts, used)


@eqx.filter_jit
def _block_sums(source: Source, summary: Summary, charts: Array, n: int, size: int) -> PyTree:
    return jax.vmap(lambda chart: _chart_sum(source, summary, chart, n, size))(charts)


def _chart_sum(source: Source, summary: Summary, chart: Array, n: int, size: int) -> PyTree:
    def chunk(first: Any) -> PyTree:
        return summary(chart, source.run(chart, first, size), first + jnp.arange(size) < n)

    if n <= size:
        return chunk(0)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(chunk, jnp.int32(0)))

    def add(total: PyTree, first: Array) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, total, jax.checkpoint(chunk)(first)), None

    return lax.scan(add, zero, jnp.arange(0, n, size, dtype=jnp.int32))[0]
