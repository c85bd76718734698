"""A thousand bistable units, each pulled towards the mean of all. When do they agree on a side?

One unit is learned once. The coupling is a force from outside, so it needs no further bursts.
"""

import jax
import jax.numpy as jnp
import numpy as np

import atlas_jax as aj

N_COPIES = 1000
key = jax.random.key(0)
unit = aj.SDE(lambda y, _: y - y**3, 1.0, 1e-3)
atlas = aj.learn(unit, np.linspace(-2.6, 2.6, 1000), key=key)


@jax.jit
def agreement(coupling):
    def advance(state, key):
        y = atlas.decode(state)
        return atlas.step(state, key, force=coupling * (y.mean() - y)), y.mean()

    start = atlas.encode(jnp.ones((N_COPIES, 1)))
    _, means = jax.lax.scan(advance, start, jax.random.split(key, round(100 / atlas.dt)))
    return means[len(means) // 2 :].mean()


def mean_field(coupling):
    """Infinitely many units have the mean that Boltzmann's law gives back (Desai and Zwanzig)."""
    y = np.linspace(-4, 4, 2001)

    def answer(mean):
        return np.average(y, weights=np.exp(y**2 - y**4 / 2 - coupling * (y - mean) ** 2))

    mean = 1.0
    for _ in range(1000):
        mean = answer(mean)
    return mean


for coupling in (0.2, 1.5, 2.5):
    mean = agreement(coupling)
    print(f"Mean at coupling {coupling}: {mean:.3f}, in theory {mean_field(coupling):.3f}")
