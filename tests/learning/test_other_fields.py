"""With no scales given: uneven noise, walls, strong drift, counts and hidden variables."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fields import CASES, lattice
from host_models import sticky

import atlas_jax as aj

KEY = jax.random.key(0)
long = pytest.mark.long


@functools.cache
def learned(name):
    case = CASES[name]()
    return case, case.learn(KEY)


def validated(atlas, case):
    return aj.validate(atlas, case.simulator, key=KEY, params=dict(case.options).get("params"))


def cases(*names):
    return [n if n in ("prices", "tether") else pytest.param(n, marks=long) for n in names]


@pytest.mark.parametrize("name", cases(*CASES))
def test_means_and_timescales(name):
    case, atlas = learned(name)
    assert (abs(case.errors(atlas, KEY)) < case.tolerances).all()


@pytest.mark.parametrize("name", cases("prices", "queue", "pendulum", "tether"))
def test_saving_keeps_everything(name, tmp_path):
    case, atlas = learned(name)
    aj.save(tmp_path / "model", atlas)
    loaded = aj.load(tmp_path / "model", metric=dict(case.options).get("metric"))
    assert loaded.recipe == atlas.recipe
    for a, b in zip(jax.tree.leaves(loaded), jax.tree.leaves(atlas), strict=True):
        np.testing.assert_array_equal(a, b)


@long
@pytest.mark.parametrize("name", sorted(set(CASES) - {"tether"}))
def test_a_good_model_is_trusted(name):
    case, atlas = learned(name)
    assert validated(atlas, case).trusted


@long
@pytest.mark.parametrize("name", CASES)
def test_fresh_bursts_cover_the_exact_value(name):
    case, atlas = learned(name)
    # At 3% the laser's walkers stop after two radial relaxation times, and still read 4% high.
    rtol = 0.012 if name == "laser" else 0.03
    fresh = aj.FreshBursts(case.simulator, dict(case.options).get("params"), rtol=rtol)
    found = aj.stationary_mean(atlas, lambda y: case.observable(y)[1], key=KEY, correct=fresh)
    slack = 0.01 * abs(case.exact[1])  # for the simulators' own steps
    assert found.converged and abs(found.value - case.exact[1]) < 3 * found.stderr + slack


def test_a_linear_change_of_coordinates_changes_no_scale():
    def scales(mixing):
        def run(seed, y, duration, params):
            decay, kick = np.exp(-duration * np.array([1, 3])), np.random.default_rng(seed).normal
            hidden = y @ np.linalg.inv(mixing)
            return (decay * hidden + np.sqrt(1 - decay**2) * kick(size=y.shape)) @ mixing

        points = lattice(*[np.linspace(-4, 4, 60)] * 2) @ mixing
        found = aj.choose_scales(aj.HostSimulator(run), points, key=KEY)
        return found.t0, found.dim, found.relax

    assert scales(np.eye(2)) == scales(np.array([[1e-5, 30.0], [2e-5, -10.0]])) == (0.01, 2, 0)


@long
def test_an_oscillator_is_not_heated_by_its_cells():
    """Euler's steps of 0.001 add 1% to both variances. A constant drift would add far more."""
    sde = aj.SDE(lambda y, _: jnp.stack([y[1], -y[0] - y[1] / 10]), np.array([0, 0.2**0.5]), 1e-3)
    points = lattice(*[np.linspace(-4.5, 4.5, 80)] * 2)
    points = points[np.sum(points**2, axis=1) < 20]
    atlas = aj.learn(sde, points, key=KEY, delta=0.8, t0=0.2, dim=2, n_bursts=1000)
    start = atlas.encode(np.zeros((8000, 2)))
    y = atlas.decode(aj.simulate(atlas, start, key=KEY, duration=80.0).final)
    np.testing.assert_allclose(y.var(0), 1.01, rtol=0.05)


def test_where_noise_is_alike_delta_keeps_its_unit():
    sde = aj.SDE(lambda y, _: -y, 3.0, 1e-3)
    atlas = aj.learn(sde, np.linspace(-9, 9, 2000), key=KEY, n_bursts=1000)
    assert np.median(np.diff(np.sort(atlas.net[:, 0]))) == pytest.approx(atlas.delta, rel=0.05)
    assert np.median(abs(atlas.diffusion)) == pytest.approx(3, rel=0.03)


@long
def test_a_wall_that_bursts_show_is_reported_and_kept():
    _, atlas = learned("queue")
    assert "turn back where entry 0 is 2" in atlas.report
    start = atlas.encode(np.full(2000, 2.0))
    for model in (atlas, atlas.smooth()):
        y = model.decode(aj.simulate(model, start, key=KEY, duration=0.01).final)
        assert y.min() >= 2 and np.mean(y == y.min()) < 0.01


@long
def test_absorbing_walls():
    atlas = aj.learn(aj.HostSimulator(sticky), np.linspace(0, 2, 300), key=KEY, bounds=(0, 2))
    start = atlas.encode([0.5, 0.0, 2.0])
    y = atlas.decode(aj.simulate(atlas, start, key=KEY, duration=30.0).final)[:, 0]
    assert y[0] in (0, 2) and list(y[1:]) == [0, 2]
    chance = aj.committor(atlas, start[0], lambda y: y[0] <= 0, lambda y: y[0] >= 2, key=KEY)
    time = aj.mean_passage_time(atlas, start[0], lambda y: abs(y[0] - 1) >= 1, key=KEY)
    np.testing.assert_allclose([chance.value, time.value], [0.25, 0.75], rtol=0.03)
    with pytest.warns(aj.AtlasWarning, match="absorbing wall"):
        reflected = aj.stationary_mean(atlas, lambda y: abs(y[0] - 1), key=KEY)
    assert reflected.value == pytest.approx(0.5, rel=0.05)


def test_exploring_finds_absorbing_walls():
    atlas = aj.explore(
        aj.HostSimulator(sticky), [1.0], key=KEY, delta=0.05, t0=0.0025, n_bursts=500
    ).atlas
    y = atlas.decode(aj.simulate(atlas, atlas.encode(np.ones(100)), key=KEY, duration=30.0).final)
    assert set(np.unique(y)) == {0, 2}


def test_two_slow_directions_are_found_among_many_entries_in_any_units():
    rates, generator = np.r_[1, 2, np.full(10, 3000)], np.random.default_rng(0)
    mixing = generator.normal(size=(12, 20)) * np.geomspace(1e-3, 1e3, 20)

    def run(seed, y, duration, params):
        units = abs(mixing).max(0)
        decay, hidden = np.exp(-duration * rates), y / units @ np.linalg.pinv(mixing / units)
        kick = np.random.default_rng(seed).normal(size=hidden.shape)
        return (decay * hidden + np.sqrt(1 - decay**2) * kick) @ mixing

    points = np.c_[generator.uniform(-4, 4, (3000, 2)), generator.normal(size=(3000, 10))] @ mixing
    assert aj.choose_scales(aj.HostSimulator(run), points, key=KEY).dim == 2


@long
def test_a_circle_that_touches_its_bounds_has_no_walls():
    def run(seed, y, duration, params):
        angle = np.angle(y @ [1, 1j]) + duration**0.5 * np.random.default_rng(seed).normal(
            size=len(y)
        )
        return np.c_[np.cos(angle), np.sin(angle)]

    points = run(0, np.ones((2000, 2)), 100.0, None)
    atlas = aj.learn(aj.HostSimulator(run), points, key=KEY, t0=0.04, bounds=(-1, 1))
    start = atlas.encode(np.tile([0.6, 0.8], (8000, 1)))
    y = atlas.decode(aj.simulate(atlas, start, key=KEY, duration=2.0).final)
    np.testing.assert_allclose(y.mean(0), np.exp(-1) * np.array([0.6, 0.8]), atol=0.04)
    assert abs(y).max() <= 1 and "turn back" not in atlas.report
    assert aj.validate(atlas, aj.HostSimulator(run), key=KEY).trusted


def test_an_oblique_wall_is_reported():
    def run(seed, y, duration, params):
        end = y + duration**0.5 * np.random.default_rng(seed).normal(size=y.shape)
        return end - np.minimum(end.sum(1, keepdims=True), 0)

    points = lattice(*[np.linspace(-1, 1, 50)] * 2)
    with pytest.warns(aj.AtlasWarning, match="sharp edge"):
        aj.learn(aj.HostSimulator(run), points[points.sum(1) > 0], key=KEY, t0=0.01, n_bursts=100)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [((0, 1), r"points\[2\] lies outside"), (3, "a pair"), ((2, 1), "lower below upper")],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(ValueError, match=message):
        aj.learn(aj.HostSimulator(sticky), [0.0, 1.0, 2.0], key=KEY, bounds=bounds)


def births_and_deaths(key, n, duration, params):
    first, second = jax.random.split(key)
    alive = jnp.sum(
        (jnp.arange(64) < n[0] >> 0) & (jax.random.exponential(first, (64,)) > duration)
    )
    return alive + jax.random.poisson(second, -8 * np.expm1(-duration), (1,))


@long
def test_a_jax_simulator_of_counts_gets_integers_and_decodes_to_them():
    scales = {"delta": 1.5, "t0": 0.1, "dim": 1, "relax": 0}
    atlas = aj.learn(births_and_deaths, np.arange(25), key=KEY, n_bursts=4000, **scales)
    y = np.asarray(atlas.decode(aj.sample_stationary(atlas, 50_000, key=KEY)))
    assert (y == y.round()).all() and y.min() >= 0
    np.testing.assert_allclose([y.mean(), y.var()], 8, rtol=0.08)


def test_stray_points_are_dropped():
    points = np.r_[np.linspace(-4, 4, 1000), 40.0, -300.0]
    atlas = aj.learn(aj.SDE(lambda y, _: -y, 2**0.5, 1e-3), points, key=KEY, n_bursts=1000)
    assert "2 stray parts" in atlas.report and abs(atlas.net).max() < 4.1
    assert aj.stationary_mean(atlas, jnp.square, key=KEY).value == pytest.approx(1, rel=0.03)


def test_sparse_points_leave_no_holes():
    sde = aj.SDE(lambda y, _: -y, 2**0.5, 1e-3)
    atlas = aj.learn(sde, np.linspace(-4, 4, 12), key=KEY, n_bursts=1000)
    assert aj.stationary_mean(atlas, jnp.square, key=KEY).value == pytest.approx(1, rel=0.03)


def test_a_conserved_quantity_is_named():
    sde = aj.SDE(lambda y, _: y * np.array([-1, 0], "float32"), np.array([1.0, 0.0]), 1e-3)
    with pytest.raises(ValueError, match="conserves something"):
        aj.choose_scales(sde, lattice(*[np.linspace(-2, 2, 30)] * 2), key=KEY)


def test_refit_starts_from_many_points_too():
    case, atlas = learned("tether")
    refitted = aj.refit(atlas, case.simulator, None, key=jax.random.key(1), n_bursts=5000)
    assert (abs(case.errors(refitted, KEY)) < case.tolerances).all()


# Whether calibration notices too depends on what happens to be hidden in the centres.
@long
@pytest.mark.filterwarnings("ignore:.*not reproduce the bursts")
def test_validate_notices_a_frozen_hidden_variable():
    case, atlas = learned("tether")
    from_centres = dataclasses.replace(atlas, pool=None)
    frozen = aj.refit(from_centres, case.simulator, None, key=KEY, n_bursts=5000)
    assert "memory" in validated(frozen, case).problems


@long
def test_validate_notices_a_direction_that_is_narrow_in_its_unit():
    sde = aj.SDE(lambda y, _: -y, np.array([1.0, 1e-3]), 4e-3)
    points = lattice(np.linspace(-3, 3, 200), np.linspace(-3e-3, 3e-3, 5))
    atlas = aj.learn(sde, points, key=KEY, delta=0.2, t0=0.04, dim=1, method="paper")
    assert list(aj.validate(atlas, sde, key=KEY).problems) == ["dim"]


@long
@pytest.mark.parametrize("how", ["extend", "explore"])
def test_further_charts_get_sizes_of_their_own(how):
    case = CASES["prices"]()
    part = aj.learn(case.simulator, np.geomspace(0.5, 5, 300), key=KEY, t0=0.01, n_bursts=2000)
    if how == "extend":
        whole = aj.extend(part, case.simulator, case.points, key=KEY)
    else:
        whole = aj.explore(case.simulator, part, key=KEY, tolerance=1e-6).atlas
    np.testing.assert_array_equal(whole.net[: part.n_charts], part.net)
    assert whole.n_charts < 100 and (abs(case.errors(whole, KEY)) < case.tolerances).all()


@long
@pytest.mark.parametrize("name", ["pendulum", "floor"])
def test_gradients(name):
    if name == "pendulum":  # the mean of v ** 2 is 1 / (2 friction)
        (case, atlas), rate, exact = learned(name), 0.5, -2
        simulator, observable = case.simulator, lambda y: y[1] ** 2
    else:  # the gamma law has the mean rate
        simulator = aj.SDE(lambda y, a: a - y, lambda y, _: jnp.sqrt(2 * abs(y)), 1e-3)
        points, rate, exact = np.geomspace(0.01, 18, 500), 3.0, 1
        atlas = aj.learn(simulator, points, key=KEY, params=rate, bounds=(0, None))
        observable = jnp.sum

    def mean(rate):
        return aj.stationary_mean(
            aj.refit(atlas, simulator, rate, key=KEY), observable, key=KEY
        ).value

    assert jax.jit(jax.grad(mean))(rate) == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize(
    "kind", [aj.metrics.Euclidean, functools.partial(aj.metrics.Periodic, 1e6)]
)
def test_a_scale_for_each_entry_is_a_change_of_units(kind, tmp_path):
    def centres_and_noise(unit):
        sde = aj.SDE(lambda y, _: -y, unit, 0.01)
        points = unit * lattice(*[np.arange(1, 10) / 7] * 2)
        settings = {"delta": 0.3, "t0": 0.04, "dim": 2, "n_bursts": 100, "method": "paper"}
        aj.save(tmp_path / "a", aj.learn(sde, points, key=KEY, metric=kind(1 / unit), **settings))
        atlas = aj.load(tmp_path / "a")
        return np.c_[
            np.asarray(atlas.decode(atlas.encode(atlas.net))) / unit,
            np.linalg.svd(atlas.diffusion)[1],
        ]

    found = centres_and_noise(np.array([1024.0, 2.0**-6]))
    np.testing.assert_allclose(found, centres_and_noise(np.ones(2)), atol=1e-4)
    with pytest.raises(ValueError, match="a state has 3 entries"):
        kind([1.0, 2.0])(np.zeros(3), np.ones(3))
