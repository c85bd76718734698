"""`aj.learn_from_data` on awkward recordings, on growing ones, and beside Markov state models.

python benchmarks/data.py [awkward] [growth] [markov]
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
from deeptime.markov.msm import MaximumLikelihoodMSM
from scipy.spatial import KDTree
from timing import machine, timed, verdict

import atlas_jax as aj

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import exact
import made_data

N_PATHS, N_FRAMES, FRAME_TIME = 200, 10_000, 0.02

system, truth = aj.systems.three_wells(), exact.three_wells().timescales(2)
lag = round(system.t0 / FRAME_TIME)


def markov_timescales(data, centres):
    labels = KDTree(centres).query(data)[1].astype(np.int32)
    model = MaximumLikelihoodMSM(reversible=False, lagtime=lag, sparse=True).fit_fetch(list(labels))
    return model.timescales(2) * FRAME_TIME


def markov():
    print(f"{N_PATHS} paths of {N_FRAMES} frames, {FRAME_TIME} apart; lag {system.t0}")
    print(f"Errors of the two slowest timescales, which are {truth[0]:.3f} and {truth[1]:.3f}")
    for seed in range(2):
        data_key, key = jax.random.split(jax.random.key(seed))
        data = made_data.in_three_wells(data_key, N_PATHS, N_FRAMES)
        atlas = aj.learn_from_data(data, frame_time=FRAME_TIME, t0=system.t0, key=key)
        grid = np.unique(np.round(data.reshape(-1, 2)[::50] / 0.06), axis=0) * 0.06
        results = {
            f"atlas, {atlas.n_charts} charts": aj.timescales(atlas, 2, key=key),
            "MSM on the same net": markov_timescales(data, np.asarray(atlas.net)),
            f"MSM, {len(grid)} states": markov_timescales(data, grid),
        }
        errors = {name: np.asarray(found) / truth - 1 for name, found in results.items()}
        print("  " + ";  ".join(f"{name}: {a:+.1%}, {b:+.1%}" for name, (a, b) in errors.items()))


def awkward():
    cases = made_data.as_recorded(400_000)
    true = made_data.hopping(200, 8000, 32, 0.004)
    slowest = exact.double_well(height=32.0, tilt=0.5, dt=1e-3).timescales(1)[0]
    for size in (0, 0.05, 0.15):
        data = made_data.blurred(true, size)
        cases[f"double well, noise {size}"] = data, {"frame_time": 0.004}, slowest
    cases["memory"] = made_data.with_memory(400_000), {"frame_time": made_data.FRAME_TIME}, 8
    cases["disc"] = made_data.in_a_disc(100, 2000), {"frame_time": 0.02}, 2 / 1.8412**2
    print("The error of the slowest timescale for three keys, and the seconds without compiling")
    for name, (data, settings, slowest) in cases.items():
        errors = []
        for key in jax.random.split(jax.random.key(0), 3):
            atlas, seconds, _ = timed(partial(aj.learn_from_data, data, key=key, **settings))
            errors.append(f"{aj.timescales(atlas, 1, key=key)[0] / slowest - 1:+.1%}")
        print(f"  {name:24} {', '.join(errors)}  {seconds:.1f}")


def growth():
    settings = {"frame_time": made_data.FRAME_TIME, "key": jax.random.key(0)}
    for noise in (0, 0.4):
        seconds = []
        for n in (500_000, 5_000_000):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "frames.npy"
                np.save(path, made_data.blurred(made_data.relaxing(n), noise))
                mapped = np.load(path, mmap_mode="r")
                seconds.append(timed(partial(aj.learn_from_data, mapped, **settings))[1])
        print(
            f"Memory maps with noise {noise}: {seconds[0]:.1f} s for 500,000 frames, and for ten "
            f"times as many {verdict(seconds[1] / seconds[0], most=12)}"
        )


print(machine())
parts = {"awkward": awkward, "growth": growth, "markov": markov}
for name in sys.argv[1:] or parts:
    parts[name]()
