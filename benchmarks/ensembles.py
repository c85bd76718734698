"""`correct=` on simulators that are no diffusion in the atlas's coordinates.

coverage: for each simulator of `tests/no_diffusions.py`.
race: the error against the simulated time on a ring of spins, beside a direct run and two other
    weighted ensembles. WESTPA takes part if the extra `westpa` is installed.
"""

import importlib.util
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from peers import ensembles
from timing import machine, verdict

import atlas_jax as aj

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from no_diffusions import QUESTIONS

STEP = 0.02
T0 = 0.2
DOWN = -np.ones(32, np.float32)
N_CELLS = 30

#: The mean time to reverse at each temperature, from direct runs. It is known to 0.7% and 3%.
REVERSAL = {0.8: 111.7, 0.4: 27_600.0}


def coverage():
    for name, question in QUESTIONS.items():
        atlas = question.learn(jax.random.key(0))
        plain = question.ask(atlas, key=jax.random.key(0)).value / question.truth() - 1
        keys = jax.random.split(jax.random.key(1), 40)
        answers = [question.answer(atlas, key, rtol=0.06) for key in keys]
        covered = np.sum([abs(a.value - question.truth()) < 2 * a.stderr for a in answers])
        bursts = np.mean([a.n_bursts for a in answers]) / 1e6
        print(
            f"{name}: plain {plain:+.0%}, covered {verdict(covered, least=35, unit=' of 40')}, "
            f"{bursts:.2f} million bursts"
        )


class Ring:
    """32 soft spins, which reverse by a pair of domain walls. It adds up the simulated `time`."""

    def __init__(self, temperature):
        self.kick = np.float32((2 * temperature * STEP) ** 0.5)
        self.time = 0.0

    def __call__(self, seed, y, duration, params):
        return self.run(np.random.default_rng(seed), y.astype(np.float32), duration)

    def run(self, random, y, duration=T0):
        n_steps = max(1, round(duration / STEP))
        self.time += len(y) * n_steps * STEP
        for _ in range(n_steps):
            coupling = np.roll(y, 1, 1) + np.roll(y, -1, 1) - 2 * y
            y = y + np.float32(STEP) * (8 * coupling + y - y * y * y)
            y += self.kick * random.standard_normal(y.shape, np.float32)
        return y


def magnetisation(y):
    return y.mean()[None]


def has_reversed(y):
    return y.mean(-1) > 0.7


def cell_of(y):
    return np.clip((y.mean(1) + 1.1) // 0.06, 0, N_CELLS - 1).astype(int)


def guided(ring, time, seed):
    """The atlas has the others' cells and bursts, and is learned with what it costs."""
    simulator = aj.HostSimulator(ring)
    key = jax.random.key(seed)
    points = np.linspace(-1.15, 0.85, 500)[:, None] * np.ones(32)
    scales = {"delta": 0.06, "t0": T0, "dim": 1, "relax": 0, "n_bursts": 500}
    metric = aj.metrics.Features(magnetisation)
    atlas = aj.learn(simulator, points, key=key, metric=metric, **scales)
    fresh = aj.FreshBursts(simulator, rtol=1e-4, max_bursts=int((time - ring.time) / T0))
    return aj.mean_passage_time(atlas, DOWN, has_reversed, key=key, correct=fresh).value


def on_fixed_cells(method):
    def answer(ring, time, seed):
        random = np.random.default_rng(seed)
        return T0 * method(ring.run, cell_of, has_reversed, DOWN, N_CELLS, time / T0, random)

    return answer


def race():
    methods = {
        "correct=": (guided, 12),
        "fixed cells": (on_fixed_cells(ensembles.with_a_solve), 12),
    }
    if importlib.util.find_spec("westpa"):
        methods["WESTPA"] = on_fixed_cells(ensembles.by_westpa), 4
    print("Root mean square error of the logarithm of the time to reverse")
    for temperature, time in [(0.8, 25_000), (0.4, 50_000), (0.4, 200_000)]:
        truth = REVERSAL[temperature]
        print(f"  temperature {temperature}, time {time:,}")
        print(f"    direct run {(truth / time) ** 0.5:.1%}, from the number of its reversals")
        for name, (method, n_seeds) in methods.items():
            values = [method(Ring(temperature), time, seed) for seed in range(n_seeds)]
            errors = np.log(np.array(values) / truth)
            print(f"    {name} {np.mean(errors**2) ** 0.5:.1%}, mean {errors.mean():+.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", aj.AtlasWarning)  # the atlases are poor, and budgets fixed
    print(machine())
    parts = {"coverage": coverage, "race": race}
    for part in sys.argv[1:] or parts:
        parts[part]()
