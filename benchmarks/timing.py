"""What every benchmark needs: fair timing on a noisy machine, and a line that names it."""

import platform
import time
from pathlib import Path

import jax

from atlas_jax._common.cores import usable_cores


def machine():
    name = jax.devices()[0].device_kind
    if jax.default_backend() == "cpu":
        info = Path("/proc/cpuinfo")
        lines = info.read_text().splitlines() if info.exists() else []
        models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
        cores = usable_cores(jax.numpy.zeros(()))
        name = f"{models[0] if models else platform.processor()}, cores: {cores}"
    return f"JAX {jax.__version__} on {name}"


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def best_of(functions, repeats=5):
    """The best time of each function after compiling. They take turns, so noise hits all alike."""
    rounds = [[seconds(f) for f in functions.values()] for _ in range(repeats + 1)]
    return dict(zip(functions, map(min, zip(*rounds[1:], strict=True)), strict=True))
