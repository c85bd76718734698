"""Checks a GPU against the CPU, and prints a table of its speed. `--rehearse` needs no GPU."""

import sys

import jax
import numpy as np
from peers.micro import diffrax_euler
from timing import best_of, machine

import atlas_jax as aj


def large_passage_time(key):
    """On over 1,024 charts, where a GPU's elimination has more than two panels."""
    bowl = aj.SDE(lambda y, _: -y, 1.0, dt=0.002)
    points = np.mgrid[-1.8:1.8:240j, -1.8:1.8:240j].reshape(2, -1).T
    scales = {"delta": 0.1, "t0": 0.01, "dim": 2, "relax": 0}
    atlas = aj.learn(bowl, points, key=key, n_bursts=1000, **scales)
    return aj.mean_passage_time(atlas, atlas.encode(np.zeros(2)), lambda y: y[0] > 1, key=key).value


def answers(device, path_atlas):
    with jax.default_device(device):
        system, key = aj.systems.three_wells(), jax.random.key(0)
        atlas = system.learn(key=key, n_bursts=4000)

        def mean(swirl):
            model = aj.refit(atlas, system.simulator, {"swirl": swirl}, key=key)
            return aj.stationary_mean(model, lambda y: y[0], key=key).value

        found = {"learning": aj.timescales(atlas, 2, key=key)}
        found["a statistic"], found["a gradient"] = jax.jit(jax.value_and_grad(mean))(1.0)
        found["a large solve"] = large_passage_time(key)
        model = jax.device_put(path_atlas, device)
        start = model.encode(np.zeros((1000, 2)))
        for backend in ("xla", "warp"):
            paths = aj.simulate(model, start, key=key, duration=20 * model.dt, backend=backend)
            found[f"paths by {backend}"] = model.decode(paths.final)
        return jax.device_get(found)


def check(atlas):
    """Rounding sends some samples other ways, so these agree only as two keys would."""
    found, expected = (answers(jax.devices(kind)[0], atlas) for kind in (None, "cpu"))
    tolerances = {"learning": 0.08, "a statistic": 0.04, "a gradient": 0.15, "a large solve": 0.02}
    agree = True
    for name, value in found.items():
        if name in tolerances:
            difference, most = np.max(abs(value / expected[name] - 1)), tolerances[name]
        else:  # the share that has parted
            difference, most = np.mean(abs(value - expected["paths by xla"]) > 1e-3), 0.02
        agree &= bool(difference <= most)
        print(f"{name}: differs from the CPU by {difference:.1%}, and may by {most:.0%}")
    return agree


def table(system, atlas, counts, work):
    print(f"\n{machine()}. The rough three wells: simulated time in a second, over all paths.\n")
    print("| Paths | XLA | Warp | Diffrax, direct |\n|---|---|---|---|")
    for n_paths in counts:
        y, key = jax.numpy.zeros((n_paths, 2)), jax.random.key(0)
        start, n_steps = atlas.encode(y), min(100_000, work // n_paths)
        run = {"key": key, "duration": n_steps * atlas.dt}
        calls = {
            backend: lambda b=backend, s=start, run=run: aj.simulate(atlas, s, backend=b, **run)
            for backend in ("xla", "warp")
        }
        seconds = best_of(calls | {"direct": diffrax_euler(system.simulator, y, n_steps, True)}, 3)
        steps = zip((atlas.dt, atlas.dt, system.simulator.dt), seconds.values(), strict=True)
        cells = " | ".join(f"{n_paths * n_steps * dt / time:,.0f}" for dt, time in steps)
        print(f"| {n_paths:,} | {cells} |", flush=True)


has_gpu = jax.default_backend() == "gpu"
if not has_gpu and "--rehearse" not in sys.argv:
    sys.exit("JAX finds no GPU here. To rehearse on the CPU: make gpu ARGS=--rehearse")
rough = aj.systems.three_wells(rough=True)
model = rough.learn(key=jax.random.key(0), n_bursts=300, method="paper")
is_right = check(model)
table(rough, model, *(((1, 4096, 2**16, 2**20), 2**29) if has_gpu else ((1, 4096), 2**23)))
sys.exit(None if is_right else "The device does not agree with the CPU.")
