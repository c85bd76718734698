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


def timed(function):
    """The result of one call, its seconds without compiling, and the seconds of compiling."""
    spans = []

    def listen(event, start, end, **_):
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    total, compiling, reached = time.perf_counter() - began, 0.0, 0.0
    jax.monitoring.unregister_event_time_span_listener(listen)
    for start, end in sorted(spans):  # they nest
        compiling, reached = compiling + max(0, end - max(start, reached)), max(reached, end)
    return result, total - compiling, compiling


def verdict(value, least=None, most=None, unit=" x"):
    text = f"{value:,.0f}{unit}" if value >= 100 else f"{value:.3g}{unit}"
    if least is None and most is None:
        return text
    met = value >= least if most is None else value <= most
    return f"{text} ({'meets' if met else 'MISSES'} {most if least is None else least:g})"
