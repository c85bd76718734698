"""Whether paths are run by XLA, or by the fused kernel."""

import functools
import importlib.util
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from atlas_jax._common import checks
from atlas_jax._common.devices import mesh_of
from atlas_jax._common.machine import bound_device, default_device
from atlas_jax.geometry.charts import Charts
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.state import State
from atlas_jax.model.step import Stepper

BACKENDS = ("auto", "xla", "warp")

_failures = list[Exception]()


def fused_run() -> Callable:
    from atlas_jax.model.fused import run_fused

    return run_fused


def is_fused(backend: str, atlas: Atlas, start: State, is_driven: bool = False) -> bool:
    if checks.one_of("backend", backend, BACKENDS) == "xla":
        return False
    has_warp = importlib.util.find_spec("warp") is not None
    needs_xla = is_driven or atlas.is_smooth or mesh_of(atlas, start) is not None
    if backend == "warp":
        if not has_warp:
            raise ImportError("backend='warp' needs NVIDIA Warp. Install the extra `warp`.")
        if needs_xla:
            raise ValueError(
                "backend='warp' runs neither the smooth form nor on a mesh, nor a schedule. "
                "Use 'xla'."
            )
        return True
    device = bound_device(start.x, atlas.drift) or default_device()
    if needs_xla or not has_warp or _failures or not _is_cuda(device):
        return False
    n_walls = 0 if atlas.charts.walls is None else atlas.charts.walls.shape[1]
    try:
        _try_out(device, atlas.dim, n_walls, atlas.drift.dtype.name)
    except Exception as error:
        _failures.append(error)
        checks.warn(
            f"Warp failed on {device}, so XLA runs all paths. The cause: {error!r}. Warp's wheels "
            "on PyPI need a driver for CUDA 13, which the extra `cuda12` does not."
        )
    return not _failures


def _is_cuda(device: Any) -> bool:
    return device.platform == "gpu" and "cuda" in device.client.platform_version.lower()


@functools.cache
def _try_out(device: Any, dim: int, n_walls: int, dtype: str) -> None:
    """Both steps on made-up tables, in a thread, which is outside any `jit` of the caller's."""

    def compare() -> None:
        generator = np.random.default_rng(0)

        def draw(*shape: int) -> Any:
            return jnp.asarray(generator.normal(0, 0.4, shape), dtype)

        with jax.default_device(device), jax.enable_x64(dtype == "float64"):
            walls = draw(3, n_walls, dim + 2) if n_walls else None
            neighbours = (np.arange(3)[:, None] + np.arange(3)) % 3
            charts = Charts(
                neighbours, draw(3, 3, dim), draw(3, 3, dim, dim), draw(3, 3, dim), None, walls
            )
            stepper = Stepper.of(charts, draw(3, dim), draw(3, dim, dim), 1.0, 1.0)
            path = jnp.arange(256, dtype=jnp.int32)
            seed = jnp.array([1, 2], jnp.uint32)
            start = State(draw(256, dim), path % 3)
            expected = stepper.run(stepper.begin(start, seed, path), 8, (8,)).state.x
            address = (seed, jnp.uint32(0))
            lengths = jnp.full(1, 8, "i")
            found = fused_run()(stepper, start, path, address, lengths)[0].x
            share = np.mean(abs(np.asarray(found) - np.asarray(expected)) < 1e-3)
            if share < 0.97:
                raise ArithmeticError(f"only {share:.0%} of its paths agree with those of XLA")

    with ThreadPoolExecutor(1) as thread:
        thread.submit(compare).result()
