"""What a new user types, for `waiting.py` to run in a fresh process with either release.

python benchmarks/first_calls.py tour | line | family [<folder for compiled programs>]

It uses public names only. The last line printed holds the measurements, as JSON.
"""

import json
import sys
import time

import jax
import numpy as np

import atlas_jax as aj

SECONDS = {}


def keys(first=0):
    return {"key": jax.random.key(first)}


def record(name, function, *arguments, **keywords):
    began = time.process_time()
    result = jax.block_until_ready(function(*arguments, **keywords))
    SECONDS[name] = time.process_time() - began
    return result


def tour():
    """Ten first calls on the three wells, and then calls that should find their code compiled."""
    system = aj.systems.three_wells()
    simulator, params, region = system.simulator, system.params, system.regions[1]

    def first_entry(y):
        return y[0]

    @jax.jit
    @jax.grad
    def slope(params, key):
        model = aj.refit(atlas, simulator, params, key=key)
        return aj.stationary_mean(model, first_entry, key=key).value

    def calls(prefix, key):
        mean, passage = aj.stationary_mean, aj.mean_passage_time
        record(prefix + "simulate", aj.simulate, atlas, start, duration=10.0, key=key)
        record(prefix + "mean", mean, atlas, first_entry, key=key)
        if not prefix:
            record("second observable", mean, atlas, lambda y: y[1] > 0.5, key=key)
        record(prefix + "timescales", aj.timescales, atlas, 2, key=key)
        record(prefix + "passage", passage, atlas, start[0], region, key=key)
        record(prefix + "validate", aj.validate, atlas, simulator, params=params, key=key)
        record(prefix + "gradient", slope, params, key)

    atlas = record("learn", system.learn, **keys())
    start = atlas.encode(np.zeros((4096, 2)))
    calls("", jax.random.key(0))
    other = record("learn at other scales", system.learn, delta=0.19, t0=0.035, **keys())
    record("mean at other scales", aj.stationary_mean, other, lambda y: y[0], **keys())

    calls("again: ", jax.random.key(1))
    record("again: timescales, new key", aj.timescales, atlas, 2, **keys(2))
    other = record("again: learn, new key", system.learn, **keys(1))
    record("again: mean of that", aj.stationary_mean, other, first_entry, **keys())
    record("again: mean of a new lambda", aj.stationary_mean, atlas, lambda y: y[0], **keys(3))
    aj.expectation(atlas, first_entry, start[0], duration=1.0, **keys())
    name = "again: expectation, new duration"
    record(name, aj.expectation, atlas, first_entry, start[0], duration=1.3, **keys())


def line():
    """A rough double well, its paths, and the three calls that a user is likely to make next."""
    simulator = aj.SDE(
        lambda y, p: p * 4 * y * (1 - y**2) + 20 * jax.numpy.sin(100 * y), 1.0, dt=2e-4
    )
    points, params, scales = np.linspace(-1.8, 1.8, 500), 1.0, {"delta": 0.15, "t0": 0.02, "dim": 1}
    atlas = record("learn", aj.learn, simulator, points[:, None], params=params, **scales, **keys())
    starts = atlas.encode(np.full((1000, 1), -1.0))
    record("paths", aj.simulate, atlas, starts, duration=100.0, save_every=1.0, **keys())
    record("mean", aj.stationary_mean, atlas, lambda y: y[0] > 0, **keys())
    start = atlas.encode([-1.0])
    record("passage", aj.mean_passage_time, atlas, start, lambda y: y[0] > 1, **keys())
    record("validate", aj.validate, atlas, simulator, params=params, **keys())


def family():
    """Cessi's ocean, whose bursts are so long that they take nearly all the time."""

    def drift(y, forcing):
        mixing = 1 + 6.2 * (y[0] - y[1]) ** 2
        return jax.numpy.stack([360 * (1 - y[0]) - mixing * y[0], forcing - mixing * y[1]])

    @jax.grad
    def slope(forcing):
        model = aj.refit(atlas, simulator, forcing, n_bursts=5000, **keys())
        return aj.stationary_mean(model, lambda y: y[1], **keys()).value

    simulator = aj.SDE(drift, np.array([0.5, 0.15]), 2e-4)
    points = np.mgrid[0.93:1.06:14j, -0.15:1.5:300j].reshape(2, -1).T
    atlas = aj.learn(simulator, points, params=1.1, **keys())
    record("family", aj.learn_family, atlas, simulator, 0.95, 1.3, **keys())
    record("gradient", slope, 1.1)
    record("again: gradient", slope, 1.11)


if __name__ == "__main__":
    if sys.argv[2:]:
        aj.keep_compiled(sys.argv[2])
    {"tour": tour, "line": line, "family": family}[sys.argv[1]]()
    print(json.dumps(SECONDS))
