"""Choose the depths of three wells so that they hold 50%, 30% and 20% of the time."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import atlas_jax as aj

TARGET = jnp.array([0.5, 0.3, 0.2])
WELLS = jnp.array([[0.0, 0.0], [1.5, 0.0], [0.8, 1.05]])
learn_key, fit_key, check_key = jax.random.split(jax.random.key(0), 3)
system = aj.systems.three_wells()


def in_each_well(y):
    return jnp.arange(3) == jnp.argmin(jnp.sum((y - WELLS) ** 2, axis=1))


def loss(model, params, key):
    shares = aj.stationary_mean(model, in_each_well, key=key).value
    return jnp.sum((shares - TARGET) ** 2)


atlas = system.learn(key=learn_key, n_bursts=4000)
start = {"depths": jnp.zeros(3)}  # the other parameters keep their defaults
optimizer = optax.sgd(optax.linear_schedule(1.0, 0.2, 8))  # small last steps average the noise
result = aj.optimize(
    atlas, system.simulator, start, loss, key=fit_key, optimizer=optimizer, n_steps=8
)
print("Losses:", result.losses.round(5))
print("Depths:", result.params["depths"])


# Confirm with the simulator itself, which the optimiser never ran for longer than t0.
def direct(key):
    def advance(y, key):
        y = system.simulator(key, y, 1.0, result.params)
        return y, in_each_well(y)

    return jax.lax.scan(advance, WELLS[0], jax.random.split(key, 240))[1][40:].mean(0)


shares = np.asarray(jax.jit(jax.vmap(direct))(jax.random.split(check_key, 2000)))
for target, mean, error in zip(
    TARGET, shares.mean(0), shares.std(0) / len(shares) ** 0.5, strict=True
):
    print(f"Target {target:.2f}, direct simulation {mean:.3f} +- {error:.3f}")
