"""Bursts from any kind of simulator, addressed by the number of their start and their own."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Shaped

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import CHUNK_ELEMENTS, padded, paths_in_flight
from atlas_jax._common.compiling import rounded_up
from atlas_jax._common.devices import mesh_of
from atlas_jax._common.machine import on_cpu
from atlas_jax._common.traced_functions import TracedFunction, once_a_call, trace_now
from atlas_jax.bursts.host_calls import Job, run_jobs
from atlas_jax.metrics.base import as_float
from atlas_jax.reactions import Reactions
from atlas_jax.simulators import (
    SDE,
    Bursts,
    HostSimulator,
    Simulator,
    Steps,
    check_simulator,
    run_paths,
)

#: From a start's number, a chunk of its bursts and their `counted` numbers to what adds up. For
#: a checkpoint to tell that it has failed, that has a field `n_bad` with the number of lost bursts.
Summary = Callable[[Int[Array, ""], Bursts, Int[Array, " n"]], PyTree]

#: Gives the values that a summary depends on, by which a checkpoint knows its sums.
SummaryName = Callable[[], tuple]


def counted(first: Any, size: int, n: int) -> Any:
    """The numbers of a chunk's bursts. Those beyond the `n` that are wanted get -1."""
    index = first + np.arange(size, dtype=np.int32)
    return index.__array_namespace__().where(index < n, index, np.int32(-1))


#: A pool's states fall into this many blocks, which count as independent.
N_BLOCKS = 32


class Pool(eqx.Module):
    """Many states in place of each start: a run of the rows of `pooled`, which it takes in turn.

    A row's `pool_block` is -1 if its start has too few blocks to compare.
    """

    pooled: Shaped[Array, "pooled *shape"]
    pool_block: Int[Array, " pooled"]
    pool_first: Int[Array, " starts"]
    pool_size: Int[Array, " starts"]

    def draw(self, number: Any, index: Any) -> Any:
        return self.pooled[self._rows(number, index)]

    def blocks(self, number: Any, index: Int[Array, " n"]) -> Int[Array, " n"]:
        block = self.pool_block[self._rows(number, index)]
        return jnp.where(block < 0, index % N_BLOCKS, block)

    def _rows(self, number: Any, index: Any) -> Any:
        return self.pool_first[number] + index % self.pool_size[number]


class Source(eqx.Module):
    """The bursts from some starts. The noise depends on the key, the start and the burst's index.

    A burst first runs for `relax`, and is then measured for `duration`: two floats, or `Steps`.
    `likelihood` is as for `SDE.bursts`. A `HostSimulator` gets its starts in `host_dtype`, and so
    does any other if that is an integer type. The first `n_skipped` starts get no bursts. `noun` is
    what an error calls a start. `outliers` finds those among the ends of a batch, from its starts.
    The `offsets` of a start are taken in turn: each is added before a burst, and taken off its end
    again.
    """

    simulator: Simulator
    params: PyTree
    starts: Shaped[Array, "starts *shape"]
    key: PRNGKeyArray
    duration: Any
    host_dtype: str = eqx.field(static=True)
    relax: Any = 0.0
    likelihood: bool = eqx.field(static=True, default=False)
    n_skipped: int = eqx.field(static=True, default=0)
    noun: str = eqx.field(static=True, default="start")
    pool: Pool | None = None
    offsets: Float[Array, "starts n *shape"] | None = None
    outliers: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    def __post_init__(self) -> None:
        check_simulator(self.simulator)
        if not self.on_host:
            self.params = checks.floats_as_arrays(self.params)

    @property
    def on_host(self) -> bool:
        return isinstance(self.simulator, HostSimulator)

    @property
    def numbers(self) -> Int[np.ndarray, " n"]:
        """Of the starts that get bursts."""
        return np.arange(self.n_skipped, len(self.starts), dtype=np.int32)

    @property
    def entries(self) -> int:
        """Of one state."""
        return math.prod(self.starts.shape[1:])

    def at(self, starts: Any, key: PRNGKeyArray, **changes: Any) -> "Source":
        """The same simulator's bursts from other starts."""
        return dataclasses.replace(self, starts=jnp.asarray(starts), key=key, **changes)

    def paths_at_once(self, cost: int = 0) -> int:
        """How many bursts to run together, if each needs `cost` numbers besides its state."""
        most = paths_in_flight(self.entries)
        if isinstance(self.simulator, HostSimulator):
            most = self.simulator.batch_size
        return max(1, min(most, CHUNK_ELEMENTS // (cost + self.entries)))

    def is_traced(self) -> bool:
        """Whether jit, grad or vmap is at work, if only on what the simulator closes over."""
        return checks.is_transformed(self) or checks.is_traced(self.on_host or self.for_jit())

    def for_jit(self) -> TracedFunction["Source"]:
        """For a JAX simulator: the form that compiled code gets, which similar sources share."""
        dtype = self.host_dtype * self._wants_integers()
        plain = dataclasses.replace(self, n_skipped=0, noun="", host_dtype=dtype, outliers=None)
        if checks.is_transformed(self) or mesh_of(self) is not None:
            return trace_now(plain, Source._probe)
        shared = plain
        if 1 < len(self.starts) <= CHUNK_ELEMENTS // self.entries:
            starts = padded(np.asarray(self.starts), rounded_up(len(self.starts), 32, 2048))
            shared = shared.at(starts, self.key)
        # On a GPU, a loop of unknown length would wait for the host at every step.
        if isinstance(self.simulator, SDE) and on_cpu():
            duration, relax = (Steps.of(t, self.simulator.dt) for t in (self.duration, self.relax))
            duration, relax = (s._replace(n=np.int32(s.n)) for s in (duration, relax))
            shared = dataclasses.replace(shared, duration=duration, relax=self.relax and relax)
        if isinstance(self.simulator, Reactions):  # so one program serves every duration
            times = [np.asarray(t, float) for t in (self.duration, self.relax)]
            shared = dataclasses.replace(shared, duration=times[0], relax=self.relax and times[1])
        shapes = tuple(str(jax.typeof(a)) for a in jax.tree.leaves(shared) if eqx.is_array(a))
        name = self.duration, self.relax, dtype, shapes
        traced = once_a_call(self.simulator, name, lambda: trace_now(shared, Source._probe))
        # Nor could a gradient pass back through it, to what the simulator closes over.
        return trace_now(plain, Source._probe) if traced.closed_over else traced.with_values(shared)

    def _wants_integers(self) -> bool:
        return bool(self.host_dtype) and np.dtype(self.host_dtype).kind in "biu"

    def origins(self, number: Any, first: Any, size: int) -> Any:
        """Of bursts `first` to `first + size` from one start."""
        if self.pool is not None:
            return self.pool.draw(number, first + np.arange(size, dtype=np.int32))
        start = self.starts[number]
        if self.offsets is not None:
            return start[None] + self._offsets(number, first, size)
        return start.__array_namespace__().broadcast_to(start, (size, *start.shape))

    def _offsets(self, number: Any, first: Any, size: int) -> Float[Array, "size *shape"]:
        assert self.offsets is not None
        return self.offsets[
            number, (first + np.arange(size, dtype=np.int32)) % self.offsets.shape[1]
        ]

    def _probe(self) -> PyTree:
        """All that the user wrote. A run of `Reactions` would look new each time it is traced."""
        simulator = self.simulator
        if isinstance(simulator, SDE):
            return simulator.coefficients(as_float(self.starts[0]), self.params)
        if isinstance(simulator, Reactions):
            return simulator.rates_at(simulator.counts_of(self.starts[:1])[0], self.params)
        return self.run(0, 0, 1)

    def run(self, number: Any, first: Any, size: int) -> Bursts:
        """Bursts `first` to `first + size` from one start."""
        bursts = self._from_origins(number, first, size)
        if self.offsets is None:
            return bursts
        offsets = self._offsets(number, first, size)
        return bursts._replace(ends=bursts.ends - offsets.astype(bursts.ends.dtype))

    def _from_origins(self, number: Any, first: Any, size: int) -> Bursts:
        if self.on_host:
            return self._call_back(number, first, size)
        key = jax.random.fold_in(noise.batchable(self.key), number)
        starts = self.origins(number, first, size)
        if not (eqx.is_array(self.relax) or self.relax):
            bursts = self.advance(key, first, starts, self.duration)
            return bursts if self.pool is None else bursts._replace(starts=starts)
        relax_key, key = jax.random.split(key)
        relaxed = self.advance(relax_key, first, starts, self.relax)
        bursts = self.advance(key, first, relaxed.ends, self.duration)
        if bursts.log_ratio is not None and relaxed.log_ratio is not None:
            bursts = bursts._replace(log_ratio=bursts.log_ratio + relaxed.log_ratio)
        return bursts._replace(starts=relaxed.ends)

    def advance(
        self, key: PRNGKeyArray, first: Any, starts: Shaped[Array, "n *shape"], duration: Any
    ) -> Bursts:
        """Run a JAX simulator from each of `starts`, which are numbered from `first`."""
        simulator = self.simulator
        index = first + jnp.arange(len(starts), dtype=jnp.int32)
        assert not isinstance(simulator, HostSimulator)
        seed = noise.seed_from(key)
        if isinstance(simulator, SDE | Reactions):
            return simulator.bursts(seed, index, starts, duration, self.params, self.likelihood)
        if not (self._wants_integers() and jnp.issubdtype(starts.dtype, jnp.floating)):
            return run_paths(simulator, seed, index, starts, duration, self.params)
        whole = jnp.round(starts).astype(jax.dtypes.canonicalize_dtype(self.host_dtype))
        bursts = run_paths(simulator, seed, index, whole, duration, self.params)
        return bursts._replace(ends=bursts.ends.astype(starts.dtype))

    def host_job(
        self, seed: np.ndarray, number: int, first: int, starts: np.ndarray, params: PyTree
    ) -> Job:
        """What `run` asks of a `HostSimulator`."""
        return Job(
            f"{self.noun} {number}", (*seed.tolist(), int(number), int(first)), starts, params
        )

    def host_bursts(self, jobs: Iterable[Job]) -> Iterator[Bursts]:
        assert isinstance(self.simulator, HostSimulator)
        legs = [self.relax] * bool(self.relax) + [self.duration]
        for job in run_jobs(self.simulator, jobs, legs, self.host_dtype):
            stops: list = [job.starts, *(stop.astype(job.starts.dtype) for stop in job.stops)]
            yield Bursts(stops[-1], starts=stops[-2] if self.relax or self.pool else None)

    def _call_back(self, number: Any, first: Any, size: int) -> Bursts:
        """Under `vmap` all the jobs arrive in one call, so an executor can share them out."""
        traced, fixed = eqx.partition(self.params, checks.is_traced)

        def call(*arguments: Any) -> Bursts:
            seed, number, first, starts, traced = jax.tree.map(np.asarray, arguments)

            def job(i: tuple[int, ...]) -> Job:
                params = eqx.combine(jax.tree.map(lambda a: np.asarray(a[i]), traced), fixed)
                return self.host_job(seed[i], number[i], first[i], starts[i], params)

            results = list(self.host_bursts(map(job, np.ndindex(number.shape))))
            return jax.tree.map(lambda *a: np.reshape(a, number.shape + a[0].shape), *results)

        ends: Any = jax.ShapeDtypeStruct((size, *self.starts.shape[1:]), self.starts.dtype)
        shapes = Bursts(ends, starts=ends if self.relax or self.pool else None)
        starts = self.origins(number, first, size)
        arguments = noise.seed_from(self.key), number, first, starts, traced
        return jax.pure_callback(call, shapes, *arguments, vmap_method="broadcast_all")
