"""Each diagnosis on a model that has its fault. Most share a net, as each new shape compiles."""

import dataclasses

import exact
import jax
import numpy as np
import pytest

import atlas_jax as aj
from atlas_jax.validation.comparisons import transition_times
from atlas_jax.validation.report import Report

KEY = jax.random.key(0)
SYSTEM = aj.systems.double_well()


def problems(atlas, simulator, params=None):
    report = aj.validate(atlas, simulator, key=KEY, params=params)
    print(report, report.measured)
    assert str(report).startswith("Trust" if report.trusted else "Do not trust")
    return list(report.problems)


def causes(atlas, simulator):
    """Those that would be named, if the walkers found the model to be off."""
    report = aj.validate(atlas, simulator, key=KEY)
    failing = dataclasses.replace(report, measured=report.measured | {"timescale": 1.0})
    return [name for name in failing.problems if name != "timescale"]


def refitted(well, simulator, params=None, **options):
    return problems(aj.refit(well, simulator, params, key=KEY, **options), simulator, params)


def test_a_good_model_is_trusted(well):
    assert problems(well, SYSTEM.simulator, SYSTEM.params) == []


def test_other_parameters_are_noticed(well):
    assert "agreement" in problems(well, SYSTEM.simulator, SYSTEM.params | {"tilt": 4.0})


def test_too_few_bursts(well):
    few = aj.refit(well, SYSTEM.simulator, SYSTEM.params, key=KEY, n_bursts=150)
    assert causes(few, SYSTEM.simulator) == ["bursts"]


def test_mass_at_the_edge(well):
    with pytest.warns(aj.AtlasWarning, match="law leaves the net"):
        found = refitted(well, SYSTEM.simulator, SYSTEM.params | {"height": 0.5})
    assert found[0] == "edge" and "holes" not in found


def test_frequent_wall_hits(well):
    assert (
        refitted(well, SYSTEM.simulator, SYSTEM.params | {"sigma": 2.4, "height": 24.0})[0]
        == "wall"
    )


@pytest.mark.long
def test_t0_too_short_for_a_fast_mode(well):
    def with_fast_mode(key, y, duration, params):
        slow_key, fast_key = jax.random.split(key)
        fast = 0.1 * (1 - np.exp(-duration / 0.003)) ** 0.5 * jax.random.normal(fast_key, y.shape)
        return SYSTEM.simulator(slow_key, y, duration, params) + fast

    assert causes(aj.refit(well, with_fast_mode, None, key=KEY), with_fast_mode)[0] == "t0"


BOWL = aj.SDE(lambda y, params: -4 * y, 1.0, dt=0.005)
DISC = np.random.default_rng(0).uniform(-1.4, 1.4, (4000, 2))
DISC = DISC[np.linalg.norm(DISC, axis=1) < 1.4]


@pytest.mark.long
def test_dim_too_small():
    atlas = aj.learn(BOWL, DISC, key=KEY, delta=0.25, t0=0.04, dim=1, method="paper")
    assert problems(atlas, BOWL)[0] == "dim"


@pytest.mark.long
def test_a_hole_in_the_net():
    points = DISC[np.linalg.norm(DISC - [0.3, 0], axis=1) > 0.4]
    atlas = aj.learn(BOWL, points, key=KEY, delta=0.2, t0=0.03, dim=2, method="paper")
    found = problems(atlas, BOWL)
    assert found[0] == "holes" and "dim" not in found


def test_transition_times_of_the_papers_example():
    labels = np.array([0, 1, 1, 0, 0, 1, 0, 2, 0, 3, 3, 0, 1]) - 1
    times = transition_times(np.stack([labels, labels]), 3, 1.0)
    nan = np.nan
    np.testing.assert_array_equal(times.mean, [[nan, 6, nan], [nan, nan, 2], [3, nan, nan]])
    assert times.count.sum() == 6


@pytest.mark.long
def test_comparisons_tell_a_good_model_from_a_bad_one(well):
    def compare(params):
        options = {"key": KEY, "params": params}
        laws = aj.compare_laws(well, SYSTEM.simulator, [0.0, 0.5], duration=1.3, **options)
        starts = np.linspace(0, 1, 200)
        times = aj.compare_transition_times(
            well, SYSTEM.simulator, starts, SYSTEM.regions, duration=40.0, **options
        )
        return laws, times.atlas.mean[0, 1] / times.direct.mean[0, 1]

    laws, ratio = compare(SYSTEM.params)
    np.testing.assert_allclose(laws.times, 0.01 * 2 ** np.arange(8))
    assert laws.l1.max() < 0.1 and laws.noise.max() < 0.05
    assert ratio == pytest.approx(1, abs=0.1)
    laws, ratio = compare(SYSTEM.params | {"tilt": -1.0})
    assert laws.l1[:, -1].min() > 0.25 and ratio > 1.4


def test_a_cause_alone_fails_no_model():
    assert Report({"jumps": 10.0, "t0": 0.5}, (1,), np.zeros(1), np.ones(1)).trusted


def test_advice_never_pulls_both_ways_or_prints_nan():
    measured = {"wall": 0.5, "t0": 0.5, "agreement": 0.5, "dim": np.nan, "timescale": 0.5}
    text = " ".join(str(Report(measured, (1,), np.full(1, np.nan), np.ones(1))).split())
    assert "Lower dt or t0" in text and "Raise t0" not in text and "lower delta" not in text
    assert "nan" not in text.lower() and "could not be made" in text


def test_the_errors_of_the_timescale_and_of_the_wells_are_estimated(well):
    params = SYSTEM.params | {"height": 17.0, "tilt": 0.1}
    report = aj.validate(well, SYSTEM.simulator, key=KEY, params=params, n_bursts=4000)
    chain = exact.double_well(height=17.0, tilt=0.1)
    right = chain.mean(lambda y: y[:, 0] > 0.5)
    assert len(report.errors) == 3 and "estimated error" in str(report)
    for name, found in report.errors.items():
        if name == "slowest timescale":
            error = found.value / chain.timescales(1)[0] - 1
        else:
            is_right = float(name.partition("(")[2][:-1]) > 0.5
            error = found.value / (right if is_right else 1 - right) - 1
        assert abs(found.error - error) < 3 * found.stderr < 0.25


def test_an_error_that_is_not_known_is_not_trusted(well):
    report = aj.validate(well, SYSTEM.simulator, key=KEY, n_starts=1, n_bursts=100)
    assert "unknown" in report.problems and not report.trusted


@pytest.mark.long
def test_a_hole_on_a_saddle():
    """Few bursts from the stationary law go there, but it makes the timescale 16% too long."""
    system = aj.systems.three_wells()
    points = system.points[np.linalg.norm(system.points - np.array([0.75, 0]), axis=1) > 0.3][::3]
    atlas = aj.learn(system.simulator, points, key=KEY, delta=0.2, t0=0.04, dim=2, n_bursts=3000)
    assert problems(atlas, system.simulator)[0] == "holes"
