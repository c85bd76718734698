"""The speed of paths, as ratios measured in one run.

python benchmarks/paths.py [peers] [leaps] [first_call] [sweep] [release]
"""

import dataclasses
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from bowls import anywhere, bowl
from kernels import kernels_per_step
from peers.markov import markov_model
from peers.micro import bare_euler, diffrax_euler
from peers.numba_step import numba_step
from peers.plain_step import plain_step
from releases import ROOT, last_line, released
from timing import best_of, machine, seconds, verdict

import atlas_jax as aj

KEY, N_PATHS = jax.random.key(0), 4096
ROUGH = aj.systems.three_wells(rough=True)


SAVING = """
import sys, jax, atlas_jax as aj
print(aj.save(sys.argv[1], aj.systems.three_wells().learn(key=jax.random.key(0), n_bursts=500)))
"""
TIMING = """
import sys, timeit, jax, numpy as np, atlas_jax as aj
atlas = aj.load(sys.argv[1])
start = atlas.encode(np.zeros((4096, 2)))
key = jax.random.key(0)
run = lambda: jax.block_until_ready(aj.simulate(atlas, start, key=key, duration=40.0))
print(min(timeit.repeat(run, number=1, repeat=6)))
"""


def ours(atlas, start, n_steps, stride=None, method="step"):
    options = {"duration": n_steps * atlas.dt, "save_every": stride and stride * atlas.dt}
    return lambda: aj.simulate(atlas, start, key=KEY, method=method, **options)


def rates(cases, repeats=5):
    """Work done in a second, from a function and its amount of work for each name."""
    spent = best_of({name: run for name, (run, _) in cases.items()}, repeats)
    return {name: work / spent[name] for name, (_, work) in cases.items()}


def peers(atlas):
    sde, y = ROUGH.simulator, jnp.zeros((N_PATHS, 2))
    start = atlas.encode(y)
    jitted = jax.jit(lambda atlas, start: ours(atlas, start, 2000)().final)

    def steps(make, n, *more):
        return make(atlas, start, n, *more), N_PATHS * n * atlas.dt

    def micro(make, n, *more):
        return make(sde, y, n, *more), N_PATHS * n * sde.dt

    def bursts(sde, y, n):
        return lambda: aj.heal(sde, y, key=KEY, duration=n * sde.dt)

    found = rates(
        {
            "aj.simulate": steps(ours, 4000),
            "aj.simulate inside jit": (lambda: jitted(atlas, start), N_PATHS * 2000 * atlas.dt),
            "plain vmap over scan": steps(plain_step, 200),
            "Numba, np.random": steps(numba_step, 1000, True),
            "Numba, a Generator each": steps(numba_step, 2000),
            "deeptime MSM": (markov_model(atlas, 2, 200_000), 400_000 * atlas.t0),
            "aj.SDE bursts": micro(bursts, 4000),
            "bare Euler loop": micro(bare_euler, 2000),
            "Diffrax, vmap": micro(diffrax_euler, 200, False),
            "Diffrax, one system": micro(diffrax_euler, 2000, True),
        }
    )
    targets = {"plain": 8, "Numba,": 3, "Diffrax,": 1500}
    print(f"Rough three wells, {atlas.n_charts} charts, {N_PATHS} paths. Simulated time a second:")
    for name, rate in found.items():
        ratio = verdict(found["aj.simulate"] / rate, least=targets.get(name.split()[0]))
        print(f"  {name:26}{rate:10,.0f}   aj.simulate is {ratio}")
    print(f"  aj.simulate takes {found['aj.simulate'] / atlas.dt / 1e6:.0f} million steps a second")
    ratio = found["aj.SDE bursts"] / found["bare Euler loop"]
    print(f"  aj.SDE bursts against the bare loop: {verdict(ratio, least=1.5)}")
    n, one = 1_000_000, start[:1]
    single = rates({"aj": (ours(atlas, one, n), n), "Numba": (numba_step(atlas, one, n), n)})
    print(f"  One path against Numba: {verdict(single['aj'] / single['Numba'], least=0.5)}")
    kernels = kernels_per_step(jitted.lower(atlas, start).compile())
    print(f"  Kernels in one step: {len(kernels)}, of which {kernels.count('copy')} are copies")


def leaps(atlas):
    system = aj.systems.double_well()
    sde = dataclasses.replace(system.simulator, dt=5e-4)
    params = {"height": 128.0, "tilt": 1.0}
    deep = system.learn(key=KEY, simulator=sde, params=params, delta=0.04, t0=0.0016)
    leaps_of("A well of 16 kT", deep, sde, params)
    leaps_of("Rough three wells", atlas, ROUGH.simulator, ROUGH.params)


def leaps_of(title, atlas, sde, params):
    y = jnp.zeros((N_PATHS, atlas.dim))
    start = atlas.encode(y)
    step = N_PATHS * atlas.dt
    n_frames = 500

    def direct():
        return aj.heal(sde, y, key=KEY, duration=2000 * sde.dt, params=params)

    cases = {
        "steps": (ours(atlas, start, 2000), 2000 * step),
        "Numba": (numba_step(atlas, start, 1000), 1000 * step),
        "the simulator": (direct, 2000 * N_PATHS * sde.dt),
    }
    first_calls = {}
    for stride in (256, 4096, 10**6, 10**9, 10**12):
        name = f"leaps of {stride:.4g} steps"
        run = ours(atlas, start, n_frames * stride, stride, "leap")
        first_calls[name] = seconds(run), stride, run().method
        cases[name] = run, n_frames * stride * step

    print(f"{title}, {atlas.n_charts} charts, {N_PATHS} paths. Simulated time a second:")
    speeds = rates(cases, 3)
    for name, speed in speeds.items():
        print(f"  {name:24}{speed:10.2g}", end="")
        if name in first_calls:
            spent, stride, method = first_calls[name]
            cost = verdict(stride * speeds["steps"] / speed, most=20, unit=" steps")
            print(f"   by {method}, each as long as {cost}; the first call {spent:.1f} s", end="")
        print()


FIRST_CALL = """
import sys, time, jax, numpy as np, atlas_jax as aj
atlas, times = aj.load(sys.argv[1]), []
for seed in range(2):
    start, key = atlas.encode(np.full((4096, 2), seed / 10)), jax.random.key(seed)
    began = time.perf_counter()
    jax.block_until_ready(aj.simulate(atlas, start, key=key, duration=1000 * atlas.dt))
    times.append(time.perf_counter() - began)
print(times[0] - times[1])
"""


def first_call(atlas):
    with tempfile.TemporaryDirectory() as folder:
        aj.save(f"{folder}/model", atlas)
        command = [sys.executable, "-c", FIRST_CALL, f"{folder}/model"]
        spent = min(float(subprocess.check_output(command)) for _ in range(2))
    print(f"Compiling in a new process, in seconds: {verdict(spent, most=3, unit='')}")


def release(atlas):
    """Both packages run the atlas of the same file, by turns, in processes of their own."""
    with released() as old, tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "wells.atlas"
        last_line(old, "-c", SAVING, path)
        runs = [
            [float(last_line(own, "-c", TIMING, path)) for own in (old, ROOT)] for _ in range(3)
        ]
    before, now = np.min(runs, 0)
    print(f"Against release 0.2, simulate runs {verdict(before / now, least=0.97)} as fast")


def sweep(atlas):
    print("Shapes: millions of steps a second, and the ratio to the plain step")

    def row(atlas, n_paths, stride=None):
        n_steps = max(20, min(50_000, 2_000_000 // n_paths) // 10 * 10)
        fewer, start = max(10, n_steps // 100 * 10), anywhere(atlas, n_paths)
        cases = {"aj": (ours(atlas, start, n_steps, stride), n_steps)}
        found = rates(cases | {"plain": (plain_step(atlas, start, fewer, stride), fewer)}, 3)
        print(
            f"  dim {atlas.dim}, {atlas.n_charts:5} charts, {n_paths:6} paths, saving "
            f"{f'every {stride}' if stride else 'the end':9}{n_paths * found['aj'] / 1e6:7.1f}   "
            f"{verdict(found['aj'] / found['plain'], least=1)}"
        )

    for n_paths in (1, 4, 32, 256, 4096, 100_000):
        row(atlas, n_paths)
    for n_paths, stride in ((1, 1), (N_PATHS, 1), (N_PATHS, 10)):
        row(atlas, n_paths, stride)
    for dim, n_charts in ((1, 20), (2, 20), (2, 10_000), (3, 300), (5, 300)):
        model = bowl(dim, n_charts, method="paper", n_bursts=30, n_landmarks=2 * dim + 2)()
        for n_paths in (1, N_PATHS):
            row(model, n_paths)


if __name__ == "__main__":
    print(machine())
    model = ROUGH.learn(key=KEY, n_bursts=300, method="paper")
    parts = {
        "peers": peers,
        "leaps": leaps,
        "first_call": first_call,
        "sweep": sweep,
        "release": release,
    }
    for name in sys.argv[1:] or parts:
        parts[name](model)
