"""Rare events by `aj.Guide(points)`, with no scale given. The seconds include the pilot."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from timing import machine

import atlas_jax as aj


def rotating(y, _):
    return -y + jnp.array([-y[1], y[0], -y[3], y[2]]) / 2


def lorenz(y, _):
    return jnp.array([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


def queues(y, _):
    return jnp.array([1.0, 2.0 * (y[0] > 0), 2.2 * (y[1] > 0)])


def hunting(y, _):
    return jnp.array([1 + y[0], y[0] ** 2 / 200, y[0] * y[1] / 100, y[1]])


#: Of each entry of `rotating`, with Euler's steps of 0.01.
VARIANCE = 0.02 / (1 - 0.99**2 - 0.005**2)

#: A simulator, one state, a region, and the region's probability. Lorenz's is from a direct run.
PROBABILITIES = {
    "A tail in four dimensions": (
        aj.SDE(rotating, 2**0.5, 0.01),
        np.zeros(4),
        lambda y: y @ y > 30,
        stats.chi2.sf(30 / VARIANCE, 4),
    ),
    "Lorenz's attractor": (
        aj.SDE(lorenz, 0.5, 0.002),
        np.array([1.0, 1.0, 20.0]),
        lambda y: y[2] > 40,
        0.0249,
    ),
}

#: The same with the mean time to the region, from the master equation.
TIMES = {
    "Two queues in a row overflow": (
        aj.Reactions([(1, 0), (-1, 1), (0, -1)], queues),
        np.zeros(2),
        lambda y: y.sum() > 24.5,
        1.24e7,
    ),
    "Predators die out": (
        aj.Reactions([(1, 0), (-1, 0), (-1, 1), (0, -1)], hunting),
        np.array([100.0, 50.0]),
        lambda y: y[1] < 0.5,
        5.03e4,
    ),
}

if __name__ == "__main__":
    print(machine())
    for name, (simulator, state, region, truth) in (PROBABILITIES | TIMES).items():
        began = time.process_time()
        guide = aj.Guide(state[None])
        options = {"key": jax.random.key(0), "correct": aj.FreshBursts(simulator, rtol=0.1)}
        if name in TIMES:
            found = aj.mean_passage_time(guide, state, region, **options)
        else:
            found = aj.stationary_mean(guide, region, **options)
        print(
            f"{name}: {found.value / truth - 1:+.1%} +- {found.stderr / truth:.1%} of {truth:.3g}, "
            f"t0 = {found.walkers.guide.t0:g}, {found.n_bursts:,} bursts, "
            f"{time.process_time() - began:.0f} s{'' if found.converged else ', NOT CONVERGED'}"
        )
