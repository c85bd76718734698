"""The values of the programs that an H100 would run, beside the CPU's own."""

import dataclasses
import json

import h100  # before JAX

# isort: split
import jax
import numpy as np

import atlas_jax as aj

key = jax.random.key(0)
bowl = aj.SDE(lambda y, rate: -rate * y, 1.0, dt=0.002)
points = np.mgrid[-1:1:200j, -1:1:200j].reshape(2, -1).T
settings = {"key": key, "delta": 0.1, "t0": 0.01, "dim": 2, "relax": 0, "params": 1.0}
atlas = aj.learn(bowl, points * np.array([8, 0.45]), n_bursts=200, method="paper", **settings)
start = atlas.encode(np.zeros(2))
CHEAP = {"effort": 0.01}


def is_beyond(y):
    return y[0] > 1


STATISTICS = {
    "mean": lambda model: aj.stationary_mean(model, lambda y: y[0] ** 2, **CHEAP),
    "passage": lambda model: aj.mean_passage_time(model, start, is_beyond, **CHEAP),
    "timescale": lambda model: aj.spectrum(model, 1, **CHEAP).timescales,
    "survival": lambda model: aj.survival(model, start, is_beyond, 2.0, **CHEAP),
}


def with_gradient(statistic):
    def value(atlas, rate):
        return statistic(dataclasses.replace(atlas, drift=rate * atlas.drift)).value.sum()

    return jax.value_and_grad(value, 1)


def tables_slope(atlas, rate):
    return jax.jacfwd(lambda rate: aj.refit(atlas, bowl, rate, key=key).drift)(rate)


def both(function, *arguments):
    return h100.replay(function, *arguments), jax.tree.leaves(jax.jit(function)(*arguments))


results = {"charts": atlas.n_charts}
for name, statistic in STATISTICS.items():
    jax.export.export(jax.jit(with_gradient(statistic)), platforms=["cuda"])(atlas, np.float32(1))
    pair = both(with_gradient(statistic), atlas, np.float32(1))
    results[name] = np.array(pair, float).tolist()

# Calibration scatters too. A few charts will do.
small = aj.learn(bowl, points * 0.3, n_bursts=256, **settings)
(replayed,), (own,) = both(tables_slope, small, np.float32(1))
results["refit"] = float(abs(replayed - own).max() / abs(own).max())


def window(walkers, rate):
    """Rounding parts the walkers, so a replay agrees with the CPU only as two runs would."""

    def tail(rate):
        fresh = aj.FreshBursts(bowl, rate, n_bursts=2**17, walkers=walkers)
        found = aj.stationary_mean(guide, lambda y: y[0] > 2, key=key, correct=fresh)
        return found.value, found.walkers

    (value, walkers), gradient = jax.value_and_grad(tail, has_aux=True)(rate)
    return value, gradient, walkers


guide = aj.Guide(np.linspace(-3, 3, 100), t0=0.05)
walkers = jax.jit(window)(None, np.float32(1))[2]
results["window"] = [float(a) for a in h100.replay(window, walkers, np.float32(1))[:2]]
print(json.dumps(results, indent=2))
