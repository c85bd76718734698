"""Questions on which walkers could settle on a wrong value, or run out of room."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import atlas_jax as aj

KEY = jax.random.key(0)
long = pytest.mark.long

BOWL = aj.SDE(lambda y, k: -k * y, 2**0.5, 0.005)
NARROW = aj.Guide(np.linspace(-1, 1, 50), t0=0.05)
FIRST_ENTRY = aj.metrics.Features(lambda y: y[:1])


def mean(guide, observable, simulator, params=None, key=KEY, **options):
    fresh = aj.FreshBursts(simulator, params, **{"rtol": 0.05} | options)
    return aj.stationary_mean(guide, observable, key=key, correct=fresh)


def square(y):
    return y[0] ** 2


def assert_covers(found, truth, slack=0.0):
    assert found.converged
    error = abs(np.asarray(found.value) - truth)
    np.testing.assert_array_less(error, 3 * np.asarray(found.stderr) + slack * np.abs(truth))


def well(height, dt):
    return aj.SDE(lambda y, _: 4 * height * y * (1 - y * y), 2**0.5, dt)


@pytest.mark.parametrize("k", [1.0, 0.01])
def test_a_distribution_far_wider_than_the_first_states(k):
    assert_covers(mean(NARROW, square, BOWL, k), 1 / k)


def test_a_simulator_without_a_stationary_state_does_not_converge():
    with pytest.warns(aj.ConvergenceWarning):
        assert not mean(NARROW, square, BOWL, 0.0, max_bursts=2_000_000).converged


@long
def test_a_tail_that_is_reached_by_a_rare_reset():
    """Nearly all the time below 0.1 follows a spike. The value is the Euler chain's on a grid."""

    def neuron(key, v, duration, drive):
        def step(v, noise):
            v = v + (drive - v) * 0.005 + 0.125 * 0.005**0.5 * noise
            return jnp.where(v >= 1, 0.0, v), None

        return jax.lax.scan(step, v, jax.random.normal(key, (round(duration / 0.005), 1)))[0]

    assert_covers(mean(aj.Guide([0.6], t0=0.05), lambda v: v[0] < 0.1, neuron, 0.6), 1.03e-5)


@long
def test_a_well_that_the_first_states_miss():
    guide = aj.Guide(np.linspace(-1.3, -0.6, 50), t0=0.002)
    assert_covers(mean(guide, lambda y: y[0], well(8, 2e-4), rtol=0.1), 0.0)


def switched(key, y, duration, params):
    """A decay towards 4 or 2, by a switch that flips at the rate 0.002."""
    flip_key, noise_key = jax.random.split(key)
    on = jnp.where(jax.random.uniform(flip_key) < 0.002 * duration, 1 - y[1], y[1])
    kept = float(np.exp(-duration))
    x = (
        kept * y[0]
        + (1 - kept) * (2 + 2 * on)
        + (1 - kept**2) ** 0.5 * jax.random.normal(noise_key)
    )
    return jnp.stack([x, on])


@long
def test_a_slow_switch_is_named_if_it_is_hidden_and_right_if_it_is_seen():
    points = np.c_[np.linspace(0, 7, 99), np.ones(99)]
    with pytest.warns(aj.ConvergenceWarning, match="Entry 1 of the state"):
        mean(aj.Guide(points, FIRST_ENTRY, 0.05), lambda y: y[0], switched, max_bursts=10**6)
    assert_covers(mean(aj.Guide(points, t0=0.05), lambda y: y[0], switched), 3.0)


@long
@pytest.mark.parametrize("coupling", [0.0, 1.0])
def test_hidden_entries_that_never_settle_count_only_if_they_matter(coupling):
    """The second entry relaxes from 3 in a time of 500, and the third is a clock."""
    sde = aj.SDE(
        lambda y, c: jnp.stack([c * y[1] - y[0], -y[1] / 500, 1.0]),
        np.array([2**0.5, (2 / 500) ** 0.5, 0]),
        0.005,
    )
    guide = aj.Guide([[0.0, 3.0, 0.0]], FIRST_ENTRY, 0.05)
    if not coupling:
        assert_covers(mean(guide, square, sde, coupling, max_bursts=10**6), 1.0)
        return
    with pytest.warns(aj.ConvergenceWarning):
        mean(guide, square, sde, coupling, max_bursts=10**6)


@long
def test_a_free_energy_beyond_the_first_states_and_an_empty_bin():
    edges = np.array([-0.5, 0.5, 5.5, 6.5, 50, 51])
    fresh = aj.FreshBursts(BOWL, 1.0, rtol=0.2)
    found = aj.free_energy(NARROW, lambda y: jnp.minimum(y[0], 6), edges, key=KEY, correct=fresh)
    tails = stats.norm.sf(edges[:3] / 1.00125)
    truth = -np.log(-np.diff(tails, append=0))
    assert found.converged and np.isinf(found.value[3:]).all()
    np.testing.assert_array_less(abs(found.value[:3] - truth), 3 * found.stderr[:3])


@long
def test_a_barrier_of_45_kt():
    x = np.linspace(-1.6, 0.8, 24_001)
    energy = 45 * (x**2 - 1) ** 2
    behind = integrate.cumulative_trapezoid(np.exp(-energy), x, initial=0)
    truth = np.trapezoid(np.exp(energy) * behind * (x > -1), x)
    fresh = aj.FreshBursts(well(45, 2e-5), rtol=0.2, max_bursts=3 * 10**7)
    guide = aj.Guide([-1.0], t0=1e-4)
    found = aj.mean_passage_time(guide, -1.0, lambda y: y[0] > 0.8, key=KEY, correct=fresh)
    assert_covers(found, truth, slack=0.1)  # for Euler's steps


@long
@pytest.mark.parametrize("level", [3, 4])
def test_inertia_at_low_friction(level):
    """These steps keep the position standard normal. Its amplitude lasts for 16 periods."""

    def oscillator(key, y, duration, params):
        turn = np.array(
            [[np.cos(duration), np.sin(duration)], [-np.sin(duration), np.cos(duration)]]
        )
        x, v = jnp.asarray(turn, y.dtype) @ y
        kept = float(np.exp(-0.02 * duration))
        return jnp.stack([x, kept * v + (1 - kept**2) ** 0.5 * jax.random.normal(key)])

    found = mean(aj.Guide([[0.0, 0.0]], t0=0.5), lambda y: y[0] > level, oscillator, rtol=0.1)
    assert_covers(found, stats.norm.sf(level))


@long
def test_regions_are_seen_in_continuous_time_by_a_simulator_without_steps():
    def exact_step(key, y, duration, params):
        kept = float(np.exp(-duration))
        return kept * y + (1 - kept**2) ** 0.5 * jax.random.normal(key, y.shape)

    truth = integrate.quad(lambda x: (np.pi / 2) ** 0.5 * special.erfcx(-x / 2**0.5), 0, 2)[0]
    fresh = aj.FreshBursts(exact_step, rtol=0.02)
    guide = aj.Guide([0.0], t0=0.1)
    assert_covers(
        aj.mean_passage_time(guide, 0.0, lambda y: y[0] > 2, key=KEY, correct=fresh), truth
    )


@long
def test_a_committor_from_ten_thousand_starts():
    starts = np.linspace(-1.2, 1.2, 10_000)[:, None]
    regions = (lambda y: y[..., 0] < -1), (lambda y: y[..., 0] > 1)
    fresh = aj.FreshBursts(BOWL, 1.0, n_bursts=2**22)
    found = aj.committor(aj.Guide([0.0], t0=0.1), starts, *regions, key=KEY, correct=fresh)
    chain = exact.GridChain.euler(lambda y: -y, 2**0.5, 0.005, [np.arange(-1.995, 2, 0.01)])
    x = np.arange(-0.995, 1, 0.1)
    near = abs(starts - x[None]) < 0.004
    truth = [chain.committor([a], *regions) for a in x]
    np.testing.assert_allclose(np.asarray(found.value) @ near / near.sum(0), truth, atol=0.06)
    assert found.value[0] == found.stderr[0] == 0 and found.value[-1] == 1


@long
def test_ten_thousand_bins():
    edges = np.linspace(-2, 2, 101)
    fresh = aj.FreshBursts(BOWL, 1.0, n_bursts=2**20)
    guide = aj.Guide([[0.0, 0.0]], t0=0.2)
    found = aj.free_energy(guide, lambda y: y, (edges, edges), key=KEY, correct=fresh)
    along = -np.log(np.diff(stats.norm.cdf(edges)))
    scores = np.asarray((found.value - (along[:, None] + along)) / found.stderr)
    assert np.mean(abs(scores) < 2) > 0.9 and np.median(found.stderr) < 0.3


@long
def test_a_state_of_ten_thousand_numbers_and_no_more_than_the_limit():
    sde = aj.SDE(lambda y, _: -y, 2**0.5, 0.5)  # whose steps give a variance of 4 / 3
    guide = aj.Guide(np.zeros((1, 10_000)), FIRST_ENTRY, 0.5)
    assert_covers(mean(guide, square, sde), 4 / 3)
    with pytest.raises(ValueError, match="up to 131,072 numbers"):
        mean(aj.Guide(np.zeros((1, 200_000)), FIRST_ENTRY, 0.5), square, sde)


@long
def test_a_gradient_by_ten_thousand_parameters():
    """A force `f` at `x` moves the mean by the density there, for each unit of its width."""
    width = 8 / 10_000

    def total(forces):
        sde = aj.SDE(lambda y, f: f[((y + 4) / width).astype(int).clip(0, 9999)] - y, 2**0.5, 0.01)
        return mean(aj.Guide([0.0], t0=0.1), lambda y: y[0], sde, forces, n_bursts=2**19).value

    gradient = jax.grad(total)(jnp.zeros(10_000))
    truth = np.diff(stats.norm.cdf(np.linspace(-4, 4, 11)))
    np.testing.assert_allclose(gradient.reshape(10, -1).sum(1), truth, atol=0.02)


def test_too_large_a_jacobian_is_refused_at_once():
    def means(k):
        return mean(NARROW, lambda y: y[0] * jnp.ones(2000), BOWL, k).value

    with pytest.raises(ValueError, match="at most 1,024 values"):
        jax.jacfwd(means)(1.0)


def test_a_guide_checks_its_input():
    with pytest.raises(ValueError, match=r"points\[1\] is not finite"):
        aj.Guide([0.0, np.nan], t0=0.1)
    with pytest.raises(TypeError, match="only calls that have correct="):
        aj.stationary_mean(NARROW, square, key=KEY)
    with pytest.raises(ValueError, match="start has shape"):
        fresh = aj.FreshBursts(BOWL, 1.0)
        aj.mean_passage_time(
            aj.Guide([[0, 0]], t0=1), [0.0], lambda y: y[0] > 1, key=KEY, correct=fresh
        )


@long
def test_a_guide_of_named_counts():
    network = aj.Reactions(
        [{"b": 1}, {"b": -1, "a": 1}, {"a": -1}], lambda y, _: [6.0, 2 * y["b"], y["a"]]
    )
    found = mean(
        aj.Guide({"a": np.array([0]), "b": np.array([0])}, t0=0.2), lambda y: y["a"] > 19, network
    )
    assert_covers(found, stats.poisson.sf(19, 6))


@long
def test_a_host_simulator_may_turn_whole_numbers_into_fractions():
    def run(seed, y, duration, params):
        return 0.5 * y + 0.75**0.5 * np.random.default_rng(seed).normal(size=y.shape)

    assert_covers(mean(aj.Guide([0], t0=1), square, aj.HostSimulator(run)), 1.0)
