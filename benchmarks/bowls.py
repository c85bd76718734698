"""Atlases of any size and dimension, for the benchmarks to vary."""

import math

import jax
import numpy as np

import atlas_jax as aj


def _drift(y, params):
    return -6 * y


def bowl(dim, n_charts, **settings):
    """A function that learns an Ornstein-Uhlenbeck process in a ball, on about `n_charts`."""
    volume = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    delta = 1.0
    for _ in range(50):  # the centres reach to the rim, so their cells go beyond it
        delta = (1 + 0.3 * delta) * (volume / n_charts) ** (1 / dim) * 0.97
    points = np.random.default_rng(0).normal(size=(max(12 * n_charts, 4000), dim + 2))
    points = (points / np.linalg.norm(points, axis=1, keepdims=True))[:, :dim]
    t0 = min(delta**2 / max(1, dim / 2), 0.05)
    settings = {"delta": delta, "t0": t0, "dim": dim, "relax": 0, "n_bursts": 300} | settings
    return lambda: aj.learn(aj.SDE(_drift, 1.0, t0 / 5), points, key=jax.random.key(0), **settings)


def anywhere(atlas, n_paths):
    chart = np.random.default_rng(0).integers(atlas.n_charts, size=n_paths, dtype=np.int32)
    return jax.device_put(aj.State(np.zeros((n_paths, atlas.dim), atlas.drift.dtype), chart))
