"""Simulators of dy = -y dt + dW that break their contract, and unusual ones that keep it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from host_models import Counted

import atlas_jax as aj

KEY = jax.random.key(0)
LINE = np.linspace(-3, 3, 200)
SCALES = {"delta": 0.35, "t0": 0.15, "dim": 1, "relax": 0}


def decayed(y, duration, noise):
    return math.exp(-duration) * y + math.sqrt(-math.expm1(-2 * duration) / 2) * noise


def exact(seed, y, duration, params=None):
    return decayed(y, duration, np.random.default_rng(seed).normal(size=y.shape))


def learn(run, **changes):
    return aj.learn(aj.HostSimulator(run), LINE, key=KEY, **SCALES | changes)


def fixed_seed(seed, y, duration, params):
    return exact(7, y, duration)


def shared_noise(seed, y, duration, params):
    return decayed(y, duration, np.random.default_rng(seed).normal())


def one_row(seed, y, duration, params):
    return np.r_[exact(seed, y[:1], duration), y[1:]]


def all_but_the_last_row(seed, y, duration, params):
    return np.r_[exact(seed, y[:-1], duration), y[-1:]]


@pytest.mark.parametrize("scales", [SCALES, {}], ids=["given", "chosen"])
@pytest.mark.parametrize(
    ("run", "cause"),
    [
        (fixed_seed, "ignores its seed"),
        (shared_noise, "every row of starts the same noise"),
        (one_row, "moves only 1 of the rows of starts, and never row 1"),
        (all_but_the_last_row, "never row 15"),
    ],
)
def test_faulty_noise_is_refused_every_time(run, cause, scales, tmp_path):
    for _ in range(2):
        with pytest.raises(ValueError, match=rf"{cause}.*the state \["):
            aj.learn(
                aj.HostSimulator(run), np.arange(-3, 4), key=KEY, checkpoint=tmp_path, **scales
            )


def stepping(count, step, on_host=True):
    def on_the_host(seed, y, duration, params):
        return exact(seed, y, step * count(duration / step))

    def in_jax(key, y, duration, params):
        return decayed(y, step * count(duration / step), jax.random.normal(key, y.shape))

    return aj.HostSimulator(on_the_host) if on_host else in_jax


def choose(simulator, t0):
    return aj.choose_scales(simulator, LINE, key=KEY, **SCALES | {"t0": t0})


@pytest.mark.parametrize("on_host", [True, False], ids=["host", "jax"])
@pytest.mark.parametrize(
    ("count", "step", "t0", "real"),
    [
        (int, 0.05, 0.15, 0.1),  # as 0.15 / 0.05 is just below 3
        (int, 0.05, 0.1, None),
        (lambda n: max(1, int(n)), 0.05, 0.17, 0.15),
        (math.ceil, 0.01, 0.07, 0.08),  # and 0.07 / 0.01 is just above 7
        (math.ceil, 0.05, 0.15, None),
        (round, 0.05, 0.15, None),
        (round, 0.05, 0.18, 0.2),
        (round, 0.001, 0.1504, None),
    ],
)
def test_a_clock_is_reported_if_and_only_if_it_is_wrong(count, step, t0, real, on_host):
    simulator = stepping(count, step, on_host)
    if real is None:
        assert choose(simulator, t0).t0 == t0
        return
    with pytest.warns(aj.AtlasWarning, match=f"steps of about {step}: .* runs for {real},"):
        choose(simulator, t0)


@pytest.mark.long
def test_a_loop_that_overshoots_and_a_duration_that_is_ignored():
    def overshoots(key, y, duration, params):
        def step(carry):
            kick = jax.random.normal(jax.random.fold_in(key, carry[0]), y.shape)
            return carry[0] + 1, decayed(carry[1], 0.1, kick)

        return jax.lax.while_loop(lambda c: 0.1 * c[0].astype(float) < duration, step, (0, y))[1]

    with pytest.warns(aj.AtlasWarning, match="runs for 0.2,"):
        choose(overshoots, 0.15)
    with pytest.warns(aj.AtlasWarning, match="ignores the duration"):
        choose(stepping(lambda _: 1, 0.05), 0.15)


@pytest.mark.parametrize("rate", [0.05, 1.0, 5.0, 30.0])
def test_jumps_pass_for_neither_fault(rate):
    """Each row has its own stream of events, so close durations often give the same ends."""

    def run(seed, y, duration, params):
        waits, kicks = np.random.default_rng(seed).exponential(size=(2, len(y), 400))
        happened = np.cumsum(waits, axis=1) < rate * duration
        return y + np.sum(happened * np.where(kicks > 0.7, 1, -1), axis=1, keepdims=True)

    counted = Counted(run)
    for seed in range(25):
        aj.choose_scales(aj.HostSimulator(counted), LINE, key=jax.random.key(seed), **SCALES)
    assert 25 * 64 < sum(map(len, counted.calls)) < 25 * 500


def test_the_checks_cost_few_bursts_and_one_call_on_resuming(tmp_path):
    atlas = learn(counted := Counted(exact), n_bursts=500, checkpoint=tmp_path)
    checked = sum(len(starts) for starts in counted.calls[:4])
    assert checked == 96 < 0.03 * 500 * atlas.n_charts
    learn(counted := Counted(exact), n_bursts=500, checkpoint=tmp_path)
    assert len(counted.calls) == 1  # which shows that the simulator is still the same


def blows_up(size, chance, on_host):
    def on_the_host(seed, y, duration, params):
        is_hit = np.random.default_rng([seed, 1]).random(y.shape) < chance
        return np.where(is_hit, size, exact(seed, y, duration))

    def in_jax(key, y, duration, params):
        hit_key, noise_key = jax.random.split(key)
        is_hit = jax.random.uniform(hit_key, y.shape) < chance
        return jnp.where(is_hit, size, decayed(y, duration, jax.random.normal(noise_key, y.shape)))

    return aj.HostSimulator(on_the_host) if on_host else in_jax


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:simulator returned NaN")
@pytest.mark.parametrize(
    ("size", "chance", "on_host", "scales"),
    [(1e6, 5e-5, True, SCALES), (-1e3, 5e-5, False, SCALES), (1e6, 3e-3, True, {})],
    ids=["host", "jax", "in the pilot"],
)
def test_outliers_are_named_and_left_out(size, chance, on_host, scales):
    with pytest.warns(aj.AtlasWarning, match=r"blew up in \d+ of .* first from the state \["):
        atlas = aj.learn(blows_up(size, chance, on_host), LINE, key=KEY, **scales)
    assert aj.timescales(atlas, 1, key=KEY)[0] == pytest.approx(1, rel=0.05)


@pytest.mark.filterwarnings("ignore:simulator returned NaN")
def test_outliers_beside_a_fast_variable_move_no_point():
    def run(seed, y, duration, params):
        slow, fast = exact(seed, y[:, :1], duration), exact(seed + 1, y[:, 1:], 400 * duration)
        is_hit = np.random.default_rng([seed, 1]).random((len(y), 1)) < 5e-4
        return np.where(is_hit, 1e6, np.c_[slow, fast])

    scales = SCALES | {"relax": 0.02, "n_bursts": 1000}
    with pytest.warns(aj.AtlasWarning, match="blew up"):
        atlas = aj.learn(aj.HostSimulator(run), np.c_[LINE, 0 * LINE], key=KEY, **scales)
    assert atlas.scales.thickness and abs(atlas.net).max() < 4


def test_a_simulator_may_know_only_its_own_duration():
    def run(seed, y, duration, params):
        return exact(seed, y, {0.15: 0.15}[duration])

    assert choose(aj.HostSimulator(run), 0.15).t0 == 0.15


@pytest.mark.filterwarnings("ignore:(?!simulator blew up):atlas_jax.AtlasWarning")
@pytest.mark.parametrize("batch_size", [128, 4096])
@pytest.mark.parametrize(
    "draw",
    [
        lambda random, shape: random.standard_cauchy(shape),
        lambda random, shape: random.standard_t(1.5, shape),
        lambda random, shape: random.normal(size=shape) + 40 * (random.random(shape) < 1e-4),
    ],
    ids=["Cauchy", "Student", "rare jumps"],
)
def test_heavy_tails_and_jumps_are_let_through(draw, batch_size):
    def run(seed, y, duration, params):
        return decayed(y, duration, draw(np.random.default_rng(seed), y.shape))

    simulator = aj.HostSimulator(run, batch_size=batch_size)
    atlas = aj.learn(simulator, LINE, key=KEY, method="paper", **SCALES)
    assert (atlas.moments.burst_count == 10_000).all()


def test_half_precision_is_reported():
    with pytest.warns(aj.AtlasWarning, match="simulator returned float16"):
        learn(lambda *arguments: exact(*arguments).astype(np.float16), n_bursts=200)
