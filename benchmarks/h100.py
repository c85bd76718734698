"""Compiles for an H100 without one. Import this before JAX.

It needs JAX's CUDA plugin, which `make h100` installs, and the toolkit that `nvcc` belongs to.
"""

import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

toolkit = os.environ.get("CUDA_HOME") or Path(shutil.which("nvcc")).resolve().parents[1]
os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={toolkit}"
os.environ["JAX_PLATFORMS"] = "cpu"

import jax  # noqa: E402
from jax._src.interpreters import mlir  # noqa: E402
from jax.experimental import topologies  # noqa: E402
from jax.extend.backend import get_backend, get_compile_options  # noqa: E402
from jaxlib import _jax  # noqa: E402

from atlas_jax._common.compiling import GPU_OPTIONS  # noqa: E402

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


def compiled_text(function, *arguments, options=GPU_OPTIONS):
    """The program for an H100, by default with the options that the library's own calls have."""
    place = jax.sharding.SingleDeviceSharding(DEVICE)
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), arguments
    )
    jitted = jax.jit(function, compiler_options=options, keep_unused=True)
    with jax.default_device(DEVICE):
        return jitted.lower(*shapes).compile().as_text()


def _without_libraries():
    """JAX hands some linear algebra to CUDA libraries at once. Its other rules write it out."""
    rules, eigh = mlir._platform_specific_lowerings, jax.lax.linalg.eigh_p
    factorings = {"cholesky", "lu", "lu_pivots_to_permutation", "geqrf", "householder_product"}
    kept = {p: rule for p, rule in rules["cuda"].items() if p.name not in factorings}
    return mock.patch.dict(rules["cuda"], kept | {eigh: rules["tpu"][eigh]}, clear=True)


def replay(function, *arguments, options=GPU_OPTIONS):
    """The leaves of the result, as the H100's program gives them when the CPU runs it.

    Up to the assignment of layouts, XLA rewrites the arithmetic but calls no CUDA library. So the
    program is dumped at that pass. Faults of later passes cannot show here.
    """
    with tempfile.TemporaryDirectory() as folder, _without_libraries():
        dumping = {
            "xla_dump_to": folder,
            "xla_dump_hlo_as_text": True,
            "xla_dump_hlo_pass_re": "^layout-assignment$",
            "xla_dump_large_constants": True,
        }
        compiled_text(function, *arguments, options=options | dumping)
        dumps = sorted(Path(folder).glob("*before_layout-assignment.txt"))
        module = _jax.hlo_module_from_text(dumps[0].read_text())
    portable = _jax.mlir.hlo_to_stablehlo(module.as_serialized_hlo_module_proto())
    backend = get_backend("cpu")
    program = backend.compile_and_load(portable, backend.devices()[:1], get_compile_options(1, 1))
    inputs = [jax.device_put(leaf) for leaf in jax.tree.leaves(arguments)]
    return program.execute(inputs)
