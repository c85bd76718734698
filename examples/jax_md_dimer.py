"""A dimer in a solvent, with JAX-MD: how much of the time is it extended?

The metric sees the bond's length alone. The solvent is hidden, and it favours the compact form.
Needs the extra `jax-md`. The system follows Dellago, Bolhuis and Chandler's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax_md import energy, simulate, space

import atlas_jax as aj

N, BOX, STEP = 12, 4.9, 2e-4  # particles in a periodic square, of which the first two are bonded
COMPACT, WIDTH, BARRIER = 2 ** (1 / 6), 0.4, 3.0  # in units of a particle's size and of kT

displacement, shift = space.periodic(BOX)
first, second = np.triu_indices(N, 1)


def potential(positions):
    apart = space.distance(space.map_bond(displacement)(positions[first], positions[second]))
    repulsion = energy.soft_sphere(apart[1:], sigma=COMPACT, epsilon=200.0)
    return repulsion.sum() + BARRIER * (1 - ((apart[0] - COMPACT) / WIDTH - 1) ** 2) ** 2


def simulator(key, state, duration, params):
    """The state is JAX-MD's own. Each run puts its key into it."""
    n = max(1, round(duration / STEP))
    _, step = simulate.brownian(potential, shift, duration / n, kT=1.0, gamma=1.0)
    return jax.lax.fori_loop(0, n, lambda _, state: step(state), state.set(rng=key))


def bond(state):
    return space.distance(displacement(state.position[0], state.position[1]))


def is_extended(state):
    return bond(state) > COMPACT + WIDTH


def frames(key, n_paths, n_frames, interval):
    """Direct paths from a lattice, after the solvent has melted."""

    def frame(states, key):
        keys = jax.random.split(key, n_paths)
        states = jax.vmap(lambda k, y: simulator(k, y, interval, None))(keys, states)
        return states, states

    lattice = jnp.asarray(np.indices((3, 4)).reshape(2, -1).T * [BOX / 3, BOX / 4])
    begin, _ = simulate.brownian(potential, shift, STEP, kT=1.0, gamma=1.0)
    start = jax.vmap(lambda key: begin(key, lattice))(jax.random.split(key, n_paths))
    return jax.lax.scan(frame, start, jax.random.split(key, n_frames))[1]


point_key, learn_key, mean_key, direct_key = jax.random.split(jax.random.key(0), 4)
# Any states will do whose solvent has had time to settle around the bond.
points = frames(point_key, 256, 250, 0.01)
points = jax.tree.map(lambda a: a[50:].reshape(-1, *a.shape[2:]), points)
atlas = aj.learn(
    simulator, points, key=learn_key, metric=aj.metrics.Features(bond), n_bursts=30_000
)
print(atlas.report)
print(f"Extended, by the atlas: {aj.stationary_mean(atlas, is_extended, key=mean_key).value:.3f}")

shares = jax.vmap(jax.vmap(is_extended))(frames(direct_key, 256, 300, 0.05))[60:].mean(0)
print(f"Extended, directly: {shares.mean():.3f} +- {shares.std() / len(shares) ** 0.5:.3f}")
print(aj.validate(atlas, simulator, key=mean_key))
