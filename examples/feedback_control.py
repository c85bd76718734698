"""Learning a feedback control with Optax, by gradients through the steps of an atlas.

A noisy level is to be held near zero, and both its distance and the force have a cost. The level
relaxes linearly here, so the best gain is known from Riccati's equation.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import atlas_jax as aj

PRICE = 0.5  # of the squared force, beside the squared level
key = jax.random.key(0)
plant = aj.SDE(lambda y, _: {"level": -y["level"]}, 1.0, 1e-3)
atlas = aj.learn(plant, {"level": np.linspace(-3, 3, 500)}, key=key).smooth()
N_STEPS = round(6 / atlas.dt)


def cost(gain, key):
    def advance(state, key):
        level = atlas.decode(state)["level"]
        force = -gain * level
        return atlas.step(state, key, force={"level": force}), jnp.mean(level**2 + PRICE * force**2)

    start = atlas.encode({"level": jnp.zeros(256)})
    _, costs = jax.lax.scan(advance, start, jax.random.split(key, N_STEPS))
    return costs[N_STEPS // 3 :].mean()


optimizer = optax.sgd(optax.cosine_decay_schedule(1.5, 30))


@jax.jit
def update(gain, state, key):
    change, state = optimizer.update(jax.grad(cost)(gain, key), state)
    return optax.apply_updates(gain, change), state


gain = jnp.zeros(())
state = optimizer.init(gain)
for step_key in jax.random.split(key, 30):
    gain, state = update(gain, state, step_key)
print(f"Gain: {gain:.3f}, and at best {(1 + 1 / PRICE) ** 0.5 - 1:.3f}")
