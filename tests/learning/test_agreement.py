"""Learning as users get it: plain values that are right, with errors that cover the truth."""

import dataclasses
import functools
import warnings

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from black_boxes import hidden
from no_diffusions import FURTHER, QUESTIONS
from programs import ROOT

import atlas_jax as aj

pytestmark = pytest.mark.walkers
long = pytest.mark.long

KEY = jax.random.key(0)
WELL = aj.systems.double_well()
HARD = QUESTIONS | FURTHER


@functools.cache
def learned(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aj.AtlasWarning)  # no diffusion fits the bursts
        return HARD[name].learn(KEY)


@functools.cache
def double_well():
    return WELL.learn(key=KEY)


def assert_covers(found, truth, most):
    """With three errors, which are at most this share of the truth."""
    value, stderr, truth = (np.asarray(a, float) for a in (found.value, found.stderr, truth))
    np.testing.assert_array_less(abs(value - truth), 3 * stderr)
    np.testing.assert_array_less(stderr, most * abs(truth))


MARKS = {"hidden drive": (), "queue": pytest.mark.huge, "hidden switch": pytest.mark.huge}


@pytest.mark.parametrize("name", [pytest.param(a, marks=MARKS.get(a, long)) for a in HARD])
def test_jumps_and_memory_do_not_spoil_the_plain_value(name):
    question = HARD[name]
    found = question.ask(learned(name))
    assert "matched = yes" in learned(name).report
    assert found.value == pytest.approx(question.truth(), rel=0.25)
    assert_covers(found, question.truth(), 0.5)


TAKEN_FOR_CONSERVED = pytest.mark.xfail(
    raises=ValueError, strict=True, reason="the pilot trims the rare flips away, and finds no t0"
)


@pytest.mark.huge
@pytest.mark.parametrize("seed", [1, 2, pytest.param(3, marks=TAKEN_FOR_CONSERVED), 4])
def test_a_switch_that_no_diffusion_crosses_is_covered_for_any_key(seed):
    question = HARD["promoter"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aj.AtlasWarning)
        found = question.ask(question.learn(jax.random.key(seed)))
    assert abs(found.value - question.truth()) < 3 * found.stderr


@long
def test_long_paths_agree_with_the_simulators():
    atlas = learned("ring")
    starts = np.repeat([-1.0, 1.0], 64)[:, None] * np.ones(32)
    regions = [lambda y: y.mean() < -0.7, lambda y: y.mean() > 0.7]
    arguments = atlas, HARD["ring"].simulator, starts
    times = aj.compare_transition_times(*arguments, regions, key=KEY, duration=800.0)
    assert times.atlas.mean[0, 1] == pytest.approx(times.direct.mean[0, 1], rel=0.2)
    laws = aj.compare_laws(*arguments[:2], starts[:1], key=KEY, duration=110.0, n_paths=500)
    assert laws.l1[0, -1] < laws.noise[0, -1] + 0.12


@long
def test_a_matched_model_is_trusted():
    assert aj.validate(learned("ring"), HARD["ring"].simulator, key=KEY, n_bursts=3000).trusted


def test_refit_and_files_keep_the_agreement(tmp_path):
    question = HARD["hidden drive"]
    atlas = learned("hidden drive")
    refitted = jax.jit(lambda key: aj.refit(atlas, question.simulator, None, key=key))(KEY)
    assert_covers(question.ask(refitted), question.truth(), 0.15)

    aj.save(tmp_path / "model", atlas)
    loaded = aj.load(tmp_path / "model", metric=question.options["metric"])
    for a, b in zip(jax.tree.leaves(loaded), jax.tree.leaves(atlas), strict=True):
        np.testing.assert_array_equal(a, b)


def test_a_model_that_agrees_is_left_as_it_is():
    atlas = double_well()
    assert atlas.correction is None and "matched = no" in atlas.report


@long
def test_every_statistic_has_the_models_error():
    """Each error covers the truth, and is far above that of the matrix alone."""
    atlas = double_well()
    chain = exact.double_well()
    left, right = WELL.regions
    start = atlas.encode([0.0])

    def statistics(atlas):
        sets = aj.metastable_sets(atlas, n=2)
        return [
            aj.stationary_mean(atlas, lambda y: y[0] > 0.5),
            aj.expectation(atlas, lambda y: y[0], start, duration=1.0),
            aj.mean_passage_time(atlas, start, lambda y: y[0] > 0.75),
            aj.spectrum(atlas, 1).timescales,
            aj.committor(atlas, [0.5], left, right),
            sets.weights,
            aj.free_energy(atlas, lambda y: y[0], [-1.0, 0.5, 2.0]),
            aj.survival(atlas, start, right, [1.0]),
            aj.correlation(atlas, lambda y: y[0], [1.0]),
            aj.flux(atlas, left, right).rate,
            sets.rates,
        ]

    found = statistics(atlas)
    truths = [
        0.5,
        chain.expectation(lambda y: y[:, 0], [0.0], 1.0),
        chain.passage_time([0.0], lambda y: y[:, 0] > 0.75),
        chain.timescales(1)[0],
        0.5,
        0.5,
        np.log(2),
    ]
    for own, truth in zip(found, truths, strict=False):
        assert_covers(own, np.broadcast_to(truth, np.shape(own.value)), 0.12)
    for own, plain in zip(found, statistics(dataclasses.replace(atlas, errors=None)), strict=True):
        assert not own.leaves_out_model and plain.leaves_out_model
        np.testing.assert_array_less(3 * plain.stderr, own.stderr)
        np.testing.assert_array_less(own.stderr, 0.12 * abs(own.value))


@long
def test_errors_cover_the_noise_of_few_bursts():
    """Without its Brownian motion as a control, these leave the values some 10% off."""
    chain = exact.double_well()
    simulator = hidden(WELL.simulator)
    is_covered = []
    for key in jax.random.split(KEY, 10):
        atlas = WELL.learn(key=key, simulator=simulator, n_bursts=2000)
        share = aj.stationary_mean(atlas, lambda y: y[0] > 0.5)
        time = aj.spectrum(atlas, 1).timescales
        for found, truth in [(share, 0.5), (time, chain.timescales(1)[0])]:
            is_covered.append(bool(abs(found.value - truth).max() < 2 * found.stderr.max() < truth))
    assert sum(is_covered) >= 18


@long
def test_an_error_covers_what_decoding_leaves_out():
    simulator = aj.SDE(lambda y, _: -jnp.array([1.0, 200.0]) * y, np.sqrt([2, 100]), 5e-4)
    points = np.random.default_rng(0).normal(size=(4000, 2)) * [1.5, 0.5]
    atlas = aj.learn(simulator, points, key=KEY, n_bursts=4000)
    found = aj.stationary_mean(atlas, lambda y: y**2)
    truth = np.array([1, 0.25 / (1 - 200 * 5e-4 / 2)])
    assert atlas.dim == 1 and found.value[1] < truth[1] / 2
    np.testing.assert_array_less(abs(found.value - truth), 2 * found.stderr)
    assert found.stderr[0] < 0.12


@long
def test_a_one_way_escape_has_an_error():
    """A barrier of 5 kT, with the other well 66 kT lower. The time is by quadrature."""
    x = np.linspace(-1.6, 0.5, 20_001)
    energy = (x**4 / 4 - x**2 / 2 - 0.27 * x) / 0.008
    behind = np.cumsum(np.exp(-energy)) * (x[1] - x[0])
    truth = np.trapezoid(np.exp(energy) * behind * (x > -0.82), x) / 0.008
    simulator = aj.SDE(lambda y, _: y - y**3 + 0.27, 0.016**0.5, 0.01)
    atlas = aj.learn(simulator, np.linspace(-1.3, 1.4, 1000), key=KEY, delta=0.04, t0=0.1, dim=1)
    assert_covers(aj.mean_passage_time(atlas, [-0.82], lambda y: y[0] > 0.5), truth, 0.2)

    # The model's word is not taken for it that paths never return.
    level = aj.SDE(lambda y, _: y - y**3, 0.3, 0.01)
    weights = aj.validate(atlas, level, key=KEY, n_bursts=200).measured["law"]
    assert weights > 1


def test_an_error_that_cannot_be_measured_is_infinite():
    atlas = WELL.learn(key=KEY, n_bursts=300)
    found = aj.stationary_mean(atlas, lambda y: y[0])
    assert np.isfinite(found.value) and np.isinf(found.stderr)
    assert "Raise n_bursts" in atlas.report


@long
def test_a_hidden_variable_that_cannot_settle_leaves_the_error_unknown():
    """It starts at zero, and relaxes to two in a time of 3,000."""
    simulator = aj.SDE(
        lambda y, _: jnp.stack([y[1] - y[0], (2 - y[1]) / 3000]), np.array([1, 0.001]), 0.01
    )
    points = np.c_[np.linspace(-3, 5, 500), np.zeros(500)]
    scales = {"delta": 0.2, "t0": 0.04, "dim": 1, "relax": 0, "n_bursts": 4000}
    atlas = aj.learn(simulator, points, key=KEY, **QUESTIONS["hidden switch"].options, **scales)
    assert np.isinf(aj.stationary_mean(atlas, lambda y: y[0]).stderr)
    assert "too slow to settle" in atlas.report


def test_an_older_file_says_what_its_errors_leave_out():
    atlas = aj.load(ROOT / "tests/data/version_2_sized.atlas")
    assert "without the model's own error" in repr(aj.stationary_mean(atlas, jnp.sum))
    assert "without" not in repr(aj.stationary_mean(double_well(), jnp.sum))


def test_the_walkers_stay_near_the_points_and_resume(tmp_path):
    """Free diffusion has no stationary state, so nothing but the net holds them."""
    starts_seen = []

    def run(seed, starts, duration, params):
        starts_seen.append(abs(starts).max())
        return starts + duration**0.5 * np.random.default_rng(seed).normal(size=starts.shape)

    def learn():
        scales = {"delta": 0.1, "t0": 0.01, "dim": 1, "relax": 0, "n_bursts": 1000}
        simulator = aj.HostSimulator(run)
        points = np.linspace(-1, 1, 200)
        return aj.learn(simulator, points, key=KEY, checkpoint=tmp_path, **scales)

    first = learn()
    assert "bursts of walkers" in first.report and max(starts_seen[-256:]) < 1.4
    starts_seen.clear()
    second = learn()
    assert len(starts_seen) == 1
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)


@long
@pytest.mark.filterwarnings("ignore:simulator returned NaN")
def test_bursts_that_blow_up_weigh_no_cell():
    def run(seed, y, duration, params):
        random = np.random.default_rng(seed)
        y = np.exp(-duration) * y + np.sqrt(-np.expm1(-2 * duration)) * random.normal(size=y.shape)
        return np.where(random.random(y.shape) < 3e-3, 1e6, y)

    with pytest.warns(aj.AtlasWarning, match="blew up"):
        atlas = aj.learn(aj.HostSimulator(run), np.linspace(-4, 4, 500), key=KEY)
    assert atlas.correction is None
    assert_covers(aj.stationary_mean(atlas, lambda y: y[0] ** 2), 1, 0.12)


@long
def test_charts_that_are_only_a_guide_claim_no_error():
    with pytest.warns(aj.AtlasWarning) as warned:
        found = aj.explore(
            aj.SDE(lambda y, _: -y, 1.0, 0.002), [[0.0, 0.0]], key=KEY, max_charts=150
        )
    assert any("times as wide as they should be" in str(one.message) for one in warned)
    assert np.isinf(aj.stationary_mean(found.atlas, lambda y: y[0] ** 2).stderr)
