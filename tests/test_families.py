import dataclasses

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from relaxation import relax, relax_on_host

import atlas_jax as aj
from atlas_jax.families import _differences

KEY = jax.random.key(0)
SYSTEM = aj.systems.double_well()
LOWER, UPPER = {"height": 12, "tilt": -1.0, "sigma": 1.0}, {"height": 24, "tilt": 1.0, "sigma": 1.0}


@pytest.fixture(scope="module")
def models(calibrated):
    return aj.learn_family(calibrated, SYSTEM.simulator, LOWER, UPPER, key=KEY, n_bursts=50_000)


def statistics(model):
    mean = aj.stationary_mean(model, lambda y: y[0], key=KEY).value
    return jnp.stack([mean, aj.timescales(model, 1, key=KEY)[0]])


@pytest.mark.long
def test_values_and_slopes_inside_the_box(models):
    def truth(height, tilt):
        chain = exact.double_well(height=height, tilt=tilt)
        return np.array([chain.mean(lambda y: y[:, 0]), chain.timescales(1)[0]])

    @jax.jit
    def found(height, tilt):
        def at(p):
            return (statistics(models({"height": p[0], "tilt": p[1]})),) * 2

        return jax.jacfwd(at, has_aux=True)(jnp.array([height, tilt]))

    for h, t in [(14.0, 0.7), (23.0, -0.4)]:
        slopes, values = found(h, t)
        np.testing.assert_allclose(values, truth(h, t), rtol=0.03)
        assert slopes[0, 1] == pytest.approx(
            (truth(h, t + 0.01) - truth(h, t - 0.01))[0] * 50, 0.05
        )
        assert slopes[1, 0] == pytest.approx((truth(h + 0.1, t) - truth(h - 0.1, t))[1] * 5, 0.05)
    assert 0 < models.errors["timescale"] < 0.03 and "timescale" in repr(models)


def test_outside_the_box_is_an_error_or_nan(models):
    def drift(tilt):
        return models({"height": 16.0, "tilt": tilt}).drift[0, 0]

    for call in (drift, jax.grad(drift)):
        with pytest.raises(ValueError, match=r"params\['tilt'\] is outside.*-1 to 1"):
            call(1.1)
    found = jax.jit(jax.vmap(jax.value_and_grad(drift)))(jnp.array([-1.0, 1.0, 1.01, jnp.nan]))
    np.testing.assert_array_equal(np.isnan(found), [[False, False, True, True]] * 2)
    for params, message in [
        ({"tilt": 0.0}, "height'] is missing"),
        (LOWER | {"tlit": 0.0}, "not in this family"),
        (LOWER | {"sigma": 1.2}, "sigma'] is outside"),
    ]:
        with pytest.raises(ValueError, match=message):
            models(params)


def test_a_family_is_saved_whole(models, tmp_path):
    aj.save(tmp_path / "family", models)
    loaded = aj.load(tmp_path / "family")
    assert repr(loaded) == repr(models) and loaded.errors == models.errors
    for a, b in zip(*(jax.tree.leaves(f(UPPER)) for f in (models, loaded)), strict=True):
        np.testing.assert_array_equal(a, b)


def test_a_host_simulator_resumes_after_one_call(well, tmp_path):
    calls = []

    def run(seed, starts, duration, params):
        calls.append(params["name"])
        return relax_on_host(seed, starts - 0.5, duration, params) + 0.5

    def learned():
        box = ({"rate": rate, "name": "pull"} for rate in (8.0, 30.0))
        return aj.learn_family(well, aj.HostSimulator(run), *box, key=KEY, checkpoint=tmp_path)

    models, y = learned(), np.asarray(well.net[:, 0]) - 0.5
    moves = (
        well.t0
        * models({"rate": 25.0}).drift[:, 0]
        * np.sign(well.embedding.frames.weights[:, 0, 0])
    )
    assert moves @ y / (y @ y) == pytest.approx(np.expm1(-25 * well.t0), rel=0.01)
    assert set(calls) == {"pull"}
    calls.clear()
    np.testing.assert_array_equal(learned().polynomials, models.polynomials)
    assert len(calls) == 1  # which checks the simulator


def test_a_jump_in_the_box_and_a_law_beyond_the_net_are_warned_of(well):
    def switching(key, y, duration, rate):
        return relax(key, y - 0.5, duration, {"rate": jnp.where(rate > 0.3, 40.0, 8.0)}) + 0.5

    def moving(key, y, duration, centre):
        return relax(key, y - centre, duration, {"rate": 10.0}) + centre

    with pytest.warns(aj.AtlasWarning, match="differs from refit"):
        aj.learn_family(well, switching, 0.0, 1.0, key=KEY, n_bursts=2000)
    with pytest.warns(aj.AtlasWarning, match=r"At params = 1.4, .* past the edge"):
        aj.learn_family(well, moving, 0.5, 1.4, key=KEY, n_bursts=2000)


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ({"a": 0.0}, {"b": 1.0}, "must be alike"),
        (1.0, 0.0, "finite range"),
        (0.0, np.inf, "finite range"),
        (1.0, 1.0, "differ in 0 numbers"),
        (np.zeros(9), np.ones(9), "differ in 9 numbers"),
    ],
)
def test_a_bad_box_is_named(well, lower, upper, message):
    with pytest.raises(ValueError, match=message):
        aj.learn_family(well, relax, lower, upper, key=KEY)


def test_two_failed_solves_do_not_agree(calibrated):
    broken = dataclasses.replace(calibrated, drift=calibrated.drift * jnp.nan)
    assert np.isnan(_differences(broken, broken, np.linalg.norm, KEY)["law"])


def test_a_box_that_begins_at_a_rate_of_zero():
    """There the count comes to rest at zero, which the points include."""
    network = aj.Reactions([[1], [-1]], lambda y, rate: jnp.stack([rate, y[0]]))
    scales = {"delta": 2.5, "t0": 0.1, "dim": 1, "relax": 0, "method": "paper", "n_bursts": 4000}
    atlas = aj.learn(network, np.arange(60), key=KEY, params=20.0, **scales)
    with pytest.warns(aj.AtlasWarning, match="Begin a rate above zero") as caught:
        models = aj.learn_family(atlas, network, 0.0, 30.0, key=KEY)
    printed = " ".join([repr(models), *(str(own.message) for own in caught)])
    assert "nan" not in printed and "from points" not in printed
