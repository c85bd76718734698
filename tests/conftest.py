import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores

import jax
import pytest

import atlas_jax as aj

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True)
def room_to_compile():
    """XLA takes memory maps for each kernel, and crashes at the 65,530 that Linux allows."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


@pytest.fixture(scope="session")
def well():
    """The smooth double well by the paper's fit: the cheapest atlas with real dynamics."""
    return aj.systems.double_well().learn(key=jax.random.key(0), method="paper")


@pytest.fixture
def compilations():
    """A list that gets the name of each program that XLA compiles."""
    seen = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def calibrated():
    """The smooth double well at the settings of the accuracy targets."""
    return aj.systems.double_well().learn(key=jax.random.key(0), n_bursts=200_000)
