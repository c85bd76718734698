"""Long-lived sets, fluxes and free energies, against the simulators' own kernels on a grid."""

import dataclasses

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse

import atlas_jax as aj

KEY = jax.random.key(0)
EDGES = np.linspace(-0.3, 1.3, 9)


def is_left(y):
    return y[..., 0] < 0.25


def is_right(y):
    return y[..., 0] > 0.75


def energies(chain, edges):
    return -np.log(np.histogram(chain.points[:, 0], edges, weights=chain.stationary())[0])


def test_two_wells(calibrated):
    chain = exact.double_well()
    flux = aj.flux(calibrated, is_left, is_right, key=KEY)
    assert flux.rate.value == pytest.approx(chain.fluxes([is_left, is_right])[0, 1], rel=0.05)
    assert flux.via is None and "transitions in a unit of time" in repr(flux)
    np.testing.assert_allclose(calibrated.decode(flux.sample(50, key=KEY)), 0.5, atol=0.06)
    # A transition carries the state across the gap, and at each end by the simulator's overshoot.
    length = 0.5 + 2 * 0.5826 * calibrated.recipe.own_step**0.5
    assert flux.current().sum() == pytest.approx(length * float(flux.rate.value), rel=0.03)

    sets = aj.metastable_sets(calibrated, key=KEY)
    weights, rates = chain.weights_and_rates(sets.regions)
    np.testing.assert_allclose(sets.weights.value, weights, atol=0.02)
    np.testing.assert_allclose(sets.rates.value, rates, rtol=0.05)
    np.testing.assert_allclose(sets([0.0, 0.5, 1.0]), [[1, 0], [0.5, 0.5], [0, 1]], atol=0.04)
    time = aj.mean_passage_time(calibrated, sets.centres[0], sets.regions[1], key=KEY)
    assert time.value == pytest.approx(1 / rates[0, 1], rel=0.1)
    assert "rate to 1" in repr(sets)

    ax = Figure().subplots()
    assert len(aj.plot.network(sets, ax=ax).texts) == 6  # two weights, two arrows and two rates
    ax.figure.draw_without_rendering()
    assert "to the right" in aj.plot.current(flux, ax=ax).get_title()


def test_a_profile(calibrated):
    profile = aj.free_energy(calibrated, lambda y: y[0], np.r_[EDGES, 5, 6], key=KEY)
    np.testing.assert_allclose(profile.value[:-2], energies(exact.double_well(), EDGES), atol=0.05)
    assert profile.value[-1] == np.inf and "free energy" in repr(profile)
    line = aj.plot.free_energy(profile, ax=Figure().subplots()).lines[0]
    np.testing.assert_allclose(line.get_ydata()[:-1], profile.value[:-1])

    pair = aj.free_energy(calibrated, lambda y: [y[0], -y[0]], (EDGES, -EDGES[::-1]), key=KEY)
    np.testing.assert_allclose(np.diag(pair.value[:, ::-1]), profile.value[:-2], rtol=1e-4)
    with pytest.raises(ValueError, match="rising numbers"):
        aj.free_energy(calibrated, lambda y: y[0], EDGES[::-1], key=KEY)


def test_a_notebook_shows_the_report(calibrated):
    assert "n_bursts" in calibrated._repr_html_() and "charts of dim 1" in calibrated._repr_html_()


@pytest.mark.long
def test_slopes_under_jit(well):
    def answers(push):
        axes = jnp.sign(well.embedding.frames.weights[:, 0])
        atlas = dataclasses.replace(well, drift=well.drift + push * axes)
        sets = aj.metastable_sets(atlas, key=KEY, n=2)
        rate = aj.flux(atlas, is_left, lambda y: y[0] > 1.1, key=KEY).rate.value
        energy = aj.free_energy(atlas, lambda y: y[0], EDGES, key=KEY).value[1]
        return jnp.stack([sets.weights.value[0], sets.rates.value[0, 1], rate, energy])

    differences = (answers(0.52) - answers(0.48)) / 0.04
    np.testing.assert_allclose(jax.jit(jax.jacrev(answers))(0.5), differences, rtol=0.03)


@pytest.mark.long
def test_a_bin_of_chance_1e_12_and_no_gap():
    bowl = aj.SDE(lambda y, _: -y, 2**0.5, 2e-3)
    atlas = aj.learn(bowl, np.linspace(-8.5, 8.5, 2000), key=KEY)
    edges = np.arange(0, 8.0, 0.5)
    profile = aj.free_energy(atlas, lambda y: y[0], edges, key=KEY)
    truth = -np.log(-np.diff(exact.ndtr(-edges * (1 - 1e-3) ** 0.5)))
    assert truth[-1] > -np.log(2e-12)
    np.testing.assert_allclose(profile.value, truth, rtol=0.015)
    assert (profile.stderr < 0.01 * profile.value).all()
    with pytest.raises(ValueError, match="no gap"):
        aj.metastable_sets(atlas, key=KEY)


@pytest.mark.long
def test_a_driven_ring():
    def drift(y, _=None):
        return 0.6 - 4.5 * jnp.sin(3 * y)

    angles = np.linspace(-np.pi, np.pi, 600, endpoint=False) + 0.001
    moves = np.angle(np.exp(1j * (angles - (angles + 2e-3 * np.asarray(drift(angles)))[:, None])))
    kernel = np.where(abs(moves) < 0.3, np.exp(-(moves**2) / 4e-3), 0)
    chain = exact.GridChain(angles[:, None], sparse.csr_array(kernel), 2e-3)
    atlas = aj.learn(aj.SDE(drift, 1.0, 2e-3), angles, key=KEY, metric=aj.metrics.Periodic())
    sets = aj.metastable_sets(atlas, key=KEY)
    weights, rates = chain.weights_and_rates(sets.regions)
    assert len(sets) == 3 and rates[0, 1] > 9 * rates[1, 0]
    np.testing.assert_allclose(sets.weights.value, weights, atol=0.02)
    np.testing.assert_allclose(sets.rates.value, rates, rtol=0.05)


@pytest.mark.long
def test_three_wells_with_a_swirl():
    system = aj.systems.three_wells()
    params = system.params | {"swirl": 1.0}
    atlas = aj.learn(system.simulator, system.points, key=KEY, params=params, n_bursts=20_000)
    chain = exact.three_wells(1.0)
    sets = aj.metastable_sets(atlas, key=KEY)
    weights, rates = chain.weights_and_rates(sets.regions)
    np.testing.assert_allclose(sets.weights.value, weights, atol=0.02)
    np.testing.assert_allclose(sets.rates.value, rates, rtol=0.05)

    # Nodes deep in the source have tiny committors, which once ended the solve too early.
    source, target, via = system.regions
    flux = aj.flux(atlas, source, target, via=via, key=KEY)
    share = chain.share_by_way_of(*map(jax.vmap, system.regions))
    assert flux.via.value == pytest.approx(share, abs=0.03)
    assert aj.plot.current(flux, ax=Figure().subplots()).collections[-1].U.mean() > 0


@pytest.mark.long
def test_the_simulators_own(well):
    """The paper's fit has a law that is off by 6%."""
    chain = exact.double_well()
    fresh = aj.FreshBursts(aj.systems.double_well().simulator, rtol=0.04)
    profile = aj.free_energy(well, lambda y: y[0], EDGES, key=KEY, correct=fresh)
    assert (abs(profile.value - energies(chain, EDGES)) < 3.5 * profile.stderr).all()
    assert (profile.stderr < 0.041).all()

    regions = (lambda y: y[..., 0] < 0.05), (lambda y: y[..., 0] > 0.95)
    flux = aj.flux(well, *regions, via=lambda y: abs(y[0] - 0.5) < 0.2, key=KEY, correct=fresh)
    assert abs(flux.rate.value - chain.fluxes(regions)[0, 1]) < 3 * flux.rate.stderr
    assert flux.rate.stderr < 0.06 * flux.rate.value and flux.rate.n_bursts
    assert flux.via.value == pytest.approx(1, abs=0.01)
