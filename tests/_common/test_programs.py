"""Loops that make new functions in every round must not collect compiled programs."""

from pathlib import Path

import jax
import numpy as np
import pytest
from programs import python

import atlas_jax as aj

ROUNDS = """
import gc, sys, jax, jax.numpy as jnp, numpy as np, atlas_jax as aj
from pathlib import Path

key, atlas = jax.random.key(0), aj.load("well")
start = atlas.encode(np.zeros((4, 1)))

def observable(a):
    aj.simulate(atlas, start, key=key, duration=0.01, observable=lambda y: a * y[0])

def tables(simulator, params):
    return aj.refit(atlas, simulator, params, key=key, n_bursts=50).drift.sum()

def closure(a):
    jax.grad(lambda a: tables(aj.SDE(lambda y, _: -a * y, 1.0, 0.005), None))(a)

def differences(a):
    def run(seed, y, duration, rate):
        return y - rate * duration * y + 0.1 * np.random.default_rng(seed).normal(size=y.shape)

    jax.grad(lambda a: tables(aj.HostSimulator(run), a))(a)

for i in range(14):
    globals()[sys.argv[1]](1 + i / 100)
    gc.collect()
    print(Path("/proc/self/maps").read_text().count("\\n"))
"""


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
@pytest.mark.parametrize(
    "kind",
    [
        "observable",
        pytest.param("closure", marks=pytest.mark.long),
        pytest.param("differences", marks=pytest.mark.long),
    ],
)
def test_memory_maps_stop_growing(kind, well, tmp_path):
    aj.save(tmp_path / "well", well)
    maps = list(map(int, python("-c", ROUNDS, kind, folder=tmp_path).split()))
    assert maps[-1] - maps[9] < 30  # one program has more


def test_the_many_programs_of_one_call_are_all_kept(compilations):
    def simulator(key, y, duration, params):
        return y + duration**0.5 * jax.random.normal(key, y.shape)

    def choose():
        aj.choose_scales(simulator, np.linspace(0, 1, 100), key=jax.random.key(0))
        return compilations.count("jit(_advance)")

    assert choose() == choose() > 8
