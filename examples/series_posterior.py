"""A simulator's parameters from a recorded series, by NUTS on the likelihood of a family."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

import atlas_jax as aj

LAG, N_FRAMES = 0.25, 1000
LOWER, UPPER = np.array([0.6, 0.85]), np.array([1.5, 1.15])  # a flat prior on the rate and noise
learn_key, family_key, chain_key = jax.random.split(jax.random.key(0), 3)

# The recording is a bead in a trap, with a rate and a noise of one, whose likelihood is known.
kicks = np.random.default_rng(0).normal(0, np.sqrt(-np.expm1(-2 * LAG) / 2), N_FRAMES)
series = signal.lfilter([1], [1, -np.exp(-LAG)], kicks)

simulator = aj.SDE(lambda x, p: -p[0] * x, lambda x, p: p[1], dt=0.002)
atlas = aj.learn(simulator, np.linspace(-4, 4, 500), key=learn_key, params=(LOWER + UPPER) / 2)
models = aj.learn_family(atlas, simulator, LOWER, UPPER, key=family_key, n_bursts=50_000)


def in_the_box(z):
    return LOWER + (UPPER - LOWER) * jax.nn.sigmoid(z)


def log_posterior(z):
    prior = jnp.sum(jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z))
    return prior + aj.log_density(models(in_the_box(z)), series[1:], series[:-1], LAG).sum()


nuts = blackjax.nuts(log_posterior, 0.25, inverse_mass_matrix=jnp.ones(2), max_num_doublings=4)
first = jax.jit(nuts.init)(jnp.zeros(2))
_, (states, _) = blackjax.util.run_inference_algorithm(chain_key, nuts, 400, initial_state=first)
samples = np.asarray(in_the_box(states.position[20:]))

# The exact posterior, on a grid of parameters.
grid = np.stack(np.meshgrid(*np.linspace(LOWER, UPPER, 80).T), -1).reshape(-1, 2)
rate, noise = grid.T[:, :, None]
width = noise * np.sqrt(-np.expm1(-2 * rate * LAG) / (2 * rate))
scores = stats.norm.logpdf(series[1:], np.exp(-rate * LAG) * series[:-1], width).sum(1)
weights = np.exp(scores - scores.max())
mean = np.average(grid, 0, weights)
spread = np.diag(np.cov(grid.T, aweights=weights)) ** 0.5
for i, name in enumerate(("Rate", "Noise")):
    sampled = f"{samples[:, i].mean():.3f} +- {samples[:, i].std():.3f}"
    print(f"{name}: {sampled}, exactly {mean[i]:.3f} +- {spread[i]:.3f}")
