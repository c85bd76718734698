"""The tables of leaps, made once for an atlas and an interval."""

import hashlib
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import PyTree

from atlas_jax._common import checks
from atlas_jax._common.devices import mesh_of
from atlas_jax._common.machine import default_device
from atlas_jax._common.memory import bytes_of, check_fits
from atlas_jax._common.progress import task
from atlas_jax.matrix.levels import Resolution
from atlas_jax.model.atlas import Atlas, dynamics_of
from atlas_jax.paths.leap_tables import is_accurate, leap_tables
from atlas_jax.paths.leaps import LeapTables

#: The latest tables are kept up to this size. Two always are, since a run's end may need its own.
_KEPT_BYTES = 2**29

#: The tables cost the cube of the number of nodes. Above this many, half the effort makes them in a
#: third of the time, and the many cells resolve about as much.
_FEW_NODES = 2048

#: While the nodes are few, these efforts are tried in turn until the error is small enough.
_HIGHER_EFFORTS = (4.0, 16.0)

_kept = dict[tuple, LeapTables]()
_lock = threading.Lock()


def n_nodes_of(atlas: Atlas) -> int:
    return _size(atlas, _resolution(atlas))


def prepared(atlas: Atlas, stride: int) -> LeapTables:
    """Unless the atlas is traced they are made at once, also under `jit`, and kept."""
    arrays = atlas.drift, atlas.diffusion, atlas.charts
    if checks.is_traced(arrays):
        return _made(atlas, stride)
    name = _digest(arrays), atlas.delta, atlas.dt, atlas.recipe.absorbs, stride, default_device()
    with _lock:
        if name not in _kept:
            _kept[name] = _outside_any_trace(lambda: _made(atlas, stride))
        _kept[name] = _kept.pop(name)
        while len(_kept) > 2 and bytes_of(list(_kept.values())) > _KEPT_BYTES:
            del _kept[next(iter(_kept))]
        return _kept[name]


def _size(atlas: Atlas, resolution: Resolution) -> int:
    return atlas.n_charts * len(resolution.fine.pattern)


def _resolution(atlas: Atlas) -> Resolution:
    usual = Resolution.of(atlas, effort=1.0, absorbs=True)
    if _size(atlas, usual) <= _FEW_NODES:
        return usual
    return Resolution.of(atlas, effort=0.5, absorbs=True)


@task("tables")
def _made(atlas: Atlas, stride: int) -> LeapTables:
    size = n_nodes_of(atlas)
    check_fits(
        f"The tables for leaps among {size:,} nodes",
        3 * size**2 * atlas.drift.dtype.itemsize,
        "Learn with a larger delta, or use method='step'.",
    )
    dynamics = dynamics_of(atlas)
    tables = leap_tables(dynamics, _resolution(atlas), atlas.n_charts, stride)
    for effort in _HIGHER_EFFORTS:
        if not checks.is_known_false(is_accurate(tables)) or size > _FEW_NODES:
            break
        finer = Resolution.of(atlas, effort, absorbs=True)
        if _size(atlas, finer) <= _FEW_NODES:
            tables = leap_tables(dynamics, finer, atlas.n_charts, stride)
    return tables


def _digest(arrays: PyTree) -> tuple:
    """Of their values, and of where they live."""
    leaves = jax.tree.leaves(arrays)
    digest = hashlib.blake2b(b"".join(np.asarray(a).tobytes() for a in leaves)).digest()
    return digest, *((a.shape, getattr(a, "sharding", None)) for a in leaves)


def _outside_any_trace(make: Callable[[], LeapTables]) -> LeapTables:
    """Traces and meshes belong to a thread."""
    if not checks.is_staging() and mesh_of() is None:
        return make()
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def work() -> LeapTables:
        with jax.default_device(device), jax.enable_x64(x64):
            return make()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()
