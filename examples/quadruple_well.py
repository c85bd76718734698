"""Find the four wells of a simulator from deeptime, starting from a single point in one of them."""

import deeptime
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import atlas_jax as aj

STEP = 1e-3  # of deeptime's integrator


def run(seed, starts, duration, params):
    system = deeptime.data.quadruple_well(h=STEP, n_steps=round(duration / STEP))
    # With several threads, deeptime's result would not be fixed by the seed.
    return system(starts, seed=seed, n_jobs=1)


def quadrant(y):
    return jnp.arange(4) == 2 * (y[0] > 0) + (y[1] > 0)


np.set_printoptions(precision=3)
explore_key, key = jax.random.split(jax.random.key(0))
found = aj.explore(
    aj.HostSimulator(run), [[-1.0, -1.0]], key=explore_key, delta=0.15, t0=0.05, n_bursts=20_000
)
atlas = found.atlas
print(found, atlas.report, sep="\n")
print("Share of each well:", aj.stationary_mean(atlas, quadrant, key=key).value)
print("Timescales:", aj.timescales(atlas, 3, key=key), "exact: 33.58, 33.58, 16.79")

# Charts are numbered in the order in which they were found.
image = plt.scatter(*atlas.net.T, c=np.arange(atlas.n_charts), s=25, zorder=3)
aj.plot.net(atlas)
plt.colorbar(image, label="order of discovery")
plt.savefig("quadruple_well.png", dpi=90)
