"""Data frames as people keep them."""

import jax
import numpy as np
import pandas as pd
import pytest
from made_data import FRAME_TIME, relaxing

import atlas_jax as aj
from atlas_jax.series.screening import screened

KEY = jax.random.key(0)
X = relaxing(30_000)
CLOCK = pd.date_range("2024-03-30", periods=len(X), freq="5s", tz="Europe/Berlin")
IS_LOST = np.arange(len(X)) % 7 == 0


@pytest.mark.parametrize(
    ("data", "frame_time", "times", "spacing"),
    [
        (pd.DataFrame({"x": X}, CLOCK), None, None, 5),
        (pd.DataFrame({"x": X}, CLOCK)[::-1], FRAME_TIME, None, FRAME_TIME),
        (pd.Series(X, CLOCK.where(~IS_LOST))[::-1], None, None, 5),
        (pd.Series(X, CLOCK)[~IS_LOST], FRAME_TIME, None, FRAME_TIME),
        (X, None, pd.Series(CLOCK.where(~IS_LOST)), 5),
        ([X[::-1]], None, [np.arange(len(X))[::-1]], 1),
    ],
    ids=["index", "newest first", "NaT", "gaps", "column", "numbers"],
)
def test_frames_get_their_order_and_their_times(data, frame_time, times, spacing):
    recording, _ = screened(data, frame_time, times, None, None)
    assert recording.frame_time == pytest.approx(spacing)
    first = np.flatnonzero(recording.read(np.arange(20))[:, 0] == X[1])
    np.testing.assert_array_equal(recording.read(recording.after(first, 8)), [[X[9]]])


@pytest.mark.parametrize("order", ["frame", "particle"])
def test_the_line_that_parts_particles_works(order):
    frames, particles = np.indices((3000, 12)).reshape(2, -1)
    table = pd.DataFrame(
        {"frame": frames, "particle": particles, "x": relaxing(12, 3000).T.ravel()}
    )
    table = table.sort_values(order, kind="stable").drop(columns="frame")
    for data in (table, table.to_numpy()):
        with pytest.raises(ValueError, match="several particles") as caught:
            aj.scan_lags(data, frame_time=FRAME_TIME, key=KEY)
        tracks = eval(str(caught.value).split(": ")[-1], {"table": data, "y": data, "np": np})
        scan = aj.scan_lags(tracks, frame_time=FRAME_TIME, key=KEY)
        assert scan.timescales[0, 0] == pytest.approx(1, rel=0.1)


def test_gaps_that_depend_on_the_state():
    fine = relaxing(600_000, timescale=10)
    kept = [0]
    while kept[-1] < len(fine) - 40:
        kept.append(kept[-1] + (3 if fine[kept[-1]] > 0 else 29))
    with pytest.warns(aj.AtlasWarning, match="depend on the state"):
        scan = aj.scan_lags(fine[kept], times=FRAME_TIME * np.array(kept), key=KEY)
    assert scan.timescales[0, 0] == pytest.approx(10, rel=0.1)
