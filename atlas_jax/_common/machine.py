"""The kind of device, the memory and the cores that this process may use.

psutil knows the machine, on any system. It does not know Linux's control groups, by which
containers and batch schedulers such as Slurm set their limits, at any level above the process.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax
import psutil
from jaxtyping import PyTree


def memory_bytes(root: Path = Path("/")) -> float:
    return min(_installed_memory(), _group_limits(root)[0], _free_address_space())


def n_cores(root: Path = Path("/")) -> int:
    process = psutil.Process()
    allowed = (
        len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count()
    )
    return max(1, math.ceil(min(allowed or 1, _group_limits(root)[1])))


def _free_address_space() -> float:
    """What is left under `ulimit -v`, of which JAX takes a large part when it starts."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    if limit == psutil.RLIM_INFINITY:
        return math.inf
    return max(0, limit - process.memory_info().vms)


@functools.cache
def _installed_memory() -> int:
    return psutil.virtual_memory().total


@functools.cache
def _group_limits(root: Path) -> tuple[float, float]:
    """The least memory, and the least quota of cores, in either version of control groups."""
    memory = [math.inf]
    cores = [math.inf]
    for folder in _groups(root):
        memory += _numbers(folder, "memory.max") + _numbers(folder, "memory.limit_in_bytes")
        quota = _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2 and min(quota) > 0:  # no limit is "max" or -1
            cores.append(quota[0] / quota[1])
    return min(memory), min(cores)


def _groups(root: Path) -> Iterator[Path]:
    """The folder of each group that holds this process, and those above it."""
    base = root / "sys/fs/cgroup"
    yield base
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = PurePosixPath(path.lstrip("/"))
            for mount in {controllers, *controllers.split(",")}:
                yield from (base / mount / level for level in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[float]:
    words = []
    for name in names:
        with contextlib.suppress(OSError):
            words += (folder / name).read_text().split()
    return [float(word) for word in words if word.isdigit()]


def on_cpu() -> bool:
    """Whether the work at hand runs there. See `near`."""
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device) == "cpu"


def default_device() -> Any:
    """The device itself, also where JAX has been given only the name of its kind."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def near(*trees: PyTree) -> contextlib.AbstractContextManager:
    """Makes the kind of device that these arrays are bound to the default one.

    JAX's caches tell default devices apart, so a choice made for one never reaches another.
    """
    device = bound_device(trees)
    if device and (device.platform == "cpu") != on_cpu():
        return jax.default_device(device.platform)
    return contextlib.nullcontext()


def bound_device(*trees: PyTree) -> Any:
    """That of the first array that is committed to one, or None."""
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.devices()))
    return None
