"""Learn the three wells, ask whether to trust the model, and look at it."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import atlas_jax as aj

key = jax.random.key(0)
keys = iter(jax.random.split(key, 6))
system = aj.systems.three_wells()
atlas = system.learn(key=next(keys))
simulator, params = system.simulator, system.params
print(aj.validate(atlas, simulator, key=next(keys), params=params))

starts = np.array([[0.0, 0.0], [1.5, 0.0], [0.8, 1.05], [0.8, 0.3]])
laws = aj.compare_laws(atlas, simulator, starts, key=next(keys), duration=25.0, params=params)
times = aj.compare_transition_times(
    atlas,
    simulator,
    np.tile(starts, (50, 1)),
    system.regions,
    key=next(keys),
    duration=300.0,
    params=params,
)
paths = aj.simulate(atlas, atlas.encode(starts), key=next(keys), duration=10.0, save_every=0.02)

figure, axes = plt.subplots(2, 3, figsize=(14, 8), layout="constrained")
aj.plot.paths(atlas, paths, n=2, ax=aj.plot.net(atlas, ax=axes[0, 0])).set_title("Net and paths")
aj.plot.drift(atlas, ax=axes[0, 1]).set_title("Drift")
aj.plot.diffusion(atlas, ax=axes[0, 2]).set_title("Diffusion")
aj.plot.density(atlas, key=next(keys), ax=axes[1, 0])
aj.plot.laws(laws, ax=axes[1, 1])
aj.plot.transition_times(times, ax=axes[1, 2])
figure.savefig("model.png", dpi=80)
