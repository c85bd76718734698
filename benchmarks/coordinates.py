"""`metrics.Learned` on raw states.

vamp: its held-out score and its time, beside deeptime's VAMP on the same pairs.
raw: passage times with no metric and no scales given.
discs: seven Lennard-Jones discs, explored from one state.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from deeptime.decomposition import VAMP
from scipy import stats
from timing import machine, timed

import atlas_jax as aj
from atlas_jax.learning.coordinates.fit import spectrum_of
from atlas_jax.learning.coordinates.inputs import n_pairs_for

KEY = jax.random.key(0)
PAIRS = np.triu_indices(7, 1)


def buried_pairs(n_inputs, n_pairs, seed):
    """One direction keeps 95% of a displacement. The others are twice as wide, and keep 20%."""
    now, kicks = np.random.default_rng(seed).standard_normal((2, n_pairs, n_inputs), np.float32)
    slow = np.ones(n_inputs, np.float32) / np.float32(n_inputs**0.5)
    later = 0.2 * now + 0.96**0.5 * kicks
    along = now @ slow, 0.95 * now @ slow + 0.0975**0.5 * kicks @ slow
    return [
        2 * a + np.outer(b - 2 * a @ slow, slow) for a, b in zip((now, later), along, strict=True)
    ]


def vamp():
    print(
        "The squared correlation of the first coordinate across new pairs, which is at best 0.9025"
    )
    for n_inputs in (40, 400, 1000, 2500, 10_000):
        now, later = buried_pairs(n_inputs, n_pairs_for(n_inputs, n_inputs), 0)
        unseen = buried_pairs(n_inputs, 4000, 1)
        spectrum, seconds, _ = timed(lambda now=now, later=later: spectrum_of(now, later, 1.0))
        score = np.corrcoef([spectrum.coordinates(a)[:, 0] for a in unseen])[0, 1] ** 2
        line = f"  {n_inputs:6,} inputs: {score:.3f} in {seconds:.2f} s"
        if n_inputs <= 1000:  # its matrices grow with the square
            model, seconds, _ = timed(lambda a=(now, later): VAMP(dim=1).fit_fetch(a))
            score = np.corrcoef([model.transform(a)[:, 0] for a in unseen])[0, 1] ** 2
            line += f"; deeptime {score:.3f} in {seconds:.2f} s"
        print(line)


def raw():
    """The references are the exact chain of the slow direction, and long direct runs."""
    rotation = stats.ortho_group.rvs(40, random_state=0)
    rates = np.geomspace(20, 100, 39)

    def buried(y, _):
        v = y @ rotation
        return jnp.concatenate([16 * v[:1] * (1 - v[:1] ** 2) + 0.4, -rates * v[1:]]) @ rotation.T

    simulator = aj.SDE(buried, rotation * np.sqrt(np.r_[2, 8 * rates]), 2e-3)
    random = np.random.default_rng(0)
    points = np.c_[random.uniform(-1.7, 1.7, 20_000), 2 * random.normal(size=(20_000, 39))]
    atlas = aj.learn(simulator, points @ rotation.T, key=KEY)
    time = aj.mean_passage_time(
        atlas, -rotation[:, 0], lambda y: y @ rotation[:, 0] > 0.8025, key=KEY
    )
    print(f"A well among 39 wider directions: {time.value:.2f}, exactly 11.86")

    ring = aj.SDE(
        lambda y, _: 8 * (jnp.roll(y, 1) + jnp.roll(y, -1)) - 15 * y - y**3, 1.6**0.5, 0.02
    )
    atlas = aj.learn(ring, np.linspace(-1.3, 1.3, 2000)[:, None] * np.ones(32), key=KEY)
    for fresh in (None, aj.FreshBursts(ring, rtol=0.03)):
        time = aj.mean_passage_time(
            atlas, -np.ones(32), lambda y: y.mean() > 0.7, key=KEY, correct=fresh
        )
        print(f"A ring of spins, for 111.7: {time}")


def squared_distances(y):
    return jnp.sum((y[PAIRS[0]] - y[PAIRS[1]]) ** 2, 1)


def neighbour_counts(y):
    bonds = 1 / (1 + (squared_distances(y) / 2.25) ** 4)
    return jax.ops.segment_sum(jnp.tile(bonds, 2), np.concatenate(PAIRS), 7)


def discs():
    """From the hexagon to the trapezoid at kT = 1/9. `peers/direct_discs.c` has direct runs."""

    def energy(y):
        attraction = squared_distances(y) ** -3
        radii = jnp.sqrt(jnp.sum((y - y.mean(0)) ** 2, 1) + 1e-12)
        return 4 * jnp.sum(attraction**2 - attraction) + 50 * jnp.sum(jax.nn.relu(radii - 2) ** 2)

    def features(y):
        return jnp.concatenate([jnp.sort(neighbour_counts(y)), jnp.sort(squared_distances(y))])

    def is_trapezoid(y):
        deviations = neighbour_counts(y) - neighbour_counts(y).mean()
        return (jnp.mean(deviations**3) < -0.08) & (jnp.mean(deviations**2) < 0.65)

    corners = np.r_[0, 1.118 * np.exp(1j * np.pi * np.arange(6) / 3)]
    hexagon = np.c_[corners.real, corners.imag]
    simulator = aj.SDE(lambda y, _: -jax.grad(energy)(y), (2 / 9) ** 0.5, 1e-3)
    with warnings.catch_warnings(action="ignore", category=aj.AtlasWarning):  # it is only a guide
        atlas = aj.explore(
            simulator, hexagon[None], key=KEY, metric=aj.metrics.Learned(features)
        ).atlas
    fresh = aj.FreshBursts(simulator, rtol=0.05)
    time = aj.mean_passage_time(atlas, hexagon, is_trapezoid, key=KEY, correct=fresh)
    print(aj.mean_passage_time(atlas, hexagon, is_trapezoid))
    print(f"{atlas}\n{time}, in {time.n_bursts * atlas.t0 / simulator.dt:.2g} steps")


if __name__ == "__main__":
    print(machine())
    parts = {"vamp": vamp, "raw": raw, "discs": discs}
    for part in sys.argv[1:] or parts:
        parts[part]()
