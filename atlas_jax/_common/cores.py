"""Independent calls of one compiled function, spread over the CPU's cores.

XLA gives a loop over small arrays little more than one core, so each core gets its own loop.
"""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jaxtyping import Array, PyTree


def usable_cores(*arrays: Array) -> int:
    """How many threads help: one, unless these arrays live on a single CPU device."""
    if [device.platform for device in set().union(*(a.devices() for a in arrays))] != ["cpu"]:
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_each(function: Any, jobs: Sequence[tuple], n_threads: int) -> Iterator[PyTree]:
    """`function(*job)` for each job, in order. It is jitted, and all jobs have the same shapes."""
    if n_threads == 1 or len(jobs) == 1:
        yield from (jax.block_until_ready(function(*job)) for job in jobs)
        return
    # JAX's settings belong to a thread, so tracing stays on this one.
    compiled = function.lower(*jobs[0]).compile()
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def work(job: tuple) -> PyTree:
        with jax.enable_x64(x64):
            return jax.block_until_ready(compiled(*job))

    pool = ThreadPoolExecutor(n_threads)
    try:
        yield from pool.map(work, jobs)
    finally:
        pool.shutdown(cancel_futures=True)
