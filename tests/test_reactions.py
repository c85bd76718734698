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


def sir(y, _):
    return jnp.stack([0.002 * y["S"] * y["I"], 0.5 * y["I"]])


@pytest.mark.parametrize(
    "changes",
    [[{"S": -1, "I": 1}, {"I": -1, "R": 1}], {"S": [-1, 0], "I": [1, -1], "R": [0, 1]}],
    ids=["by reaction", "by species"],
)
def test_named_species_do_not_depend_on_the_order_of_keys(changes):
    in_a_row = aj.Reactions([[-1, 1, 0], [0, -1, 1]], lambda y, _: sir({"S": y[0], "I": y[1]}, _))
    expected = in_a_row(KEY, [990, 10, 0], 4.0)
    start = {"S": 990, "I": 10, "R": 0}
    for run in (
        aj.Reactions(changes, sir),
        jax.jit(aj.Reactions(changes, sir).__call__, static_argnums=2),
    ):
        end = run(KEY, start, 4.0)
        assert [end[name] for name in "SIR"] == expected.tolist() and end["I"] > 100


def test_species_must_be_named_in_both_places_or_in_neither():
    for start in ({"S": 990, "I": 10, "R": 0}, {"I": 10, "R": 0, "S": 990}):  # as JAX returns it
        with pytest.raises(ValueError, match="changes does not name its species"):
            aj.Reactions([[-1, 1, 0], [0, -1, 1]], sir)(KEY, start, 1.0)
    named = aj.Reactions([{"S": -1, "I": 1}, {"I": -1}], sir)
    assert named(KEY, {"S": 90, "I": 10, "vaccinated": 7}, 1.0)["vaccinated"] == 7
    with pytest.raises(ValueError, match="changes must be shaped like a state"):
        named(KEY, {"S": 90, "i": 10}, 1.0)
    with pytest.raises(ValueError, match="changes names its species"):
        named(KEY, [90, 10], 1.0)


BIRTHS = aj.Reactions([[1]], lambda y, rate: jnp.full(1, rate))


@pytest.mark.parametrize(
    ("start", "rate", "x64"),
    [(np.float32(1e9), 5.0, False), (np.uint8(0), 300.0, False), (np.int32(2**31 - 3), 5.0, True)],
)
def test_counts_outgrow_the_dtype_of_their_start(start, rate, x64):
    with jax.enable_x64(x64):
        keys = jax.random.split(KEY, 4000)
        called = jax.vmap(lambda key: BIRTHS(key, start[None], 1.0, rate))(keys)
        healed = aj.heal(BIRTHS, np.full(4000, start), key=KEY, duration=1.0, params=rate)
    for ends in (called, healed):
        assert np.mean(np.asarray(ends, np.int64) - int(start)) == pytest.approx(rate, rel=0.03)


def test_a_count_that_cannot_be_held_is_an_error():
    for start in (2**31 - 3, 3 * 10**9):
        with pytest.raises(ValueError, match="need jax_enable_x64"):
            BIRTHS(KEY, np.array([start]), 1.0, 50.0)
    carried = jax.jit(lambda y: BIRTHS(KEY, y, 1.0, 300.0))
    assert carried(jnp.zeros(1, "float32")).dtype == np.float32
    for start in (np.float32(1e9), np.uint8(0)):
        with pytest.raises(Exception, match=f"{start.dtype}, cannot hold"):
            jax.block_until_ready(carried(start[None]))


def test_waits_far_shorter_than_the_rounding_of_the_clock_add_up():
    clock = aj.Reactions([[1]], lambda y, _: jnp.ones(1), max_events=10**8)
    assert clock(KEY, [0], 3e7)[0] == pytest.approx(3e7, rel=1e-3)


def test_a_simulator_that_leaves_its_bounds_for_ever_is_refused():
    """Both have the stationary mean -10."""
    unguarded = aj.Reactions(UP_AND_DOWN, lambda y, _: jnp.stack([5 + 0 * y[0], 15 + y[0]]))
    sinking = aj.SDE(lambda y, _: -10 - y, 20**0.5, 0.01)
    scales = {"delta": 1.5, "t0": 0.05, "dim": 1, "relax": 0, "bounds": (0, None), "key": KEY}
    for simulator in (unguarded, sinking):
        with pytest.raises(ValueError, match="does not keep to bounds: entry 0 passes 0"):
            aj.learn(simulator, np.arange(30.0), **scales)
    with pytest.raises(ValueError, match=r"state \[-\d\.\], which is below bounds"):
        aj.learn(unguarded, np.arange(30), method="paper", **scales)


@pytest.mark.long
def test_all_states_of_a_dimerisation_give_one_connected_atlas():
    """P + P <-> P2. The chain of births and deaths in P2 has a closed form."""
    dimers = np.arange(51)
    free = 100 - 2 * dimers
    network = aj.Reactions(
        [[-2, 1], [2, -1]], lambda y, _: jnp.stack([0.001 * y[0] * (y[0] - 1) / 2, 0.01 * y[1]])
    )
    weights = np.cumprod(np.r_[1, 0.05 * (free * (free - 1))[:-1] / dimers[1:]])
    atlas = aj.learn(network, np.c_[free, dimers], key=jax.random.key(0), n_bursts=20_000)
    found = aj.stationary_mean(atlas, lambda y: y[0]).value
    assert found == pytest.approx(weights @ free / weights.sum(), rel=0.02)
