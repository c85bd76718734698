"""The matrix where the step is more than a wide Gaussian, against paths of the same atlas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)


def by_paths(atlas, observable, y, duration, n=100_000):
    start = atlas.encode(np.tile(y, (n, 1)))
    return np.mean(
        aj.simulate(atlas, start, key=KEY, duration=duration, observable=observable).values[:, -1],
        0,
    )


@pytest.mark.long
def test_paths_that_stick_to_one_wall_and_then_to_another():
    """Two entries that diffuse, each until it reaches zero."""

    def run(seed, y, duration, params):
        generator = np.random.default_rng(seed)
        end = y - y * duration + duration**0.5 * generator.normal(size=y.shape)
        has_touched = generator.random(y.shape) < np.exp(-2 * (y * end).clip(0) / duration)
        return np.where(has_touched, 0, end)

    points = np.mgrid[0:2.5:60j, 0:2.5:60j].reshape(2, -1).T
    atlas = aj.learn(
        aj.HostSimulator(run), points, key=KEY, bounds=(0, None), delta=0.2, t0=0.03, dim=2
    )
    assert atlas.recipe.absorbs

    def fates(y):
        return jnp.stack([y[0], y[1], jnp.float32(y[0] <= 0), jnp.float32((y <= 0).all())])

    y = np.array([0.5, 1.0])
    mean = aj.expectation(atlas, fates, atlas.encode(y), key=KEY, duration=0.7)
    np.testing.assert_allclose(mean.value, by_paths(atlas, fates, y, 0.7), atol=0.01)


def test_a_phase_that_turns_many_times_before_it_is_lost():
    """Its noise is narrower than the nodes, and no stage could follow it."""
    sde = aj.SDE(lambda y, _: jnp.ones_like(y), 0.15, 0.01)
    circle = {"metric": aj.metrics.Periodic(2 * np.pi), "delta": 0.1, "t0": 0.1, "dim": 1}
    atlas = aj.learn(sde, np.linspace(0, 2 * np.pi, 600), key=KEY, relax=0, **circle)
    times = np.array([0, 3, 25, 50, 100.0])
    covariances = aj.correlation(atlas, lambda y: jnp.cos(y[0]), times, key=KEY)
    truth = np.cos(times) * np.exp(-(0.15**2) * times / 2) / 2
    np.testing.assert_allclose(covariances.value, truth, atol=0.02)

    later = aj.expectation(atlas, jnp.cos, atlas.encode([0.0]), key=KEY, duration=50.0)
    np.testing.assert_allclose(
        later.value, by_paths(atlas, jnp.cos, [0.0], 50.0, 20_000), atol=0.015
    )
