"""A model of a recording predicts it, or says why it does not."""

import warnings

import jax
import numpy as np
import pytest
from made_data import FRAME_TIME, hopping, relaxing
from scipy.signal import lfilter

import atlas_jax as aj

KEY = jax.random.key(0)
EVEN = {"key": KEY, "frame_time": FRAME_TIME}


def circling(n):
    """One side of it. Its autocorrelation is exp(-t / 2) cos(t)."""
    kicks = np.random.default_rng(0).normal(size=(n, 2)) @ [1, 1j] * FRAME_TIME**0.5
    return lfilter([1], [1, -np.exp((1j - 0.5) * FRAME_TIME)], kicks).real


@pytest.mark.long
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (circling(30_000), "oscillation"),
        (relaxing(240_000).reshape(-1, 6).mean(1), "shutter"),
        (relaxing(30_000) + np.linspace(0, 3, 30_000), "trend"),
    ],
    ids=lambda a: a if isinstance(a, str) else "",
)
def test_the_cause_is_named(data, cause):
    with pytest.warns(aj.AtlasWarning, match=cause):
        atlas = aj.learn_from_data(data, t0=FRAME_TIME, relax=0, delta=0.3, **EVEN)
    assert cause in atlas.report


@pytest.mark.long
def test_a_short_oscillation_does_not_pass_by_the_wider_errors_of_a_longer_lag():
    x = lfilter([1], [1, -1.7, 0.76], np.random.default_rng(0).normal(size=900))
    for key in jax.random.split(KEY, 3):
        with pytest.warns(aj.AtlasWarning, match="Do not trust"):
            aj.learn_from_data(x, frame_time=1.0, key=key)


@pytest.mark.long
def test_delays_give_an_oscillation():
    x = circling(40_000)[::8]
    frames = np.stack([x[3:], x[:-3]], 1)
    with warnings.catch_warnings(action="ignore", category=aj.AtlasWarning):  # some memory is left
        atlas = aj.learn_from_data(
            frames, frame_time=0.4, t0=0.4, metric=aj.metrics.Learned(dim=2), key=KEY
        )
    covariances = aj.correlation(atlas, lambda y: y[0], [0, 0.8, 2.8], key=KEY).value
    lags = np.array([0, 0.8, 2.8])
    np.testing.assert_allclose(
        covariances / covariances[0], np.exp(-lags / 2) * np.cos(lags), atol=0.15
    )


@pytest.mark.long
def test_frames_too_far_apart_for_the_barrier_still_give_the_histogram():
    data = hopping(4, 2500, 32, 0.1)
    with warnings.catch_warnings(action="ignore", category=aj.AtlasWarning):
        atlas = aj.learn_from_data(data, frame_time=0.1, t0=0.1, key=KEY)
    share = aj.stationary_mean(atlas, lambda y: y[0] > 0.5, key=KEY).value
    assert share == pytest.approx(np.mean(data > 0.5), abs=0.02)


@pytest.mark.long
def test_the_error_of_a_mean_is_that_of_the_recording_also_under_jit():
    data = relaxing(40_000)
    atlas = aj.learn_from_data(data, **EVEN)

    def error(atlas):
        return aj.stationary_mean(atlas, lambda y: y[0], key=KEY).stderr

    # Each error is from eight repeats, so it scatters by a quarter. It is widened by 18% for that.
    others = (aj.learn_from_data(relaxing(len(data), seed=seed), **EVEN) for seed in range(1, 8))
    typical = np.sqrt(np.mean(np.square([error(own) for own in (atlas, *others)])))
    assert typical == pytest.approx(1.18 * np.sqrt(2 / (len(data) * FRAME_TIME)), rel=0.18)
    assert jax.jit(error)(atlas) == pytest.approx(float(error(atlas)), rel=0.02)
    profile = aj.free_energy(atlas, lambda y: y[0], [-9, 0, 9], key=KEY)
    assert (abs(profile.value - np.log(2)) < 3 * profile.stderr).all()


@pytest.mark.huge
def test_clean_recordings_pass_and_their_errors_cover():
    n_flagged = 0
    n_covered = 0
    for seed in range(40):
        data = relaxing([3000, 10_000, 30_000, 100_000][seed % 4], seed=100 + seed)
        with warnings.catch_warnings(record=True, action="always") as seen:
            atlas = aj.learn_from_data(data, frame_time=FRAME_TIME, key=jax.random.key(seed))
        time = aj.spectrum(atlas, 1, key=KEY).timescales
        n_flagged += any(issubclass(w.category, aj.AtlasWarning) for w in seen)
        n_covered += bool(abs(time.value[0] - 1) < 2 * time.stderr[0])
    print(f"Of 40 recordings, {n_flagged} were flagged and {n_covered} covered.")
    assert n_flagged <= 4 and n_covered >= 34
