"""`aj.learn_from_data` beside deeptime's Markov state models, on the same three-wells paths."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from deeptime.markov.msm import MaximumLikelihoodMSM
from scipy.spatial import KDTree
from timing import machine

import atlas_jax as aj

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import exact

N_PATHS, N_FRAMES, FRAME_TIME = 200, 10_000, 0.02

system, truth = aj.systems.three_wells(), exact.three_wells().timescales(2)
lag = round(system.t0 / FRAME_TIME)


@jax.jit
def trajectories(key):
    def advance(y, key):
        return jax.vmap(system.simulator, (0, 0, None))(
            jax.random.split(key, N_PATHS), y, FRAME_TIME
        ), y

    first = jnp.resize(jnp.array([[0.0, 0.0], [1.5, 0.0], [0.8, 1.05]]), (N_PATHS, 2))
    return jax.lax.scan(advance, first, jax.random.split(key, N_FRAMES))[1].swapaxes(0, 1)


def markov_timescales(data, centres):
    labels = KDTree(centres).query(data)[1].astype(np.int32)
    model = MaximumLikelihoodMSM(reversible=False, lagtime=lag, sparse=True).fit_fetch(list(labels))
    return model.timescales(2) * FRAME_TIME


print(f"{machine()}\n{N_PATHS} paths of {N_FRAMES} frames, {FRAME_TIME} apart; lag {system.t0}")
print(f"Errors of the two slowest timescales, which are {truth[0]:.3f} and {truth[1]:.3f}")
for seed in range(2):
    data_key, key = jax.random.split(jax.random.key(seed))
    data = np.asarray(trajectories(data_key))
    atlas = aj.learn_from_data(data, frame_time=FRAME_TIME, t0=system.t0, key=key)
    grid = np.unique(np.round(data.reshape(-1, 2)[::50] / 0.06), axis=0) * 0.06
    results = {
        f"atlas, {atlas.n_charts} charts": aj.timescales(atlas, 2, key=key),
        "MSM on the same net": markov_timescales(data, np.asarray(atlas.net)),
        f"MSM, {len(grid)} states": markov_timescales(data, grid),
    }
    errors = {name: np.asarray(found) / truth - 1 for name, found in results.items()}
    print("  " + ";  ".join(f"{name}: {a:+.1%}, {b:+.1%}" for name, (a, b) in errors.items()))
print(atlas.report)
