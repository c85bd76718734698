"""A neural force trained through `correct=`, as in examples/neural_force.py.

speed: the wait for a first step and the time of each, beside the same fit through `refit` in 0.3.
race: the error of a step's gradient, beside a likelihood ratio along direct runs as long.
memory: over 1,000 steps, and over as many calls of an atlas's own statistic.
"""

import dataclasses
import sys
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax.flatten_util import ravel_pytree
from releases import ROOT, last_line, released
from timing import machine, seconds, verdict

import atlas_jax as aj

KEY = jax.random.key(0)
NETWORK = eqx.nn.MLP(2, 1, width_size=8, depth=1, activation=jnp.tanh, key=KEY)
TILTS = jnp.linspace(-1, 1, 8)
SIDES = jnp.array([-1.0, 1.0])
POINTS = np.linspace(-1.4, 1.4, 200)
WINDOW = 16_384


def well(height=6.0):
    def drift(y, params):
        network, tilt = params
        return 4 * height * y * (1 - y**2) + tilt + 4 * network(jnp.append(2 * y, tilt))

    return aj.SDE(drift, 2**0.5, 0.012 / height)


def lifetime(simulator, network, tilt, side, walkers, key, n_bursts=WINDOW):
    guide = aj.Guide(POINTS, t0=4 * simulator.dt)
    fresh = aj.FreshBursts(simulator, (network, tilt), n_bursts=n_bursts, walkers=walkers)
    found = aj.mean_passage_time(guide, side, lambda y: side * y[0] < -1, key=key, correct=fresh)
    return jnp.log(found.value), found.walkers


def by_walkers():
    def logarithms(network, walkers, key, n_bursts=WINDOW):
        def one(tilt, side, walkers, key):
            return lifetime(well(), network, tilt, side, walkers, key, n_bursts)

        return jax.vmap(one)(
            TILTS.repeat(2), jnp.tile(SIDES, 8), walkers, jax.random.split(key, 16)
        )

    return logarithms, eqx.filter_jit(logarithms)(NETWORK, None, KEY, 0)[1]


def by_refit():
    simulator = well()
    atlas = aj.learn(simulator, POINTS, key=KEY, params=(NETWORK, 0.0))

    def logarithms(network, state, key):
        def both_wells(tilt, key):
            model = aj.refit(atlas, simulator, (network, tilt), key=key)
            times = [
                aj.mean_passage_time(
                    model, atlas.encode([a]), lambda y, a=a: a * y[0] < -1, key=key
                )
                for a in (-1.0, 1.0)
            ]
            return jnp.log(jnp.stack([a.value for a in times]))

        return jax.vmap(both_wells)(TILTS, jax.random.split(key, 8)), state

    return logarithms, None


def time_steps(route):
    began = time.perf_counter()
    logarithms, state = {"walkers": by_walkers, "refit": by_refit}[route]()

    @eqx.filter_jit
    @eqx.filter_grad(has_aux=True)
    def gradient(network, state, key):
        found, state = logarithms(network, state, key)
        return jnp.mean((found - 6) ** 2), state

    jax.block_until_ready(gradient(NETWORK, state, KEY))
    first = time.perf_counter() - began
    print(first, min(seconds(lambda: gradient(NETWORK, state, KEY)) for _ in range(3)))


def speed():
    script = Path(__file__).resolve()
    own = np.array(last_line(ROOT, script, "--route", "walkers").split(), float)
    with released("4e02bf3") as package:
        old = np.array(last_line(package, script, "--route", "refit").split(), float)
    for name, new, before, least in zip(
        ("first step", "each step"), own, old, (5, 10), strict=True
    ):
        print(
            f"{name}: {new:.2f} s, and through refit {before:.2f} s: {verdict(before / new, least)}"
        )


def exact_logarithm(simulator, network):
    x = jnp.linspace(-1.8, 1, 1401)
    force = jax.vmap(simulator.drift, (0, None))(x[:, None], (network, 0.0))[:, 0]
    energy = -(x[1] - x[0]) * (jnp.cumsum(force) - force / 2)
    energy -= energy.min()
    return jnp.log(jnp.sum(jnp.exp(energy) * jnp.cumsum(jnp.exp(-energy)) * (x > -1)))


def direct_logarithm(simulator, network, key, n_paths, n_steps):
    """Its gradient is that of minus the logarithm of the arrivals over the time until them."""

    def step(carry, noise):
        y, is_moving, time, log_likelihood = carry
        move = simulator.dt * jax.vmap(simulator.drift, (0, None))(y, (network, 0.0))
        spread = (2 * simulator.dt) ** 0.5
        log_likelihood += is_moving * (move * noise / spread)[:, 0]
        y = jax.lax.stop_gradient(y + move + spread * noise)
        return (y, is_moving & (y[:, 0] <= 1), time + is_moving, log_likelihood), None

    zeros = jnp.zeros(n_paths)
    first = -jnp.ones((n_paths, 1)), zeros == 0, zeros, zeros
    noises = jax.random.normal(key, (n_steps, n_paths, 1))
    _, is_moving, time, log_likelihood = jax.lax.scan(step, first, noises)[0]
    ratios = jnp.exp(log_likelihood - jax.lax.stop_gradient(log_likelihood))
    return jnp.log(ratios @ time) - jnp.log(ratios @ ~is_moving + 1e-9)


def race():
    n_bursts = 8 * WINDOW
    print(f"Root mean square error of the gradient of log(time), from {n_bursts:,} bursts")
    for height in (4.0, 12.0):
        simulator = well(height)

        def flat(function, *arguments, has_aux=False):
            found = eqx.filter_grad(function, has_aux=has_aux)(NETWORK, *arguments)
            return (found[1], ravel_pytree(found[0])[0]) if has_aux else ravel_pytree(found)[0]

        def own(network, walkers, key, simulator=simulator):
            return lifetime(simulator, network, 0.0, -1.0, walkers, key, n_bursts)

        def direct(network, key, simulator=simulator):
            return direct_logarithm(simulator, network, key, 128, 4 * n_bursts // 128)

        keys = jax.random.split(KEY, 32)
        walkers = own(NETWORK, None, KEY)[1]
        found = {
            "correct=": jax.lax.scan(lambda a, key: flat(own, a, key, has_aux=True), walkers, keys)[
                1
            ],
            "direct runs": jax.lax.map(lambda key: flat(direct, key), keys),
        }
        truth = flat(lambda network, simulator=simulator: exact_logarithm(simulator, network))
        errors = (
            f"{name} {np.mean(np.sum((a - truth) ** 2, 1)) ** 0.5 / np.linalg.norm(truth):.0%}"
            for name, a in found.items()
        )
        print(f"  {height:2.0f} kT: {', '.join(errors)}")


def memory():
    simulator = well()

    @eqx.filter_jit
    @eqx.filter_grad(has_aux=True)
    def gradient(network, walkers, key):
        return lifetime(simulator, network, 0.0, -1.0, walkers, key)

    walkers = lifetime(simulator, NETWORK, 0.0, -1.0, None, KEY)[1]
    growth("correct=", lambda walkers, key: gradient(NETWORK, walkers, key)[1], walkers)

    @jax.jit
    def mean(atlas, key):
        drift = atlas.drift * jax.random.uniform(key, minval=0.9)
        return aj.stationary_mean(dataclasses.replace(atlas, drift=drift), lambda y: y[0]).value

    atlas = aj.systems.three_wells().learn(key=KEY, n_bursts=500)
    growth("the atlas", lambda _, key: mean(atlas, key), None)


def growth(name, step, carry):
    sizes = []
    for key in jax.random.split(KEY, 1000):
        carry = jax.block_until_ready(step(carry, key))
        sizes.append(psutil.Process().memory_info().rss / 2**20)
    grown = verdict(sizes[-1] - sizes[99], most=20, unit=" MiB")
    print(f"Growth from call 100 to 1,000, for {name}: {grown}")


if sys.argv[1:2] == ["--route"]:
    time_steps(sys.argv[2])
else:
    print(machine())
    parts = {"speed": speed, "race": race, "memory": memory}
    for part in sys.argv[1:] or parts:
        parts[part]()
