"""Each mistake gets a message that names it. Where it can be mended, the timescale is right."""

import jax
import numpy as np
import pytest
from made_data import FRAME_TIME, relaxing

import atlas_jax as aj

KEY, X = jax.random.key(0), relaxing(100_000)
SOME = np.random.default_rng(1).random(len(X)) < 0.01
WRAPPED = (0.7 * X) % (2 * np.pi) - np.pi


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (relaxing(2000, 50).ravel(), "jump.*runs of 50 frames"),
        (X + 20 * SOME, "jump"),
        (np.where(SOME, -999, X), "exactly -999"),
        (np.where(np.arange(len(X)) % 1000 < 800, X + 5, 0), "padding"),
        (X[np.maximum.accumulate(np.arange(len(X)) * (np.arange(len(X)) % 50 < 40))], "repeat"),
        (WRAPPED, "radians.*periodic"),
        (np.degrees(WRAPPED), "degrees.*periodic"),
    ],
    ids=["joined", "glitches", "marker", "zeros", "filled", "radians", "degrees"],
)
def test_mistakes_that_are_mended(data, message):
    with pytest.warns(aj.AtlasWarning, match=message):
        scan = aj.scan_lags(data, frame_time=FRAME_TIME, key=KEY)
    assert scan.timescales[0, 0] == pytest.approx(1, rel=0.08)


@pytest.mark.parametrize(
    "data",
    [np.exp(X), np.round(3 * X), relaxing(100_000, timescale=0.1), np.abs(X)],
    ids=["skewed", "counts", "fast", "wall"],
)
def test_sound_data_is_left_alone(data):
    assert not any("jump" in n for n in aj.scan_lags(data, frame_time=FRAME_TIME, key=KEY).notes)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (np.c_[np.arange(len(X)), X], {"frame_time": 1}, "column 0 only ever rises"),
        (np.degrees(WRAPPED), {"frame_time": 1, "metric": aj.metrics.Periodic()}, "For degrees"),
        (np.c_[X, np.nan * X], {"frame_time": 1}, "Is a column empty"),
        (X, {"times": np.arange(len(X)) % 1000}, "times must increase"),
        (X, {"times": np.arange(10)}, "times"),
        (X, {"times": np.arange(len(X)), "frame_time": 1}, "not both"),
        (X, {}, "needs frame_time or times"),
    ],
)
def test_mistakes_that_are_refused(data, settings, message):
    with pytest.raises(ValueError, match=message):
        aj.scan_lags(data, key=KEY, **settings)
