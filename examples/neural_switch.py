"""From the raw state of 18 noisy neurons to the rate at which a decision flips.

Two groups excite themselves and inhibit each other. Nothing tells the library so: it is given one
state, and neither a metric nor a scale.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import atlas_jax as aj

NOISE, STEP = 0.9, 0.02
random = np.random.default_rng(0)
pattern = np.repeat([1.0, -1.0], 9) * random.uniform(0.6, 1.4, 18)
weights = 1.9 * np.outer(pattern, pattern) / (pattern @ pattern)


def drift(y, _):
    return weights @ jnp.tanh(y) - y


def decision(y):
    return y @ pattern / (pattern @ pattern)


simulator = aj.SDE(drift, NOISE, STEP)
key = jax.random.key(0)
atlas = aj.explore(simulator, pattern[None], key=key).atlas
print(atlas.metric)

sets = aj.metastable_sets(atlas, key=key)
print(sets)
fresh = aj.FreshBursts(simulator, rtol=0.05)
flips = aj.flux(
    atlas, lambda y: decision(y) > 1, lambda y: decision(y) < -1, key=key, correct=fresh
)
# The sets' rates are for the time spent in a set. This one is for all time, so it is half as large.
print(f"Flips to the second group: {flips.rate.value:.3g} +- {flips.rate.stderr:.2g}")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
aj.plot.coordinates(atlas, ax=axes[0]).set(xlabel="neuron")
profile = aj.free_energy(atlas, decision, np.linspace(-2.2, 2.2, 23), key=key)
aj.plot.free_energy(profile, ax=axes[1]).set(xlabel="decision")
figure.savefig("neural_switch.png", dpi=90)
