"""Compiles for an H100 without one. Import this before JAX.

It needs JAX's CUDA plugin, which `make h100` installs, and the toolkit that `nvcc` belongs to.
"""

import os
import shutil
from pathlib import Path

toolkit = os.environ.get("CUDA_HOME") or Path(shutil.which("nvcc")).resolve().parents[1]
os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={toolkit}"
os.environ["JAX_PLATFORMS"] = "cpu"

import jax  # noqa: E402
from jax.experimental import topologies  # noqa: E402

# NVIDIA's published figures for an H100 SXM, under their names in XLA's GpuTargetConfigProto.
_SHEET = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 3350 * 10**9,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
    **{f"thread_dim_limit_{a}": n for a, n in zip("xyz", (1024, 1024, 64), strict=True)},
    **{f"block_dim_limit_{a}": n for a, n in zip("xyz", (2**31 - 1, 65535, 65535), strict=True)},
    **{f"{part}_version": '"13.0.0"' for part in ("driver", "runtime", "compile_time_toolkit")},
    "dnn_version": '"9.10.0"',
    "cub_version": '"3.1.2"',
}
_CONFIG = (
    f"gpu_device_info {{ {' '.join(f'{name}: {value}' for name, value in _SHEET.items())} }} "
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"'
)
_TOPOLOGY = topologies.get_topology_desc("", "cuda", target_config=_CONFIG, topology="1x1x1")
DEVICE = _TOPOLOGY.devices[0]


def compiled_text(function, *arguments):
    place = jax.sharding.SingleDeviceSharding(DEVICE)
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), arguments
    )
    with jax.default_device(DEVICE):
        return jax.jit(function).lower(*shapes).compile().as_text()
