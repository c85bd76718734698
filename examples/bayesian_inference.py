"""Infer two parameters of a double well from measured means, with BlackJAX on a family."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import atlas_jax as aj

OBSERVED, ERROR = np.array([0.45, 1.4]), np.array([0.05, 0.04])  # the means of x and of x ** 2
LOWER, UPPER = np.array([1.0, -0.1]), np.array([2.2, 0.4])  # a flat prior on the depth and the tilt
learn_key, family_key, mean_key, chain_key = jax.random.split(jax.random.key(0), 4)

simulator = aj.SDE(lambda x, p: p[0] * x - x**3 + p[1], diffusion=1.0, dt=0.002)
points, middle = np.linspace(-2.8, 2.8, 500), (LOWER + UPPER) / 2
atlas = aj.learn(simulator, points, key=learn_key, params=middle, n_bursts=20_000)
models = aj.learn_family(atlas, simulator, LOWER, UPPER, key=family_key)
print(models)


def in_the_box(z):
    return LOWER + (UPPER - LOWER) * jax.nn.sigmoid(z)


def log_density(z):
    model = models(in_the_box(z))
    means = aj.stationary_mean(model, lambda x: jnp.r_[x, x**2], key=mean_key, effort=0.1).value
    prior = jnp.sum(jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z))
    return prior - jnp.sum(((means - OBSERVED) / ERROR) ** 2) / 2


hmc = blackjax.hmc(log_density, 0.1, inverse_mass_matrix=jnp.ones(2), num_integration_steps=2)
first = jax.jit(hmc.init)(jnp.zeros(2))
_, (states, _) = blackjax.util.run_inference_algorithm(chain_key, hmc, 400, initial_state=first)
samples = np.asarray(in_the_box(states.position[30:]))

# The exact posterior, from Boltzmann's law on a grid of parameters.
grid = np.stack(np.meshgrid(*np.linspace(LOWER, UPPER, 100).T), -1).reshape(-1, 2)
law = np.exp(grid @ [points**2, 2 * points] - points**4 / 2)
means = law @ np.c_[points, points**2] / law.sum(1, keepdims=True)
weights = np.exp(-np.sum(((means - OBSERVED) / ERROR) ** 2, 1) / 2)
mean, spread = np.average(grid, 0, weights), np.diag(np.cov(grid.T, aweights=weights)) ** 0.5
for i, name in enumerate(("Depth", "Tilt")):
    found = f"{samples[:, i].mean():.3f} +- {samples[:, i].std():.3f}"
    print(f"{name}: {found}, exactly {mean[i]:.3f} +- {spread[i]:.3f}")
