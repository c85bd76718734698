"""A well that is left once and for all: it weighs 1e-46, which float32 cannot hold."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from scipy import integrate

import atlas_jax as aj

KEY = jax.random.key(0)
X = np.linspace(-1.5, 1.5, 30_001)
SIMULATOR = aj.SDE(lambda y, tilt: y - y**3 + tilt, 0.1, 0.01)
TILT, SADDLE = 0.27, -0.296
ENERGY = (X**4 / 4 - X**2 / 2 - TILT * X) / 0.005
WEIGHTS = np.exp(ENERGY.min() - ENERGY) / np.sum(np.exp(ENERGY.min() - ENERGY))
BEHIND = integrate.cumulative_trapezoid(np.exp(-ENERGY), X, initial=0)
LIFETIME = np.trapezoid(np.exp(ENERGY) * BEHIND * (X > -0.82) * (X < 0.5), X) / 0.005

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def atlas():
    scales = {"delta": 0.025, "t0": 0.06, "dim": 1, "n_bursts": 2000}
    return aj.learn(SIMULATOR, np.linspace(-1.2, 1.4, 1000), key=KEY, params=TILT, **scales)


def test_free_energy(atlas):
    edges = np.linspace(-1, 1.3, 24)
    exact = -np.log(np.histogram(X, edges, weights=WEIGHTS)[0])
    found = aj.free_energy(atlas, lambda y: y[0], edges)
    assert exact.max() > 110 and found.converged
    np.testing.assert_allclose(found.value, exact, rtol=0.02, atol=0.1)


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_the_derivative_of_a_free_energy(atlas, differentiate):
    def of_the_well(tilt):
        model = aj.refit(atlas, SIMULATOR, tilt, key=KEY)
        return aj.free_energy(model, lambda y: y[0], [-1.1, SADDLE]).value[0]

    exact = (WEIGHTS @ X - np.average(X, weights=WEIGHTS * (X < SADDLE))) / 0.005
    assert differentiate(of_the_well)(TILT) == pytest.approx(exact, rel=0.03)


def test_the_rate_out_of_a_set_that_weighs_nothing(atlas):
    sets = aj.metastable_sets(atlas)
    np.testing.assert_allclose(sets.weights.value, [0, 1], atol=1e-5)
    assert sets.rates.value[0, 1] == pytest.approx(1 / LIFETIME, rel=0.15)
    assert sets.rates.value[1, 0] < 1e-30


def test_transitions(atlas):
    flux = aj.flux(atlas, lambda y: y[0] < -0.8, lambda y: y[0] > 0.5)
    exact = WEIGHTS[X < SADDLE].sum() / LIFETIME
    assert np.log(flux.rate.value) == pytest.approx(np.log(exact), rel=0.02)
    middle = atlas.decode(flux.sample(200, key=KEY))
    assert abs(middle.mean() - SADDLE) < 0.02 and len(jnp.unique(middle)) > 3
    matplotlib.use("agg")
    assert "to the right" in aj.plot.current(flux).get_title()
