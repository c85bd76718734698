"""Learn a simulator that JAX cannot trace: deeptime's Prinz potential, written in C++."""

import deeptime
import jax
import matplotlib.pyplot as plt
import numpy as np

import atlas_jax as aj

STEP = 2.5e-5  # of deeptime's integrator


def run(seed, starts, duration, params):
    system = deeptime.data.prinz_potential(h=STEP, n_steps=round(duration / STEP))
    # With several threads, deeptime's result would not be fixed by the seed.
    return system(starts, seed=seed, n_jobs=1)


learn_key, path_key = jax.random.split(jax.random.key(0))
points = np.linspace(-1.1, 1.1, 441)
simulator = aj.HostSimulator(run)
atlas = aj.learn(simulator, points, key=learn_key, delta=0.05, t0=0.00125, n_bursts=200_000)

start = atlas.encode(np.linspace(-0.9, 0.9, 2048)[:, None])
paths = aj.simulate(atlas, start, key=path_key, duration=12.0, save_every=0.02)
samples = atlas.decode(paths.states[:, 200:]).ravel()

x = np.linspace(-1.2, 1.2, 2400)
boltzmann = np.exp(-np.ravel(deeptime.data.prinz_potential().potential(x)))  # kT is 1
edges = np.linspace(-1.2, 1.2, 49)
exact = np.histogram(x, edges, weights=boltzmann, density=True)[0]
found = np.histogram(samples, edges, density=True)[0]
print(atlas.report)
print("Timescales:", aj.timescales(atlas, 3, key=path_key), "exact: 0.834 0.1267 0.0651")
print(f"L1 error of the stationary law: {abs(found - exact) @ np.diff(edges):.3f}")

plt.stairs(found, edges, fill=True, alpha=0.4, label="atlas")
plt.plot(x, boltzmann / np.trapezoid(boltzmann, x), "k", label="exact")
plt.gca().set(xlabel="x", ylabel="stationary density")
plt.legend()
plt.savefig("prinz.png", dpi=110)
