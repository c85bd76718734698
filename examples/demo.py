"""Learn the rough three wells, run 4,096 long paths, and compare with direct simulation."""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import atlas_jax as aj

N_PATHS, DURATION, DIRECT_DURATION = 4096, 200.0, 0.25
learn_key, path_key, direct_key = jax.random.split(jax.random.key(0), 3)
system = aj.systems.three_wells(rough=True)
wells = np.array([[0.0, 0.0], [1.5, 0.0], [0.8, 1.05]])
origin = np.zeros((N_PATHS, 2))


def timed(function):
    start = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - start


atlas, seconds = timed(lambda: system.learn(key=learn_key, n_bursts=2000))
print(f"{atlas}\nwas learned in {seconds:.0f} s.")


def reduced():
    return aj.simulate(atlas, atlas.encode(origin), key=path_key, duration=DURATION, save_every=0.4)


@jax.jit
def direct():
    def path(key, y):
        return system.simulator(key, y, DIRECT_DURATION, system.params)

    return jax.vmap(path)(jax.random.split(direct_key, N_PATHS), origin)


timed(reduced), timed(direct)  # compile both before timing them
paths, seconds = timed(reduced)
direct_seconds = timed(direct)[1] * DURATION / DIRECT_DURATION
print(f"{N_PATHS} paths to time {DURATION:g} took {seconds:.1f} s.")
print(f"At its measured rate, direct simulation would take {direct_seconds:.0f} s.")
print(f"Speed-up: {direct_seconds / seconds:.0f} times")

y = np.asarray(atlas.decode(paths.states))
settled = y[:, paths.times > 40].reshape(-1, 2)
nearest = jnp.argmin(jnp.sum((settled[:, None] - wells) ** 2, axis=2), axis=1)
for i, well in enumerate(wells):
    print(f"Time spent in the well at {well.tolist()}: {jnp.mean(nearest == i):.1%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.hist2d(*settled.T, bins=120, range=[[-1.5, 3], [-1.5, 2.5]], cmap="Blues", cmin=1)
left.plot(*atlas.net.T, "k.", markersize=1.5)
left.set(title="Stationary density and chart centres", xlabel="$y_1$", ylabel="$y_2$", aspect=1)
right.plot(paths.times, y[0], linewidth=0.8, label=["$y_1$", "$y_2$"])
right.set(title=f"One of {N_PATHS} paths", xlabel="time")
right.legend()
figure.savefig("three_wells.png", dpi=110)
print("Saved three_wells.png")
