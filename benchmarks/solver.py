"""Compiled statistics beside those of release 0.3, whose solves ran on the host.

python benchmarks/solver.py [small] [large] [awkward] [memory]
"""

import dataclasses
import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from releases import ROOT, last_line, released
from timing import machine, seconds, verdict

import atlas_jax as aj

KEY = jax.random.key(0)

STATISTICS = {
    "mean": lambda atlas: aj.stationary_mean(atlas, lambda y: y[0] ** 2, key=KEY),
    "passage": lambda atlas: aj.mean_passage_time(atlas, [0, 0.0], lambda y: y[0] > 1, key=KEY),
    "timescale": lambda atlas: aj.spectrum(atlas, 1, key=KEY).timescales,
    "survival": lambda atlas: aj.survival(atlas, [0, 0.0], lambda y: y[0] > 1, 10.0, key=KEY),
}


def bowl(delta):
    points = np.random.default_rng(0).uniform(-2.4, 2.4, (200_000, 2))
    scales = {"delta": delta, "t0": delta**2, "dim": 2, "relax": 0}
    simulator = aj.SDE(lambda y, _: -y * np.array([1, 1.5], np.float32), 1.0, delta**2 / 4)
    points = points[np.sum(points**2, 1) < 2.4**2]
    return aj.learn(simulator, points, key=KEY, n_bursts=300, method="paper", **scales)


def compiled(name, atlas):
    """Each call has new tables, or release 0.3 would keep its solve."""

    def statistic(atlas, factor):
        return STATISTICS[name](dataclasses.replace(atlas, drift=factor * atlas.drift))

    program = jax.jit(statistic).lower(atlas, 1.0).compile()
    return lambda factor: program(atlas, factor)


def measure(path, delta, *names):
    """In a process of its own. The first one learns the atlas."""
    if not Path(path).exists():
        aj.save(path, bowl(float(delta)))
    atlas = aj.load(path)
    found = {"charts": atlas.n_charts}
    for name in names:
        call = compiled(name, atlas)
        factors = 1 + np.arange(5 if atlas.n_charts < 1000 else 1) / 100
        found[name] = min(seconds(lambda: call(float(factor))) for factor in factors)  # noqa: B023
    print(json.dumps(found))


def compare(delta, names):
    with released("4e02bf3") as old, tempfile.TemporaryDirectory() as folder:
        arguments = __file__, "measure", f"{folder}/bowl", delta, *names
        before, now = (json.loads(last_line(own, *arguments)) for own in (old, ROOT))
    for name in names:
        ratio = verdict(now[name] / before[name], most=1.5)
        print(
            f"{now['charts']:,} charts, {name}: {before[name]:.2f} s and {now[name]:.2f} s, {ratio}"
        )


def awkward():
    """Lorenz's attractor with weak noise, and four rotating variables that are all slow."""

    def lorenz(y, _):
        return jnp.array(
            [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
        )

    def rotating(y, _):
        return -y + 0.5 * jnp.array([-y[1], y[0], -y[3], y[2]])

    chaotic = aj.SDE(lorenz, 0.5, 0.002)
    start = jnp.array([1.0, 1.0, 20.0])
    attractor = jax.vmap(lambda key: chaotic(key, start, 20.0, None))(jax.random.split(KEY, 20_000))
    box = np.random.default_rng(0).uniform(-6.5, 6.5, (100_000, 4))
    for simulator, points, options in [
        (chaotic, attractor, {"t0": 0.006}),
        (aj.SDE(rotating, 2**0.5, 0.01), box[np.sum(box**2, 1) < 6.5**2], {}),
    ]:
        atlas = aj.learn(simulator, points, key=KEY, n_bursts=300, **options)
        began = time.perf_counter()
        found = aj.stationary_mean(atlas, lambda y: y[-1] ** 2)
        spent = verdict(time.perf_counter() - began, most=60, unit=" s")
        print(f"{atlas.n_charts:,} charts of dim {atlas.dim}: {spent}, {found}")


def memory():
    call = compiled("mean", bowl(0.4))
    peaks = []
    for i in range(1000):
        jax.block_until_ready(call(1 + i / 1e4))
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    growth = verdict(peaks[-1] / peaks[99], most=1.02)
    print(f"Peak memory after 1,000 calls over that after 100: {growth}")


if __name__ == "__main__":
    parts = {
        "small": lambda: compare(0.2, list(STATISTICS)),
        "large": lambda: compare(0.039, ["mean", "passage"]),
        "awkward": awkward,
        "memory": memory,
    }
    if sys.argv[1:2] == ["measure"]:
        sys.exit(measure(*sys.argv[2:]))
    print(machine())
    for part in sys.argv[1:] or parts:
        parts[part]()
