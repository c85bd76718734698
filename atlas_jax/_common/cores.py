"""Calls from outside any transformation, on all the cores of a CPU.

XLA gives a loop over small arrays little more than one core, so each core gets its own loop.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jaxtyping import Array, PyTree

from atlas_jax._common.compiling import outermost
from atlas_jax._common.devices import mesh_of
from atlas_jax._common.machine import n_cores


def usable_cores(*arrays: Array) -> int:
    """How many threads help: one, unless these arrays live on one CPU device and no mesh."""
    platforms = [device.platform for device in set().union(*(a.devices() for a in arrays))]
    if platforms != ["cpu"] or mesh_of(arrays) is not None:
        return 1
    return n_cores()


def run_each(
    function: Any, jobs: Sequence[tuple], n_threads: int, runs_long: bool = False
) -> Iterator[PyTree]:
    """`function(*job)` for each job, in order. It is jitted, and all jobs have the same shapes."""
    function = outermost(function.__wrapped__, runs_long)
    if n_threads == 1 or len(jobs) == 1:
        yield from (jax.block_until_ready(function(*job)) for job in jobs)
        return
    # JAX's settings belong to a thread, so tracing stays on this one.
    compiled = function.compiled_for(*jobs[0])
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def work(job: tuple) -> PyTree:
        with jax.enable_x64(x64):
            return jax.block_until_ready(compiled(*job))

    pool = ThreadPoolExecutor(n_threads)
    try:
        yield from pool.map(work, jobs)
    finally:
        pool.shutdown(cancel_futures=True)
