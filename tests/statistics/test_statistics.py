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


def assert_honest(estimate, truth, most=1e-3):
    """Two errors cover the truth, as far as its own grid knows it, and they are small."""
    value, stderr = (np.hstack(jax.tree.leaves(a)) for a in (estimate.value, estimate.stderr))
    assert estimate.converged
    assert (abs(value - truth) <= 2 * stderr + 5e-5 * np.abs(truth)).all()
    assert (stderr <= most * np.abs(truth).max()).all()


def test_stationary_mean(well, chain):
    truth = chain.mean(lambda y: np.c_[y, y**2, y > 0.5])
    mean = aj.stationary_mean(well, observable, key=KEY)
    assert_honest(mean, truth, most=3e-3)
    other = aj.stationary_mean(well, observable, key=jax.random.key(1))
    assert other.value["right"] == mean.value["right"]


def test_mean_passage_time(well, chain):
    well = exact.at_its_own_steps(well)
    y = chain.points[chain.nearest([0.0])]
    assert_honest(aj.mean_passage_time(well, y, right, key=KEY), chain.passage_time(y, right))
    assert aj.mean_passage_time(well, well.encode([1.0]), right, key=KEY).value == 0


@pytest.mark.parametrize("n_steps", [0, 1, 2, 25, 700, 10**10])
def test_expectation(well, chain, n_steps):
    y = chain.points[[chain.nearest([0.3]), chain.nearest([0.9])]]
    settled = min(n_steps, 5000) * well.dt
    truth = np.mean(
        [chain.expectation(lambda y: np.c_[y, y**2, y > 0.5], a, settled) for a in y], 0
    )
    mean = aj.expectation(well, observable, well.encode(y), key=KEY, duration=n_steps * well.dt)
    assert_honest(mean, truth, most=3e-3)


def test_committor(well, chain):
    well = exact.at_its_own_steps(well)
    y = chain.points[[chain.nearest([x]) for x in (-0.1, 0.1, 0.3, 0.5, 0.7, 0.9)]]
    truth = np.array([chain.committor(a, left, right) for a in y])
    assert_honest(aj.committor(well, well.encode(y), left, right, key=KEY), truth)


def test_timescales(well, chain):
    assert_honest(aj.spectrum(well, 3, key=KEY).timescales, chain.timescales(3))


def test_effort_refines(well, chain):
    rough, usual = (aj.spectrum(well, 1, key=KEY, effort=e).timescales for e in (0.15, 1))
    truth = chain.timescales(1)
    assert_honest(rough, truth, most=0.02)
    assert usual.stderr < rough.stderr / 2


#: Numbers of steps on both sides of the first stage.
COUNTS = np.array([0, 1, 2, 10, 100, 514, 600, 1000, 2500])


def test_survival(well, chain):
    well = exact.at_its_own_steps(well)
    y = chain.points[chain.nearest([0.0])]
    alive = [1.0 * ~right(chain.points)]
    for _ in range(COUNTS[-1]):
        alive.append(alive[0] * (chain.kernel @ alive[-1]))
    truth = np.array(alive)[COUNTS, chain.nearest(y)]
    assert_honest(aj.survival(well, y, right, COUNTS * well.dt, key=KEY), truth)


def test_correlation(well, chain):
    """Of the position with being on the right later."""
    weighted = chain.stationary() * (chain.points[:, 0] - chain.mean(lambda y: y[:, 0]))
    later = [1.0 * right(chain.points)]
    for _ in range(COUNTS[-1]):
        later.append(chain.kernel @ later[-1])
    covariances = aj.correlation(well, jnp.sum, COUNTS * well.dt, key=KEY, other=right)
    assert_honest(covariances, np.array(later)[COUNTS] @ weighted, most=3e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda atlas: aj.survival(atlas, [0.0], right, [-1.0], key=KEY), "times must be"),
        (lambda atlas: aj.survival(atlas, [0.0], right, [], key=KEY), "times is empty"),
        (lambda atlas: aj.correlation(atlas, jnp.sum, 1, key=KEY, other=abs), "the shapes that"),
        (lambda atlas: aj.log_density(atlas, [0.0], lag=1.0), "both given and lag"),
        (lambda atlas: aj.log_density(atlas, np.zeros(3), np.zeros(2), 1.0), "do not broadcast"),
    ],
)
def test_bad_input_is_named(well, call, message):
    with pytest.raises(ValueError, match=message):
        call(well)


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
    # With a tenth of the noise, the nodes are too few for a climb out of either well.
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


@pytest.mark.parametrize("height", [208, 320])
def test_deep_wells_in_float32(height):
    """Barriers of 26 and 40 kT, which take 3e12 and 1e18 steps to cross."""
    sde = aj.SDE(lambda y, height: -2 * height * y * (y - 1) * (2 * y - 1) - 1, 1.0, 1e-4)
    scales = {"delta": 0.03, "t0": 0.001, "dim": 1, "relax": 0, "method": "paper"}
    points = np.linspace(-0.25, 1.25, 501)
    atlas = aj.learn(sde, points, key=KEY, params=float(height), **scales)
    # On a line the chain's law follows from eliminating its grid cells one by one, in float64.
    chain = exact.chain_of(atlas, cells=20)
    law = exact.stationary_without_subtraction(chain)

    def on_top(y):
        return (y[..., 0] > 0.25) & (y[..., 0] < 0.75)

    shares = aj.stationary_mean(atlas, lambda y: [right(y), on_top(y)], key=KEY)
    truth = [law @ right(chain.points), law @ on_top(chain.points)]
    np.testing.assert_allclose(shares.value, truth, rtol=0.03)
    assert shares.converged and truth[1] < (1e-12 if height == 320 else 1e-7)

    # Leaving so deep a well is a Poisson process.
    time = aj.mean_passage_time(atlas, [0.0], right, key=KEY)
    assert time.converged and time.value > 1e12 * atlas.dt
    if height == 208:
        staying = aj.survival(atlas, [0.0], right, float(time.value), key=KEY)
        assert staying.value == pytest.approx(np.exp(-1), rel=0.005)


@pytest.mark.long
def test_a_mean_in_three_dimensions():
    """Against long paths of the same atlas."""
    points = np.random.default_rng(0).normal(size=(20_000, 5))
    points = 1.5 * (points / np.linalg.norm(points, axis=1, keepdims=True))[:, :3]
    scales = {"delta": 0.42, "t0": 0.05, "dim": 3, "relax": 0, "method": "paper"}
    atlas = aj.learn(
        aj.SDE(lambda y, _: -3 * y, 1.0, 0.01), points, key=KEY, n_bursts=400, **scales
    )

    def moments(y):
        return jnp.stack([jnp.mean(y**2), y[0] ** 2, abs(y[1] * y[2])])

    mean = aj.stationary_mean(atlas, moments, key=KEY)
    start = atlas.encode(np.zeros((4096, 3)))
    paths = aj.simulate(atlas, start, key=KEY, duration=60.0, save_every=0.2, observable=moments)
    np.testing.assert_allclose(mean.value, paths.values[:, 10:].mean((0, 1)), rtol=0.005)
    assert (mean.stderr < 0.01 * mean.value).all()
