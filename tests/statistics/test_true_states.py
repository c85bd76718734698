"""`correct=` and `validate` on simulators that are no diffusion in the atlas's coordinates."""

import functools
import warnings

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from black_boxes import TILTED, hidden, well_chain
from no_diffusions import QUESTIONS, births_and_deaths, first_entry, immigration

import atlas_jax as aj

KEY = jax.random.key(0)
long = pytest.mark.long


@functools.cache
def learned(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aj.AtlasWarning)  # no diffusion fits
        return QUESTIONS[name].learn(KEY)


def assert_covers(found, truth):
    assert found.converged
    np.testing.assert_array_less(abs(np.asarray(found.value) - truth), 3 * np.asarray(found.stderr))


@pytest.mark.parametrize(
    "name", ["queue", *(pytest.param(a, marks=long) for a in [*QUESTIONS][1:])]
)
def test_the_value_is_the_simulators(name):
    question = QUESTIONS[name]
    found = question.answer(learned(name), KEY, rtol=0.03)
    assert_covers(found, question.truth())
    assert found.age >= 32 * learned(name).t0


@long
@pytest.mark.parametrize("name", ["queue", "hidden drive"])
def test_coverage(name):
    question = QUESTIONS[name]
    answers = [question.answer(learned(name), key, rtol=0.06) for key in jax.random.split(KEY, 20)]
    assert np.sum([abs(a.value - question.truth()) < 2 * a.stderr for a in answers]) >= 17


@long
@pytest.mark.parametrize(
    ("name", "cause"),
    [("queue", "jumps"), ("hidden switch", "memory"), ("extinction", "timescale")],
)
def test_validate_names_the_cause(name, cause):
    report = aj.validate(learned(name), QUESTIONS[name].simulator, key=KEY)
    assert cause in report.problems
    assert ("lower delta" in " ".join(report.problems.values())) == (cause == "timescale")


def test_a_budget_that_ends_blames_no_memory_where_the_metric_sees_all():
    with pytest.warns(aj.ConvergenceWarning, match="more bursts"):
        found = QUESTIONS["queue"].answer(learned("queue"), KEY, max_bursts=100_000)
    assert not found.converged and "metric" not in found.note


@long
def test_bursts_start_only_from_states_of_the_simulator():
    question = QUESTIONS["hidden switch"]
    atlas = learned("hidden switch")
    known = {*np.asarray(atlas.embedding.frames.landmarks)[..., 0].ravel().tolist(), 0.25}
    known |= {*np.asarray(atlas.pool.pooled)[:, 0].tolist()}

    def run(seed, y, duration, params):
        assert known.issuperset(y[:, 0].astype(np.float32).tolist())
        ends = question.simulator.run(seed, y, duration, params)
        known.update(ends[:, 0].astype(np.float32).tolist())
        return ends

    fresh = aj.FreshBursts(aj.HostSimulator(run), max_bursts=400)
    for start in (np.array([0.25, -1.0]), atlas.encode([0.3, 1.0])):
        with pytest.warns(aj.ConvergenceWarning, match="max_bursts"):
            aj.mean_passage_time(atlas, start, lambda y: y[0] > 3, key=KEY, correct=fresh)


@long
def test_a_raw_start_keeps_what_is_hidden():
    def time(drive):
        fresh = aj.FreshBursts(QUESTIONS["hidden drive"].simulator, rtol=0.05)
        start = np.array([0.0, drive])
        atlas = learned("hidden drive")
        return aj.mean_passage_time(atlas, start, lambda y: y[0] > 1, key=KEY, correct=fresh).value

    assert time(-8.0) > 2 * time(8.0)  # the drive moves the first entry by 1.6 as it fades


@pytest.mark.parametrize(
    "t0", [pytest.param(0.02, marks=pytest.mark.huge), pytest.param(0.1, marks=long)]
)
def test_a_count_enters_at_its_first_event_whatever_t0_is(t0):
    simulator = births_and_deaths(immigration)
    atlas = aj.learn(simulator, np.arange(2, 45), key=KEY, t0=t0)
    fresh = aj.FreshBursts(simulator, rtol=0.04)
    found = aj.mean_passage_time(atlas, np.array([20]), lambda y: y[0] > 31, key=KEY, correct=fresh)
    assert_covers(found, first_entry(immigration, np.arange(32), 20))


@long
@pytest.mark.parametrize(("t0", "is_hidden"), [(0.02, True), (0.1, False)])
def test_a_diffusion_enters_at_its_own_step_whatever_t0_is(t0, is_hidden):
    sde = aj.SDE(lambda y, _: -y, 2**0.5, 0.005)
    simulator = hidden(sde) if is_hidden else sde
    atlas = aj.learn(simulator, np.linspace(-4.5, 4.5, 500), key=KEY, t0=t0)
    chain = exact.GridChain.euler(lambda y: -y, 2**0.5, 0.005, [np.arange(-5.005, 5, 0.01)])
    fresh = aj.FreshBursts(simulator, rtol=0.025)
    found = aj.mean_passage_time(atlas, [0.005], lambda y: y[0] > 2, key=KEY, correct=fresh)
    assert_covers(found, chain.passage_time([0.005], lambda y: y[:, 0] > 2))


@long
def test_many_bins_cost_about_what_the_hardest_does():
    atlas = TILTED.learn(KEY)
    edges = np.linspace(-0.351, 1.339, 14, dtype=np.float32)

    def means(lower, upper):
        fresh = aj.FreshBursts(TILTED.simulator, TILTED.params, rtol=0.02)
        return aj.stationary_mean(
            atlas, lambda y: (y[0] > jnp.asarray(lower)) & (y[0] < upper), key=KEY, correct=fresh
        )

    together = means(edges[:-1], edges[1:])
    y = well_chain().points[:, 0]
    truth = np.diff(np.interp(edges, y + (y[1] - y[0]) / 2, np.cumsum(well_chain().stationary())))
    assert together.converged and (abs(together.value - truth) < 3.5 * together.stderr).all()
    hardest = np.argmax(together.stderr / together.value)
    alone = means(edges[hardest], edges[hardest + 1])
    assert together.n_bursts < 3 * alone.n_bursts


@long
def test_bursts_are_not_cut_if_that_would_change_the_simulator():
    """Each call draws a velocity, so that ten short calls go a third as far as one long one."""

    def run(seed, y, duration, params):
        velocity = 3 * np.random.default_rng(seed).normal(size=y.shape)
        return y + duration * (velocity - y)

    simulator = aj.HostSimulator(run)
    atlas = aj.learn(simulator, np.linspace(-3, 3, 500), key=KEY, delta=0.3, t0=0.1, dim=1, relax=0)
    chain = exact.GridChain.euler(lambda y: -y, 0.9**0.5, 0.1, [np.arange(-4.005, 4, 0.01)])
    fresh = aj.FreshBursts(simulator, rtol=0.03)
    with pytest.warns(aj.AtlasWarning, match="only at intervals of 0.1"):
        found = aj.mean_passage_time(atlas, [0.005], lambda y: y[0] > 1.5, key=KEY, correct=fresh)
    assert_covers(found, chain.passage_time([0.005], lambda y: y[:, 0] > 1.5))
