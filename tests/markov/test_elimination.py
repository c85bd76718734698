"""The dense chain's solves in float32, against birth and death chains, which have closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

from atlas_jax.ensemble.loop import broadcasting
from atlas_jax.markov.elimination import Elimination
from atlas_jax.markov.modes import slowest_modes

pytestmark = pytest.mark.usefixtures("numpy_rules")


@pytest.fixture
def numpy_rules():
    with broadcasting():
        yield


def double_well(height):
    """Metropolis's chain on 64 states, with its distribution."""
    x = np.linspace(-1.3, 1.3, 64)
    energy = height * (x**2 - 1) ** 2 + x
    up, down = (0.4 * np.exp(-(sign * np.diff(energy)).clip(0)) for sign in (1, -1))
    chain = np.diag(up, 1) + np.diag(down, -1)
    weights = np.exp(-energy)
    return x, chain + np.diag(1 - chain.sum(1)), weights / weights.sum()


def eliminated(chain, weights):
    return Elimination.of(jnp.asarray(chain, float), jnp.asarray(weights, float), 1e-30)


def test_a_barrier_of_40_kt_keeps_its_weights_and_the_differences_within_each_well():
    x, chain, weights = double_well(40)
    found = eliminated(chain, weights)
    np.testing.assert_allclose(found.stationary, weights, rtol=1e-4)

    # The flux of psi through each link carries all the source on one side of it.
    source = x - weights @ x
    left, right = np.cumsum(weights * source)[:-1], np.cumsum((weights * source)[::-1])[-2::-1]
    exact = np.where(x[1:] < 0, -left, right) / (weights[:-1] * np.diag(chain, 1))
    increments = found.poisson(jnp.asarray(source, float)[:, None])[:, 0]
    assert exact.max() > 1e17 * abs(exact).min()
    np.testing.assert_allclose(np.diff(found.basis, axis=0) @ increments, exact, rtol=2e-3)


def test_parts_that_do_not_communicate_keep_their_weights_and_are_found():
    chain = np.kron(np.eye(2), np.full((2, 2), 0.5))
    found = eliminated(chain, np.array([0.4, 0.4, 0.1, 0.1]))
    np.testing.assert_allclose(found.stationary, [0.4, 0.4, 0.1, 0.1], rtol=1e-5)
    assert np.sum(found.escape < 1e-28) == 1


def test_slow_modes_of_very_different_rates():
    _, chain, weights = double_well(16)
    root = weights**0.5
    exact = -np.log(np.linalg.eigvalsh(root[:, None] * chain / root)[::-1][1:3])
    assert exact[1] > 1e6 * exact[0]
    np.testing.assert_allclose(
        slowest_modes(eliminated(chain, weights), 2).decay[:2], exact, rtol=0.02
    )


def test_modes_keep_their_places_and_phases_and_a_new_one_waits():
    _, chain, weights = double_well(4)
    found = slowest_modes(eliminated(chain, weights), 3)
    earlier = found.left[:, [2, 1, 0]] * np.array([0, -1, 1j])
    modes, left = found.following(earlier, weights)
    np.testing.assert_array_equal(modes.decay, [np.inf, found.decay[1], found.decay[0]])
    np.testing.assert_allclose(modes.left, earlier, atol=1e-5 * abs(earlier).max())
    np.testing.assert_array_equal(found.following(left, weights)[0].decay, found.decay[::-1])
