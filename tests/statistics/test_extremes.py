"""Lags, units, regions and bins at the ends of their ranges, on a process with a normal law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from programs import ROOT
from scipy import stats

import atlas_jax as aj

KEY = jax.random.key(0)


def test_a_correlation_is_zero_after_any_number_of_steps(unit_process):
    lags = np.array([0, 2**31 + 5, 2**32, 2**50]) * unit_process.dt
    found = aj.correlation(unit_process, jnp.sum, lags, key=KEY)
    np.testing.assert_allclose(found.value, [1, 0, 0, 0], rtol=0.03, atol=1e-4)


@pytest.mark.parametrize(("offset", "unit"), [(1e5, 1.0), (0.0, 4e-21), (0.0, 1e25)])
def test_a_correlation_has_no_preferred_origin_or_unit(unit_process, offset, unit):
    lags = np.array([0, 1, 20])
    found = aj.correlation(unit_process, lambda y: unit * y[0] + offset, lags, key=KEY)
    np.testing.assert_allclose(found.value / unit**2, np.exp(-lags), rtol=0.03, atol=1e-4)
    assert found.converged and 0 < found.stderr[0] / unit**2 < 0.01


@pytest.mark.long
def test_a_traced_covariance_that_float32_cannot_hold_is_not_converged(unit_process):
    found = jax.jit(lambda unit: aj.correlation(unit_process, lambda y: unit * y[0], 0.0, key=KEY))
    assert found(1e-10).value == pytest.approx(1e-20, rel=0.03, abs=0)
    assert np.isnan(found(4e-21).value) and not found(4e-21).converged


@pytest.mark.parametrize("border", [5.5, 9.0])
def test_no_question_about_a_region_beyond_the_net_converges(unit_process, border):
    def is_far(y):
        return y[0] > border

    for question in (
        lambda: aj.survival(unit_process, [0.0], is_far, 10.0, key=KEY),
        lambda: aj.mean_passage_time(unit_process, [0.0], is_far, key=KEY),
        lambda: aj.committor(unit_process, [0.0], is_far, lambda y: y[0] < -1, key=KEY),
    ):
        with pytest.warns(aj.ConvergenceWarning, match="within the atlas"):
            assert not question().converged


@pytest.mark.parametrize(
    "edges",
    [np.linspace(-4, 4, 10_001), np.linspace(1, 1.01, 51), np.geomspace(0.01, 3, 200)],
    ids=["many", "narrow", "uneven"],
)
def test_narrow_bins_are_as_accurate_as_wide_ones(unit_process, edges):
    found = aj.free_energy(unit_process, jnp.sum, edges, key=KEY).value
    errors = found + np.log(np.diff(stats.norm.cdf(edges)))
    assert abs(errors).max() < 0.25 and abs(errors).mean() < 0.05


@pytest.mark.long
def test_narrow_bins_under_jit_have_gradients(unit_process):
    edges = np.linspace(-2, 2, 4001)

    def tail(rate):
        model = jax.tree.map(lambda a: rate * a if a is unit_process.drift else a, unit_process)
        return aj.free_energy(model, jnp.sum, edges, key=KEY).value

    energies, slopes = jax.jit(lambda rate: jax.jvp(tail, (rate,), (1.0,)))(1.0)
    np.testing.assert_allclose(energies, tail(1.0), atol=0.01)
    np.testing.assert_allclose(slopes, (edges[1:] ** 2 - 1) / 2, atol=0.08)


def test_bins_that_the_atlas_cannot_resolve_are_refused(unit_process):
    with pytest.raises(ValueError, match="edges has bins so narrow"):
        aj.free_energy(unit_process, jnp.sum, np.linspace(0, 1e-4, 1000), key=KEY)
    stored = aj.load(ROOT / "tests/data/version_3_learned.atlas")
    with pytest.raises(ValueError, match="more n_landmarks"):
        aj.free_energy(stored, jnp.sum, np.linspace(-3, 3, 10_000), key=KEY)
