"""The kernels and the waits of the main calls, in the programs that an H100 would run."""

import json
import re

import h100  # before JAX

# isort: split
import jax
import jax.numpy as jnp
from kernels import read

import atlas_jax as aj
from atlas_jax._common import noise
from atlas_jax._common.devices import Team
from atlas_jax.statistics.chain import GROUPS
from atlas_jax.statistics.cloud import GPU_PERIOD, is_solved, rounds_until
from atlas_jax.statistics.estimate import ergodic
from atlas_jax.statistics.solution import stationary

STRIDE = 128

key, system = jax.random.key(0), aj.systems.three_wells()
atlas = system.learn(key=key, n_bursts=1000)


def paths(atlas, start):
    run = {"duration": 8 * STRIDE * atlas.dt, "save_every": STRIDE * atlas.dt, "backend": "xla"}
    return aj.simulate(atlas, start, key=key, **run).states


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


def count(block, unknown, outer=None):
    """Launches and waits. `unknown` has the mean rounds of a block, by its kind and its place."""
    rounds = block.rounds or unknown[block.kind, outer]
    place = block.kind if block.kind == "program" else "known" if block.rounds else "unknown"
    inner = [count(b, unknown, outer if block.kind == "call" else place) for b in block.inner]
    waits = 0 if block.rounds else 1 + rounds * (block.kind == "loop")
    launches = len(block.kernels) + (waits > 0 and block.kind == "loop")  # with the condition
    return rounds * (launches + sum(a for a, _ in inner)), waits + rounds * sum(b for _, b in inner)


def rounds_of_the_solve():
    chain, found, _ = stationary(Team(), ergodic(atlas), noise.seed_from(key), 1.0)
    n = rounds_until(GROUPS - 1, int(chain.n_rounds))
    return {
        ("loop", "known"): n / GROUPS,
        ("branch", "unknown"): sum(is_solved(i, GPU_PERIOD) for i in range(n)) / n,
        ("loop", "program"): int(found.transfer.n_iterations),
        ("loop", "unknown"): int(found.transfer.n_passes),
    }


results = {}
for function, *arguments in [
    (paths, atlas, atlas.encode(jnp.zeros((4096, 2)))),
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
    if function in (paths, bursts):
        loop = max(blocks, key=lambda block: block.rounds or 0)
        found["kernels a step"] = len(loop.kernels) * loop.rounds / STRIDE
    if function is statistic:
        found["launches"], found["waits"] = map(round, count(program, rounds_of_the_solve()))
print(json.dumps(results, indent=2))
