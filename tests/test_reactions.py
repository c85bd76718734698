"""`Reactions` against the master equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import atlas_jax as aj
from atlas_jax._common import noise

KEY = jax.random.key(0)
UP_AND_DOWN = [[1], [-1]]
IMMIGRATION = aj.Reactions(UP_AND_DOWN, lambda y, k: jnp.stack([k[0], k[1] * y[0]]))
RATES = np.array([20.0, 1.0], np.float32)


def bursts(network, start, duration, params, n=40_000, **options):
    starts = jnp.tile(jnp.array(start), (n, 1))
    return network.bursts(noise.seed_from(KEY), jnp.arange(n), starts, duration, params, **options)


def test_the_law_of_a_count_is_exact():
    ends = np.asarray(bursts(IMMIGRATION, [0], 0.7, RATES).ends)
    assert ends.dtype == np.int32
    law = stats.poisson(20 * -np.expm1(-0.7))
    assert (
        abs(np.bincount(ends[:, 0]).cumsum() / len(ends) - law.cdf(range(ends.max() + 1))).max()
        < 0.01
    )


def test_likelihood_ratios_give_the_slopes_of_a_mean():
    def mean(k):
        run = bursts(IMMIGRATION, [5], 0.7, k, likelihood=True)
        counts = run.ends[:, 0].astype(float)
        return jnp.mean(jnp.exp(run.log_ratio) * (counts - counts.mean()))

    def exact(k):
        return k[0] / k[1] + (5 - k[0] / k[1]) * jnp.exp(-0.7 * k[1])

    np.testing.assert_allclose(jax.grad(mean)(RATES), jax.grad(exact)(RATES), rtol=0.03)


def test_a_count_may_be_an_index_and_a_large_one_does_not_overflow():
    flips = jnp.array([[0.5, 0.0], [0.0, 1.5]])
    switch = aj.Reactions(UP_AND_DOWN, lambda y, _: flips[y[0]])
    assert np.mean(np.asarray(bursts(switch, [0], 8.0, None).ends)) == pytest.approx(0.25, abs=0.01)

    triples = aj.Reactions([[-3]], lambda y, _: (y * (y - 1) * (y - 2)) / 1e12)
    lost = 10_000 - np.asarray(bursts(triples, [10_000], 1.0, None).ends)
    assert lost.mean() == pytest.approx(3, rel=0.02)


def test_it_works_under_jit_and_vmap_and_stops_where_nothing_can_happen():
    decay = aj.Reactions([[-1]], lambda y, k: k * y)
    run = jax.jit(jax.vmap(lambda key, k: decay(key, jnp.array([30]), 1.0, k)))
    ends = run(jax.random.split(KEY, 2), jnp.array([0.0, 50.0]))
    np.testing.assert_array_equal(ends, [[30], [0]])


FAULTS = {
    r"negative rate in the state \[4\]": lambda y, _: jnp.stack(
        [5 + 0 * y[0], jnp.where(y[0] == 4, -1.0, 0)]
    ),
    r"infinite in the state \[4\]": lambda y, _: jnp.stack([5 / (4 - y[0]), 0.0]),
    "too many events": lambda y, _: jnp.stack([1e9 * (1 + y[0] ** 2), 0.0]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_rates_are_named(message):
    network = aj.Reactions(UP_AND_DOWN, FAULTS[message], max_events=1000)
    with pytest.raises(ValueError, match=message):
        network(KEY, [0], 50.0)
    with pytest.raises(ValueError, match=message):
        aj.heal(network, np.zeros((4, 1), int), key=KEY, duration=50.0)


def test_bad_arguments():
    with pytest.raises(ValueError, match="whole numbers"):
        aj.Reactions([[0.5]], IMMIGRATION.rates)
    with pytest.raises(ValueError, match="a row for each reaction"):
        aj.Reactions([1, -1], IMMIGRATION.rates)
    with pytest.raises(TypeError, match="rates must be a function"):
        aj.Reactions(UP_AND_DOWN, RATES)
    with pytest.raises(ValueError, match="one rate for each reaction"):
        aj.Reactions([[1]], IMMIGRATION.rates)(KEY, [0], 1.0, RATES)
    with pytest.raises(ValueError, match="one for each species"):
        IMMIGRATION(KEY, [0, 0], 1.0, RATES)


@pytest.mark.long
def test_refit_has_the_slopes_of_the_bursts():
    scales = {"delta": 2.5, "t0": 0.1, "dim": 1, "relax": 0, "n_bursts": 20_000}
    atlas = aj.learn(
        IMMIGRATION, np.linspace(2, 45, 99), key=KEY, params=RATES, method="paper", **scales
    )

    def drift(k):
        model = aj.refit(atlas, IMMIGRATION, k, key=KEY)
        return jnp.mean(model.drift[:, 0] * jnp.sign(atlas.embedding.frames.weights[:, 0, 0]))

    def exact(k):
        return (k[0] / k[1] - atlas.net.mean()) * -jnp.expm1(-0.1 * k[1]) / 0.1

    np.testing.assert_allclose(jax.jit(jax.grad(drift))(RATES), jax.grad(exact)(RATES), rtol=0.03)
