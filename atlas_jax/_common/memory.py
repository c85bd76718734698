"""Refusing a result that cannot fit, before any time is spent on it."""

import math

import jax
from jaxtyping import PyTree

from atlas_jax._common.devices import n_devices
from atlas_jax._common.machine import memory_bytes, on_cpu


def bytes_of(tree: PyTree) -> int:
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(tree))


def check_fits(what: str, n_bytes: float, remedy: str, split_like: PyTree = None) -> None:
    """Making a result takes room for a second copy.

    It is whole in every process, unless a mesh deals out its rows like those of `split_like`.
    """
    room = _room() * _n_memories(split_like)
    if 2 * n_bytes > room:
        raise ValueError(
            f"{what} would take {n_bytes / 2**30:,.1f} GiB, and as much again to make, but the "
            f"memory holds {room / 2**30:,.1f} GiB. {remedy}"
        )


def _n_memories(rows: PyTree) -> int:
    """A GPU has a memory of its own, and the CPU devices of a process share one."""
    if rows is None:
        return 1
    n = n_devices(rows)
    if math.prod(jax.tree.leaves(rows)[0].shape[:1]) % n:
        return 1
    return max(1, n // jax.local_device_count()) if on_cpu() else n


def _room() -> float:
    """Of one device, or else of this machine or its container."""
    stats = None if on_cpu() else jax.local_devices()[0].memory_stats()
    return (stats or {}).get("bytes_limit") or memory_bytes()
