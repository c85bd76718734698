"""The sphere, the half-moons and butane, learned from points with their fast fluctuations on.

The error bars are those of the mean over independent models. Without relaxed bursts the paper's
method has no way to remove those fluctuations, so it is given the clean points.
"""

import jax.numpy as jnp
import numpy as np
from measuring import costs, direct, key, some

import atlas_jax as aj


def _compare(run, system, statistics, n_bursts):
    noisy = aj.heal(system.simulator, system.points, key=key(5), duration=system.options["relax"])
    settings = {"n_bursts": n_bursts} if run.quick else {}
    learned = [
        run.learn(system, seed, points=noisy, **settings) for seed in range(1 if run.quick else 3)
    ]
    models = {"calibrated": [atlas for atlas, _ in learned]}
    if not run.quick:
        models["paper"] = [run.learn(system, method="paper", relax=0)[0]]
    for name, statistic in statistics.items():
        run.say(name)
        for method, atlases in models.items():
            values = np.array([statistic(atlas, key(i)) for i, atlas in enumerate(atlases)])
            line = f"  {method}: {values.mean():.4g}"
            if len(values) > 1:
                each = ", ".join(f"{value:.4g}" for value in values)
                line += f" ± {values.std(ddof=1) / len(values) ** 0.5:.2g} ({each})"
            run.say(line)
    costs(run, system, *learned[0])


def _slowest(atlas, key):
    return aj.timescales(atlas, 1, key=key)[0]


def _share(region):
    return lambda atlas, key: aj.stationary_mean(atlas, region, key=key).value


def sphere(run):
    system, n_paths = aj.systems.manifold_brownian(), run.paths(2048)
    y = np.asarray(direct(system.simulator, some(system.points, n_paths), 0.25, 100, _head)[0])
    # The coordinates are the slowest modes, so their correlation decays with the slowest timescale.
    ratios = (y[:, 1:] * y[:, :-1]).sum((1, 2)) / (y[:, :-1] ** 2).sum((1, 2))
    timescale = -0.25 / np.log(ratios.mean())
    error = timescale**2 / 0.25 * ratios.std() / ratios.mean() / n_paths**0.5
    truth = f"{timescale:.4f} ± {error:.4f} from {n_paths} direct paths of 25"
    _compare(run, system, {f"Slowest timescale, {truth}": _slowest}, 300)


def _head(y):
    return y[:3] / jnp.linalg.norm(y[:3])


def half_moons(run):
    system = aj.systems.half_moons()
    statistics = {
        "Probability of the minor well, 0.0783 by quadrature": _share(system.regions[1]),
        "Slowest timescale, 1788 by quadrature": _slowest,
    }
    _compare(run, system, statistics, 5000)


def butane(run):
    system = aj.systems.butane()
    statistics = {"Probability of trans, 0.7404 by quadrature": _share(system.regions[0])}
    _compare(run, system, statistics, 2000)
