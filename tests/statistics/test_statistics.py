"""Each statistic against the exact value of the atlas's own chain."""

import dataclasses

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel

import atlas_jax as aj

KEY = jax.random.key(0)


def observable(y):
    return {"moments": jnp.stack([y[..., 0], y[..., 0] ** 2], -1), "right": y[..., 0] > 0.5}


def left(y):
    return y[..., 0] < 0


def right(y):
    return y[..., 0] > 0.75


@pytest.fixture(scope="module")
def chain(well):
    return exact.chain_of(well, cells=80)


def assert_honest(statistic, truth):
    """Over 100 keys, two standard errors cover the truth 90 times, and are not padded."""
    estimates = [statistic(jax.random.key(i)) for i in range(100)]
    assert all(estimate.converged for estimate in estimates)
    value, stderr = (
        np.array([np.hstack(jax.tree.leaves(getattr(e, name))) for e in estimates])
        for name in ("value", "stderr")
    )
    assert (np.sum(abs(value - truth) < 2 * stderr, axis=0) >= 90).all()
    assert (stderr.mean(0) < 2 * value.std(0)).all()


@pytest.mark.long
def test_stationary_mean_is_honest(well, chain):
    truth = chain.mean(lambda y: np.c_[y, y**2, y > 0.5])
    assert_honest(lambda key: aj.stationary_mean(well, observable, key=key), truth)


@pytest.mark.long
def test_mean_passage_time_is_honest(well, chain):
    y = chain.points[chain.nearest([0.0])]
    start = well.encode(y)
    assert_honest(
        lambda key: aj.mean_passage_time(well, start, right, key=key),
        chain.passage_time(y, right),
    )
    assert aj.mean_passage_time(well, well.encode([1.0]), right, key=KEY).value == 0


def test_expectation_is_honest(well, chain):
    y = chain.points[[chain.nearest([0.3]), chain.nearest([0.9])]]
    truth = np.mean([chain.expectation(lambda y: np.c_[y, y**2, y > 0.5], a, 0.1) for a in y], 0)
    start = well.encode(y)
    assert_honest(
        lambda key: aj.expectation(well, observable, start, key=key, duration=0.1, effort=0.1),
        truth,
    )


def test_committor(well, chain):
    y = chain.points[[chain.nearest([x]) for x in (-0.1, 0.1, 0.3, 0.5, 0.7, 0.9)]]
    found = aj.committor(well, well.encode(y), left, right, key=KEY)
    truth = [chain.committor(a, left, right) for a in y]
    assert (abs(found.value - np.array(truth)) <= 4 * found.stderr).all()
    assert found.stderr.max() < 1e-3


def test_timescales(well, chain):
    np.testing.assert_allclose(aj.timescales(well, 3, key=KEY), chain.timescales(3), rtol=0.005)


def test_samples_end_on_a_random_fraction_of_a_step(well, chain):
    samples = well.decode(aj.sample_stationary(well, 400_000, key=KEY))
    assert exact.binned_l1(samples, chain, 0.25) < 0.006
    # Within a step the chain's variance dips by the mean of t (1 - t) (drift dt)^2.
    drift = np.asarray(well.drift)[np.asarray(well.encode(chain.points).chart), 0]
    dip = chain.stationary() @ (drift * well.dt) ** 2 / 6
    spread = (samples - 0.5) ** 2
    error = spread.mean() - (chain.mean(lambda y: (y[:, 0] - 0.5) ** 2) - dip)
    assert abs(error) < 4 * spread.std() / len(samples) ** 0.5


def test_deeptime_takes_the_transition_matrix(well, chain):
    model = MarkovStateModel(aj.transition_matrix(well, key=KEY, lag=0.2), lagtime=1)
    mass = np.bincount(well.encode(chain.points).chart, chain.stationary(), well.n_charts)
    assert abs(model.stationary_distribution - mass).sum() < 0.02
    assert 0.2 * model.timescales(1)[0] == pytest.approx(chain.timescales(1)[0], rel=0.03)


def test_an_estimate_that_has_not_converged_says_so(well):
    # With a tenth of the noise, no sample ever climbs out of either well.
    cold = dataclasses.replace(well, diffusion=well.diffusion / 10)
    with pytest.warns(aj.ConvergenceWarning, match="has not converged"):
        estimate = aj.stationary_mean(cold, observable, key=KEY)
    assert not estimate.converged and np.isinf(estimate.stderr["right"])
    assert "NOT CONVERGED" in repr(estimate)
    with pytest.warns(aj.ConvergenceWarning):
        assert not aj.mean_passage_time(cold, cold.encode([0.0]), right, key=KEY).converged


def test_disconnected_parts_are_named():
    points = np.r_[np.linspace(-0.2, 0.2, 41), np.linspace(0.8, 1.1, 31)]
    with pytest.warns(aj.AtlasWarning, match="2 disconnected parts"):
        atlas = aj.systems.double_well().learn(key=KEY, points=points, method="paper")
    with pytest.raises(ValueError, match=r"5 charts around chart 0 at \[-0.2\]; 4 charts around"):
        aj.stationary_mean(atlas, observable, key=KEY)
    with pytest.raises(ValueError, match="2 disconnected parts"):
        jax.jit(lambda atlas: aj.timescales(atlas, 1, key=KEY))(atlas)


@pytest.mark.long
@pytest.mark.parametrize("height", [128, 208])
def test_deep_wells_in_float32(height):
    """Barriers of 16 and 26 kT, which take 2e9 and 3e12 steps to cross."""
    sde = aj.SDE(lambda y, height: -2 * height * y * (y - 1) * (2 * y - 1) - 1, 1.0, 1e-4)
    scales = {"delta": 0.03, "t0": 0.001, "dim": 1, "relax": 0, "method": "paper"}
    points = np.linspace(-0.25, 1.25, 501)
    atlas = aj.learn(sde, points, key=KEY, params=float(height), **scales)
    # On a line the chain's law follows from eliminating its grid cells one by one, in float64.
    chain = exact.chain_of(atlas, cells=20)
    law = exact.stationary_without_subtraction(chain)
    found = [aj.stationary_mean(atlas, right, key=jax.random.key(i)) for i in range(12)]
    values, stderr = np.array([(e.value, e.stderr) for e in found]).T
    assert abs(values.mean() - law @ right(chain.points)) < 4 * stderr.mean() / 12**0.5
    assert 0.5 < stderr.mean() / values.std(ddof=1) < 2 and stderr.max() < 0.05 * values.mean()


@pytest.mark.long
def test_a_mean_in_three_dimensions():
    """Against long paths of the same atlas, with a standard error that is the real scatter."""
    points = np.random.default_rng(0).normal(size=(20_000, 5))
    points = 1.5 * (points / np.linalg.norm(points, axis=1, keepdims=True))[:, :3]
    scales = {"delta": 0.42, "t0": 0.05, "dim": 3, "relax": 0, "method": "paper"}
    atlas = aj.learn(
        aj.SDE(lambda y, _: -3 * y, 1.0, 0.01), points, key=KEY, n_bursts=400, **scales
    )

    def moments(y):
        return jnp.stack([jnp.mean(y**2), y[0] ** 2, abs(y[1] * y[2])])

    found = [aj.stationary_mean(atlas, moments, key=jax.random.key(i)) for i in range(12)]
    values, stderr = np.array([(e.value, e.stderr) for e in found]).swapaxes(0, 1)
    start = atlas.encode(np.zeros((4096, 3)))
    paths = aj.simulate(atlas, start, key=KEY, duration=60.0, save_every=0.2, observable=moments)
    np.testing.assert_allclose(values.mean(0), paths.values[:, 10:].mean((0, 1)), rtol=0.005)
    assert (stderr < 0.005 * values).all()
    ratio = stderr.mean(0) / values.std(0, ddof=1)
    assert (ratio > 0.5).all() and (ratio < 2).all()  # twelve keys fix a scatter to about 20%
