"""Densities against those of Gaussian processes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import atlas_jax as aj

KEY = jax.random.key(0)
UNIT = 1e-3


@pytest.fixture(scope="module")
def atlas():
    """The scales are chosen by learning, in a unit that is not one."""
    sde = aj.SDE(lambda y, _: -y, UNIT, 0.002)
    return aj.learn(sde, UNIT * np.linspace(-3.6, 3.6, 500), key=KEY, n_bursts=20_000)


def pairs(lag, n=5000):
    generator = np.random.default_rng(0)
    given = generator.normal(0, UNIT * 0.5**0.5, n)
    law = stats.norm(np.exp(-lag) * given, UNIT * np.sqrt(-np.expm1(-2 * lag) / 2))
    y = law.rvs(random_state=generator)
    return y, given, law.logpdf(y)


def test_the_stationary_density(atlas):
    y, _, truth = pairs(np.inf)
    errors = aj.log_density(atlas, y) - truth
    assert abs(errors.mean()) < 0.003 and errors.std() < 0.05


@pytest.mark.parametrize("n_steps", [1.5, 7.3, 1e5])
def test_the_transition_density_over_any_lag(atlas, n_steps):
    lag = n_steps * atlas.dt
    y, given, truth = pairs(lag)
    assert abs(np.mean(aj.log_density(atlas, y, given, lag) - truth)) < 0.005


def test_a_wall_reflects_the_density():
    def run(seed, y, duration, params):
        return abs(y + duration**0.5 * np.random.default_rng(seed).normal(size=y.shape))

    scales = {"delta": 0.2, "t0": 0.04, "dim": 1, "relax": 0, "bounds": (0, None)}
    atlas = aj.learn(
        aj.HostSimulator(run), np.linspace(0, 3, 200), key=KEY, n_bursts=20_000, **scales
    )
    y = np.linspace(0, 1, 11)
    truth = stats.norm.pdf(y, 0.2, 0.5) + stats.norm.pdf(y, -0.2, 0.5)
    np.testing.assert_allclose(np.exp(aj.log_density(atlas, y, [0.2], 0.25)), truth, rtol=0.06)


@pytest.mark.long
def test_the_plane_with_uneven_units_and_a_swirl():
    units = np.array([1.0, 100.0])
    turn = np.array([[-1.0, -1.0], [1.0, -1.0]])
    sde = aj.SDE(lambda y, _: units * (turn @ (y / units)), units, 0.002)
    points = np.random.default_rng(0).normal(size=(20_000, 2))
    atlas = aj.learn(sde, units * points[np.sum(points**2, 1) < 7], key=KEY)

    y = units * np.random.default_rng(1).normal(0, 0.5, (500, 2))
    truth = stats.norm.logpdf(y, 0, units * 0.5**0.5).sum(1)
    assert np.std(aj.log_density(atlas, y) - truth) < 0.05
    assert abs(np.mean(aj.log_density(atlas, y) - truth)) < 0.02
    middle = units * np.exp(-0.5) * np.array([np.cos(0.5), np.sin(0.5)])
    law = stats.norm(middle, units * np.sqrt(-np.expm1(-1) / 2))
    y = law.rvs((500, 2), random_state=0)
    assert abs(np.mean(aj.log_density(atlas, y, [1.0, 0.0], 0.5) - law.logpdf(y).sum(1))) < 0.02


@pytest.mark.long
def test_the_likelihood_is_smooth_in_the_tables(atlas):
    y, given, _ = pairs(0.5)

    @jax.jit
    @jax.value_and_grad
    def likelihood(rate):
        model = dataclasses.replace(atlas, drift=rate * atlas.drift)
        return jnp.mean(aj.log_density(model, y, given, 0.5)) + np.log(UNIT).item()

    difference = (likelihood(1.505)[0] - likelihood(1.495)[0]) / 0.01
    assert likelihood(1.5)[1] == pytest.approx(float(difference), rel=0.01)


def test_an_uneven_series_compiles_few_programs(atlas, compilations):
    generator = np.random.default_rng(0)
    errors = []
    for n_steps in generator.uniform(6, 17, 40):
        y, given, truth = pairs(n_steps * atlas.dt, generator.integers(1, 17))
        errors += list(aj.log_density(atlas, y, given, n_steps * atlas.dt) - truth)
    assert np.std(errors) < 0.05
    assert sum("after_steps" in name for name in compilations) <= 2


def test_an_empty_batch_has_no_densities(atlas):
    none = np.zeros((0, 1))
    assert aj.log_density(atlas, none).shape == (0,)
    assert aj.log_density(atlas, none, none, 1.0).shape == (0,)
    assert aj.log_density(atlas, none, [0.0], 1.0).shape == (0,)


def test_counts_that_are_all_even_have_probabilities(tmp_path):
    """Pairs arrive at the rate 30 and leave at the rate 1, so their number is Poisson's."""
    network = aj.Reactions([[2], [-2]], lambda y, _: jnp.stack([30 + 0 * y[0], y[0] / 2]))
    scales = {"delta": 5.0, "t0": 0.1, "dim": 1, "relax": 0}
    aj.save(tmp_path / "pairs", aj.learn(network, np.arange(10, 130, 2), key=KEY, **scales))
    atlas = aj.load(tmp_path / "pairs")
    y = np.arange(10, 130)
    stationary = np.exp(aj.log_density(atlas, y))
    assert abs(stationary[::2] - stats.poisson.pmf(y[::2] // 2, 30)).sum() < 0.05
    for probabilities in (stationary, np.exp(aj.log_density(atlas, y, [60], 0.5))):
        assert probabilities.sum() == pytest.approx(1, abs=0.01) and not probabilities[1::2].any()


def test_counts_whose_sum_is_fixed_have_probabilities():
    """Sixty molecules each flip at the rate 1, on a line whose states are sqrt(2) apart."""
    network = aj.Reactions([[-1, 1], [1, -1]], lambda y, _: y)
    y = np.c_[np.arange(10, 51), np.arange(50, 9, -1)]
    atlas = aj.learn(network, y, key=KEY, delta=3.5, t0=0.1, dim=1, relax=0)
    assert abs(np.exp(aj.log_density(atlas, y)) - stats.binom.pmf(y[:, 0], 60, 0.5)).sum() < 0.06
    assert aj.log_density(atlas, [30, 31]) == -np.inf
