"""The risk that an ocean's overturning tips under a rising forcing, and the safest way to raise it.

The model is Cessi's (1994): a fast temperature and a slow salinity, forced by fresh water.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import atlas_jax as aj

END, TARGET, TODAY = 20.0, 1.2, np.array([0.988, 0.24])
KNOTS = np.linspace(0, END, 9)
key = jax.random.key(0)


def drift(y, forcing):
    temperature, salinity = y
    mixing = 1 + 6.2 * (temperature - salinity) ** 2
    return jnp.stack([360 * (1 - temperature) - mixing * temperature, forcing - mixing * salinity])


def has_tipped(y):
    return y[1] > 0.9


simulator = aj.SDE(drift, diffusion=np.array([0.5, 0.15]), dt=2e-4)
points = np.mgrid[0.93:1.06:14j, -0.15:1.5:300j].reshape(2, -1).T
atlas = aj.learn(simulator, points, key=key, params=1.1)
models = aj.learn_family(atlas, simulator, 0.95, 1.3, key=key)


def survival(forcings, times):
    """Under the schedule that joins these forcings by straight lines."""
    driven = models.along(lambda t: jnp.interp(t, KNOTS, forcings))
    return aj.survival(driven, TODAY, has_tipped, times, key=key)


def forcings_of(free):
    """From 1 to the target, with the same total of fresh water as the straight ramp."""
    return ramp.at[1:-1].add(free - free.mean())


@jax.jit
@jax.value_and_grad
def risk(free):
    return 1 - survival(forcings_of(free), END).value


ramp = jnp.linspace(1, TARGET, len(KNOTS))
free = jnp.zeros(len(KNOTS) - 2)
print(f"Risk under the ramp: {risk(free)[0]:.4f}")

optimizer = optax.adam(optax.linear_schedule(0.01, 0.0, 60))
state = optimizer.init(free)
for _ in range(60):
    changes, state = optimizer.update(risk(free)[1], state)
    free = optax.apply_updates(free, changes)
safest = forcings_of(free)
print(f"Risk under the safest schedule: {risk(free)[0]:.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
times = np.linspace(0, END, 81)
for name, forcings in (("ramp", ramp), ("safest", safest)):
    left.plot(KNOTS, forcings, "o-", label=name)
    aj.plot.survival(times, survival(forcings, times), label=name, ax=right)
left.set(xlabel="time", ylabel="forcing")
figure.savefig("tipping_risk.png", dpi=110)
