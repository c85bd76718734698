"""Derivatives against differences of exact values."""

import dataclasses

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)
SYSTEM = aj.systems.double_well()


def slope(function, at, step=1e-3):
    return (function(at + step) - function(at - step)) / (2 * step)


def observable(y):
    return y.__array_namespace__().stack([y[..., 0], (y[..., 0] - 0.5) ** 2], axis=-1)


def right(y):
    return y[..., 0] > 0.75


def bent(atlas, theta):
    """Tables with a tilt, and with more noise on the right."""
    sign = jnp.sign(atlas.embedding.frames.weights[:, 0])
    drift, scale = atlas.drift - theta[0] * sign, 1 + theta[1] * atlas.net[..., None]
    return dataclasses.replace(atlas, drift=drift, diffusion=atlas.diffusion * scale)


def exact_jacobian(atlas, statistic):
    def along(axis):
        return slope(lambda h: statistic(exact.chain_of(bent(atlas, h * axis), cells=20)), 0, 0.01)

    return np.stack([along(axis) for axis in np.eye(2)], axis=-1)


@pytest.mark.long
def test_parameters_to_stationary_means(calibrated):
    @jax.jit
    @jax.jacrev
    def jacobian(params):
        model = aj.refit(calibrated, SYSTEM.simulator, params, key=KEY)
        return aj.stationary_mean(model, observable, key=KEY).value

    found = jacobian(SYSTEM.params)
    for name, output, tolerance in [("tilt", 0, 0.03), ("height", 1, 0.05), ("sigma", 1, 0.05)]:
        truth = slope(
            lambda v, name=name: exact.double_well(**{name: v}).mean(observable),
            SYSTEM.params[name].item(),
            0.01,
        )
        assert found[name][output] == pytest.approx(truth[output].item(), rel=tolerance)


@pytest.mark.long
def test_passage_time_in_both_modes_from_a_charts_exact_centre(well):
    well = exact.at_its_own_steps(well)
    start = aj.State(jnp.zeros(1), well.encode([0.0]).chart)

    def time(theta):
        return aj.mean_passage_time(bent(well, theta), start, right, key=KEY).value

    modes = [jax.jit(mode(time)) for mode in (jax.jacrev, jax.jacfwd)]
    reverse, forward = (mode(jnp.zeros(2)) for mode in modes)
    # Pushed away so hard that no path arrives, the estimate fails, and so must its slopes.
    assert all(np.isnan(mode(jnp.array([150.0, 0.0]))).all() for mode in modes)
    np.testing.assert_allclose(reverse, forward, rtol=2e-3)
    np.testing.assert_allclose(
        reverse, exact_jacobian(well, lambda c: c.passage_time([0.0], right)), rtol=0.02
    )


def test_expectation_by_tables_start_and_closure(well):
    y = exact.chain_of(well, cells=20).points[185]

    def mean(theta, y, scale):
        def scaled(y):
            return scale * y[0]

        return aj.expectation(
            bent(well, theta), scaled, well.encode(y), key=KEY, duration=0.2
        ).value

    def truth(chain, y=y):
        return chain.expectation(lambda y: y[:, 0], y, 0.2)

    by_tables, by_start, by_scale = jax.jit(jax.grad(mean, (0, 1, 2)))(jnp.zeros(2), y, 1.0)
    chain = exact.chain_of(well, cells=20)
    np.testing.assert_allclose(by_tables, exact_jacobian(well, truth), atol=0.001)
    np.testing.assert_allclose(by_start, slope(lambda y: truth(chain, y), y, 0.005), rtol=0.05)
    np.testing.assert_allclose(by_scale, truth(chain), atol=0.001)


@pytest.mark.long
@pytest.mark.parametrize("name", ["mean", "timescale"])
def test_second_derivatives(well, name):
    ours, exactly = {
        "mean": (
            lambda model: aj.stationary_mean(model, lambda y: y[0] > 1, key=KEY).value,
            lambda chain: chain.mean(lambda y: y[:, 0] > 1),
        ),
        "timescale": (
            lambda model: aj.timescales(model, 1, key=KEY)[0],
            lambda chain: chain.timescales(1)[0],
        ),
    }[name]
    direction = np.array([1.0, 0.2], "float32")
    values = [exactly(exact.chain_of(bent(well, h * direction))) for h in (-0.1, 0, 0.1)]
    curvature = jax.jit(jax.grad(jax.grad(lambda h: ours(bent(well, h * direction)))))(0.0)
    assert curvature == pytest.approx(np.diff(values, 2)[0] / 0.1**2, rel=0.02)


def test_ordinary_paths_refuse_to_be_differentiated(well):
    start = well.encode(np.zeros((4, 1)))
    for route in (
        lambda theta: aj.simulate(bent(well, theta), start, key=KEY, duration=0.1).final,
        lambda theta: jax.jit(aj.Atlas.step)(bent(well, theta), start, KEY),
        lambda theta: well.step(well.encode(theta[:1]), KEY),
        lambda theta: aj.sample_stationary(bent(well, theta), 4, key=KEY),
    ):
        with pytest.raises(TypeError, match=r"atlas.smooth\(\).*stationary_mean"):
            jax.grad(lambda theta, route=route: route(theta).x.sum())(jnp.zeros(2))

    def scaled(scale):  # this never passes through a path, so it is right
        return aj.simulate(
            well, start, key=KEY, duration=0.0, observable=lambda y: scale * (y + 1)
        ).values.mean()

    assert jax.grad(scaled)(2.0) == pytest.approx(1)


def test_the_smooth_form_feels_the_restoring_force(calibrated):
    """At time 1/2, paths of the ordinary form would give -1/2 for the tilt."""
    start = calibrated.encode(np.zeros((20_000, 1)))

    def mean(theta):
        model = bent(calibrated, theta).smooth()
        return model.decode(aj.simulate(model, start, key=KEY, duration=0.5).final).mean()

    truth = slope(lambda v: exact.double_well(tilt=v).expectation(lambda y: y[:, 0], [0.0], 0.5), 0)
    assert jax.grad(mean)(jnp.zeros(2))[0] == pytest.approx(truth, rel=0.1)
    with pytest.raises(ValueError, match="smooth form"):
        aj.stationary_mean(calibrated.smooth(), observable, key=KEY)


def test_gradient_has_a_standard_error():
    def noisy(params, key):
        return params["a"] ** 2 * (1 + jax.random.normal(key))

    found = aj.gradient(noisy, {"a": 3.0}, key=KEY, n_repeats=400)
    assert found.stderr["a"] == pytest.approx(6 / 20, rel=0.15)
    assert abs(found.value["a"] - 6) < 3 * 6 / 20


@pytest.mark.long
def test_burst_stderr_predicts_the_scatter_of_refits(well):
    def mean(model):
        return aj.stationary_mean(model, jnp.sum, key=KEY, effort=0.1).value

    models = (aj.refit(well, SYSTEM.simulator, None, key=jax.random.key(i)) for i in range(60))
    scatter = np.std([exact.chain_of(model, cells=8).mean(lambda y: y[:, 0]) for model in models])
    assert aj.burst_stderr(well, mean, key=KEY) == pytest.approx(scatter, rel=0.27)  # three sigma
