"""The matrix against exact values, and what it costs.

python benchmarks/matrix.py [curves] [ramp] [likelihood] [first]

`first` times a first statistic beside release 0.2, which is taken from this clone's history.
"""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
from releases import ROOT, last_line, released
from scipy import stats
from timing import best_of, machine, verdict

import atlas_jax as aj

sys.path.append(str(ROOT / "tests"))
import exact

KEY = jax.random.key(0)

FIRST_MEAN = """
import sys, time, jax, atlas_jax as aj
key = jax.random.key(0)
atlas = getattr(aj.systems, sys.argv[1])().learn(key=key)
began = time.process_time()
jax.block_until_ready(aj.stationary_mean(atlas, lambda y: y[0], key=key))
print(time.process_time() - began)
"""


def percent(errors, scale, most):
    return verdict(100 * float(np.max(abs(errors)) / scale), most=most, unit="%")


def curves():
    """Of the double well, and their slopes by its height, against the simulator's own kernel."""
    system = aj.systems.double_well()
    atlas = system.learn(key=KEY, n_bursts=200_000)
    models = aj.learn_family(atlas, system.simulator, {"height": 13.0}, {"height": 19.0}, key=KEY)
    times = np.linspace(0, 6, 31)

    def ours(height):
        model = models({"height": height})
        covariances = aj.correlation(model, jnp.sum, times, key=KEY)
        chances = aj.survival(model, [0.001], lambda y: y[0] > 0.75, times, key=KEY)
        return jnp.stack([covariances.value, chances.value])

    def exactly(height):
        chain = exact.double_well(height=height)
        y = chain.points[:, 0]
        centred = y - chain.stationary() @ y
        later = centred
        alive = 1.0 * (y <= 0.75)
        values = []
        for _ in range(round(times[-1] / chain.dt) + 1):
            values.append([chain.stationary() @ (centred * later), alive[chain.nearest([0.001])]])
            later = chain.kernel @ later
            alive = (y <= 0.75) * (chain.kernel @ alive)
        return np.array(values)[np.round(times / chain.dt).astype(int)].T

    values, slopes = jax.jvp(ours, (16.0,), (1.0,))
    truths = exactly(16.0)
    true_slopes = (exactly(16.1) - exactly(15.9)) / 0.2
    differences = (ours(16.003) - ours(15.997)) / 0.006
    for i, name in enumerate(("correlation", "survival")):
        steepest = abs(true_slopes[i]).max()
        print(f"{name}: {percent(values[i] - truths[i], np.ptp(truths[i]), 2)} of its range")
        print(f"  its slope: {percent(slopes[i] - true_slopes[i], steepest, 5)}")
        print(f"  differences of it: {percent(differences[i] - slopes[i], steepest, 3)}")


def ramp():
    """Cessi's ocean under a forcing of 1 + r t. The true values are by quadrature."""

    def drift(y, forcing):
        mixing = 1 + 6.2 * (y[0] - y[1]) ** 2
        return jnp.stack([360 * (1 - y[0]) - mixing * y[0], forcing - mixing * y[1]])

    simulator = aj.SDE(drift, np.array([0.5, 0.15]), 2e-4)
    points = np.mgrid[0.93:1.06:14j, -0.15:1.5:300j].reshape(2, -1).T
    atlas = aj.learn(simulator, points, key=KEY, params=1.1)
    models = aj.learn_family(atlas, simulator, 0.95, 1.3, key=KEY)

    def chance(rate):
        driven = models.along(lambda t: 1 + rate * t)
        start = driven.encode([0.988, 0.24])
        return aj.expectation(driven, lambda y: y[1] > 0.9, start, key=KEY, duration=20.0).value

    value, slope = jax.jvp(chance, (0.01,), (1.0,))
    print(f"Tipped by the time 20: {value:.4f}, {percent(value - 0.118, 0.118, 8)}")
    print(f"  its slope: {slope:.1f}, {percent(slope - 47.2, 47.2, 8)}")


def likelihood():
    lag = 0.25
    atlas = aj.learn(aj.SDE(lambda y, _: -y, 1.0, 0.002), np.linspace(-4, 4, 500), key=KEY)
    generator = np.random.default_rng(0)
    given = generator.normal(0, 0.5**0.5, 20_000)
    law = stats.norm(np.exp(-lag) * given, np.sqrt(-np.expm1(-2 * lag) / 2))
    y = law.rvs(random_state=generator)

    def of_frames(drift):
        return aj.log_density(dataclasses.replace(atlas, drift=drift), y, given, lag).mean()

    def mean(drift):
        return aj.stationary_mean(dataclasses.replace(atlas, drift=drift), jnp.sum, key=KEY).value

    def with_new_tables(function):
        """Or the host would keep its solve."""
        compiled = jax.jit(function)
        return lambda: compiled(atlas.drift * generator.uniform(0.99, 1.01))

    calls = {"frames": jax.value_and_grad(of_frames), "mean": mean}
    spent = best_of({name: with_new_tables(call) for name, call in calls.items()})
    error = abs(of_frames(atlas.drift) - law.logpdf(y).mean())
    print(f"Mean log-density of 20,000 frames: off by {verdict(error, most=0.005, unit='')}")
    ratio = verdict(spent["frames"] / spent["mean"], most=10)
    print(f"  with its gradient {spent['frames']:.3f} s, and a mean {spent['mean']:.3f} s: {ratio}")


def first():
    with released() as old:
        for system in ("double_well", "three_wells"):
            before, now = (float(last_line(own, "-c", FIRST_MEAN, system)) for own in (old, ROOT))
            print(f"{system}: {before:.1f} s in release 0.2 and {now:.1f} s now,", end=" ")
            print(verdict(before / now, least=2))


if __name__ == "__main__":
    print(machine())
    parts = {"curves": curves, "ramp": ramp, "likelihood": likelihood, "first": first}
    for part in sys.argv[1:] or parts:
        parts[part]()
