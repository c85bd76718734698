"""Several devices, and several processes, against one device."""

import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import on_devices
import pytest
from programs import ROOT, python

import atlas_jax as aj

PROGRAM = ROOT / "tests/_common/on_devices.py"
STRICT = "-W", "error:Every device"


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return on_devices.results() | on_devices.on_the_host(tmp_path_factory.mktemp("alone") / "own")


def assert_agrees(path, alone, n_devices):
    with np.load(path) as found:
        assert (alone["shares"], alone["exchanges"]) == (1, 0)
        assert found["shares"] == n_devices and found["exchanges"] > 0
        np.testing.assert_allclose(found["drift"], alone["drift"], atol=2e-3)  # of up to 40
        for name in ("paths", "uneven", "stream"):
            np.testing.assert_allclose(found[name], alone[name], atol=1e-4)
        for name in ("l1", "spread"):
            np.testing.assert_allclose(found[name], alone[name], atol=0.02)
        np.testing.assert_allclose(found["transitions"], alone["transitions"], atol=3)
        assert np.mean(found["leaps"] == alone["leaps"]) > 0.9
        assert not found["refit"].any()
        # Another key would move these by about 0.005 and 1%.
        assert found["value"] == pytest.approx(alone["value"], abs=1e-4)
        assert found["slope"] == pytest.approx(alone["slope"], rel=1e-3)


@pytest.mark.long
def test_three_devices(alone, tmp_path):
    python(*STRICT, PROGRAM, "out.npz", 3, folder=tmp_path)
    assert_agrees(tmp_path / "out.npz", alone, 3)


@pytest.mark.long
def test_two_processes_of_two_devices(alone, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def process(i):
        # On JAX 0.12, processes that are joined hang at their start if they have a cache on disk.
        no_cache = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        python(*STRICT, PROGRAM, f"{i}.npz", 2, i, port, folder=tmp_path, **no_cache)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(process, (0, 1)))
    for i in (0, 1):
        assert_agrees(tmp_path / f"{i}.npz", alone, 4)


SHARDED_START = """
import sys, jax, numpy as np, atlas_jax as aj
jax.config.update("jax_num_cpu_devices", 4)
atlas, key, y = aj.load(sys.argv[1]), jax.random.key(0), np.linspace(0, 1, 8)[:, None]

def run(y):
    start = atlas.step(atlas.encode(y), key)
    return atlas.decode(aj.simulate(atlas, start, key=key, duration=0.1).final)

mesh, spec = jax.make_mesh((2, 2), ("a", "b")), jax.P(("a", "b"))
found = run(jax.device_put(y, jax.NamedSharding(mesh, spec)))
assert [len(shard.data) for shard in found.addressable_shards] == [2] * 4
np.testing.assert_allclose(found, run(y), atol=1e-6)
"""


def test_a_sharded_start_is_enough(well, tmp_path):
    aj.save(tmp_path / "well", well)
    python("-c", SHARDED_START, "well", folder=tmp_path)
