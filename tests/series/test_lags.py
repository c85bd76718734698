import jax
import numpy as np
import pytest
from made_data import FRAME_TIME, blurred, hopping, relaxing, with_memory

import atlas_jax as aj

EVEN = {"key": jax.random.key(0), "frame_time": FRAME_TIME}


def test_without_memory_every_lag_gives_the_timescales():
    scan = aj.scan_lags(relaxing(200_000), **EVEN)
    assert scan.settled and (scan.t0, scan.relax) == (FRAME_TIME, 0)
    np.testing.assert_allclose(scan.timescales[:5, 0], 1, rtol=0.04)
    np.testing.assert_allclose(scan.timescales[1:5, 1], 0.5, rtol=0.1)
    assert "has settled" in str(scan)


def test_the_errors_match_the_scatter_between_data_sets():
    scans = [aj.scan_lags(relaxing(20_000, seed=seed), **EVEN) for seed in range(24)]
    values, errors = (
        np.array([getattr(s, a)[3, 0] for s in scans]) for a in ("timescales", "stderr")
    )
    assert 0.7 < errors.mean() / values.std() < 1.5


def test_noise_is_sized_and_spoils_only_the_plain_timescale():
    scan = aj.scan_lags(blurred(relaxing(200_000), 0.5), **EVEN)
    assert scan.timescales[0, 0] < 0.25 and scan.relaxed[0] == pytest.approx(1, rel=0.1)
    assert scan.relax > 0 and "Measurement noise of size 0.5 " in str(scan)


def test_memory_lengthens_the_lag_and_a_short_one_is_warned_of():
    data = with_memory(400_000)
    assert aj.timescales(aj.learn_from_data(data, **EVEN), 1, key=EVEN["key"]) == pytest.approx(
        8, 0.2
    )
    with pytest.warns(aj.AtlasWarning, match=r"has memory.*Leave out t0"):
        aj.learn_from_data(data, t0=FRAME_TIME, relax=FRAME_TIME, method="paper", **EVEN)


def test_short_data_is_warned_of():
    with pytest.warns(aj.AtlasWarning, match="data is short"):
        aj.learn_from_data(relaxing(1500, timescale=8), min_pairs=3, method="paper", **EVEN)


def test_shuffled_frames_are_refused():
    data = np.random.default_rng(0).permutation(relaxing(20_000))
    for call in (aj.scan_lags, aj.learn_from_data):
        with pytest.raises(ValueError, match=r"one frame.* says nothing of the next"):
            call(data, **EVEN)


def test_a_sharp_barrier_does_not_pass_for_memory():
    data = hopping(100, 8000, 32, 0.004)
    scan = aj.scan_lags(data, frame_time=0.004, key=EVEN["key"])
    assert scan.settled and scan.t0 <= 0.008
