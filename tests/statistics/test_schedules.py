"""A bead in a trap whose centre moves, for which all is known."""

import dataclasses

import equinox as eqx
import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import atlas_jax as aj

KEY = jax.random.key(0)
END = 2.0


@pytest.fixture(scope="module")
def models():
    sde = aj.SDE(lambda y, centre: centre - y, 1.0, 0.005)
    scales = {"delta": 0.2, "t0": 0.05, "dim": 1, "relax": 0}
    atlas = aj.learn(sde, np.linspace(-3.5, 4.5, 400), key=KEY, params=0.5, **scales)
    return aj.learn_family(atlas, sde, 0.0, 1.0, key=KEY, n_bursts=20_000)


def chance_above_one(speed):
    mean = speed * (END + np.expm1(-END))
    return stats.norm.sf(1, mean, np.sqrt(-np.expm1(-2 * END) / 2))


def is_above_one(y):
    return y[0] > 1


def test_a_ramp_by_the_matrix_and_by_paths(models):
    driven = models.along(lambda t: 0.4 * t)
    chance = aj.expectation(driven, is_above_one, driven.encode([0.0]), key=KEY, duration=END)
    assert chance.value == pytest.approx(chance_above_one(0.4), rel=0.02)

    run = {"key": KEY, "duration": END, "save_every": driven.dt, "observable": is_above_one}
    start = driven.encode(np.zeros((40_000, 1)))
    is_above = np.asarray(aj.simulate(driven, start, **run).values)
    assert is_above[:, -1].mean() == pytest.approx(float(chance.value), abs=0.007)
    chunks = aj.stream(driven, start, chunk_duration=END / 2, **run)
    np.testing.assert_array_equal(np.concatenate([a.values for a in chunks], 1), is_above)

    models = dataclasses.replace(models, atlas=exact.at_its_own_steps(models.atlas))
    staying = aj.survival(
        models.along(lambda t: 0.4 * t), [0.0], is_above_one, [END / 2, END], key=KEY
    )
    never = ~np.maximum.accumulate(is_above, 1)
    np.testing.assert_allclose(staying.value, never[:, [100, 200]].mean(0), atol=0.008)


def test_a_schedule_cannot_be_leapt_over(models):
    driven = models.along(lambda t: 0.1 * t)
    with pytest.raises(ValueError, match="with a schedule"):
        aj.simulate(driven, driven.encode(np.zeros((2, 1))), key=KEY, duration=END, method="leap")


def test_a_schedule_that_leaves_the_box(models):
    driven = models.along(lambda t: 0.8 * t)
    start = driven.encode(np.zeros((2, 1)))
    for call in (
        lambda: aj.simulate(driven, start, key=KEY, duration=END),
        lambda: aj.stream(driven, start, key=KEY, duration=END),
        lambda: aj.expectation(driven, is_above_one, start, key=KEY, duration=END),
        lambda: aj.survival(driven, start, is_above_one, END, key=KEY),
    ):
        with pytest.raises(
            ValueError, match=r"At the time 1.25 of the schedule, params is outside"
        ):
            call()
    with pytest.raises(TypeError, match="A schedule works only in"):
        aj.stationary_mean(driven, is_above_one, key=KEY)


@pytest.mark.long
def test_the_slope_by_a_network_through_an_indicator(models):
    def chance(layer):
        driven = models.along(lambda t: layer(t))
        return aj.expectation(
            driven, is_above_one, driven.encode([0.0]), key=KEY, duration=END
        ).value

    def with_speed(speed):
        layer = eqx.nn.Linear("scalar", "scalar", use_bias=False, key=KEY)
        return eqx.tree_at(lambda a: a.weight, layer, jnp.full((1, 1), speed))

    both = jax.jit(jax.value_and_grad(chance))
    truth = (chance_above_one(0.401) - chance_above_one(0.399)) / 0.002
    assert both(with_speed(0.4))[1].weight.item() == pytest.approx(truth, rel=0.02)
    outside, slope = both(with_speed(0.8))
    assert np.isnan(outside) and np.isnan(slope.weight).all()


@pytest.mark.long
def test_a_gradient_stores_far_fewer_laws_than_it_takes_steps(models):
    n_steps = 10**6

    def staying(level):
        driven = models.along(lambda t: level + 0 * t)
        return aj.survival(driven, [0.0], is_above_one, n_steps * driven.dt, key=KEY).value

    # The function that `vjp` returns holds all that the forward pass has stored.
    stored = jax.eval_shape(lambda level: jax.vjp(staying, level)[1], 0.5)
    assert sum(a.size for a in jax.tree.leaves(stored)) < n_steps * models.atlas.n_charts / 10


def test_ordinary_paths_have_no_slope_by_a_schedule(models):
    def end(speed):
        driven = models.along(lambda t: speed * t)
        return aj.simulate(
            driven, driven.encode(np.zeros((2, 1))), key=KEY, duration=0.1
        ).final.x.sum()

    with pytest.raises(TypeError, match="smooth form"):
        jax.grad(end)(0.4)


@pytest.mark.parametrize("phase", [0.0, 0.45])
def test_pulses_shorter_than_a_step_have_their_due_effect(models, phase):
    """Each step has one for a fifth of its time. The second phase puts it on the step's middle."""
    dt = models.atlas.dt
    driven = models.along(lambda t: jnp.where((t / dt - phase) % 1 < 0.2, 1.0, 0.0))
    truth = -0.2 * np.expm1(-END)
    start = driven.encode(np.zeros((40_000, 1)))
    mean = aj.expectation(driven, jnp.sum, start[0], key=KEY, duration=END)
    assert mean.value == pytest.approx(truth, abs=0.01)
    ends = driven.decode(aj.simulate(driven, start, key=KEY, duration=END).final)
    assert ends.mean() == pytest.approx(truth, abs=0.015)


def test_pulses_of_noise_add_their_variances(models):
    sde = aj.SDE(lambda y, _: -y, lambda y, sigma: sigma, 0.005)
    noisy = aj.learn_family(models.atlas, sde, 0.5, 1.2, key=KEY, n_bursts=2000)
    driven = noisy.along(lambda t: jnp.where(t / noisy.atlas.dt % 1 < 0.3, 1.2, 0.5))
    truth = -(0.3 * 1.2**2 + 0.7 * 0.5**2) * np.expm1(-2 * END) / 2
    paths = aj.simulate(driven, driven.encode(np.zeros((40_000, 1))), key=KEY, duration=END)
    assert driven.decode(paths.final).var() == pytest.approx(truth, rel=0.05)


def test_a_pulse_that_leaves_the_box_is_seen_between_the_middles_of_steps(models):
    driven = models.along(lambda t: jnp.where(abs(t - 0.5) < 0.001, 3.0, 0.0))
    with pytest.raises(ValueError, match="of the schedule, params is outside"):
        aj.survival(driven, [0.0], is_above_one, END, key=KEY)


@pytest.mark.long
def test_the_gradient_by_the_time_of_a_switch(models):
    """The mean is `height (1 - exp(switch - END))`."""

    def mean(schedule):
        driven = models.along(schedule)
        return aj.expectation(driven, jnp.sum, driven.encode([0.0]), key=KEY, duration=END).value

    def sharp(p):
        return mean(lambda t: jnp.where(t > p[0], p[1], 0.0))

    with pytest.raises(ValueError, match=r"moves a jump of the schedule.*sigmoid"):
        jax.grad(sharp)(jnp.ones(2))
    by_switch, by_height = jax.jit(jax.grad(sharp))(jnp.ones(2))
    assert np.isnan(by_switch) and by_height == pytest.approx(1 - np.exp(-1), rel=0.03)
    _, forwards = jax.jvp(lambda height: sharp((1.0, height)), (1.0,), (1.0,))  # Python's floats
    assert forwards == pytest.approx(float(by_height), rel=1e-3)

    def continuous(p):  # half of it is the sigmoid that the error advises, and half a short ramp
        ramp = lambda t: jnp.where(t < p[1] - 0.1, 0.0, jnp.minimum(5 * (t - p[1] + 0.1), 1))  # noqa: E731
        return mean(lambda t: (jax.nn.sigmoid((t - p[0]) / models.atlas.dt) + ramp(t)) / 2)

    slopes = jax.jit(jax.grad(continuous))(jnp.ones(2))
    np.testing.assert_allclose(slopes, -np.exp(-1) / 2, rtol=0.03)


def test_a_long_schedule_is_taken_in_pieces_or_refused(models, monkeypatch):
    driven = models.along(lambda t: 0.4 * t)
    times = [0.0, 0.3, 1.11, END]
    whole = aj.survival(driven, [0.0], is_above_one, times, key=KEY).value
    monkeypatch.setattr("atlas_jax.matrix.schedules._PRODUCTS_AT_ONCE", 2**22, raising=False)
    np.testing.assert_array_equal(
        aj.survival(driven, [0.0], is_above_one, times, key=KEY).value, whole
    )
    with pytest.raises(ValueError, match=r"2e\+08 steps.*the limit is"):
        aj.survival(
            models.along(lambda t: 0.5 + 0 * t), [0.0], is_above_one, 2e8 * driven.dt, key=KEY
        )
