"""The kernels and the waits of the main calls, in the programs that an H100 would run."""

import json
import re

import h100  # before JAX

# isort: split
import jax
import jax.numpy as jnp
from kernels import read

import atlas_jax as aj

STRIDE = 128

key, system = jax.random.key(0), aj.systems.three_wells()
atlas = system.learn(key=key, n_bursts=1000)


def paths(atlas, start):
    run = {"duration": 8 * STRIDE * atlas.dt, "save_every": STRIDE * atlas.dt, "backend": "xla"}
    return aj.simulate(atlas, start, key=key, **run).states


def leaps(start):
    run = {"duration": STRIDE * 4096 * atlas.dt, "save_every": 4096 * atlas.dt, "backend": "xla"}
    return aj.simulate(atlas, start, key=key, method="leap", **run).states


def bursts(y):
    keys = jax.random.split(key, len(y))
    return jax.vmap(lambda k, y: system.simulator(k, y, STRIDE * system.simulator.dt, None))(
        keys, y
    )


def statistic(atlas):
    found = aj.stationary_mean(atlas, lambda y: y[0], key=key)
    return found.value, found.stderr


def gradient(atlas, swirl):
    return jax.grad(
        lambda s: statistic(aj.refit(atlas, system.simulator, {"swirl": s}, key=key))[0]
    )(swirl)


def launches(block):
    """A statistic has no loop of unknown length."""
    return block.rounds * (len(block.kernels) + sum(map(launches, block.inner)))


results = {}
for function, *arguments in [
    (paths, atlas, atlas.encode(jnp.zeros((4096, 2)))),
    (leaps, atlas.encode(jnp.zeros((4096, 2)))),
    (bursts, jnp.zeros((4096, 2))),
    (statistic, atlas),
    (gradient, atlas, jnp.float32(1)),
]:
    text = h100.compiled_text(function, *arguments)
    blocks = list((program := read(text)).blocks())
    results[function.__name__] = found = {
        "host calls": len(re.findall(r'custom_call_target="[^"]*callback', text)),
        "places that wait": sum(not block.rounds for block in blocks),
    }
    if function in (paths, leaps, bursts):
        loop = max(blocks, key=lambda block: block.rounds or 0)
        found["kernels a step"] = len(loop.kernels) * loop.rounds / STRIDE
    if function is statistic:
        found["launches"] = launches(program)
        found["waits"] = found["host calls"] + found["places that wait"]
print(json.dumps(results, indent=2))
