"""How time and memory grow with the steps, the paths and the charts.

python benchmarks/scaling.py [dim charts ...]
"""

import itertools
import math
import resource
import sys

import jax
import numpy as np
from bowls import anywhere, bowl
from timing import best_of, machine, timed, verdict

import atlas_jax as aj
from atlas_jax.geometry.net import further_centres
from atlas_jax.learning.tables.fit import fit_tables

KEY = jax.random.key(0)


def square(y):
    return y[0] ** 2


def tenfold(name, sizes, seconds, most=12):
    """The factor in time for a factor of ten in size, between each size and the next."""
    pairs = itertools.pairwise(zip(sizes, seconds, strict=True))
    factors = [(t / s) ** (1 / math.log10(b / a)) for (a, s), (b, t) in pairs]
    print(
        f"  {name:30}{', '.join(f'{s:.3g}' for s in seconds)} s; for ten times as many: "
        + ", ".join(verdict(factor, most=most) for factor in factors)
    )


def peak_memory():
    if stats := jax.devices()[0].memory_stats():
        return stats["peak_bytes_in_use"] / 2**30
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def by_charts(dim, *wanted):
    sizes, rows = [], []
    for n_charts in wanted:
        atlas, *learning = timed(bowl(dim, n_charts))
        start = anywhere(atlas, 4096)
        calls = {
            "of which calibration": lambda a=atlas: fit_tables(a, KEY),
            "simulate": lambda a=atlas, s=start: aj.simulate(a, s, key=KEY, duration=4000 * a.dt),
            "stationary_mean": lambda a=atlas: aj.stationary_mean(a, square, key=KEY),
        }
        sizes.append(atlas.n_charts)
        rows.append({"learn": learning} | {name: timed(call)[1:] for name, call in calls.items()})
        compiling = ", ".join(f"{k} {c:.0f} s" for k, (_, c) in rows[-1].items() if c > 0.5)
        print(f"{sizes[-1]} charts: peak memory {peak_memory():.1f} GiB. Compiling: {compiling}")
    print(f"Charts in dim {dim}, without compiling")
    for name in rows[0]:
        tenfold(name, sizes, [row[name][0] for row in rows], 15)


def by_steps_and_paths():
    atlas, sizes = bowl(2, 100)(), (1, 10)
    start, sde = anywhere(atlas, 4096), aj.systems.three_wells().simulator

    def simulate(n_paths, n_steps):
        start = anywhere(atlas, n_paths)
        return lambda: aj.simulate(atlas, start, key=KEY, duration=n_steps * atlas.dt)

    def expectation(n_steps):
        return lambda: aj.expectation(atlas, square, start, key=KEY, duration=n_steps * atlas.dt)

    def refit(n_bursts):
        return lambda: aj.refit(atlas, sde, None, key=KEY, n_bursts=n_bursts)

    print("Steps and paths")
    for name, make in {
        "simulate, steps": lambda f: simulate(4096, 1000 * f),
        "simulate, paths": lambda f: simulate(10_000 * f, 400),
        "refit, bursts": lambda f: refit(5000 * f),
        "expectation, steps": lambda f: expectation(10_000 * f),
    }.items():
        tenfold(name, sizes, best_of({f: make(f) for f in sizes}, 2).values())


def nets():
    points = np.random.default_rng(0).random((1_000_000, 2))
    for delta in (0.05, 0.01):
        seconds = timed(
            lambda d=delta: further_centres(aj.metrics.Euclidean(), points[:0], points, d, 10**5)
        )[1]
        print(f"Net of 1,000,000 points in the unit square, delta {delta}: {seconds:.1f} s")


if __name__ == "__main__":
    print(machine())
    if sys.argv[1:]:
        by_charts(*map(int, sys.argv[1:]))
    else:
        by_charts(2, 1200, 12_000)
        by_charts(3, 1200, 12_000)
        by_steps_and_paths()
        nets()
