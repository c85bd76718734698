"""The values of the programs that an H100 would run, beside the CPU's own.

A GPU cuts the elimination into panels of up to 512 charts, so the atlas has more than two panels.
"""

import dataclasses
import json

import h100  # before JAX

# isort: split
import jax
import numpy as np

import atlas_jax as aj
from atlas_jax.statistics.elimination import eliminate, visits

key = jax.random.key(0)
bowl = aj.SDE(lambda y, rate: -rate * y, 1.0, dt=0.002)
points = np.mgrid[-1.8:1.8:240j, -1.8:1.8:240j].reshape(2, -1).T
settings = {"key": key, "delta": 0.1, "t0": 0.01, "dim": 2, "relax": 0, "params": 1.0}
atlas = aj.learn(bowl, points, n_bursts=200, method="paper", **settings)
start = atlas.encode(np.zeros(2))


def counts(charts, chances):
    return visits(eliminate(charts, chances), chances[:, 0])


def passage(atlas, rate):
    model = dataclasses.replace(atlas, drift=rate * atlas.drift)
    time = aj.mean_passage_time(model, start, lambda y: y[0] > 1, key=key)
    return time.value, time.stderr


def with_slope(atlas, rate):
    (time, stderr), slope = jax.value_and_grad(passage, 1, has_aux=True)(atlas, rate)
    return time, stderr, slope


def tables_slope(atlas, rate):
    return jax.jacfwd(lambda rate: aj.refit(atlas, bowl, rate, key=key).drift)(rate)


def both(function, *arguments):
    return h100.replay(function, *arguments), jax.tree.leaves(jax.jit(function)(*arguments))


n_charts, n_slots = atlas.charts.neighbours.shape
chances = np.random.default_rng(0).uniform(size=(n_charts, n_slots + 1)).astype("float32")
chances[:, -1] *= 0.01  # of being lost
(replayed,), (own,) = both(counts, atlas.charts, chances)
results = {"charts": n_charts, "elimination": float(abs(replayed / own - 1).max())}

replayed, own = both(with_slope, atlas, np.float32(1))
for name, *pair in zip(("passage time", "stderr", "gradient"), replayed, own, strict=True):
    results[name] = [float(value) for value in pair]

# Calibration scatters too. It has no panels, so a few charts will do.
small = aj.learn(bowl, points / 6, n_bursts=256, **settings)
(replayed,), (own,) = both(tables_slope, small, np.float32(1))
results["refit"] = float(abs(replayed - own).max() / abs(own).max())
print(json.dumps(results, indent=2))
