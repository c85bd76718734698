"""The calls behind `data/checkpoints_1.zip` to `_3.zip`, which releases 0.1 to 0.3 wrote.

Each takes a `strength`, and the folders were made with 1. `CALLS` counts those of a host simulator.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

import atlas_jax as aj

CALLS = []


def on_host(strength):
    def run(seed, starts, duration, params):
        CALLS.append(seed)
        kick = np.random.default_rng(seed).normal(size=starts.shape)
        return starts - duration * params * starts + strength * duration**0.5 * kick

    return aj.HostSimulator(run, batch_size=64)


def function(strength):
    def run(key, y, duration, params):
        return y - duration * params * y + strength * duration**0.5 * jax.random.normal(key, (1,))

    return run


def sde(strength):
    return aj.SDE(lambda y, params: -strength * params * y, 1.0, dt=0.01)


SIMULATORS = {"host": on_host, "function": function, "sde": sde}


def learn_and_refit(name, strength, folder):
    simulator, key = SIMULATORS[name](strength), jax.random.key(0)
    scales = {"delta": 0.25, "t0": 0.04, "dim": 1, "relax": 0.01}
    points, kept = np.linspace(-0.5, 0.5, 17), folder / name
    atlas = aj.learn(
        simulator, points, key=key, params=2.0, n_bursts=128, checkpoint=kept / "learn", **scales
    )
    return atlas, aj.refit(atlas, simulator, 3.0, key=key, checkpoint=kept / "refit")


@dataclasses.dataclass
class Spring:
    stiffness: float

    def __call__(self, y):
        return -self.stiffness * y


def learn_by_a_wall(strength, folder):
    """From form 2: a plane with a wall, and params of which form 2 could record only a part."""

    def run(seed, starts, duration, params):
        CALLS.append(seed)
        kick = np.random.default_rng(seed).normal(size=starts.shape)
        ends = starts + duration * params["force"](starts) + strength * duration**0.5 * kick
        return np.c_[abs(ends[:, 0]), ends[:, 1]]

    points = np.mgrid[0:0.7:8j, -0.3:0.3:7j].reshape(2, -1).T
    return aj.learn(
        aj.HostSimulator(run, batch_size=256),
        points,
        key=jax.random.key(0),
        params={"force": Spring(2.0), "name": "plane"},
        n_bursts=128,
        checkpoint=folder / "wall" / "learn",
        **{"delta": 0.25, "t0": 0.03, "dim": 2, "relax": 0.0},
    )


def learn_counts(strength, folder, changes):
    """Form 3 only: reactions, on states that are dicts."""
    network = aj.Reactions(changes, lambda y, k: jnp.stack([strength * k, y["n"]]))
    return aj.learn(
        network,
        {"n": np.arange(5, 40)},
        key=jax.random.key(0),
        params=20.0,
        n_bursts=128,
        checkpoint=folder / "counts" / "learn",
        **{"delta": 3.0, "t0": 0.1, "dim": 1, "relax": 0.0},
    )


def fit(target, n_steps, folder, **options):
    """Form 3 only: the folder holds three steps towards a mean of 2, on a net that has moved."""
    bowl = aj.SDE(lambda y, push: push - 8 * y, 1.0, dt=0.005)
    scales = {"delta": 0.1, "t0": 0.01, "dim": 1, "relax": 0, "method": "paper"}
    key = jax.random.key(0)
    atlas = aj.learn(bowl, np.linspace(-1, 1, 200), key=key, params=0.0, n_bursts=2000, **scales)

    def loss(model, params, key):
        return (aj.stationary_mean(model, jnp.sum, key=key, effort=0.1).value - target) ** 2

    options |= {"optimizer": optax.sgd(8.0, momentum=0.1), "checkpoint": folder / "fit" / "fit"}
    return aj.optimize(atlas, bowl, 0.0, loss, key=key, n_steps=n_steps, **options)


def fit_by_the_simulator(target, n_steps, folder):
    """Form 3 only: two steps of a loss with `correct=`, whose ensemble has since been replaced."""
    bowl = aj.SDE(lambda y, push: push - 8 * y, 1.0, dt=0.005)
    scales = {"delta": 0.1, "t0": 0.02, "dim": 1, "relax": 0, "method": "paper"}
    key = jax.random.key(0)
    atlas = aj.learn(bowl, np.linspace(-1, 1.4, 200), key=key, params=1.0, n_bursts=500, **scales)

    def loss(model, params, key):
        fresh = aj.FreshBursts(bowl, params, rtol=0.2)
        return (aj.stationary_mean(model, jnp.sum, key=key, correct=fresh).value - target) ** 2

    options = {"optimizer": optax.sgd(8.0), "checkpoint": folder / "own" / "fit", "follow": False}
    return aj.optimize(atlas, bowl, 1.0, loss, key=key, n_steps=n_steps, **options)


def fit_of_a_time(target, n_steps, folder):
    """Form 3 only: two steps of a passage time, whose region was looked for after each `dt`."""
    bowl = aj.SDE(lambda y, push: push - 8 * y, 1.0, dt=0.001)
    scales = {"delta": 0.15, "t0": 0.02, "dim": 1, "relax": 0, "method": "paper"}
    key = jax.random.key(0)
    atlas = aj.learn(bowl, np.linspace(-1.4, 1.4, 200), key=key, params=0.0, n_bursts=500, **scales)

    def loss(model, params, key):
        time = aj.mean_passage_time(model, [0.0], lambda y: y[0] > 0.5, key=key, effort=0.1)
        return jnp.log(time.value / target) ** 2

    options = {"optimizer": optax.sgd(0.2), "checkpoint": folder / "time" / "fit", "follow": False}
    return aj.optimize(atlas, bowl, 0.0, loss, key=key, n_steps=n_steps, **options)


def correct_on_host(folder):
    """Form 3 only: the bursts of that ensemble."""
    simulator, key = on_host(1.0), jax.random.key(0)
    scales = {"delta": 0.25, "t0": 0.04, "dim": 1, "relax": 0.0, "method": "paper"}
    atlas = aj.learn(simulator, np.linspace(-2, 2, 99), key=key, params=2.0, n_bursts=128, **scales)
    kept = {"checkpoint": folder / "own" / "correct", "max_bursts": 2000}
    fresh = aj.FreshBursts(simulator, 2.0, **kept)
    return aj.stationary_mean(atlas, lambda y: y[0] ** 2, key=key, correct=fresh)
