"""Rock a double well in a `scan` of your own. It follows the force best at a certain noise.

A family gives the model at each moment. That holds while the parameters change little in `t0`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import spsolve

import atlas_jax as aj

FORCE, PERIOD, N_PATHS = 0.3, 20.0, 4000
learn_key, family_key, path_key = jax.random.split(jax.random.key(0), 3)

simulator = aj.SDE(lambda x, p: 4 * x * (1 - x**2) + p["force"], lambda x, p: p["noise"], dt=0.002)
lower, upper = {"force": -FORCE, "noise": 0.6}, {"force": FORCE, "noise": 1.4}
points = np.linspace(-2.1, 2.1, 500)
atlas = aj.learn(simulator, points, key=learn_key, params=upper, delta=0.1, t0=0.01, dim=1)
models = aj.learn_family(atlas, simulator, lower, upper, key=family_key, n_bursts=50_000)
starts = np.resize([-1.0, 1.0], (N_PATHS, 1))


def amplitude(step, state, position, dt, noise):
    """Of the mean position at the force's frequency, over two periods after a first."""
    phases = 2 * np.pi * np.arange(0, 3 * PERIOD, dt) / PERIOD

    def advance(state, row):
        state = step(state, row[1], {"force": FORCE * jnp.sin(row[0]), "noise": noise})
        return state, position(state).mean()

    means = jax.lax.scan(advance, state, (phases, jax.random.split(path_key, len(phases))))[1]
    return 2 * abs((means * np.exp(1j * phases))[len(phases) // 3 :].mean())


@jax.jit
def by_atlas(noise):
    def step(state, key, params):
        return models(params).step(state, key)

    return amplitude(step, atlas.encode(starts), atlas.decode, atlas.dt, noise)


@jax.jit
def directly(noise):
    def step(x, key, params):
        return jax.vmap(simulator, (0, 0, None, None))(
            jax.random.split(key, N_PATHS), x, 0.02, params
        )

    return amplitude(step, jnp.asarray(starts), lambda x: x, 0.02, noise)


def exactly(noise, dt=0.02):
    """By the Fokker-Planck equation on the points."""
    law = np.exp(-((points**2 - 1) ** 2) * 9)
    rate = noise**2 / 2 / np.ptp(points[:2]) ** 2
    total = 0
    for phase in 2 * np.pi * np.arange(0, 3 * PERIOD, dt) / PERIOD:
        rise = np.diff((points**2 - 1) ** 2 - FORCE * np.sin(phase) * points) / noise**2
        up, down = dt * rate * np.exp([-rise, rise])
        matrix = diags_array([-up, 1 + np.r_[up, 0] + np.r_[0, down], -down], offsets=[-1, 0, 1])
        law = spsolve(matrix.tocsc(), law / law.sum())
        total += (phase >= 2 * np.pi) * np.exp(1j * phase) * (law @ points)
    return abs(total) * dt / PERIOD


for noise in (0.6, 0.8, 1.0, 1.4):
    found = by_atlas(noise), directly(noise), exactly(noise)
    print(
        f"Amplitude at noise {noise}:", "atlas {:.3f}, direct {:.3f}, exact {:.3f}".format(*found)
    )
