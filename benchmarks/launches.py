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
from atlas_jax.model.atlas import dynamics_of
from atlas_jax.paths.kept_tables import prepared
from atlas_jax.paths.leaps import Leaping
from atlas_jax.paths.legs import run_legs

STRIDE = 128

key, system = jax.random.key(0), aj.systems.three_wells()
atlas = system.learn(key=key, n_bursts=1000)

guide = aj.Guide(system.points, t0=atlas.t0)


def paths(atlas, start):
    run = {"duration": 8 * STRIDE * atlas.dt, "save_every": STRIDE * atlas.dt, "backend": "xla"}
    return aj.simulate(atlas, start, key=key, **run).states


def leaps(motion, start):
    """The tables are an argument, since this H100 cannot run what would make them."""
    return run_legs(motion, start, noise.seed_from(key), 0, STRIDE, 1, None, is_fused=False)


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


def window(walkers, swirl):
    """One window of generations, with its gradient."""

    def share(swirl):
        fresh = aj.FreshBursts(system.simulator, {"swirl": swirl}, n_bursts=16_384, walkers=walkers)
        found = aj.stationary_mean(guide, system.regions[0], key=key, correct=fresh)
        return found.value, found.walkers

    return jax.value_and_grad(share, has_aux=True)(swirl)


def launches(block):
    """A loop of unknown length counts once, as it does for a statistic without deep wells."""
    return (block.rounds or 1) * (len(block.kernels) + sum(map(launches, block.inner)))


results = {}
for function, *arguments in [
    (paths, atlas, atlas.encode(jnp.zeros((4096, 2)))),
    (leaps, Leaping(dynamics_of(atlas), prepared(atlas, 256)), atlas.encode(jnp.zeros((4096, 2)))),
    (bursts, jnp.zeros((4096, 2))),
    (statistic, atlas),
    (gradient, atlas, jnp.float32(1)),
    (window, jax.eval_shape(window, None, 1.0)[0][1], jnp.float32(1)),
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
    if function in (statistic, window):
        found["launches"] = launches(program)
print(json.dumps(results, indent=2))
