"""`correct=` against the exact values of simulators that are hidden in plain functions."""

from concurrent.futures import ThreadPoolExecutor

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from black_boxes import QUESTIONS, TILTED, crossing, right_share, slowest, well_chain
from host_models import Counted, relax, sticky

import atlas_jax as aj

KEY = jax.random.key(0)
long = pytest.mark.long


@pytest.fixture(scope="module")
def rough():
    return TILTED.learn(KEY)


def fresh(params=TILTED.params, **options):
    return aj.FreshBursts(TILTED.simulator, params, **options)


def assert_covers(found, truth, slack=0.0):
    assert found.converged
    error = abs(np.asarray(found.value) - truth)
    np.testing.assert_array_less(error, 3 * np.asarray(found.stderr) + slack * np.abs(truth) + 1e-9)


def test_the_error_covers_the_simulator_and_says_so(rough):
    plain, found = right_share(rough, key=KEY), right_share(rough, key=KEY, correct=fresh())
    assert abs(plain.value - TILTED.truth()) > 10 * plain.stderr
    assert_covers(found, TILTED.truth())
    assert 0.007 < found.stderr / found.value <= 0.01 and 1e6 < found.n_bursts < 4e6
    assert found.correction == pytest.approx(found.value - plain.value)
    assert "model's own error" in repr(plain) and "model's own error" not in repr(found)


def test_a_pytree_with_a_mean_of_zero(rough):
    mean, square = (well_chain().mean(lambda y, p=p: y[:, 0] ** p) for p in (1, 2))

    def observable(y):
        return {"centred": y[0] - float(mean), "others": jnp.stack([y[0] ** 2, 0 * y[0]])}

    found = aj.stationary_mean(rough, observable, key=KEY, correct=fresh(rtol=0.02))
    assert found.converged and found.n_bursts < 2e6
    assert abs(found.value["centred"]) < 3 * found.stderr["centred"] < 0.02
    assert abs(found.value["others"][0] - square) < 3 * found.stderr["others"][0]
    assert found.value["others"][1] == found.stderr["others"][1] == 0


@long
def test_passages_and_timescales(rough):
    chain, starts = well_chain(), np.array([[0.401], [0.501], [0.601], [0.0]])
    time = chain.passage_time([0.0], lambda y: y[:, 0] > 0.75)
    assert_covers(crossing(rough, key=KEY, correct=fresh()), time)
    assert_covers(slowest(rough, key=KEY, correct=fresh()), chain.timescales(1))
    regions = (lambda y: y[..., 0] < 0.25), (lambda y: y[..., 0] > 0.75)
    found = aj.committor(rough, rough.encode(starts), *regions, key=KEY, correct=fresh())
    assert_covers(found, [chain.committor(y, *regions) for y in starts], slack=0.005)


def test_a_passage_from_a_raw_state(rough):
    found = aj.mean_passage_time(
        rough, [0.0], lambda y: y[0] > 0.75, key=KEY, correct=fresh(rtol=0.05)
    )
    assert_covers(found, well_chain().passage_time([0.0], lambda y: y[:, 0] > 0.75))


def test_too_few_bursts_say_how_many_more_are_needed(rough):
    with pytest.warns(aj.ConvergenceWarning, match="max_bursts=100,000 .* more bursts"):
        short = right_share(rough, key=KEY, correct=fresh(max_bursts=100_000))
    assert not short.converged and short.n_bursts <= 100_000
    assert abs(short.value - TILTED.truth()) < 3 * short.stderr
    needed = right_share(rough, key=KEY, correct=fresh()).n_bursts
    assert 0.4 < (short.n_bursts + short.n_missing) / needed < 2.5  # both errors are estimates


def test_an_atlas_of_other_params_costs_no_accuracy(rough):
    params = {"height": 24.0, "tilt": -1.0}
    found = right_share(rough, key=KEY, correct=fresh(params))
    assert_covers(found, exact.double_well(**params).mean(lambda y: y[:, 0] > 0.5))
    assert found.correction > 0.6


@pytest.mark.parametrize("ends", [(-0.5, 0.4), (0.0, 1.0)])
def test_walkers_that_leave_the_net_are_followed(ends):
    atlas = TILTED._replace(points=np.linspace(*ends, 500)).learn(KEY)
    found = aj.stationary_mean(atlas, lambda y: y[0] ** 2, key=KEY, correct=fresh(rtol=0.03))
    assert_covers(found, well_chain().mean(lambda y: y[:, 0] ** 2))


def test_bad_input(rough):
    with pytest.raises(TypeError, match=r"aj\.FreshBursts\(simulator"):
        right_share(rough, key=KEY, correct=TILTED.simulator)
    with pytest.raises(TypeError, match="simulator must be"):
        aj.FreshBursts(rough.net)
    with pytest.raises(ValueError, match="rtol"):
        fresh(rtol=0)
    with pytest.raises(ValueError, match="n_bursts must be at least 1024"):
        fresh(n_bursts=100)


def test_a_host_simulator_resumes_on_an_executor(tmp_path):
    options = {"key": KEY, "delta": 0.17, "t0": 0.02, "dim": 1, "n_bursts": 500}
    atlas = aj.learn(aj.HostSimulator(relax), np.linspace(-1.7, 1.7, 500), **options)

    def variance(run, executor=None, rtol=0.02, checkpoint=tmp_path):
        correct = aj.FreshBursts(aj.HostSimulator(run, executor), None, rtol, checkpoint=checkpoint)
        return aj.stationary_mean(atlas, lambda y: y[0] ** 2, key=KEY, correct=correct)

    whole, broken, rest = Counted(), Counted(fail_at=6), Counted()
    expected = variance(whole, checkpoint=None)
    assert_covers(expected, 1 / 6)
    assert sum(map(len, whole.calls)) == expected.n_bursts
    with pytest.raises(aj.SimulatorError):
        variance(broken)
    with ThreadPoolExecutor(2) as executor:
        assert variance(rest, executor).value == expected.value
    assert len(broken.calls) + len(rest.calls) == len(whole.calls) + 1  # which is the check
    closer = variance(more := Counted(), rtol=0.01)
    assert sum(map(len, more.calls)) <= closer.n_bursts - expected.n_bursts / 4


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.huge if name == "plane, timescale" else long)
        for name in QUESTIONS
        if "deep" not in name
    ],
)
def test_coverage(name):
    """Errors that cover 95% fail this once in 60 times. Those that cover 70% do 9 times in 10."""
    question = QUESTIONS[name]
    guide = aj.Guide(question.points, t0=question.options["t0"])
    found = [question.answer(guide, key, rtol=0.04) for key in jax.random.split(KEY, 20)]
    scores = np.ravel([(one.value - question.truth()) / one.stderr for one in found])
    assert all(one.converged for one in found)
    assert np.sum(abs(scores) < 2) >= 17 and scores.std() > 0.4


@long
def test_a_metric_without_coordinates_in_float64():
    with jax.enable_x64():
        atlas = TILTED.learn(KEY, metric=lambda a, b: jnp.sum(abs(a - b)))
        found = right_share(atlas, key=KEY, correct=fresh())
    assert found.value.dtype == np.float64
    assert_covers(found, TILTED.truth())


@long
def test_a_molecule_up_to_rotation():
    """Two atoms in space on a spring of length zero. Their distance has Maxwell's law."""

    def run(seed, y, duration, params):
        bond = relax(seed, y[:, 0] - y[:, 1], duration, params)
        return np.stack([bond, -bond], 1) / 2

    bonds = np.random.default_rng(0).normal(size=(3000, 3)) * 0.7
    simulator, points = aj.HostSimulator(run), np.stack([bonds, -bonds], 1) / 2
    options = {"delta": 0.05, "t0": 0.01, "dim": 1, "n_bursts": 1000}
    atlas = aj.learn(simulator, points, key=KEY, metric=aj.metrics.RMSD(), **options)
    options = {"key": KEY, "correct": aj.FreshBursts(simulator, rtol=0.006)}
    found = aj.stationary_mean(atlas, lambda y: jnp.sum((y[0] - y[1]) ** 2), **options)
    assert_covers(found, 0.5)


@long
def test_absorbing_walls():
    simulator = aj.HostSimulator(sticky)
    atlas = aj.learn(simulator, np.linspace(0, 2, 300), key=KEY, bounds=(0, 2))
    start = atlas.encode([0.5])
    options = {"key": KEY, "correct": aj.FreshBursts(simulator, max_bursts=20_000_000)}
    chance = aj.committor(atlas, start, lambda y: y[0] <= 0, lambda y: y[0] >= 2, **options)
    assert_covers(chance, 0.25)
    assert_covers(aj.mean_passage_time(atlas, start, lambda y: abs(y[0] - 1) >= 1, **options), 0.75)
