"""Derivatives through `correct=`, against differences of exact values."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from black_boxes import WELL, crossing, right_share, slowest
from jax.flatten_util import ravel_pytree
from slopes import SHALLOW, SLOPES, by_tilt, central, keys, on_the_right

import atlas_jax as aj
from atlas_jax.bursts.scores import has_scores

KEY = jax.random.key(0)
long = pytest.mark.long


@pytest.fixture(scope="module")
def atlas():
    return SHALLOW.learn(KEY, method="paper")


def share(atlas, tilt, **options):
    fresh = aj.FreshBursts(SHALLOW.simulator, tilt, **{"rtol": 0.05} | options)
    return right_share(atlas, key=KEY, correct=fresh).value


def assert_covers(gradient, truth, most):
    assert gradient.converged
    assert abs(gradient.value - truth) < 3 * gradient.stderr < 3 * most * abs(truth)


def test_all_modes_give_the_slope_at_other_params_than_the_atlas(atlas):
    value, slope = jax.value_and_grad(share, 1)(atlas, 0.7)
    assert value == pytest.approx(on_the_right(exact.double_well(tilt=0.7)), rel=0.1)
    truth = central(lambda tilt: on_the_right(exact.double_well(tilt=tilt)), 0.7)
    assert slope == pytest.approx(truth, rel=0.08)
    assert jax.jacfwd(share, 1)(atlas, 0.7) == pytest.approx(float(slope), rel=0.05)


def test_a_slope_that_has_not_converged_keeps_its_value(atlas):
    with pytest.warns(aj.ConvergenceWarning, match="more bursts"):
        gradient = SLOPES["well"]().answer(atlas, KEY, rtol=0.001, max_bursts=300_000)
    assert not gradient.converged and gradient.n_missing > 10**7
    assert abs(gradient.value - by_tilt(on_the_right)) < 3 * gradient.stderr < 0.03


def test_scores_are_used_only_where_they_show_everything():
    def drift(y, p):  # of a position and a velocity
        force = -jax.nn.softplus(p["a stiffness"]) * y[0] + jnp.where(y[0] > p["b place"], 1.0, 0)
        return jnp.stack([y[1] / p["c mass"], force - y[1]])

    sde = aj.SDE(drift, lambda y, p: jnp.array([0, 1.0]) * p["d heat"] ** 0.5, 0.01)
    params = {"a stiffness": 1.0, "b place": 0.5, "c mass": 2.0, "d heat": 1.0}
    params = jax.tree.map(jnp.asarray, params)
    states = np.random.default_rng(0).normal(size=(4000, 2))
    theta, params_at = ravel_pytree(params)

    def usable(duration):
        return has_scores(sde, params_at, theta, (1,) * 4, jnp.asarray(states, float), duration)

    assert usable(0.1).tolist() == [True, False, False, True]
    assert usable(1.0).tolist() == [True, False, False, False]


@long
def test_the_gradient_by_a_rate_of_zero_says_why_it_is_not_finite():
    network = aj.Reactions([[1], [2], [-1]], lambda y, k: jnp.stack([5.0, k, y[0]]))

    def mean(k):
        fresh = aj.FreshBursts(network, k, rtol=0.1)
        return aj.stationary_mean(
            aj.Guide([5], t0=0.1), lambda y: y[0], key=KEY, correct=fresh
        ).value

    with pytest.warns(aj.ConvergenceWarning, match="keep a rate or a variance above zero"):
        assert np.isnan(jax.grad(mean)(0.0))


@long
def test_errors_cover_the_slope(atlas):
    slope = SLOPES["well"]()
    answers = [slope.answer(atlas, key, rtol=0.05) for key in keys(60)]
    truth = slope.truth()
    scores = np.array([(a.value - truth) / a.stderr for a in answers])
    assert np.sum(abs(scores) < 2) >= 51 and scores.std() > 0.5


def _low(y):
    return y[..., 0] < 0.1


def _high(y):
    return y[..., 0] > 0.9


@long
@pytest.mark.parametrize(
    ("ask", "statistic"),
    [
        (crossing, lambda chain: chain.passage_time([0.0], lambda y: y[:, 0] > 0.75)),
        (slowest, lambda chain: chain.timescales(1)[0]),
        (
            lambda atlas, **options: aj.committor(atlas, [[0.0], [0.401]], _low, _high, **options),
            lambda chain: chain.committor([0.401], _low, _high),
        ),
    ],
    ids=["passage time", "timescale", "committor"],
)
def test_the_other_statistics(atlas, ask, statistic):
    slope = SLOPES["well"]()._replace(question=SHALLOW._replace(ask=ask))
    # d(1 / rate) = -d(rate) / rate**2, which adds twice the rate's error to that of its derivative.
    most = 0.04 * 5**0.5 if ask in (crossing, slowest) else 0.06
    assert_covers(slope.answer(atlas, KEY, rtol=0.04), by_tilt(statistic), most)


@long
def test_a_jacobian_by_scores_and_differences(atlas):
    """The noise is differenced, since a burst has many steps."""
    sde = aj.SDE(WELL.simulator.drift, lambda y, params: params["sigma"], 5e-4)
    params = {"height": 16.0, "sigma": 1.0, "tilt": 1.0}

    def moments(y):
        return y.__array_namespace__().stack([y[..., 0], y[..., 0] ** 2], -1)

    def means(params):
        fresh = aj.FreshBursts(sde, params, rtol=0.05)
        return aj.stationary_mean(atlas, moments, key=KEY, correct=fresh).value

    def truth(name):
        return central(
            lambda a: exact.double_well(**params | {name: a}, dt=5e-4).mean(moments), params[name]
        )

    jacobian = jax.jacrev(means)(params)
    for name, tolerance in {"height": 0.002, "sigma": 0.04, "tilt": 0.02}.items():
        np.testing.assert_allclose(jacobian[name], truth(name), atol=tolerance)


@long
@pytest.mark.parametrize(("name", "rtol"), [("epidemic", 0.08), ("hidden drive", 0.1)])
def test_counts_and_what_is_hidden(name, rtol):
    slope = SLOPES[name]()
    atlas = slope.question.learn(KEY, n_bursts=1000)
    assert_covers(slope.answer(atlas, KEY, rtol=rtol), slope.truth(), 1.2 * rtol)


@long
def test_differences_of_a_host_simulator_resume(tmp_path):
    """The mean square is 1 / (2 k), and there is no law for a k below zero."""
    calls = []

    def relax(seed, y, duration, k):
        calls.append(len(y))
        kept = np.exp(-float(k) * duration)
        spread = np.sqrt((1 - kept**2) / (2 * float(k)))
        return kept * y + spread * np.random.default_rng(seed).normal(size=y.shape)

    simulator = aj.HostSimulator(relax)
    scales = {"delta": 0.2, "t0": 0.1, "dim": 1, "relax": 0, "n_bursts": 500, "method": "paper"}
    atlas = aj.learn(simulator, np.linspace(-2, 2, 100), key=KEY, params=2.0, **scales)

    def square(k, key):
        fresh = aj.FreshBursts(simulator, k, rtol=0.05, checkpoint=tmp_path)
        return aj.stationary_mean(atlas, lambda y: y[0] ** 2, key=key, correct=fresh).value

    gradient = aj.gradient(square, 2.0, key=KEY)
    assert_covers(gradient, -1 / 8, 0.05)
    calls.clear()
    assert aj.gradient(square, 2.0, key=KEY).value == gradient.value
    assert len(calls) == 1  # which shows that the simulator is still the same
