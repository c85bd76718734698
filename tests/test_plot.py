import jax
import numpy as np
import pytest
from made_data import relaxing
from matplotlib.figure import Figure
from scipy import signal

import atlas_jax as aj
from atlas_jax.validation import comparisons

KEY = jax.random.key(0)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_coefficients_are_drawn_in_the_original_coordinate(well, ax):
    for draw, truth, tolerance in [
        (aj.plot.drift, lambda x: -32 * x * (x - 1) * (2 * x - 1), 0.7),
        (aj.plot.diffusion, lambda x: 1, 0.15),
        (aj.plot.potential, lambda x: 16 * x**2 * (x - 1) ** 2, 0.2),
    ]:
        assert draw(well, ax=ax) is ax
        x, y = ax.lines[-1].get_data()
        inner = abs(x - 0.5) < 0.55
        np.testing.assert_allclose(y[inner], truth(x[inner]), atol=tolerance)


def test_plots_in_the_plane(ax):
    bowl = aj.SDE(lambda y, params: -y, np.array([1.0, 0.5]), dt=0.04)
    points = np.random.default_rng(0).uniform(-1, 1, (500, 2))
    atlas = aj.learn(bowl, points, key=KEY, delta=0.4, t0=0.04, dim=2, method="paper")
    assert len(aj.plot.net(atlas, ax=ax).lines[-1].get_xdata()) == atlas.n_charts
    arrows = aj.plot.drift(atlas, ax=ax).collections[-1]
    np.testing.assert_allclose(np.c_[arrows.U, arrows.V], -0.04 * atlas.net, atol=0.008)
    ellipse = aj.plot.diffusion(atlas, ax=ax).lines[-1].get_xydata()[:33]
    np.testing.assert_allclose(
        np.ptp(ellipse, axis=0), 2 * atlas.dt**0.5 * np.array([1, 0.5]), rtol=0.04
    )
    paths = aj.simulate(atlas, atlas.encode(points[:2]), key=KEY, duration=0.08, save_every=0.008)
    track = aj.plot.paths(atlas, paths, ax=ax).lines[-1].get_xydata()
    np.testing.assert_allclose(track, atlas.decode(paths.states[1]), atol=1e-6)
    with pytest.raises(ValueError, match=r"needs dim 1, but .* has dim 2. Use plot.density"):
        aj.plot.potential(atlas, project=lambda y: y[0], ax=ax)


def test_density_has_its_peaks_in_the_wells(well, ax):
    height, edges, _ = aj.plot.density(well, key=KEY, n=400_000, ax=ax).patches[-1].get_data()
    assert height @ np.diff(edges) == pytest.approx(1)
    assert abs(edges[height.argmax()] - 0.5) == pytest.approx(0.5, abs=0.08)


def test_comparisons(ax):
    laws = comparisons.LawComparison(
        np.array([1, 2]), np.array([[0.1, 0.2], [0.3, 0.6]]), np.zeros((2, 2))
    )
    np.testing.assert_allclose(aj.plot.laws(laws, ax=ax).lines[0].get_ydata(), [0.2, 0.4])
    times = comparisons.transition_times(np.array([[0, -1, 1, 0]] * 2), 2, 1.0)
    bars = aj.plot.transition_times(comparisons.TransitionComparison(times, times), ax=ax).patches
    assert [bar.get_height() for bar in bars] == [2, 1, 2, 1]


def test_the_slowest_mode_tells_the_wells_apart(well, ax):
    assert aj.plot.spectrum(aj.spectrum(well, 2, key=KEY), ax=ax) is ax
    first, _ = (line.get_data() for line in ax.lines if not line.get_label().startswith("_"))
    np.testing.assert_allclose(abs(np.diff(np.interp([0, 1], *first))), 2, rtol=0.1)


def test_the_timescales_are_drawn_against_the_lag(ax):
    scan = aj.scan_lags(relaxing(50_000), frame_time=0.05, key=KEY)
    assert aj.plot.lags(scan, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_data(), [scan.lags, scan.relaxed])


def test_curves_over_time(well, ax):
    times = np.array([2.0, 0.0, 1.0])
    covariances = aj.correlation(well, lambda y: [y[0], 2 * y[0]], times, key=KEY)
    first, second = aj.plot.correlation(times, covariances, ax=ax).lines[:2]
    np.testing.assert_allclose(first.get_ydata(), covariances.value[0][np.array([1, 2, 0])])
    np.testing.assert_allclose(second.get_ydata(), 4 * first.get_ydata(), rtol=1e-3)

    chances = aj.survival(well, [0.0], lambda y: y[0] > 0.75, times, key=KEY)
    assert aj.plot.survival(times, chances, ax=ax).lines[-1].get_ydata()[0] == 1
    with pytest.raises(ValueError, match="the one row of times"):
        aj.plot.survival(times[:2], chances, ax=ax)


@pytest.mark.long
def test_a_field_is_shown_by_its_slow_coordinate_and_in_its_shape(ax):
    """Its first two entries hold nothing of the one slow pattern."""
    pattern = np.zeros((3, 4))
    pattern[1:, 1:] = 6**-0.5
    slow = ornstein_uhlenbeck_series()
    frames = slow[:, None, None] * pattern + np.random.default_rng(1).normal(
        0, 0.02, (len(slow), 3, 4)
    )
    atlas = aj.learn_from_data(frames, frame_time=0.05, metric=aj.metrics.Learned(), key=KEY)
    centres = aj.plot.net(atlas, ax=ax).lines[-1].get_xdata()
    assert abs(np.corrcoef(centres, np.tensordot(atlas.net, pattern))[0, 1]) > 0.99
    assert ax.get_xlabel() == "slow coordinate"

    flux = aj.flux(atlas, lambda y: y.sum() < -2, lambda y: y.sum() > 2)
    assert (
        aj.plot.current(flux, ax=ax.figure.add_subplot()).get_ylabel() == "density of transitions"
    )
    image = aj.plot.coordinates(atlas, ax=ax.figure.add_subplot()).child_axes[0].images[0]
    np.testing.assert_allclose(abs(image.get_array()), pattern, atol=0.15)


def ornstein_uhlenbeck_series():
    noise = np.random.default_rng(0).normal(size=60_000)
    return signal.lfilter([(1 - 0.95**2) ** 0.5], [1, -0.95], noise)
