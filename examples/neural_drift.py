"""Train a neural drift, in an Optax loop of your own, to have a given stationary law."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import atlas_jax as aj

network_key, learn_key, train_key, plot_key = jax.random.split(jax.random.key(0), 4)
x = np.linspace(-2.5, 2.5, 501)
wanted = 0.7 * np.exp(-((x + 0.7) ** 2) / 0.3) + 0.3 * np.exp(-((x - 0.8) ** 2) / 0.3)
wanted /= np.trapezoid(wanted, x)


def soft_bins(y):
    return jax.nn.softmax(-((y - jnp.linspace(-1.5, 1.5, 16)) ** 2) / 0.05)


target = wanted @ jax.vmap(soft_bins)(x) / wanted.sum()
network = eqx.nn.MLP(1, 1, width_size=16, depth=1, activation=jnp.sin, key=network_key)
simulator = aj.SDE(lambda y, network: 2 * network(4 * y) - 3 * y, diffusion=1.0, dt=0.005)
atlas = aj.learn(
    simulator, x, key=learn_key, delta=0.15, t0=0.02, dim=1, params=network, n_bursts=500
)


def loss(network, key):
    refit_key, mean_key = jax.random.split(key)
    model = aj.refit(atlas, simulator, network, key=refit_key)
    shares = aj.stationary_mean(model, soft_bins, key=mean_key, effort=0.1).value
    return jnp.sum((jnp.sqrt(shares) - jnp.sqrt(target)) ** 2)


optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 100), b1=0.8)
state = optimizer.init(eqx.filter(network, eqx.is_inexact_array))


@eqx.filter_jit
def update(network, state, key):
    value, grads = eqx.filter_value_and_grad(loss)(network, key)
    changes, state = optimizer.update(grads, state)
    return eqx.apply_updates(network, changes), state, value


for step, key in enumerate(jax.random.split(train_key, 100)):
    network, state, value = update(network, state, key)
    if step % 20 == 0:
        print(f"Step {step}: loss {value:.5f}")

# In one dimension the SDE's law is known: exp(2 * the integral of the drift).
drift = jax.vmap(simulator.drift, (0, None))(x[:, None], network)[:, 0]
exact = np.exp(2 * (x[1] - x[0]) * (np.cumsum(drift) - drift / 2 - np.cumsum(drift).max()))
exact /= np.trapezoid(exact, x)
print(f"L1 distance of the trained SDE from the target: {np.trapezoid(abs(exact - wanted), x):.3f}")

ax = aj.plot.density(aj.refit(atlas, simulator, network, key=plot_key), key=plot_key)
ax.plot(x, wanted, "k", label="target")
ax.plot(x, exact, "C1--", label="trained SDE")
ax.legend()
plt.savefig("neural_drift.png", dpi=110)
