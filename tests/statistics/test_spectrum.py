import jax
import jax.numpy as jnp
import numpy as np
import pytest
from black_boxes import WELL, well_chain
from host_models import relax
from marks import out_of_reach

import atlas_jax as aj

KEY = jax.random.key(0)


def test_the_modes_of_a_bowl_are_hermite_polynomials():
    options = {"key": KEY, "delta": 0.17, "t0": 0.02, "dim": 1, "n_bursts": 50_000}
    atlas = aj.learn(aj.HostSimulator(relax), np.linspace(-1.7, 1.7, 500), **options)
    modes, z = aj.spectrum(atlas, 2, key=KEY), np.linspace(-2, 2, 41)
    np.testing.assert_allclose(modes.timescales.value, [1 / 3, 1 / 6], rtol=0.03)
    np.testing.assert_array_equal(modes.timescales.value, aj.timescales(atlas, 2, key=KEY))
    assert not modes.frequencies.value.any() and modes.timescales.converged
    # The bursts' noise moves the model's mean by about 0.02 standard deviations from key to key,
    # and the modes with it. What is then left is below 0.04 for four keys.
    shift = aj.stationary_mean(atlas, lambda y: y[0] * 6**0.5, key=KEY).value
    assert abs(shift) < 0.06
    found = np.asarray(modes((z[:, None] + float(shift)) / 6**0.5))
    exact = np.c_[z, (z**2 - 1) / 2**0.5]
    np.testing.assert_allclose(found * np.sign(found[-1]), exact, atol=0.05)
    assert modes(atlas.encode([0.0])).shape == (2,)


@pytest.mark.long
@pytest.mark.parametrize("rtol", [0.03, out_of_reach(0.01, "modes are constant within a bin")])
def test_an_oscillator(rtol):
    """It turns at a rate of 3 and decays at a rate of 1."""

    def run(seed, y, duration, params):
        z = (y @ [1, 1j]) * np.exp((3j - 1) * duration)
        kick = np.random.default_rng(seed).normal(size=y.shape)
        return np.c_[z.real, z.imag] + np.sqrt(-np.expm1(-2 * duration)) * kick

    simulator, points = aj.HostSimulator(run), np.random.default_rng(0).normal(size=(5000, 2))
    atlas = aj.learn(simulator, 1.5 * points, key=KEY)
    plain = aj.spectrum(atlas, 2, key=KEY)
    np.testing.assert_allclose(plain.frequencies.value, 3, rtol=0.03)
    modes = aj.spectrum(atlas, 2, key=KEY, correct=aj.FreshBursts(simulator, rtol=rtol))
    for found, truth in [(modes.timescales, 1), (modes.frequencies, 3)]:
        assert (abs(found.value - truth) < 3 * found.stderr).all()
        assert (found.stderr < 2 * rtol).all()
    np.testing.assert_allclose(jnp.cov(modes(points).T), np.eye(2), atol=0.1)


@pytest.mark.long
def test_the_slope_of_a_timescale(calibrated):
    def timescale(height):
        params = WELL.params | {"height": height, "tilt": 1.0}
        model = aj.refit(calibrated, WELL.simulator, params, key=KEY, n_bursts=20_000)
        return aj.timescales(model, 1, key=KEY)[0]

    exact = well_chain(16.5).timescales(1) - well_chain(15.5).timescales(1)
    assert jax.grad(timescale)(16.0) == pytest.approx(exact[0], rel=0.03)
