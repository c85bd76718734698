"""Simulators whose paths have no usable derivative, and gradients that must fail aloud."""

import jax
import jax.numpy as jnp
import networks
import numpy as np
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)


def drift_at(atlas, simulator, params, **settings):
    model = aj.refit(atlas, simulator, params, key=KEY, **settings)
    return model.drift[:, 0] * jnp.sign(atlas.embedding.frames.weights[:, 0, 0])


@pytest.mark.long
@pytest.mark.parametrize("floor", [0.0, 1e-12])
def test_noise_that_vanishes(floor):
    """The mean of y ** 2 is a ** 2 + a s ** 2 / 2."""
    sde = aj.SDE(lambda y, p: p[0] - y, lambda y, p: p[1] * jnp.sqrt(jnp.maximum(y, floor)), 0.002)
    atlas = aj.learn(sde, np.linspace(0, 9, 900), key=KEY, params=jnp.ones(2))

    def mean(params):
        model = aj.refit(atlas, sde, params, key=KEY)
        return aj.stationary_mean(model, lambda y: y[0] ** 2, key=KEY).value

    np.testing.assert_allclose(jax.jit(jax.grad(mean))(jnp.ones(2)), [2.5, 1], rtol=0.05)


@pytest.mark.long
def test_a_drift_that_jumps_is_not_carried_along_the_path(well):
    """Dry friction. Its Euler step is so long that the slope by the noise would be far off."""
    sde = aj.SDE(lambda y, _: -20 * jnp.sign(y - 0.5), lambda y, sigma: sigma, well.t0 / 4)

    def pull(sigma, **settings):
        drift = drift_at(well, sde, sigma, n_bursts=100_000, **settings)
        return drift @ jnp.sign(well.net[:, 0] - 0.5)

    truth = float(pull(1.05) - pull(0.95)) / 0.1
    assert jax.jit(jax.grad(pull))(1.0) == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize(
    ("rates", "k", "size"),
    [
        pytest.param(networks.birth_death, 20.0, 50, marks=pytest.mark.long),
        pytest.param(networks.schlogl, 1.0, 120, marks=pytest.mark.huge),
    ],
)
def test_jump_processes(rates, k, size):
    simulator = networks.gillespie(rates)
    atlas = aj.learn(simulator, np.arange(size), key=KEY, params=k)

    def mean(k):
        return aj.stationary_mean(aj.refit(atlas, simulator, k, key=KEY), jnp.sum, key=KEY).value

    truth = (networks.exact_mean(rates, k + 1e-4) - networks.exact_mean(rates, k - 1e-4)) / 2e-4
    assert jax.jit(jax.grad(mean))(k) == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (lambda y, a: a * jnp.arcsin(jnp.clip(y, 0, 1)), "infinite slope"),
        (lambda y, a: a * jnp.log(y), "bursts were not finite"),
    ],
)
def test_a_gradient_that_is_nan_says_why(well, mode, drift, message):
    sde = aj.SDE(drift, 1.0, well.t0 / 2)
    with pytest.warns(aj.GradientWarning) as caught:
        slope = mode(lambda a: drift_at(well, sde, a, n_bursts=100).sum())(1.0)
    assert np.isnan(slope) and any(message in str(own.message) for own in caught)


@pytest.mark.long
def test_so_does_one_that_has_not_converged(well):
    def time(push):
        model = jax.tree.map(lambda a: a + push if a is well.drift else a, well)
        return aj.mean_passage_time(model, well.encode([0.0]), lambda y: y[0] > 9, key=KEY).value

    with pytest.warns(aj.ConvergenceWarning):
        assert np.isnan(jax.grad(time)(0.0))


def switched(y, place):
    return -y - jnp.where(y > place, 1.0, -1.0)


def switched_by_hand(key, y, duration, place):
    return aj.SDE(switched, 1.0, 0.005)(key, y, duration, place)


@pytest.mark.long
@pytest.mark.parametrize("simulator", [aj.SDE(switched, 1.0, 0.005), switched_by_hand])
def test_the_place_of_a_switch_on_a_centre_and_between_two(simulator):
    """The density is exp(-y^2 - 2 |y - place|), so the mean has the slope 2 cov(y, sign)."""
    scales = {"delta": 0.15, "t0": 0.025, "dim": 1, "relax": 0, "n_bursts": 20_000}
    atlas = aj.learn(simulator, np.linspace(-3, 3, 200), key=KEY, params=0.0, **scales)

    @jax.jit
    @jax.grad
    def slope(place):
        return aj.stationary_mean(
            aj.refit(atlas, simulator, place, key=KEY), jnp.sum, key=KEY
        ).value

    y = np.linspace(-6, 6, 120_001)
    centre = float(atlas.net[np.argmin(abs(atlas.net - 0.2)), 0])
    for place in (0.0, centre, centre + 0.08):
        density = np.exp(-(y**2) - 2 * abs(y - place))
        truth = 2 * np.cov(y, np.sign(y - place), aweights=density, ddof=0)[0, 1]
        assert slope(place) == pytest.approx(truth, rel=0.08)


@pytest.mark.parametrize(
    "clip",
    [lambda p: jnp.maximum(p, 0), lambda p: jnp.clip(p + 1, -3, 1), jax.nn.relu],
    ids=["maximum", "clip", "relu"],
)
def test_a_parameter_that_is_clipped_at_its_value_has_its_slope_from_inside(well, clip):
    sde = aj.SDE(lambda y, push: clip(push) + 0 * y, 1.0, well.t0 / 2)
    slope = jax.jit(jax.grad(lambda push: drift_at(well, sde, push, n_bursts=200).mean()))(0.0)
    assert slope == pytest.approx(1, rel=0.02)
