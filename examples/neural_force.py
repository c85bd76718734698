"""Train one neural force to give a double well a set occupancy and rate, under eight tilts at once.

The whole fit is one jitted scan. It learns no model: walkers of the simulator itself persist from
step to step, and give its own gradient.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import atlas_jax as aj

OCCUPANCY, RATE, N_STEPS = 0.7, 1e-3, 150
tilts = jnp.linspace(-1, 1, 8)
sides = jnp.array([-1.0, 1.0])


def drift(y, params):
    network, tilt = params
    return 24 * y * (1 - y**2) + tilt + 4 * network(jnp.append(2 * y, tilt))


simulator = aj.SDE(drift, diffusion=2**0.5, dt=0.002)
guide = aj.Guide(np.linspace(-1.3, 1.3, 200), t0=0.008)


def lifetime(network, tilt, side, walkers, key, n_bursts=16_384):
    """Of the well on one side: the mean time from its bottom to that of the other."""
    fresh = aj.FreshBursts(simulator, (network, tilt), n_bursts=n_bursts, walkers=walkers)
    found = aj.mean_passage_time(guide, side, lambda y: side * y[0] < -1, key=key, correct=fresh)
    return found.value, found.walkers


def lifetimes(network, walkers, key, **options):
    def both_wells(tilt, walkers, key):
        one = lambda *a: lifetime(network, tilt, *a, **options)  # noqa: E731
        return jax.vmap(one)(sides, walkers, jax.random.split(key))

    return jax.vmap(both_wells)(tilts, walkers, jax.random.split(key, len(tilts)))


def misses(times):
    """Of the odds of the right well, and of the rate of round trips, as logarithms."""
    left, right = times.T
    return jnp.log(right / left * (1 - OCCUPANCY) / OCCUPANCY), jnp.log(RATE * (left + right))


def loss(network, walkers, key):
    times, walkers = lifetimes(network, walkers, key)
    return jnp.mean(jnp.stack(misses(times)) ** 2), walkers


optimizer = optax.adam(optax.cosine_decay_schedule(0.08, N_STEPS), b1=0.7)


@eqx.filter_jit
def train(network, key):
    weights, rest = eqx.partition(network, eqx.is_array)

    def step(carry, key):
        weights, state, walkers = carry
        with_gradient = eqx.filter_value_and_grad(loss, has_aux=True)
        (value, walkers), gradient = with_gradient(eqx.combine(weights, rest), walkers, key)
        changes, state = optimizer.update(gradient, state)
        return (optax.apply_updates(weights, changes), state, walkers), value

    walkers = lifetimes(network, None, key, n_bursts=0)[1]
    first = weights, optimizer.init(weights), walkers
    (weights, _, _), losses = jax.lax.scan(step, first, jax.random.split(key, N_STEPS))
    return eqx.combine(weights, rest), losses


def exact_lifetime(network, tilt, side):
    """In one dimension it is a double integral."""
    x = jnp.linspace(-1.8, 1, 1401)
    width = x[1] - x[0]
    force = -side * jax.vmap(drift, (0, None))(-side * x[:, None], (network, tilt))[:, 0]
    energy = -width * (jnp.cumsum(force) - force / 2)
    energy -= energy.min()
    return width**2 * jnp.sum(jnp.exp(energy) * jnp.cumsum(jnp.exp(-energy)) * (x > -1))


def exact(network):
    left, right = np.array([[exact_lifetime(network, a, side) for a in tilts] for side in sides])
    return right / (left + right), 1 / (left + right)


if __name__ == "__main__":
    untrained = eqx.nn.MLP(2, 1, width_size=8, depth=1, activation=jnp.tanh, key=jax.random.key(0))
    network, losses = train(untrained, jax.random.key(1))
    print("Exact occupancies:", *(f"{a:.3f}" for a in exact(network)[0]))
    print("Exact rates:", *(f"{a:.2e}" for a in exact(network)[1]))

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    axes[0].semilogy(losses)
    axes[0].set(xlabel="step", ylabel="loss")
    for ax, before, after, target in zip(
        axes[1:], exact(untrained), exact(network), (OCCUPANCY, RATE), strict=True
    ):
        ax.plot(tilts, before, "o-", label="before")
        ax.plot(tilts, after, "o-", label="after")
        ax.axhline(target, color="k", linestyle="--", label="target")
    axes[1].set(xlabel="tilt", ylabel="occupancy of the right well")
    axes[2].set(xlabel="tilt", ylabel="rate", yscale="log")
    axes[1].legend()
    plt.savefig("neural_force.png", dpi=110)
