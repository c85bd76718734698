import os
from importlib.metadata import version

# The tests spend most of their time compiling, which this halves. Later releases have no such
# flag. Setting XLA_FLAGS, even to nothing, runs them with the compiler's own settings.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores

import jax
import pytest

import atlas_jax as aj

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(scope="session")
def well():
    """The smooth double well by the paper's fit: the cheapest atlas with real dynamics."""
    return aj.systems.double_well().learn(key=jax.random.key(0), method="paper")


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles something."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def calibrated():
    """The smooth double well at the settings of the accuracy targets."""
    return aj.systems.double_well().learn(key=jax.random.key(0), n_bursts=200_000)
