"""Data from Ornstein-Uhlenbeck processes, whose laws are known."""

import jax
import numpy as np
import pytest
from host_models import relax
from scipy.signal import lfilter

import atlas_jax as aj

KEY = jax.random.key(0)
SETTINGS = {"key": KEY, "frame_time": 0.02, "t0": 0.04, "delta": 0.2, "dim": 1}


def trajectories(n, n_frames):
    decay, kicks = np.exp(-3 * 0.02), np.random.default_rng(0).normal(size=(n, n_frames, 1))
    kicks[:, 1:] *= np.sqrt(1 - decay**2)
    return lfilter([6**-0.5], [1, -decay], kicks, axis=1)


def assert_relaxes(atlas, centre=0.0):
    start = atlas.encode(np.full((20_000, 1), centre + 0.6))
    y = atlas.decode(aj.simulate(atlas, start, key=KEY, duration=0.4).final) - centre
    y = (y + np.pi) % (2 * np.pi) - np.pi
    assert y.mean() == pytest.approx(0.6 * np.exp(-1.2), abs=0.012)
    assert y.var() == pytest.approx((1 - np.exp(-2.4)) / 6, rel=0.04)


@pytest.mark.long
def test_noisy_angles_across_the_seam_in_a_memory_map(tmp_path):
    data = trajectories(1, 600_000)[0]
    data += 0.08 * np.random.default_rng(1).normal(size=data.shape)
    np.save(tmp_path / "angles.npy", (data % (2 * np.pi)).astype("float32"))
    mapped, metric = np.load(tmp_path / "angles.npy", mmap_mode="r"), aj.metrics.Periodic()
    assert_relaxes(aj.learn_from_data(mapped, metric=metric, relax=0.02, **SETTINGS))


def test_pairs_far_from_equilibrium_with_the_scales_left_out():
    starts = np.random.default_rng(0).uniform(-1.8, 1.8, 400_000)
    atlas = aj.learn_from_data((starts, relax(1, starts, 0.04, None)), t0=0.04, key=KEY)
    assert atlas.dim == 1 and 0.1 < atlas.delta < 0.25
    assert_relaxes(atlas)


def test_every_layout_gives_the_same_atlas_and_losses_are_reported(tmp_path):
    data, settings = trajectories(40, 500), SETTINGS | {"method": "paper"}
    stacked = aj.learn_from_data(data, **settings)
    with pytest.warns(aj.AtlasWarning, match="2 of 42 trajectories are too short"):
        ragged = aj.learn_from_data([data[0, :2, 0], *data[..., 0], data[0, :0, 0]], **settings)
    np.testing.assert_array_equal(ragged.drift, stacked.drift)
    for layout in (data[..., 0], data.tolist()):
        np.testing.assert_array_equal(aj.learn_from_data(layout, **settings).drift, stacked.drift)
    starts, ends = data[:, :-2].reshape(-1, 1), data[:, 2:].reshape(-1, 1)
    settings["min_pairs"] = 25
    for pairs in ((starts, ends), np.stack([starts, ends], axis=1)):
        paired = aj.learn_from_data(pairs, **settings | {"frame_time": 0.04})
        np.testing.assert_array_equal(paired.drift, stacked.drift)
    aj.save(tmp_path / "ragged", ragged)
    assert "too short" in aj.load(tmp_path / "ragged").report

    data[3, 100], data[5, 200:202] = np.nan, [[7.0], [7.1]]
    with pytest.warns(aj.AtlasWarning, match="jumps"):
        atlas = aj.learn_from_data(data, **settings)
    assert atlas.net.max() < 2 and "1 frames hold NaN" in atlas.report
    assert atlas.moments.burst_count.min() >= 25
    masked = np.ma.masked_equal(np.nan_to_num(data, nan=-999), -999)
    with pytest.warns(aj.AtlasWarning, match="jumps"):
        np.testing.assert_array_equal(aj.learn_from_data(masked, **settings).drift, atlas.drift)


def test_data_that_is_not_diffusive_is_noticed():
    smooth = lfilter([0.1], [1, -0.9], trajectories(1, 5000)[0], axis=0)
    with pytest.warns(aj.AtlasWarning, match="has memory"):
        aj.learn_from_data(smooth, **SETTINGS | {"method": "paper", "min_pairs": 5, "relax": 0})


DATA = trajectories(1, 300)[0]


@pytest.mark.parametrize(
    ("data", "changes", "message"),
    [
        (DATA, {"t0": 0.05}, "not a whole number of frames"),
        (DATA, {"frame_time": None}, "frame_time is needed"),
        (trajectories(1, 3000)[0], {"min_pairs": 10_000}, "Too little data"),
        (DATA[:2], {}, "too short"),
        ([], {}, "empty"),
        ([DATA, np.c_[DATA, DATA]], {}, "states of the shapes"),
        ((DATA[:-2], DATA[2:]), {}, r"looks like \(starts, ends\)"),
        (0 * DATA, {}, "does not move"),
        (np.random.default_rng(0).random((50, 10, 3)), {}, "which axis is time"),
    ],
)
def test_bad_input_is_named(data, changes, message):
    with pytest.raises(ValueError, match=message):
        aj.learn_from_data(data, **SETTINGS | changes)
