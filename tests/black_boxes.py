"""Simulators hidden in plain functions, with their own exact values, for `correct=`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import exact
import jax
import jax.numpy as jnp
import numpy as np

import atlas_jax as aj

WELL, PLANE = aj.systems.double_well(), aj.systems.three_wells()


class Question(NamedTuple):
    """`ask(atlas, key=, correct=)` gives an estimate of `truth()`."""

    simulator: Callable
    params: Any
    points: np.ndarray
    options: dict
    ask: Callable
    truth: Callable

    def learn(self, key, **changes):
        options = {"key": key, "params": self.params} | self.options | changes
        return aj.learn(self.simulator, self.points, **options)

    def answer(self, atlas, key, **options):
        return self.ask(
            atlas, key=key, correct=aj.FreshBursts(self.simulator, self.params, **options)
        )


def hidden(sde):
    """It gets no help from its Brownian motion."""
    return lambda key, y, duration, params: sde(key, y, duration, params)


def right_share(atlas, **options):
    return aj.stationary_mean(atlas, lambda y: y[0] > 0.5, **options)


def crossing(atlas, **options):
    return aj.mean_passage_time(atlas, atlas.encode([0.0]), lambda y: y[0] > 0.75, **options)


def slowest(atlas, **options):
    return aj.spectrum(atlas, 1, **options).timescales


def _third_well(atlas, **options):
    return aj.mean_passage_time(atlas, [0.0, 0.0], PLANE.regions[2], **options)


def _in_third_well(y):
    return np.sum((y - [0.8, 1.05]) ** 2, axis=1) < 1 / 16


def well(height, dt, **options):
    """The share of the right well, at tilt 1."""
    sde = aj.SDE(WELL.simulator.drift, 1.0, dt)
    return Question(
        hidden(sde),
        {"height": height, "tilt": 1.0},
        np.linspace(-0.5, 1.5, 1001) * (16 / height) ** 0.25 + 0.5 - 0.5 * (16 / height) ** 0.25,
        options,
        right_share,
        lambda: well_chain(height, dt).mean(lambda y: y[:, 0] > 0.5),
    )


@functools.cache
def well_chain(height=16.0, dt=5e-3):
    return exact.double_well(height=height, tilt=1.0, dt=dt)


plane_chain = functools.cache(exact.three_wells)


def slow_part(y):
    return y[0] - y[2]


def with_fast_variables(key, y, duration, params):
    """The well on a parabola, under two fluctuations that last for 0.002. One is oblique."""
    slow_key, fast_key = jax.random.split(key)
    s, kept = slow_part(y), float(np.exp(-duration / 0.002))
    u = kept * jnp.stack([y[1] - s * s / 2, y[2]])
    u += 0.05 * (1 - kept**2) ** 0.5 * jax.random.normal(fast_key, (2,), y.dtype)
    s = WELL.simulator(slow_key, s[None], duration, params)[0]
    return jnp.stack([s + u[1], u[0] + s * s / 2, u[1]])


def _fast_points():
    s, u = np.linspace(-0.5, 1.5, 2000), 0.05 * np.random.default_rng(0).normal(size=(2, 2000))
    return np.c_[s + u[1], u[0] + s * s / 2, u[1]]


TILTED = well(16.0, 5e-3, delta=0.17, t0=0.02, dim=1, n_bursts=2000)
DEEP = well(128.0, 5e-4)
_PLANE = (
    hidden(PLANE.simulator),
    None,
    PLANE.points[::7],
    {"delta": 0.2, "t0": 0.04, "dim": 2, "n_bursts": 2000},
)
FAST = TILTED._replace(
    simulator=with_fast_variables,
    points=_fast_points(),
    options=TILTED.options | {"relax": 0.01},
    ask=lambda atlas, **options: aj.stationary_mean(atlas, lambda y: slow_part(y) > 0.5, **options),
)
QUESTIONS = {
    "well, share": TILTED,
    "plane, passage time": Question(
        *_PLANE, _third_well, lambda: plane_chain().passage_time([0, 0], _in_third_well)
    ),
    "plane, timescale": Question(*_PLANE, slowest, lambda: plane_chain().timescales(1)[0]),
    "fast variables, share": FAST,
    "fast variables, timescale": FAST._replace(
        ask=slowest, truth=lambda: well_chain().timescales(1)[0]
    ),
    "deep well, share": DEEP,
    "deep well, passage time": DEEP._replace(
        ask=crossing,
        truth=lambda: well_chain(128.0, 5e-4).passage_time([0.0], lambda y: y[:, 0] > 0.75),
    ),
}
