"""The solves on the host, against closed forms and dense ones."""

import numpy as np
import pytest
from scipy import sparse

from atlas_jax.chains.chain import MarkovChain
from atlas_jax.chains.wells import Edges


def metropolis(energy):
    """On a line, with the law `exp(-energy)`."""
    rise = np.diff(energy)
    up, down = 0.4 * np.exp(-np.maximum([rise, -rise], 0))
    return sparse.diags_array([down, up], offsets=[-1, 1]).tocsr()


X = np.linspace(0, 3, 601)
THREE_WELLS = 60 * np.sin(np.pi * X) ** 2 + X


@pytest.mark.parametrize("groups", [None, np.arange(601) // 4])
def test_wells_far_deeper_than_float64(groups):
    chain = MarkovChain(metropolis(THREE_WELLS), groups=groups)
    law = np.exp(-THREE_WELLS)
    np.testing.assert_allclose(chain.law, law / law.sum(), rtol=1e-5)


def test_times_and_their_differences_in_such_wells():
    """To leave at the right end. Each step of the way takes the mass behind it over its flux."""
    moves = metropolis(THREE_WELLS)
    law = np.exp(-THREE_WELLS)
    chain = MarkovChain(moves[:-1])
    stages = np.cumsum(law)[:-1] / (law[:-1] * moves.diagonal(1))
    rightwards = Edges(np.arange(600), np.arange(1, 601))
    times, gains = chain.solves.total_with_gains(np.ones(600), rightwards)
    np.testing.assert_allclose(times, np.cumsum(stages[::-1])[::-1], rtol=1e-5)
    np.testing.assert_allclose(-gains, stages, rtol=1e-4)
    assert times[0] > 1e25 * stages.min()

    # A flux along an edge saves what that stage takes.
    flux = np.eye(600)[205]
    assert chain.solves.visits_with_flux(np.zeros(600), rightwards, flux).sum() == pytest.approx(
        -stages[205], rel=1e-4
    )


def test_iteration_on_a_chain_that_is_not_reversible():
    side = 14
    ahead = sparse.diags_array([0.05, 0.2], offsets=[-1, 1], shape=(side, side))
    moves = sparse.kronsum(sparse.kronsum(ahead, ahead.T), ahead).tocsr()
    exits = np.random.default_rng(0).uniform(0, 1e-3, (side**3, 1))
    cells = np.indices((side,) * 3).reshape(3, -1) // 2
    groups = np.ravel_multi_index(cells, (side // 2,) * 3)
    chain = MarkovChain(sparse.hstack([moves, sparse.csr_array(exits)]), groups=groups)

    generator = np.diag(moves.sum(1) + exits[:, 0]) - moves.toarray()
    source = np.random.default_rng(1).random(side**3)
    np.testing.assert_allclose(chain.visits(source) @ generator, source, atol=1e-4)
    np.testing.assert_allclose(generator @ chain.total(source), source, atol=1e-4)
    assert "_elimination" not in vars(chain.solves.solver)
