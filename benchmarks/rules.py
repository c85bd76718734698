"""A quick subset of `make accuracy`, to see what a change to a rule of learning does.

python benchmarks/rules.py [--keys N] [name ...]

Each line gives a case's charts and its errors against exact values. Run it before and after the
change. Another key alone moves an error by up to about two percent. For a rule that sets `t0`, also
run `other_fields.py`, which says whether `validate` still trusts the models.
"""

import argparse
import dataclasses
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np

import atlas_jax as aj

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import exact
import fields
import made_data
from host_models import sticky


def right(y):
    return y[..., 0] > 0.75


def well_errors(atlas, truth):
    """The L1 error of the law and that of the passage time, both without sampling."""
    chain = exact.chain_of(atlas, cells=20)
    law_error = exact.binned_l1(chain.points, truth, 0.05, chain.stationary())
    time_error = chain.passage_time([0.0], right) / truth.passage_time([0.0], right) - 1
    return atlas, [law_error, time_error]


def double_well(key, rough):
    atlas = aj.systems.double_well(rough).learn(key=key, n_bursts=100_000)
    return well_errors(atlas, exact.double_well(rough))


def steep_well(key):
    simulator = dataclasses.replace(aj.systems.double_well().simulator, dt=2.5e-4)
    scales = {"delta": 0.06, "t0": 0.008, "dim": 1, "relax": 0, "n_bursts": 50_000}
    points = np.linspace(-0.25, 1.25, 2000)
    atlas = aj.learn(simulator, points, key=key, params={"height": 128.0, "tilt": 1.0}, **scales)
    return well_errors(atlas, exact.double_well(False, 128, 1, dt=2.5e-4))


def three_wells(key):
    atlas = aj.systems.three_wells().learn(key=key, n_bursts=20_000)
    return atlas, aj.timescales(atlas, 2, key=key) / exact.three_wells().timescales(2) - 1


def absorbing(key):
    atlas = aj.learn(aj.HostSimulator(sticky), np.linspace(0, 2, 300), key=key, bounds=(0, 2))
    exit_time = aj.mean_passage_time(
        atlas, atlas.encode([0.5]), lambda y: abs(y[0] - 1) >= 1, key=key
    )
    return atlas, [exit_time.value / 0.75 - 1]


def field(name, key):
    case = fields.CASES[name]()
    atlas = case.learn(key)
    return atlas, case.errors(atlas, key)


def recording(name, key):
    data, settings, slowest = RECORDINGS[name]()
    atlas = aj.learn_from_data(data, key=key, **settings)
    return atlas, aj.timescales(atlas, 1, key=key) / slowest - 1


def hopping(noise):
    data = made_data.blurred(made_data.hopping(200, 4000, 32, 0.004), noise)
    return (
        data,
        {"frame_time": 0.004},
        exact.double_well(height=32.0, tilt=0.5, dt=1e-3).timescales(1)[0],
    )


RECORDINGS = {
    "disc": lambda: (made_data.in_a_disc(100, 2000), {"frame_time": 0.02}, 2 / 1.8412**2),
    "floor": lambda: (
        abs(made_data.relaxing(400_000)),
        {"frame_time": made_data.FRAME_TIME, "bounds": (0, np.inf)},
        0.5,
    ),
    "units": lambda: made_data.as_recorded(400_000)["mixed units"],
    "noisy": lambda: made_data.as_recorded(400_000)["noisy"],
    "hopping": partial(hopping, 0.0),
    "noisy_hopping": partial(hopping, 0.15),
    "recorded_wells": lambda: (
        made_data.in_three_wells(jax.random.key(0), 200, 10_000),
        {"frame_time": 0.02, "t0": 0.04},
        exact.three_wells().timescales(1)[0],
    ),
}

CASES = {
    "smooth": partial(double_well, rough=False),
    "rough": partial(double_well, rough=True),
    "steep": steep_well,
    "three_wells": three_wells,
    "absorbing": absorbing,
}
CASES |= {name: partial(field, name) for name in fields.CASES}
CASES |= {name: partial(recording, name) for name in RECORDINGS}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--keys", type=int, default=1)
    arguments = parser.parse_args()
    for name in arguments.names:
        for seed in range(arguments.keys):
            began = time.perf_counter()
            with warnings.catch_warnings(record=True, action="always") as caught:
                atlas, errors = CASES[name](jax.random.key(seed))
            shown = ", ".join(f"{error:+.1%}" for error in np.ravel(errors))
            seconds = time.perf_counter() - began
            line = (
                f"{name:15}{atlas.n_charts:5} charts, t0 {atlas.t0:<7.3g}{seconds:4.0f} s  {shown}"
            )
            print(line, *(str(warning.message)[:60] for warning in caught), flush=True)
