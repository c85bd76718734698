"""Linear systems with a fast part, whose slow part is known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fields import lattice

import atlas_jax as aj

KEY = jax.random.key(0)


def linear(rates, spreads, mixing):
    """Independent Ornstein-Uhlenbeck processes with these stationary spreads, seen mixed."""
    rates, spreads, mixing = map(np.array, (rates, spreads, mixing))

    def run(seed, starts, duration, params):
        decay, hidden = np.exp(-rates * duration), starts @ np.linalg.inv(mixing)
        kick = np.random.default_rng(seed).normal(size=starts.shape)
        return (decay * hidden + spreads * np.sqrt(1 - decay**2) * kick) @ mixing

    return aj.HostSimulator(run)


def test_large_oblique_fluctuations_are_found_and_kept_out():
    # The fast variable is 2.5 delta wide, at 45 degrees to the slow one.
    mixing = np.array([[1.0, 0.0], [0.5**0.5, 0.5**0.5]])
    simulator = linear([1.0, 600.0], [0.5**0.5, 0.5], mixing)
    hidden = np.c_[np.linspace(-2.6, 2.6, 200), 0.5 * np.random.default_rng(0).normal(size=200)]
    atlas = aj.learn(simulator, hidden @ mixing, key=KEY, delta=0.2, t0=0.04, n_bursts=50_000)
    assert (atlas.dim, atlas.scales.relax) == (1, 0.02)
    assert atlas.scales.thickness == pytest.approx(0.5, rel=0.1)

    def slow(y):
        return y[..., 0] - y[..., 1]

    found = slow(atlas.decode(atlas.encode(hidden @ mixing)))
    assert np.std(found - hidden[:, 0]) < 0.03
    start = atlas.encode(np.tile([1.0, 0.0], (20_000, 1)))
    x = slow(atlas.decode(aj.simulate(atlas, start, key=KEY, duration=1.0).final))
    assert x.mean() == pytest.approx(np.exp(-1), abs=0.025)
    assert x.var() == pytest.approx((1 - np.exp(-2)) / 2, rel=0.05)
    with pytest.raises(ValueError, match="outside the atlas"):
        atlas.encode(np.array([0.0, 10.0]) @ mixing)


def test_an_axis_narrower_than_a_cell_stays_narrow(tmp_path):
    simulator, points = linear([1.0, 75.0], [0.5**0.5, 0.04], np.eye(2)), np.zeros((100, 2))
    points[:, 0] = np.linspace(-2.5, 2.5, 100)
    atlas = aj.learn(simulator, points, key=KEY, delta=0.2, t0=0.04, dim=2)
    aj.save(tmp_path / "narrow", atlas)
    start = atlas.encode(np.zeros((4000, 2)))
    for model in (aj.load(tmp_path / "narrow"), atlas.smooth()):
        y = model.decode(aj.simulate(model, start, key=KEY, duration=4.0).final)
        np.testing.assert_allclose(jnp.std(y, axis=0), [0.5**0.5, 0.04], rtol=0.12)


def test_relaxing_for_too_long_is_noticed():
    settings = {"delta": 0.2, "t0": 0.04, "dim": 1, "n_bursts": 100, "method": "paper"}
    with pytest.warns(aj.AtlasWarning, match="no longer measure their own chart"):
        aj.learn(
            linear([10.0], [0.2], [[1.0]]), np.linspace(-1, 1, 50), key=KEY, relax=0.1, **settings
        )


def test_bursts_that_outrun_their_charts_are_noticed():
    settings = {"delta": 0.04, "t0": 0.04, "dim": 1, "n_bursts": 100, "method": "paper"}
    with pytest.warns(aj.AtlasWarning, match="beyond the reach of their charts"):
        aj.learn(linear([1.0], [0.5**0.5], [[1.0]]), np.linspace(-1, 1, 200), key=KEY, **settings)


WIDE = linear([1.0, 600.0], [0.5**0.5, 0.5], [[1.0, 0.0], [0.5**0.5, 0.5**0.5]])
LINE = np.c_[np.linspace(-2.6, 2.6, 200), np.zeros(200)]


@pytest.mark.parametrize("delta", [0.2, None])
def test_the_search_for_t0_passes_fast_variables_that_are_wider_than_delta(delta):
    scales = aj.choose_scales(WIDE, LINE, key=KEY, delta=delta)
    assert scales.dim == 1 and scales.relax > 3 / 600
    assert scales.delta == pytest.approx(scales.t0**0.5, rel=0.25)  # the slow spread alone
    # Without delta the charts' own rulers ignore the fast direction.
    assert scales.thickness == pytest.approx(0.5 if delta else 0, rel=0.15)


def test_a_given_scale_that_is_too_small_for_the_fast_variables_is_noticed():
    with pytest.warns(aj.AtlasWarning, match="dim=1 leaves out a direction"):
        aj.choose_scales(WIDE, LINE, key=KEY, t0=1e-4, delta=0.17)
    assert aj.choose_scales(WIDE, LINE, key=KEY, t0=1e-4).dim == 2
    with pytest.warns(aj.AtlasWarning, match="far beyond delta=0.02"):
        aj.choose_scales(WIDE, LINE, key=KEY, delta=0.02)
    with pytest.raises(ValueError, match="or a larger delta"):
        aj.choose_scales(WIDE, LINE, key=KEY, delta=0.005)


@pytest.mark.parametrize("width", [0, 4, 100])
def test_what_is_slow_does_not_depend_on_the_spread_of_the_points(width):
    """The points span `width` standard deviations of the fast variable to either side."""
    mixing = np.array([[1.0, 0.3], [0.5, 1.0]])
    simulator = linear([1.0, 600.0], [0.5**0.5, 0.2], mixing)
    points = lattice(np.linspace(-2.8, 2.8, 200), 0.2 * width * np.linspace(-1, 1, 15)) @ mixing
    atlas = aj.learn(simulator, points, key=KEY, n_bursts=20_000)
    assert atlas.dim == 1 and 30 < atlas.n_charts < 55
    assert aj.timescales(atlas, 1, key=KEY)[0] == pytest.approx(1, rel=0.05)
    y = atlas.decode(aj.sample_stationary(atlas, 10_000, key=KEY))
    assert (np.asarray(y) @ np.linalg.inv(mixing))[:, 1].std() < 0.1  # it decodes to its mean


def test_an_ocean_with_a_fast_temperature():
    """Cessi's box model (1994). The exact time is by quadrature, with the temperature averaged."""

    def drift(y, _):
        temperature, salinity = y
        exchange = 1 + 6.2 * (temperature - salinity) ** 2
        return jnp.stack(
            [360 * (1 - temperature) - exchange * temperature, 1.1 - exchange * salinity]
        )

    points = lattice(np.linspace(0.93, 1.06, 14), np.linspace(-0.15, 1.5, 300))
    atlas = aj.learn(aj.SDE(drift, np.array([0.5, 0.15]), 2e-4), points, key=KEY, n_bursts=10_000)
    time = aj.mean_passage_time(atlas, atlas.encode([0.988, 0.24]), lambda y: y[1] > 0.9, key=KEY)
    assert time.value == pytest.approx(330.4, rel=0.05)
