"""Data frames as people keep them."""

import jax
import numpy as np
import pandas as pd
import pytest
from made_data import FRAME_TIME, relaxing

import atlas_jax as aj
from atlas_jax.learning.data.bursts import stored_bursts
from atlas_jax.learning.options import Options
from atlas_jax.series.scanner import Scanner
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


DAYS = pd.date_range("2020-01-01", periods=len(X), freq="D")


@pytest.mark.parametrize(
    ("data", "frame_time", "times", "spacing"),
    [
        (X, None, DAYS.strftime("%Y%m%d").tolist(), 86_400),
        (X, None, DAYS.date, 86_400),
        (pd.Series(X, DAYS.to_period())[~IS_LOST], FRAME_TIME, None, FRAME_TIME),
        (pd.Series(X, DAYS.strftime("%Y-%m-%d"))[~IS_LOST], FRAME_TIME, None, FRAME_TIME),
        (X, pd.Timedelta(1500, "ns"), None, 1.5e-6),
        (X, None, list(pd.to_timedelta(1500 * np.arange(len(X)), "ns")), 1.5e-6),
        (pd.DataFrame({"day": DAYS.astype(str), "x": X})[~IS_LOST], None, "day", 86_400),
        ([pd.DataFrame({"x": X, "t": np.arange(len(X)) / 4})[::-1]], None, "t", 0.25),
    ],
    ids=["digits", "dates", "periods", "text index", "span", "spans", "name", "name in a list"],
)
def test_times_in_other_forms(data, frame_time, times, spacing):
    test_frames_get_their_order_and_their_times(data, frame_time, times, spacing)


def test_a_nullable_table_is_read_like_one_with_nan():
    plain = pd.DataFrame({"x": X, "y": relaxing(len(X), timescale=3)[::-1]})
    plain.loc[5, "y"] = np.nan
    recording, _ = screened(plain.convert_dtypes(), FRAME_TIME, None, None, None)
    np.testing.assert_array_equal(recording.read(np.arange(len(X))), plain)
    assert np.flatnonzero(recording.missing).tolist() == [5]


@pytest.mark.parametrize(
    ("column", "times", "message"),
    [
        ("lake", None, "Column 'other' of trajectories does not hold numbers"),
        (DAYS, None, "Column 'other' of trajectories holds times.*times='other'"),
        (DAYS, "day", r"times='day' names no column.*\['x', 'other'\]"),
        (DAYS.strftime("%d/%m/%Y"), "other", "pandas.to_datetime with their format"),
    ],
)
def test_a_column_that_cannot_be_read_is_named(column, times, message):
    table = pd.DataFrame({"x": X, "other": column})
    with pytest.raises((TypeError, ValueError), match=message):
        aj.scan_lags(table, frame_time=None if times else 1.0, times=times, key=KEY)


@pytest.mark.parametrize(("skip", "lag"), [(2, 3), (3, 4)])
def test_even_stamps_give_the_pairs_that_a_frame_time_gives(skip, lag):
    """Denoising keeps every few frames, and the lag must not fall between two of those."""
    noise = np.convolve(np.random.default_rng(1).normal(size=len(X)), np.ones(skip), "same")
    options = Options(t0=float(lag), relax=float(skip))
    counts = []
    for frame_time, times in ((1.0, None), (None, np.arange(len(X)))):
        scanner = Scanner(*screened(X + 0.2 * noise, frame_time, times, None, None), KEY)
        stored = stored_bursts(scanner, options, np.random.default_rng(0))
        counts.append(stored.pairing.n_pairs())
    assert counts[0] == pytest.approx(counts[1], abs=2) and counts[0] > len(X) / 5
