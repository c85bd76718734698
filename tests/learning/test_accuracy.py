"""Calibrated atlases against the simulators' exact values. `benchmarks/accuracy.py` has more."""

import dataclasses

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)
FINE = dataclasses.replace(aj.systems.double_well().simulator, dt=2.5e-4)


def right(y):
    return y[..., 0] > 0.75


def law_error(atlas, truth):
    chain = exact.chain_of(atlas, cells=20)
    return exact.binned_l1(chain.points, truth, 0.05, chain.stationary())


@pytest.mark.parametrize("rough", [False, True])
def test_double_well(rough, calibrated):
    # The rough well meets the target with a fifth of the bursts that it allows.
    atlas = aj.systems.double_well(True).learn(key=KEY, n_bursts=40_000) if rough else calibrated
    truth = exact.double_well(rough)
    assert law_error(atlas, truth) <= 0.02
    time = exact.chain_of(atlas, cells=20).passage_time([0.0], right)
    assert time == pytest.approx(truth.passage_time([0.0], right), rel=0.05)


@pytest.mark.long
def test_three_wells():
    atlas, truth = aj.systems.three_wells().learn(key=KEY, n_bursts=40_000), exact.three_wells()
    np.testing.assert_allclose(aj.timescales(atlas, 2, key=KEY), truth.timescales(2), rtol=0.03)
    start = atlas.encode(np.tile([[0, 0], [1.5, 0], [0.8, 1.05]], (1365, 1)))
    paths = aj.simulate(atlas, start, key=KEY, duration=220.0, save_every=0.4)
    assert exact.binned_l1(atlas.decode(paths.states[:, 50:]).reshape(-1, 2), truth, 0.2) <= 0.02


@pytest.mark.long
def test_a_deep_double_well_is_weighed_by_its_dynamics():
    system, truth = aj.systems.double_well(), exact.double_well(height=128, tilt=1, dt=5e-4)
    simulator = dataclasses.replace(system.simulator, dt=5e-4)
    params = {"height": 128.0, "tilt": 1.0}
    atlas = system.learn(key=KEY, simulator=simulator, params=params, delta=0.04, t0=0.0016)
    share = aj.stationary_mean(atlas, lambda y: y[0] > 0.5, key=KEY)
    assert abs(share.value - truth.mean(lambda y: y[:, 0] > 0.5)) < 0.02
    assert share.stderr < 0.005


@pytest.mark.long
def test_a_sphere_in_twelve_dimensions_known_by_distances_alone():
    """Brownian motion pushed along an axis has density exp(2 z), so E[z] = coth(2) - 1 / 2."""
    rng = np.random.default_rng(0)
    frame = np.linalg.qr(rng.normal(size=(12, 3)))[0].astype("float32")

    def simulator(key, y, duration, params):
        def step(u, xi):
            move = jnp.array([0, 0, duration / 20]) + (duration / 20) ** 0.5 * xi
            u += move - u * jnp.sum(u * move)
            return u / jnp.linalg.norm(u), None

        return frame @ jax.lax.scan(step, y @ frame, jax.random.normal(key, (20, 3)))[0]

    u = rng.normal(size=(10_000, 3))
    points = u / np.linalg.norm(u, axis=1, keepdims=True) @ frame.T
    atlas = aj.learn(
        simulator,
        points,
        key=KEY,
        delta=0.3,
        t0=0.06,
        dim=2,
        metric=lambda a, b: jnp.linalg.norm(a - b),
    )
    height = aj.stationary_mean(atlas, lambda y: y @ frame[:, 2], key=KEY)
    assert abs(height.value - (1 / np.tanh(2) - 0.5)) < 0.01


def test_with_few_noisy_bursts_calibration_is_no_worse(calibrated, well):
    system, truth = aj.systems.double_well(), exact.double_well()

    def plain(*arguments):  # not an aj.SDE, so there is no variance reduction
        return system.simulator(*arguments)

    def errors(atlas, n):
        models = (
            aj.refit(atlas, plain, None, key=jax.random.key(i), n_bursts=n) for i in range(16)
        )
        return np.array([law_error(model, truth) for model in models])

    # With so few bursts their noise is most of the error, and calibration must not amplify it.
    excess = errors(calibrated, 50) - errors(well, 50)
    assert excess.mean() < 0


def test_variance_reduction_helps(calibrated, well):
    def variance(atlas):
        return np.median(atlas.moments.burst_error[:, 0, 0]) * atlas.recipe.n_bursts

    assert variance(well) == pytest.approx(1, abs=0.25)  # one burst moves by about delta
    assert variance(calibrated) < 0.05


def steep_well(**scales):
    """A barrier of 16 kT, beside wells that forget in 0.004."""
    points, params = np.linspace(-0.25, 1.25, 2000), {"height": 128.0, "tilt": 1.0}
    return aj.learn(FINE, points, key=KEY, params=params, dim=1, relax=0, n_bursts=50_000, **scales)


def test_bursts_that_outlast_the_wells(tmp_path):
    atlas = steep_well(delta=0.06, t0=0.008)
    chain, truth = exact.chain_of(atlas, cells=20), exact.double_well(False, 128, 1, dt=2.5e-4)
    assert chain.passage_time([0.0], right) == pytest.approx(
        truth.passage_time([0.0], right), rel=0.15
    )
    assert chain.mean(right) == pytest.approx(truth.mean(right), rel=0.1)
    aj.save(tmp_path / "steep", atlas)
    assert aj.load(tmp_path / "steep").recipe.steep


def test_bursts_that_no_tables_reproduce():
    with pytest.warns(aj.ConvergenceWarning, match="not reproduce the bursts.*lower t0"):
        steep_well(delta=0.09, t0=0.024)


def test_a_refit_to_a_far_steeper_drift_warns(calibrated):
    with pytest.warns(aj.ConvergenceWarning, match="not reproduce the bursts"):
        aj.refit(calibrated, FINE, {"height": 128.0}, key=KEY, n_bursts=10_000)


@pytest.mark.long
def test_a_slope_where_bursts_outlast_the_wells():
    atlas = steep_well(delta=0.06, t0=0.008)

    def found(height):
        model = aj.refit(atlas, FINE, {"height": height, "tilt": 1.0}, key=KEY)
        return jnp.log(aj.timescales(model, 1, key=KEY)[0])

    low, high = (exact.double_well(False, h, 1, dt=2.5e-4).timescales(1)[0] for h in (127.5, 128.5))
    assert jax.grad(found)(128.0) == pytest.approx(np.log(high / low), rel=0.15)
