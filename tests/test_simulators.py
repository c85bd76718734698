import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj

MATRIX = np.array([[1.0, 0.5, 0.0], [0.0, 2.0, -1.0]])


@pytest.mark.parametrize(
    ("diffusion", "covariance"),
    [
        (2, 4 * np.eye(2)),
        ([1.0, 3.0], np.diag([1.0, 9.0])),
        (MATRIX, MATRIX @ MATRIX.T),
        (lambda y, params: params * MATRIX, 4 * MATRIX @ MATRIX.T),
    ],
)
def test_every_form_of_diffusion(diffusion, covariance):
    sde, n = aj.SDE(lambda y, params: jnp.zeros(2), diffusion, dt=0.1), 40_000
    keys = jax.random.split(jax.random.key(0), n)
    ends = jax.jit(jax.vmap(lambda key: sde(key, jnp.zeros(2), 0.25, 2.0)))(keys)
    tolerance = 4 * (2 / n) ** 0.5 * covariance.max()
    np.testing.assert_allclose(np.cov(ends.T) / 0.25, covariance, atol=tolerance)


@pytest.mark.parametrize(("duration", "factor"), [(0.3, 0.9**3), (0.25, 0.9**2 * 0.95), (0, 1)])
def test_a_run_ends_on_a_shorter_step(duration, factor):
    sde = aj.SDE(lambda y, params: -y, 0.0, dt=0.1)
    end = sde(jax.random.key(0), np.ones((2, 3)), duration, None)
    np.testing.assert_allclose(end, np.full((2, 3), factor), rtol=1e-6)


def test_wrong_shapes_are_named():
    key, y = jax.random.key(0), jnp.zeros(2)
    with pytest.raises(ValueError, match=r"drift returned shape \(1,\)"):
        aj.SDE(lambda y, params: y[:1], 1.0, 0.1)(key, y, 1.0)
    with pytest.raises(ValueError, match=r"diffusion has shape \(3,\)"):
        aj.SDE(lambda y, params: y, np.ones(3), 0.1)(key, y, 1.0)


def test_the_rough_drift_is_the_papers():
    system, x = aj.systems.double_well(rough=True), np.linspace(-0.4, 1.4, 997)
    expected = -32 * x * (x - 1) * (2 * x - 1) + 100 * np.pi / 6 * np.sin(100 * np.pi * x)
    found = system.simulator.drift(jnp.asarray(x), system.params)
    np.testing.assert_allclose(found, expected, atol=5e-3)  # float32 rounding of the phase
