"""Regions are seen as often as the simulator steps, whatever the atlas's own step is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import atlas_jax as aj

KEY = jax.random.key(0)
SCALES = {"delta": 0.4, "t0": 0.08, "relax": 0}

pytestmark = pytest.mark.long


def exact_step(key, y, duration, params):
    kept = float(np.exp(-duration))
    return kept * y + (1 - kept**2) ** 0.5 * jax.random.normal(key, y.shape)


def coarse_steps(key, y, duration, params):
    keys = jax.random.split(key, round(duration / 0.04))
    return jax.lax.scan(lambda y, key: (exact_step(key, y, 0.04, None), None), y, keys)[0]


def passage_time(start, border):
    """Of the unit process, in continuous time."""
    return integrate.quad(lambda x: (np.pi / 2) ** 0.5 * special.erfcx(-x / 2**0.5), start, border)[
        0
    ]


def on_a_line(simulator):
    points = np.linspace(-5, 5, 400)
    return aj.learn(simulator, points, key=KEY, dim=1, n_bursts=100_000, **SCALES)


@pytest.fixture(scope="module")
def continuous():
    return on_a_line(exact_step)


@pytest.mark.parametrize("border", [1, 2, 4])
def test_a_passage_time_in_continuous_time(continuous, border):
    """With a look after each step of the atlas, these would be 20 to 50% too long."""
    found = aj.mean_passage_time(continuous, 0.0, lambda y: y[0] > border)
    assert found.value == pytest.approx(passage_time(0, border), rel=0.05)


def test_the_other_statistics_of_regions(continuous):
    low, high = lambda y: y[0] < -0.5, lambda y: y[0] > 1.5
    scale = special.erfi(np.array([-0.5, -0.2, 1.5]) / 2**0.5)
    committor = (scale[1] - scale[0]) / (scale[2] - scale[0])
    assert aj.committor(continuous, -0.2, low, high).value == pytest.approx(committor, rel=0.05)

    round_trip = passage_time(-0.5, 1.5) + passage_time(-1.5, 0.5)
    assert aj.flux(continuous, low, high).rate.value == pytest.approx(1 / round_trip, rel=0.05)

    left = special.erf(1 / np.sqrt(2 * np.expm1(2 * 0.8)))  # by reflection at zero
    found = aj.survival(continuous, -1.0, lambda y: y[0] > 0, [0.8])
    assert found.value[0] == pytest.approx(left, rel=0.03)


def test_a_simulator_whose_steps_are_longer_than_the_atlas(tmp_path):
    aj.save(tmp_path / "model", on_a_line(coarse_steps))
    found = aj.mean_passage_time(aj.load(tmp_path / "model"), 0.0, lambda y: y[0] > 2)

    kept = np.exp(-0.04)
    x = np.arange(-6, 2, 0.01) + 0.005
    steps = 0.01 * stats.norm.pdf(x, kept * x[:, None], (1 - kept**2) ** 0.5)
    times = np.linalg.solve(np.eye(len(x)) - steps, np.full(len(x), 0.04))
    assert found.value == pytest.approx(np.interp(0, x, times), rel=0.04)


def test_a_slanted_border_in_the_plane():
    points = np.random.default_rng(0).uniform(-4, 4, (20_000, 2))
    atlas = aj.learn(exact_step, points, key=KEY, dim=2, **SCALES)
    found = aj.mean_passage_time(atlas, np.zeros(2), lambda y: 0.6 * y[0] + 0.8 * y[1] > 1.5)
    assert found.value == pytest.approx(passage_time(0, 1.5), rel=0.05)


def test_counts_that_move_by_several_in_a_step():
    network = aj.Reactions([[1], [-1]], lambda y, _: jnp.stack([400.0, y[0]]))
    atlas = aj.learn(network, np.arange(300, 500), key=KEY, delta=8, t0=0.08, dim=1, relax=0)
    counts = np.arange(400, 430)
    exact = np.sum(stats.poisson.cdf(counts, 400) / stats.poisson.pmf(counts, 400)) / 400
    found = aj.mean_passage_time(atlas, np.array([400]), lambda y: y[0] >= 430)
    assert found.value == pytest.approx(exact, rel=0.05)


def test_a_region_that_is_an_absorbing_wall_outlasts_long_steps():
    def falling(key, y, duration, params):
        def step(y, key):
            moved = y - 0.04 + 0.2 * jax.random.normal(key, y.shape)
            return jnp.where(y > 0, moved.clip(0), y), None

        return jax.lax.scan(step, y, jax.random.split(key, round(duration / 0.04)))[0]

    scales = SCALES | {"delta": 0.3, "bounds": (0, np.inf)}
    atlas = aj.learn(falling, np.linspace(0, 8, 400), key=KEY, dim=1, **scales)
    assert atlas.recipe.absorbs and atlas.recipe.own_step > atlas.dt
    found = aj.mean_passage_time(atlas, 3.0, lambda y: y[0] <= 0)
    assert found.value == pytest.approx(3 + 0.5826 * 0.2, rel=0.06)


def test_only_fresh_bursts_need_a_key(continuous):
    fresh = aj.FreshBursts(exact_step)
    with pytest.raises(TypeError, match="correct= draws fresh bursts, so it needs a key"):
        aj.stationary_mean(continuous, lambda y: y[0], correct=fresh)
