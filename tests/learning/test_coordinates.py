"""`metrics.Learned`, on slow motion that is hidden among fast directions by a rotation."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal, stats

import atlas_jax as aj
from atlas_jax.learning.coordinates.fit import spectrum_of

KEY = jax.random.key(0)
ROTATION = stats.ortho_group.rvs(12, random_state=1).astype(np.float32)
RATES = np.geomspace(30, 90, 11, dtype=np.float32)


def well(x):
    return 8 * x * (1 - x * x) + 0.3


def drift(y, _):
    v = y @ ROTATION
    return jnp.concatenate([well(v[:1]), -RATES * v[1:]]) @ ROTATION.T


#: The fast directions are wider than the slow one.
BURIED = aj.SDE(drift, ROTATION * np.sqrt(np.r_[2, 6 * RATES])[None], 2e-3)


def has_crossed(y):
    return y @ ROTATION[:, 0] > 0.8


def true_time():
    chain = exact.GridChain.euler(well, 2**0.5, 2e-3, [np.arange(-2.195, 2.2, 0.01)])
    return chain.passage_time([-1.0], lambda x: x[:, 0] > 0.8)


def alignment(metric, direction):
    weights = np.asarray(metric.fit.weights[0])
    return abs(weights @ direction) / np.linalg.norm(weights)


def decays(rates, n, seed=0):
    """Frames 0.05 apart of independent directions, each of variance one."""
    kicks = np.random.default_rng(seed).normal(size=(len(rates), n))
    kept = np.exp(-0.05 * np.asarray(rates))
    rows = [
        signal.lfilter([(1 - a * a) ** 0.5], [1, -a], b) for a, b in zip(kept, kicks, strict=True)
    ]
    return np.stack(rows, 1)


@pytest.mark.parametrize("n_inputs", [12, 1500])
def test_one_slow_direction_is_found_among_many(n_inputs):
    random = np.random.default_rng(0)
    now, fresh = random.normal(size=(2, 8000, n_inputs)).astype(np.float32)
    direction = np.ones(n_inputs, np.float32) / np.float32(n_inputs**0.5)
    slow = 0.95 * now @ direction + 0.3122 * fresh @ direction
    later = fresh + (slow - fresh @ direction)[:, None] * direction
    spectrum = spectrum_of(now, later, 1.0)
    assert spectrum.memory[0] == pytest.approx(0.95, abs=0.06) and spectrum.memory[1] < 0.1
    assert abs(spectrum.weights[0] @ direction) > 0.97


def test_no_gap_is_an_error_with_the_spectrum():
    frames = decays(np.geomspace(1, 4, 12), 20_000)
    with pytest.raises(ValueError, match=r"no gap.*keep the shares 0\.\d\d, 0\.\d\d"):
        aj.learn_from_data(frames, frame_time=0.05, metric=aj.metrics.Learned(), key=KEY)
    with pytest.raises(ValueError, match="no coordinates yet"):
        aj.metrics.Learned().features(frames[0])


@pytest.mark.long
def test_from_a_recording_with_features_and_through_a_file(tmp_path):
    def features(y):
        return jnp.cbrt(y)

    frames = (decays(np.r_[1, RATES], 100_000) @ ROTATION.T) ** 3
    atlas = aj.learn_from_data(
        frames, frame_time=0.05, metric=aj.metrics.Learned(features), key=KEY
    )
    assert atlas.dim == 1 and alignment(atlas.metric, ROTATION[:, 0]) > 0.99
    assert aj.timescales(atlas, 1, key=KEY)[0] == pytest.approx(1, rel=0.08)
    assert "features[" in str(atlas.metric) and "12 inputs" in atlas.report
    assert len(aj.plot.coordinates(atlas, ax=Figure().subplots()).lines[0].get_ydata()) == 12

    aj.save(tmp_path / "a", atlas)
    loaded = aj.load(tmp_path / "a", metric=aj.metrics.Learned(features))
    np.testing.assert_array_equal(loaded.encode(frames[:9]).x, atlas.encode(frames[:9]).x)
    with pytest.raises(ValueError, match=r"Learned\(features\)"):
        aj.load(tmp_path / "a", metric=aj.metrics.Learned())


@pytest.mark.parametrize(
    "width", [pytest.param(20.0, marks=pytest.mark.long), pytest.param(0.0, marks=pytest.mark.huge)]
)
def test_points_far_too_wide_or_too_narrow(width, tmp_path):
    random = np.random.default_rng(0)
    points = np.c_[random.uniform(-1.8, 1.8, 4000), width * random.normal(size=(4000, 11))]
    atlas = aj.learn(BURIED, points @ ROTATION.T, key=KEY, metric=aj.metrics.Learned())
    assert atlas.dim == 1 and alignment(atlas.metric, ROTATION[:, 0]) > 0.999
    time = aj.mean_passage_time(atlas, -ROTATION[:, 0], has_crossed, key=KEY)
    assert time.value == pytest.approx(true_time(), rel=0.07)

    aj.save(tmp_path / "a", atlas)
    again = aj.refit(aj.load(tmp_path / "a"), BURIED, None, key=KEY, n_bursts=500)
    np.testing.assert_array_equal(again.metric.fit.weights, atlas.metric.fit.weights)


@pytest.mark.long
def test_one_state_of_a_host_simulator_is_enough():
    def run(seed, y, duration, params):
        random = np.random.default_rng(seed)
        v = y @ ROTATION
        n_steps = max(1, round(duration / 2e-3))
        kept = np.exp(-RATES * duration)
        v[:, 1:] = kept * v[:, 1:] + np.sqrt(3 - 3 * kept**2) * random.normal(size=(len(v), 11))
        x = v[:, 0].copy()
        step = duration / n_steps
        for _ in range(n_steps):
            x += step * well(x) + (2 * step) ** 0.5 * random.normal(size=len(x))
        return np.c_[x, v[:, 1:]] @ ROTATION.T

    atlas = aj.explore(aj.HostSimulator(run), -ROTATION.T[:1], key=KEY, n_bursts=20_000).atlas
    assert "no scale was given" in atlas.report
    time = aj.mean_passage_time(atlas, -ROTATION[:, 0], has_crossed, key=KEY)
    assert time.value == pytest.approx(true_time(), rel=0.1)


@pytest.mark.long
def test_a_basin_that_the_walkers_found_is_kept_where_scouts_cannot_climb():
    """The wells are mirror images, 7 kT deep, and a burst spreads over less than half a chart."""
    simulator = aj.SDE(lambda y, _: 28 * y * (1 - y * y), 2**0.5, 1e-3)
    settings = {"metric": aj.metrics.Learned(), "t0": 0.004, "delta": 0.2, "n_bursts": 1000}
    atlas = aj.explore(simulator, [[-1.0]], key=KEY, **settings).atlas
    fresh = aj.FreshBursts(simulator, rtol=0.1)
    share = aj.stationary_mean(atlas, lambda y: y[0] > 0, key=KEY, correct=fresh)
    assert share.value == pytest.approx(0.5, abs=0.15)
