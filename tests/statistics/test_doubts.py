"""Questions about dy = -y dt + dW whose answers would mislead, unless something is said."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)
SDE = aj.SDE(lambda y, _: -y, 1.0, 0.005)
SCALES = {"delta": 0.22, "t0": 0.05, "dim": 1, "relax": 0}


@pytest.fixture(scope="module")
def atlas():
    return aj.learn(SDE, np.linspace(-3, 3, 200), key=KEY, **SCALES)


def test_a_target_that_steps_pass_over(atlas):
    def time(width):
        start = atlas.encode(np.zeros(1))
        return aj.mean_passage_time(atlas, start, lambda y: abs(y[0] - 1) < width / 2, key=KEY)

    with pytest.warns(aj.AtlasWarning, match="region is narrower than a step"):
        assert time(0.002).value > 10
    assert time(0.2).value < 5


def test_sets_that_overlap(atlas):
    start = atlas.encode(np.array([0.45]))
    with pytest.warns(aj.AtlasWarning, match="source and target overlap"):
        found = aj.committor(atlas, start, lambda y: y[0] < 0.5, lambda y: y[0] > 0.4, key=KEY)
    assert found.value == 0


def test_a_region_that_returns_floats(atlas):
    with pytest.warns(aj.AtlasWarning, match="region returned a float32"):
        aj.mean_passage_time(atlas, atlas.encode(np.zeros(1)), lambda y: y[0] - 1, key=KEY)


def test_starts_inside_the_regions_need_no_correction(atlas):
    start, options = atlas.encode(np.array([[1.5], [1.6]])), {"correct": aj.FreshBursts(SDE)}
    time = aj.mean_passage_time(atlas, start, lambda y: y[0] > 1, key=KEY, **options)
    assert (time.value, time.correction, time.converged) == (0, 0, True)
    chance = aj.committor(atlas, start, lambda y: y[0] < 0, lambda y: y[0] > 1, key=KEY, **options)
    assert chance.value.tolist() == [1, 1]


def test_one_leaf_that_is_nan_leaves_the_errors_of_the_others(atlas):
    def observable(y):
        return y[0] ** 2, jnp.log(y[0])

    start = atlas.encode(np.zeros(1))
    for call in (
        lambda: aj.stationary_mean(atlas, observable, key=KEY),
        lambda: aj.expectation(atlas, observable, start, key=KEY, duration=4.0),
    ):
        with pytest.warns(aj.ConvergenceWarning):
            found = call()
        assert found.value[0] == pytest.approx(0.5, rel=0.05)
        assert 0 < found.stderr[0] < 0.01 and found.stderr[1] == np.inf and not found.converged


def test_an_observable_too_large_for_the_memory(atlas):
    start = atlas.encode(np.zeros(1))
    with pytest.raises(ValueError, match=r"observable's values.*fewer numbers"):
        aj.expectation(atlas, lambda y: jnp.full(10**8, y[0]), start, key=KEY, duration=1.0)


def test_a_start_beyond_the_bounds():
    reflected = aj.HostSimulator(
        lambda seed, y, t, _: abs(y + t**0.5 * np.random.default_rng(seed).normal(size=y.shape))
    )
    points = np.linspace(0, 2, 100)
    atlas = aj.learn(reflected, points, key=KEY, bounds=(0, None), n_bursts=300, **SCALES)
    atlas.encode(np.zeros(1))
    with pytest.warns(aj.AtlasWarning, match=r"1 of 2 states lie beyond.*\[-0.2\]"):
        atlas.encode(np.array([[0.5], [-0.2]]))
