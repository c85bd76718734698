"""A guide that is given nothing but points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import atlas_jax as aj

KEY = jax.random.key(0)
long = pytest.mark.long


def chosen(points, simulator, params=None, **options):
    fresh = aj.FreshBursts(simulator, params, n_bursts=0)
    guide = aj.Guide(points, **options)
    return aj.stationary_mean(guide, lambda y: 1.0, key=KEY, correct=fresh).walkers.guide


def assert_covers(found, truth):
    assert found.converged and abs(found.value - truth) < 3 * found.stderr


def exact_steps(rate):
    def run(seed, y, duration, params):
        kicks = np.random.default_rng(seed).normal(size=y.shape)
        return np.exp(-rate * duration) * y + np.sqrt(-np.expm1(-2 * rate * duration)) * kicks

    return aj.HostSimulator(run)


def tilted(y, _):
    """Its slow direction is narrow, and lies along no entry."""
    return -(y[0] - y[1]) / 2 * jnp.array([1.0, -1]) - 100 * (y[0] + y[1]) / 2


def spiral(y, _):
    return 20 * jnp.array([-y[1], y[0]]) - y


#: Each relaxes within a well in this time.
RELAXING = {
    "a slow clock": (exact_steps(1e-6), [0.0], 1e6),
    "a fast clock": (exact_steps(1e6), [0.0], 1e-6),
    "a start far out": (aj.SDE(lambda y, _: -y, 1.0, 1e-3), [300.0], 1),
    "a hidden slow direction": (aj.SDE(tilted, np.c_[[30, 30], [0.1, -0.1]], 1e-3), [[0.0, 0]], 1),
    "a fast rotation": (aj.SDE(spiral, 1.0, 2e-4), [[0.0, 0.0]], 1),
    "points across a barrier": (
        aj.SDE(lambda y, _: 50 * y * (1 - y**2), 1.0, 1e-4),
        np.linspace(-1.3, 1.3, 100),
        0.01,
    ),
    "counts": (aj.Reactions([[1], [-1]], lambda y, _: jnp.array([0.03, 0.01 * y[0]])), [0], 100),
}


@pytest.mark.parametrize("name", RELAXING)
def test_a_burst_lasts_about_a_tenth_of_the_relaxation(name):
    simulator, points, time = RELAXING[name]
    assert time / 30 < chosen(points, simulator).t0 < time / 3


@pytest.mark.parametrize("metric", [lambda a, b: abs(a - b).sum(), aj.metrics.Periodic(20.0)])
def test_in_any_metric(metric):
    assert 1 / 30 < chosen([0.0], exact_steps(1.0), metric=metric).t0 < 1 / 3


def test_a_burst_is_a_whole_number_of_steps():
    def run(seed, y, duration, params):
        random = np.random.default_rng(seed)
        for _ in range(round(duration / 0.037)):
            y = y - 0.037 * y + 0.3 * random.normal(size=y.shape)
        return y

    n_steps = chosen([0.0], aj.HostSimulator(run)).t0 / 0.037
    assert n_steps >= 1 and n_steps == pytest.approx(round(n_steps), abs=0.002)


def test_motion_without_a_scale_is_refused():
    with pytest.raises(ValueError, match=r"spread freely.*Give t0"):
        chosen([0.0], aj.SDE(lambda y, _: 0 * y, 1.0, 0.01))


def test_a_pilot_under_transformations():
    """The mean is the parameter."""
    sde = aj.SDE(lambda y, centre: {"x": centre - y["x"]}, 1.0, 0.01)
    plain = aj.Guide({"x": np.zeros(1)})

    def mean(centre, guide=plain, walkers=None):
        fresh = aj.FreshBursts(sde, centre, rtol=0.03, walkers=walkers)
        found = aj.stationary_mean(guide, lambda y: y["x"], key=KEY, correct=fresh)
        return found.value, found.walkers

    (value, walkers), slope = jax.value_and_grad(mean, has_aux=True)(2.0)
    np.testing.assert_allclose([value, slope], [2, 1], rtol=0.1)
    assert jax.eval_shape(lambda: mean(2.0))[1].guide.t0 == walkers.guide.t0
    later = jax.eval_shape(lambda centre, walkers: mean(centre, walkers=walkers), 3.0, walkers)[1]
    assert jax.tree.structure(later) == jax.tree.structure(walkers)
    assert jax.jit(lambda c: mean(c, walkers.guide)[0])(3.0) == pytest.approx(3, rel=0.05)
    with pytest.raises(TypeError, match=r"walkers\.guide"):
        jax.jit(mean)(2.0)
    with pytest.raises(TypeError, match=r"walkers\.guide"):
        jax.grad(lambda c: chosen([0.0], aj.SDE(lambda y, _: c - y, 1.0, 0.01)).t0)(2.0)


@long
def test_a_tail_in_four_dimensions():
    """Euler's steps of 0.01 give each entry the variance `2 / 1.99`."""
    fresh = aj.FreshBursts(aj.SDE(lambda y, _: -y, 2**0.5, 0.01), rtol=0.1)
    guide = aj.Guide(np.zeros((1, 4)))
    found = aj.stationary_mean(guide, lambda y: y @ y > 30, key=KEY, correct=fresh)
    assert_covers(found, stats.chi2.sf(30 * 1.99 / 2, 4))


@long
@pytest.mark.parametrize("n_slow", [1, 12])
def test_a_wide_state_gets_coordinates_with_or_without_a_gap(n_slow):
    rates = np.where(np.arange(12) < n_slow, 1.0, 50.0)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
    matrix = jnp.asarray(rotation * rates @ rotation.T)
    fresh = aj.FreshBursts(aj.SDE(lambda y, _: -matrix @ y, 2**0.5, 0.005), rtol=0.05)
    level = 4.0 if n_slow == 1 else 2.0
    found = aj.stationary_mean(
        aj.Guide(np.zeros((1, 12))), lambda y: y @ rotation[:, 0] > level, key=KEY, correct=fresh
    )
    assert found.walkers.guide.metric.dim == min(n_slow, 5)
    assert_covers(found, stats.norm.sf(level * (1.995 / 2) ** 0.5))
