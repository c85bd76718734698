import jax
import numpy as np
import pytest
from made_data import FRAME_TIME, blurred, relaxing, with_memory
from matplotlib.figure import Figure

import atlas_jax as aj

EVEN = {"key": jax.random.key(0), "frame_time": FRAME_TIME}
HELD_OUT = relaxing(60_000, seed=1)


@pytest.fixture(scope="module")
def atlas():
    return aj.learn_from_data(relaxing(100_000), **EVEN)


def test_a_right_model_is_trusted_and_its_curves_are_the_exact_ones(atlas):
    report = aj.validate(atlas, HELD_OUT, **EVEN)
    assert report.trusted and report.measured["outside"] < 0.01 and "Trust" in str(report)
    lags, data, model, _ = report.autocorrelation
    np.testing.assert_allclose([data, model], [np.exp(-lags)] * 2, atol=0.05)
    x, data, model, _ = report.law
    np.testing.assert_allclose([data, model], [np.exp(-(x**2) / 2) / 2.507] * 2, atol=0.04)
    axes = aj.plot.validation(report, ax=Figure().subplots(1, 3))
    assert any(np.array_equal(line.get_xdata(), lags) for line in axes[1].lines)


@pytest.mark.long
def test_gaps_pairs_and_noise_are_no_fault_of_the_model(atlas):
    kept = np.flatnonzero(np.random.default_rng(0).random(len(HELD_OUT)) < 0.6)
    assert aj.validate(atlas, HELD_OUT[kept], times=kept * FRAME_TIME, key=EVEN["key"]).trusted
    assert aj.validate(atlas, (HELD_OUT[:-1], HELD_OUT[1:]), key=EVEN["key"]).trusted
    denoised = aj.learn_from_data(blurred(relaxing(100_000), 0.4), **EVEN)
    assert aj.validate(denoised, blurred(HELD_OUT, 0.4), **EVEN).trusted


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (relaxing(60_000, timescale=2, seed=1), "decay"),
        (HELD_OUT + 0.7, "law"),
        (abs(HELD_OUT), "outside"),
        (with_memory(60_000) / 2**0.5, "memory"),
    ],
    ids=lambda a: a if isinstance(a, str) else "",
)
def test_other_data_shows_what_differs(atlas, data, problem):
    assert problem in aj.validate(atlas, data, **EVEN).problems


def test_data_of_another_kind_is_refused(atlas):
    with pytest.raises(ValueError, match="states of shape"):
        aj.validate(atlas, np.c_[HELD_OUT, HELD_OUT[::-1]], **EVEN)
    with pytest.raises(ValueError, match="columns and units"):
        aj.validate(atlas, HELD_OUT + 100, **EVEN)
