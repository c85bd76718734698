"""Errors against exact values: the targets, then a sweep beside a Markov state model.

Run it with the argument `targets` or `sweep` for one half.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from deeptime.markov.msm import MaximumLikelihoodMSM
from scipy.spatial import KDTree
from timing import machine

import atlas_jax as aj
from atlas_jax.geometry.net import further_centres

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import exact

KEY = jax.random.key(0)
METHODS = ("paper", "calibrated")


def right(y):
    return y[..., 0] > 0.75


def law_error(atlas, truth, width):
    samples = atlas.decode(aj.sample_stationary(atlas, 4_000_000, key=KEY))
    return exact.binned_l1(samples, truth, width)


def targets():
    print("Double well, delta 0.1, 200,000 bursts: L1 on bins of 0.05, error of the passage time")
    for rough in (False, True):
        truth = exact.double_well(rough)
        for method in METHODS:
            atlas = aj.systems.double_well(rough).learn(key=KEY, n_bursts=200_000, method=method)
            time = aj.mean_passage_time(atlas, atlas.encode([0.0]), right, key=KEY).value
            error = time / truth.passage_time([0.0], right) - 1
            name, l1 = "rough" if rough else "smooth", law_error(atlas, truth, 0.05)
            print(f"  {name:8}{method:12}{l1:.4f} {error:+.1%}", flush=True)


def markov_model(system, truth, spacing, lag, n_bursts):
    """The errors of a model on the cells of a net, from bursts that start evenly in the cells."""
    points = system.points
    tree = KDTree(points[further_centres(system.metric, points[:0], points, spacing, 10**5)])
    cell = tree.query(points)[1]
    run = jax.jit(jax.vmap(lambda key, y: system.simulator(key, y, lag, system.params)))
    counts, chunk = np.zeros((tree.n, tree.n)), 20_000
    for i in range(max(1, round(n_bursts / chunk))):
        start = np.random.default_rng(i).integers(len(points), size=chunk)
        ends = run(jax.random.split(jax.random.fold_in(KEY, i), chunk), points[start])
        np.add.at(counts, (cell[start], tree.query(ends)[1]), 1)
    # The starts are not in equilibrium, so the reversible estimator would be biased.
    model = MaximumLikelihoodMSM(reversible=False).fit_fetch(counts)
    mass = np.zeros(tree.n)
    mass[model.count_model.state_symbols] = model.stationary_distribution
    weights = (mass / np.bincount(cell))[cell]
    return exact.binned_l1(points + 1e-6, truth, 0.2, weights), lag * model.timescales(2)


def sweep():
    system, truth = aj.systems.three_wells(), exact.three_wells()
    print("Three wells: L1 on bins of 0.2, errors of the two slowest timescales")
    for delta, efforts in ((0.3, [40_000]), (0.2, [100, 1000, 40_000]), (0.14, [40_000])):
        t0 = round(delta**2 / 0.005) * 0.005  # whole steps of the simulator
        settings = {"key": KEY, "delta": delta, "t0": t0, "n_bursts": efforts[0]}
        atlases = {method: system.learn(method=method, **settings) for method in METHODS}
        for n in efforts:
            errors = {}
            for method, atlas in atlases.items():
                if n != efforts[0]:
                    atlas = aj.refit(atlas, system.simulator, system.params, key=KEY, n_bursts=n)
                errors[method] = law_error(atlas, truth, 0.2), aj.timescales(atlas, 2, key=KEY)
            budget = n * atlas.n_charts
            errors["MSM, same net"] = markov_model(system, truth, delta, t0, budget)
            errors["MSM, twice as fine"] = markov_model(system, truth, delta / 2, t0, budget)
            print(f"  delta {delta}, {atlas.n_charts} charts, {n} bursts each")
            for name, (l1, times) in errors.items():
                first, second = times / truth.timescales(2) - 1
                print(f"    {name:20}{l1:.4f} {first:+7.1%} {second:+7.1%}", flush=True)


print(machine())
for part in sys.argv[1:] or ("targets", "sweep"):
    {"targets": targets, "sweep": sweep}[part]()
