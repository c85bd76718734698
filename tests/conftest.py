import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores

import jax
import numpy as np
import programs
import pytest

import atlas_jax as aj
from atlas_jax import legacy

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_addoption(parser):
    parser.addoption(
        "--thrifty", action="store_true", help="save a third of the time: see conftest"
    )


def pytest_configure(config):
    if jax.config.jax_compilation_cache_dir:
        aj.keep_compiled()
    if not config.getoption("thrifty") or "PYTEST_XDIST_WORKER" not in os.environ:
        return
    # Each worker gets a core, so that no thread spins while it waits for another. All programs get
    # the code generator that the library asks for in its own, where XLA still has that.
    programs.keep_to_one_core(int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")))
    if jax.__version_info__ < (0, 11):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = flags


@pytest.fixture(autouse=True, scope="module")
def walkers_only_where_marked(request):
    """Walkers double the time of learning, and most tests are of what comes before or after them.

    So outside a module that is marked `walkers`, learning ends as it does in an old checkpoint.
    """
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("walkers"):
            patch.setattr(legacy, "has_no_walkers", lambda form: True)
        yield


def without_walkers(learn):
    """For an atlas that modules of both kinds share."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(legacy, "has_no_walkers", lambda form: True)
        return learn()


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


@pytest.fixture(scope="session")
def unit_process():
    """dy = -y dt + sqrt(2) dW, whose stationary distribution is the standard normal."""
    sde = aj.SDE(lambda y, _: -y, 2**0.5, 0.005)
    points = np.linspace(-5, 5, 400)
    return without_walkers(lambda: aj.learn(sde, points, key=jax.random.key(0), n_bursts=20_000))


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
    system = aj.systems.double_well()
    return without_walkers(lambda: system.learn(key=jax.random.key(0), n_bursts=200_000))
