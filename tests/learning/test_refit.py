"""The link from parameters to tables. The paper's fit has exact slopes to compare with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from relaxation import RELAX_SDE, relax, relax_on_host

import atlas_jax as aj

KEY = jax.random.key(0)
ROUGH = aj.systems.double_well(rough=True).simulator


def moments(model):
    """The burst's mean displacement and variance in each chart, in the original coordinate."""
    sign = jnp.sign(model.embedding.frames.weights[:, 0, 0])
    return model.t0 * jnp.stack([sign * model.drift[:, 0], model.diffusion[:, 0, 0] ** 2])


@pytest.mark.parametrize(
    ("simulator", "gradient"),
    [
        (RELAX_SDE, None),
        (relax, None),
        (relax, "differences"),
        (aj.HostSimulator(relax_on_host), None),
    ],
    ids=["likelihood", "paths", "differences", "host"],
)
def test_every_estimator_gives_the_exact_slope(well, simulator, gradient):
    y, t = np.asarray(well.net[:, 0], float), well.t0

    def truth(rate):
        return np.array(
            [
                np.sum(y * (np.exp(-rate * t) - 1) * y),
                len(y) * (1 - np.exp(-2 * rate * t)) / (2 * rate),
            ]
        )

    def found(rate):
        mean, variance = moments(
            aj.refit(well, simulator, {"rate": rate}, key=KEY, n_bursts=40_000, gradient=gradient)
        )
        return jnp.stack([mean @ y, variance.sum()])

    slope = (truth(10.01) - truth(9.99)) / 0.02
    np.testing.assert_allclose(jax.jit(jax.jacrev(found))(10.0), slope, rtol=0.04)


def test_differences_find_their_step_for_a_parameter_of_any_size(well):
    def simulator(key, y, duration, params):
        shift = jnp.sin(params[0] - 1000) + jnp.sin(params[1]) + jnp.sin(1e6 * params[2])
        return y + 0.1 * shift + 0.1 * jax.random.normal(key, y.shape)

    def mean(params):
        model = aj.refit(well, simulator, params, key=KEY, n_bursts=100, gradient="differences")
        return moments(model)[0].mean()

    found = jax.jit(jax.grad(mean))(jnp.array([1000.0, 1e-7, 0.0]))
    np.testing.assert_allclose(found, [0.1, 0.1, 1e5], rtol=0.02)


def test_jit_vmap_and_plain_calls_agree(well):
    def tables(rate):
        return moments(aj.refit(well, relax, {"rate": rate}, key=KEY))

    together = jax.jit(jax.vmap(tables))(jnp.array([10.0, 20.0]))
    np.testing.assert_allclose(together, np.stack([tables(10.0), tables(20.0)]), atol=1e-6)


@pytest.mark.long
def test_a_rough_simulator_is_right_as_an_sde_and_reported_as_a_function(well):
    def push(simulator_for, gradient=None):
        def mean(tilt):
            model = aj.refit(
                well, simulator_for(tilt), None, key=KEY, n_bursts=2000, gradient=gradient
            )
            return moments(model)[0][5:16].mean()

        return jax.grad(mean)(0.0)

    def as_sde(tilt):
        return aj.SDE(lambda y, _: ROUGH.drift(y, {"height": 0.0, "tilt": tilt}), 1.0, ROUGH.dt)

    def as_function(tilt):
        return lambda *arguments: as_sde(tilt)(*arguments)

    truth = -well.t0 / np.i0(1 / 3) ** 2  # Lifson and Jackson's mobility in a periodic potential
    assert push(as_sde) == pytest.approx(truth, rel=0.04)
    assert push(as_function, "differences") == pytest.approx(truth, rel=0.06)
    with pytest.warns(aj.GradientWarning) as caught:  # the cause, and then the NaN itself
        assert np.isnan(push(as_function))
    assert "unreliable" in str(caught[0].message)


def test_a_plain_gradient_by_what_an_sde_closes_over(well):
    def mean(push):
        sde = aj.SDE(lambda y, _: push + 0 * y, 1.0, well.t0 / 2)
        return moments(aj.refit(well, sde, None, key=KEY, n_bursts=200))[0].mean()

    assert jax.grad(mean)(0.0) == pytest.approx(well.t0, rel=0.02)


@pytest.mark.long
def test_isotropic_matrix_and_degenerate_noise_in_the_plane():
    """For dy = A y dt + S dW, the Euler scheme's mean and covariance are a short recursion."""
    dt, points = 0.01, np.random.default_rng(0).uniform(-0.4, 0.4, (200, 2))
    isotropic = aj.SDE(lambda y, _: -y, 1.0, dt)
    atlas = aj.learn(isotropic, points, key=KEY, delta=0.3, t0=0.08, dim=2, method="paper")
    axes = atlas.embedding.frames.weights
    probe = jnp.array([[1.0, 0.7], [0.7, 2.0]])

    def rates(theta):
        return jnp.array([[-1.0, 4 + theta[0]], [-2.0, -1.0]])

    for noise in (
        lambda theta: theta[1] * jnp.eye(2),
        lambda theta: jnp.array([[theta[1], 0.3, 0], [0.5, 1, theta[1]]]),
        lambda theta: jnp.array([[0.0], [theta[1]]]),
    ):

        def found(theta, noise=noise):
            sde = aj.SDE(lambda y, theta: rates(theta) @ y, lambda y, theta: noise(theta), dt)
            model = aj.refit(atlas, sde, theta, key=KEY, n_bursts=40_000)
            spread = jnp.einsum("kdi,kdj->kij", axes, model.diffusion)
            push = jnp.einsum("kdi,kd->ki", axes, model.drift)[:, 0] @ atlas.net[:, 1]
            return model.t0 * (jnp.sum(probe * (spread @ spread.mT).mean(0)) + push)

        def truth(theta, noise=noise):
            step, y, covariance = jnp.eye(2) + dt * rates(theta), atlas.net, jnp.zeros((2, 2))
            for _ in range(8):
                y = y @ step.T
                covariance = step @ covariance @ step.T + dt * noise(theta) @ noise(theta).T
            return jnp.sum(probe * covariance) + (y - atlas.net)[:, 0] @ atlas.net[:, 1]

        theta = jnp.array([0.0, 1.0])
        np.testing.assert_allclose(
            jax.jit(jax.grad(found))(theta), jax.jit(jax.grad(truth))(theta), rtol=0.02
        )


def test_what_cannot_be_right_is_refused(well):
    def total(rate):
        return aj.refit(well, RELAX_SDE, {"rate": rate}, key=KEY).drift.sum()

    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(total), 1.0)
    with pytest.raises(ValueError, match="gradient, for this simulator, must be one of"):
        aj.refit(well, relax, {"rate": 1.0}, key=KEY, gradient="likelihood")
    assert np.isnan(
        jax.jit(lambda rate: aj.refit(well, relax, {"rate": rate}, key=KEY).drift)(jnp.nan)
    ).all()


def test_a_simulator_without_forward_mode_gets_differences(well):
    @jax.custom_vjp
    def moved(y, shift):
        return y + shift

    moved.defvjp(lambda y, shift: (y + shift, None), lambda _, slope: (slope, slope.sum()))

    def simulator(key, y, duration, speed):
        return moved(y, speed * duration) + 0.1 * jax.random.normal(key, y.shape)

    def drift(speed):
        return abs(aj.refit(well, simulator, speed, key=KEY, n_bursts=500).drift).mean()

    assert jax.jit(jax.grad(drift))(5.0) == pytest.approx(1, rel=1e-3)
