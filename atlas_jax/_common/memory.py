"""Refusing a result that cannot fit, before any time is spent on it."""

import math

import jax
from jaxtyping import PyTree

from atlas_jax._common.devices import n_devices
from atlas_jax._common.machine import memory_bytes, on_cpu


def bytes_of(tree: PyTree) -> int:
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(tree))


def check_fits(what: str, n_bytes: float, remedy: str, near: PyTree = ()) -> None:
    """Making a result takes room for a second copy. `near` is as for `devices.mesh_of`."""
    room = _room() * (jax.process_count() if on_cpu() else n_devices(near))
    if 2 * n_bytes > room:
        raise ValueError(
            f"{what} would take {n_bytes / 2**30:,.1f} GiB, and as much again to make, but the "
            f"memory holds {room / 2**30:,.1f} GiB. {remedy}"
        )


def _room() -> float:
    """Of one device, or else of this machine or its container."""
    stats = None if on_cpu() else jax.local_devices()[0].memory_stats()
    return (stats or {}).get("bytes_limit") or memory_bytes()
