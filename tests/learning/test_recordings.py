"""Data as it is really stored, with nothing given but its times."""

import re

import exact
import jax
import numpy as np
import pytest
from made_data import FRAME_TIME, as_recorded, blurred, hopping, in_a_disc, relaxing

import atlas_jax as aj

KEY = jax.random.key(0)
CASES = as_recorded(200_000)


def slowest(atlas):
    return float(aj.timescales(atlas, 1, key=KEY)[0])


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_an_ordinary_recording_gives_its_timescale(name):
    data, settings, timescale = CASES[name]
    assert slowest(aj.learn_from_data(data, key=KEY, **settings)) == pytest.approx(timescale, 0.08)


@pytest.mark.long
def test_measurement_noise_does_not_lower_a_barrier():
    true = hopping(200, 8000, 32, 0.004)
    atlas = aj.learn_from_data(blurred(true, 0.15), frame_time=0.004, key=KEY)
    size = re.search(r"Measurement noise of size ([\d.]+)", atlas.report)[1]
    assert float(size) == pytest.approx(0.15, rel=0.1)
    chain = exact.double_well(height=32.0, tilt=0.5, dt=1e-3)
    assert slowest(atlas) == pytest.approx(chain.timescales(1)[0], rel=0.16)  # the data: +4%
    share = aj.stationary_mean(atlas, lambda y: y[0] > 0.5, key=KEY).value
    assert share == pytest.approx(np.mean(true > 0.5), abs=0.02)


@pytest.mark.long
def test_noise_that_cannot_be_removed_is_warned_of():
    data = blurred(hopping(200, 4000, 48, 0.02), 0.15)  # a well is forgotten within a frame
    with pytest.warns(aj.AtlasWarning, match="times may be off"):
        aj.learn_from_data(data, frame_time=0.02, t0=0.02, relax=0.02, key=KEY)


@pytest.mark.long
def test_paths_stay_inside_a_sharp_edge():
    atlas = aj.learn_from_data(in_a_disc(100, 1000), frame_time=0.02, key=KEY)
    radii = np.linalg.norm(atlas.decode(aj.sample_stationary(atlas, 20_000, key=KEY)), axis=1)
    assert np.mean(radii > 1) < 0.01 and np.mean(radii**2) == pytest.approx(0.5, abs=0.02)
    assert slowest(atlas) == pytest.approx(2 / 1.8412**2, rel=0.06)  # the first zero of J1'


def test_bounds_hold_and_the_model_is_saved_whole(tmp_path):
    data = abs(relaxing(100_000))
    atlas = aj.learn_from_data(data, frame_time=FRAME_TIME, bounds=(0, np.inf), key=KEY)
    y = atlas.decode(aj.sample_stationary(atlas, 20_000, key=KEY))
    assert y.min() >= 0 and y.mean() == pytest.approx(np.sqrt(2 / np.pi), rel=0.04)
    aj.save(tmp_path / "atlas", atlas)
    loaded = aj.load(tmp_path / "atlas")
    np.testing.assert_array_equal(loaded.moments.burst_blocks, atlas.moments.burst_blocks)
    assert loaded.report == atlas.report


@pytest.mark.long
def test_overlapping_pairs_do_not_shrink_the_error():
    data = relaxing(40_000)
    atlas = aj.learn_from_data(data, frame_time=FRAME_TIME, t0=4 * FRAME_TIME, relax=0, key=KEY)
    error = aj.burst_stderr(
        atlas, lambda a: aj.stationary_mean(a, lambda y: y[0], key=KEY).value, key=KEY
    )
    # That of the mean of a series of variance one, over so many timescales.
    assert error == pytest.approx(np.sqrt(2 / (len(data) * FRAME_TIME)), rel=0.3)


@pytest.mark.long
def test_a_metric_of_the_users_in_float64():
    with jax.enable_x64(True):
        metric = aj.metrics.Custom(lambda a, b: abs(a - b).sum())
        atlas = aj.learn_from_data(relaxing(60_000), frame_time=FRAME_TIME, metric=metric, key=KEY)
        assert atlas.drift.dtype == float and slowest(atlas) == pytest.approx(1, rel=0.1)
        assert aj.validate(atlas, relaxing(20_000, seed=1), frame_time=FRAME_TIME, key=KEY).trusted


@pytest.mark.long
def test_frames_that_are_nearly_as_long_as_the_wells_memory():
    atlas = aj.learn_from_data(hopping(400, 8000, 40, 0.004), frame_time=0.004, t0=0.008, key=KEY)
    chain = exact.double_well(height=40.0, tilt=0.5, dt=1e-3)
    assert slowest(atlas) == pytest.approx(chain.timescales(1)[0], rel=0.12)
