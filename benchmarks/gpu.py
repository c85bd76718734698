"""Checks and times each part of the library on a GPU, and prints each row as soon as it has it.

    python benchmarks/gpu.py [--rehearse]

It runs from a checkout, with nothing installed but the required dependencies, and ends within eight
minutes. With `--rehearse`, or without a GPU, it runs at a small size.
"""

import faulthandler
import functools
import importlib.util
import sys
import traceback
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats
from timing import machine, seconds, timed

import atlas_jax as aj

MOST_SECONDS = 470
IS_SMALL = "--rehearse" in sys.argv or jax.default_backend() != "gpu"
KEY = jax.random.key(0)

# dy = -rate y dt + dW in the plane, for which every answer is known.
BOWL = aj.SDE(lambda y, rate: -rate * y, 1.0, dt=0.002)
failures = []


def row(name, function, error_of, most, work=None, unit=""):
    """Times a first call and a second. The result may be off by `most`."""
    result, running, compiling = timed(function)
    again = seconds(function)
    error = float(error_of(result))
    if not error <= most:
        failures.append(name)
    check = f"{'ok' if error <= most else 'WRONG'}: {error:.1%} off, may be {most:.1%}"
    speed = f"{work / again:.3g} {unit} a second" if work else ""
    print(f"| {name} | {check} | {running + compiling:.1f} | {again:.3g} | {speed} |", flush=True)
    return result


def against(truth):
    return lambda value: abs(value / truth - 1)


def parted_from_the_cpu(atlas, **run):
    """The same noise gives the same paths, but for the few that rounding sends another way."""

    def ends(device, **run):
        with jax.default_device(device):
            model = jax.device_put(atlas, device)
            start = model.encode(np.zeros((1000, atlas.dim)))
            return np.asarray(model.decode(aj.simulate(model, start, key=KEY, **run).final))

    expected = ends(jax.devices("cpu")[0], **run | {"backend": "xla"})
    return np.mean(abs(ends(jax.devices()[0], **run) - expected) > 1e-3)


def paths():
    system = aj.systems.three_wells(rough=True)
    atlas = system.learn(key=KEY, n_bursts=300, method="paper")
    counts, work = ((1, 4096), 2**23) if IS_SMALL else ((1, 4096, 2**20), 2**29)
    for backend in ["xla"] + ["warp"] * bool(importlib.util.find_spec("warp")):
        parted = parted_from_the_cpu(atlas, duration=20 * atlas.dt, backend=backend)
        for n in counts:
            n_steps = min(50_000, work // n)
            run = {"key": KEY, "duration": n_steps * atlas.dt, "backend": backend}
            simulate = functools.partial(aj.simulate, atlas, atlas.encode(np.zeros((n, 2))), **run)
            name = f"Paths by {backend}: {n:,}"
            row(name, simulate, lambda _, share=parted: share, 0.02, n * n_steps, "steps")


def leaps():
    """From the left well. The two are alike, so in the end each holds half of the paths."""
    atlas = aj.systems.double_well().learn(key=KEY)
    n, n_frames = (4096, 20) if IS_SMALL else (2**18, 100)
    start = atlas.encode(np.zeros((n, 1)))

    def share():
        run = {"key": KEY, "duration": 1e6 * n_frames, "save_every": 1e6, "method": "leap"}
        return (
            aj.simulate(atlas, start, observable=lambda y: y[0] > 0.5, **run).values[:, 1:].mean()
        )

    row(f"Leaps: {n:,} paths", share, against(0.5), 0.06, n * n_frames, "leaps")


@functools.cache
def bowl():
    """At full size it has over 1,024 charts, where a compiler once gave a GPU wrong sums."""
    delta = 0.3 if IS_SMALL else 0.12
    points = np.mgrid[-2.4:2.4:240j, -2.4:2.4:240j].reshape(2, -1).T
    scales = {"delta": delta, "t0": delta**2, "dim": 2, "relax": 0, "n_bursts": 1000}

    def error_of(atlas):
        return against(1)(aj.timescales(atlas, 1, key=KEY)[0])

    learn = functools.partial(aj.learn, BOWL, points, key=KEY, params=1.0, **scales)
    return row("Learning", learn, error_of, 0.08)


def statistic():
    """A look after each step misses crossings, as if the border lay further off (Siegmund)."""
    atlas = bowl()
    border = 1 + 0.5826 * BOWL.dt**0.5
    truth = integrate.quad(
        lambda y: 2 * np.pi**0.5 * np.exp(y**2) * stats.norm.cdf(2**0.5 * y), 0, border
    )[0]

    def time():
        return aj.mean_passage_time(atlas, np.zeros(2), lambda y: y[0] > 1, key=KEY).value

    row(f"A passage time: {atlas.n_charts:,} charts", time, against(truth), 0.08)


def gradient():
    atlas = bowl()

    @jax.jit
    @jax.grad
    def slope(rate):
        model = aj.refit(atlas, BOWL, rate, key=KEY)
        return aj.stationary_mean(model, lambda y: y[0] ** 2, key=KEY).value

    row("A gradient through refit", lambda: slope(1.0), against(-0.5), 0.1)


def reactions():
    """Births at the rate 100 balance the deaths, so there are 200 events in a unit of time."""
    network = aj.Reactions([[1], [-1]], lambda y, _: jnp.stack([100.0, y[0]]))
    n = 2**13 if IS_SMALL else 2**20
    run = functools.partial(aj.heal, network, np.full(n, 100), key=KEY, duration=5.0)
    row(f"Reactions: {n:,} paths", run, lambda y: against(100)(y.var()), 0.06, n * 1000, "events")


def correction():
    atlas = bowl()
    rtol = 0.1 if IS_SMALL else 0.03
    fresh = aj.FreshBursts(BOWL, 1.0, rtol=rtol)

    def tail():
        return aj.stationary_mean(atlas, lambda y: y[0] > 1.5, key=KEY, correct=fresh).value

    row(f"correct= to {rtol:.0%}", tail, against(stats.norm.sf(1.5 * 2**0.5)), 3.5 * rtol)

    def logarithm(rate, key):
        fresh = aj.FreshBursts(BOWL, rate, n_bursts=n_bursts)
        found = aj.stationary_mean(atlas, lambda y: y[0] > 1.5, key=key, correct=fresh)
        return jnp.log(found.value)

    n, n_bursts = (2 if IS_SMALL else 64), 2**18
    gradients = jax.jit(jax.vmap(jax.grad(logarithm), (None, 0)))
    z = 1.5 * 2**0.5
    row(
        f"correct= under jit: {n} gradients",
        lambda: gradients(1.0, jax.random.split(KEY, n)).mean(),
        against(-z / 2 * stats.norm.pdf(z) / stats.norm.sf(z)),
        0.25,
        n * n_bursts,
        "bursts",
    )


if __name__ == "__main__":
    faulthandler.dump_traceback_later(MOST_SECONDS, exit=True)  # which shows what took so long
    print(machine() + ". A rehearsal at a small size." * IS_SMALL + "\n")
    print("| Work | Check | First call, s | Second, s | Speed |\n|---|---|---|---|---|", flush=True)
    for part in (paths, leaps, bowl, statistic, reactions, correction, gradient):
        try:
            part()
        except Exception:  # the other rows are still worth having
            failures.append(part.__name__)
            traceback.print_exc()
    sys.exit(f"Failed: {'; '.join(failures)}" if failures else None)
