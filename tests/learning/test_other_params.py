"""New parameters on the charts of dy = -y dt + dW: each result is right, or says that it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)
SCALES = {"delta": 0.22, "t0": 0.05, "dim": 1, "relax": 0}
SHIFTED = aj.SDE(lambda y, centre: centre - y, 1.0, 0.01)


@pytest.fixture(scope="module")
def atlas():
    return aj.learn(SHIFTED, np.linspace(-3, 3, 200), key=KEY, params=0.0, **SCALES)


@pytest.fixture(scope="module")
def plain():
    return aj.learn(SHIFTED, np.linspace(-3, 3, 200), key=KEY, params=0.0, method="paper", **SCALES)


def slope_of_tables(atlas, simulator, at, **options):
    """Of the mean drift and the mean variance rate over the charts."""

    def tables(params):
        model = aj.refit(atlas, simulator, params, key=KEY, n_bursts=4000, **options)
        sign = jnp.sign(atlas.embedding.frames.weights[:, 0, 0])
        return jnp.stack([jnp.mean(sign * model.drift[:, 0]), jnp.mean(model.diffusion**2)])

    return jax.jacfwd(tables)(at)


def kicked(rate_of):
    def simulator(key, y, duration, params):
        noise_key, kick_key = jax.random.split(key)
        kicks = jax.random.poisson(kick_key, 50 * rate_of(params) * duration, y.shape)
        return (
            y + duration**0.5 * jax.random.normal(noise_key, y.shape) + 0.02 * kicks.astype(float)
        )

    return simulator


@pytest.mark.long
@pytest.mark.parametrize(
    ("rate_of", "at", "exact"),
    [
        (lambda rate: rate, 0.0, 1),
        (lambda rate: jnp.maximum(rate, 0), 0.0, 1),
        (lambda share: 1 - share, 1.0, -1),
    ],
    ids=["zero", "clipped", "from above"],
)
def test_a_rate_at_its_limit_gets_a_difference_on_one_side(plain, rate_of, at, exact):
    assert slope_of_tables(plain, kicked(rate_of), at)[0] == pytest.approx(exact, rel=0.05)


@pytest.mark.long
def test_a_variance_of_zero_is_reported_and_differences_get_it_right(plain):
    sde = aj.SDE(lambda y, _: 0 * y, lambda y, v: jnp.array([[1.0, jnp.sqrt(v)]]), 0.025)
    with pytest.warns(aj.GradientWarning) as caught:
        assert np.isnan(slope_of_tables(plain, sde, 0.0)).all()
    assert "root that is zero" in str(caught[0].message)
    assert slope_of_tables(plain, sde, 0.0, gradient="differences")[1] == pytest.approx(1, rel=0.1)


def test_a_root_that_is_not_zero_passes_the_check(plain):
    sde = aj.SDE(lambda y, _: 0 * y, lambda y, v: jnp.sqrt(v), 0.025)
    assert slope_of_tables(plain, sde, 1.0)[1] == pytest.approx(1, rel=0.05)


def test_the_place_of_a_switch(plain):
    """Moving it turns a stretch of drift from -1 to 1, and the charts lie evenly."""
    sde = aj.SDE(lambda y, place: jnp.where(y > place, -1.0, 1.0), 1.0, 0.005)
    width = np.ptp(plain.net) * plain.n_charts / (plain.n_charts - 1)
    assert slope_of_tables(plain, sde, 0.1)[0] == pytest.approx(2 / width, rel=0.2)


def test_a_switch_does_not_hide_behind_a_smooth_parameter(plain):
    sde = aj.SDE(lambda y, p: p[1] + jnp.where(y > p[0], -3.0, 3.0), 1.0, 0.005)
    with pytest.warns(aj.GradientWarning) as caught:
        assert np.isnan(slope_of_tables(plain, sde, jnp.array([0.0, 1.0]))).all()
    assert "moves a jump" in str(caught[0].message)


@pytest.mark.long
def test_a_law_that_leaves_the_net(atlas):
    def mean(centre):
        found = aj.stationary_mean(aj.refit(atlas, SHIFTED, centre, key=KEY), jnp.sum, key=KEY)
        return found.value, found.converged

    slope = jax.jit(jax.grad(mean, has_aux=True))
    assert slope(0.8) == (pytest.approx(1, rel=0.03), True)
    found, converged = slope(2.6)
    assert np.isnan(found) and not converged
    aj.refit(atlas, SHIFTED, 0.8, key=KEY)
    for centre in (2.6, 5.0):
        with pytest.warns(aj.AtlasWarning, match="law leaves the net"):
            aj.refit(atlas, SHIFTED, centre, key=KEY)


def test_a_calibration_that_fails_under_jit_gives_nan(atlas):
    sde = aj.SDE(lambda y, height: height * jnp.sin(8 * y), 1.0, 0.001)

    def drift(height):
        return aj.refit(atlas, sde, height, key=KEY).drift

    with pytest.warns(aj.ConvergenceWarning, match="does not reproduce"):
        drift(12.0)
    assert np.isnan(jax.jit(drift)(12.0)).all()


def test_extending_with_other_params(plain, tmp_path):
    aj.save(tmp_path / "atlas", plain)
    more = np.linspace(3, 3.6, 20)
    for model in (plain, aj.load(tmp_path / "atlas")):
        wider = aj.extend(model, SHIFTED, more, key=KEY, params=jnp.zeros(()))
        with pytest.warns(aj.AtlasWarning, match="mixes two systems"):
            aj.extend(wider, SHIFTED, more + 0.6, key=KEY, params=0.01)
    aj.extend(aj.refit(plain, SHIFTED, 0.01, key=KEY), SHIFTED, more, key=KEY, params=0.01)
