"""Slopes of simulators' own values, with their exact answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import exact
import jax
import jax.numpy as jnp
import numpy as np
from black_boxes import DEEP, TILTED, WELL, Question, right_share
from no_diffusions import FIRST_ENTRY, first_entry, mean_of, time_to

import atlas_jax as aj


class Slope(NamedTuple):
    """Of the answer to `question`, or of its logarithm, by its `params`."""

    question: Question
    truth: Callable
    transform: Any = jnp.sum

    def answer(self, atlas, key, **options):
        def value(params, key):
            estimate = self.question._replace(params=params).answer(atlas, key, **options)
            return self.transform(estimate.value)

        return aj.gradient(value, self.question.params, key=key)


def central(function, at, step=1e-2):
    return (function(at + step) - function(at - step)) / (2 * step)


def tilted(question, height, dt):
    """The same question of an SDE whose only parameter is the tilt."""
    sde = aj.SDE(lambda y, tilt: WELL.simulator.drift(y, {"height": height, "tilt": tilt}), 1.0, dt)
    return question._replace(simulator=sde, params=1.0)


def by_tilt(statistic, height=16.0, dt=5e-3):
    return central(lambda tilt: statistic(exact.double_well(height=height, tilt=tilt, dt=dt)), 1.0)


def on_the_right(chain):
    return chain.mean(lambda y: y[:, 0] > 0.5)


def infections(r0):
    return lambda ill: r0 * ill * (1 - ill / 100)


def driven(y, force):
    """The drive lasts for ten bursts, and the force acts on it alone."""
    return jnp.stack([y[1] - y[0], 5 * (force - y[1])])


def _rough():
    system = aj.systems.double_well(rough=True)
    sde = aj.SDE(lambda y, _: system.simulator.drift(y, None), lambda y, sigma: sigma, 5e-5)
    scales = {"delta": 0.1, "t0": 0.02, "dim": 1}
    return Question(sde, 1.0, system.points, scales, mean_of(lambda y: (y[0] - 0.5) ** 2), None)


SHALLOW = tilted(TILTED, 16.0, 5e-3)
EPIDEMIC = aj.Reactions([[1], [-1]], lambda y, r0: jnp.stack([infections(r0)(y[0]), y[0]]))

#: Each is made when it is needed, since one has to run its simulator.
SLOPES = {
    "well": lambda: Slope(SHALLOW, lambda: by_tilt(on_the_right)),
    "deep well": lambda: Slope(
        tilted(DEEP._replace(ask=right_share), 128.0, 5e-4),
        lambda: by_tilt(on_the_right, 128.0, 5e-4),
    ),
    "epidemic": lambda: Slope(
        Question(
            EPIDEMIC,
            1.5,
            np.arange(101),
            {"bounds": (0, 100)},
            time_to(np.array([33]), lambda y: y[0] < 1),
            None,
        ),
        lambda: central(lambda r0: np.log(first_entry(infections(r0), np.arange(1, 101), 33)), 1.5),
        jnp.log,
    ),
    "hidden drive": lambda: Slope(
        Question(
            aj.SDE(driven, np.array([1, 6.0]), 2e-3),
            0.0,
            np.c_[np.linspace(-4.5, 4.5, 500), np.zeros(500)],
            FIRST_ENTRY | {"delta": 0.2, "t0": 0.02, "dim": 1},
            mean_of(lambda y: y[0]),
            None,
        ),
        lambda: 1.0,
    ),
    "rough well": lambda: Slope(
        _rough(),
        lambda: central(
            lambda sigma: exact.double_well(True, sigma=sigma).mean(lambda y: (y[:, 0] - 0.5) ** 2),
            1.0,
        ),
    ),
}


def keys(n):
    return jax.random.split(jax.random.key(1), n)
