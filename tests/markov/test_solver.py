"""The sparse chain's solves from float32, by both methods, against closed forms and dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from atlas_jax.markov import solver
from atlas_jax.markov.banded import Band
from atlas_jax.markov.chain import N_EXITS, SparseChain
from atlas_jax.markov.solver import Solver, stationary_distribution
from atlas_jax.markov.spectrum import slowest_modes


@pytest.fixture(params=["elimination", "iteration"])
def method(request, monkeypatch):
    monkeypatch.setattr(solver, "_eliminates", lambda *_: request.param == "elimination")


def in_blocks(moves, size, loss=0.0):
    """Each `size` states in a row are a block. These are shuffled: state `i` is at `at[i]`."""
    n = moves.shape[0] // size
    place = np.random.default_rng(0).permutation(n)
    at = (size * place[:, None] + np.arange(size)).ravel()
    dense = np.zeros((n * size, n * size))
    dense[np.ix_(at, at)] = moves.toarray() + np.diag(1 - moves.sum(1) - loss)
    blocks = dense.reshape(n, size, n, size)
    is_linked = blocks.any((1, 3)) | blocks.any((1, 3)).T
    lists = [[i, *np.setdiff1d(np.flatnonzero(row), i)] for i, row in enumerate(is_linked)]
    neighbours = np.repeat(np.arange(n, dtype=np.int32)[:, None], max(map(len, lists)), 1)
    table = np.zeros((n, size, neighbours.shape[1] * size + N_EXITS), np.float32)
    for i, own in enumerate(lists):
        neighbours[i, : len(own)] = own
        table[i, :, : len(own) * size] = blocks[i][:, own].reshape(size, -1)
    table.reshape(n * size, -1)[at, -1] = loss
    chain = SparseChain(jnp.asarray(table), jnp.asarray(neighbours), jnp.int32(n), jnp.int32(size))
    return chain, Band.of(neighbours), at


def placed(values, chain, at):
    return jnp.zeros(len(at)).at[at].set(values).reshape(chain.is_used.shape)


def metropolis(energy):
    """On a line, with the distribution `exp(-energy)`."""
    rise = np.diff(energy)
    up, down = 0.4 * np.exp(-np.maximum([rise, -rise], 0))
    return sparse.diags_array([down, up], offsets=[-1, 1]).tocsr()


def circulating(side):
    """A chain in three dimensions that is not reversible, in cubes of eight states."""
    ahead = sparse.diags_array([0.05, 0.2, 0.2], offsets=[-1, 1, 1 - side], shape=(side, side))
    ahead += sparse.diags_array([0.05], offsets=[side - 1], shape=(side, side))
    line = metropolis(np.linspace(-2, 2, side) ** 2) / 3
    moves = sparse.kronsum(sparse.kronsum(line, line / 2), ahead).tocsr()
    cubes = np.ravel_multi_index(np.indices((side,) * 3).reshape(3, -1) // 2, (side // 2,) * 3)
    order = np.argsort(cubes, kind="stable")
    return moves[order][:, order]


X = np.linspace(0, 3, 600)
THREE_WELLS = 60 * np.sin(np.pi * X) ** 2 + X


@pytest.mark.parametrize("energy", [THREE_WELLS, THREE_WELLS + 40 * X], ids=["level", "tilted"])
def test_wells_far_deeper_than_float64(method, energy):
    chain, band, at = in_blocks(metropolis(energy), 4)
    scaled, powers = stationary_distribution(chain, band)
    found = np.ldexp(np.asarray(scaled, float), np.asarray(powers)[:, None]).ravel()[at]
    np.testing.assert_allclose(found, np.exp(-energy) / np.exp(-energy).sum(), rtol=1e-4)


def test_a_time_in_such_wells_and_its_gradient(method):
    """To leave at the right end. Each step of the way takes the mass behind it over its flux."""
    energy = 0.6 * THREE_WELLS  # float32 must hold the square of the time
    moves = metropolis(energy)
    loss = 0.3 * (X == 3)
    chain, band, at = in_blocks(moves, 4, loss)
    weights = np.exp(-energy)
    stages = np.cumsum(weights) / (weights * np.r_[moves.diagonal(1), 0.3])
    ones = jnp.ones(chain.is_used.shape)
    times = Solver.of(chain, band).total(ones).ravel()[at]
    np.testing.assert_allclose(times, np.cumsum(stages[::-1])[::-1], rtol=1e-4)
    assert times[0] > 1e16 * stages.min()

    # A state that is left faster, in both directions alike, saves its share of the time.
    start = placed(1.0 * (X == 0), chain, at)
    spent = weights * np.cumsum((1 / (weights * np.r_[moves.diagonal(1), 0.3]))[::-1])[::-1]

    def faster(pace):
        return Solver.of(chain._replace(probabilities=pace[..., None] * chain.probabilities), band)

    for time in (
        lambda a: faster(a).visits(start).sum(),
        lambda a: jnp.vdot(start, faster(a).total(ones)),
    ):
        found = jax.grad(time)(ones).ravel()[at]
        np.testing.assert_allclose(-found, spent, rtol=1e-3, atol=1e-5 * spent.max())


def test_a_chain_that_is_not_reversible(method):
    moves = circulating(10)
    loss = np.random.default_rng(0).uniform(0, 1e-3, 1000)
    chain, band, at = in_blocks(moves, 8, loss)
    generator = np.diag(moves.sum(1) + loss) - moves.toarray()
    right = np.random.default_rng(1).random(1000)
    solves = Solver.of(chain, band)
    for solve, matrix in [(solves.visits, generator.T), (solves.total, generator)]:
        found = solve(placed(right, chain, at)).ravel()[at]
        np.testing.assert_allclose(found, np.linalg.solve(matrix, right), rtol=1e-5)


def test_its_slowest_modes_and_their_derivatives(method):
    moves = circulating(10)
    chain, band, at = in_blocks(moves, 8)
    pace = np.random.default_rng(0).random(1000)

    def exact(change):
        own = (1 + change * pace[:, None]) * (np.diag(moves.sum(1)) - moves.toarray())
        rates = np.sort(-np.log(1 - np.linalg.eigvals(own)))[1:5]
        return np.stack([np.log(rates.real), abs(rates.imag)])

    def found(change):
        table = (1 + change * placed(pace, chain, at)[..., None]) * chain.probabilities
        return slowest_modes(chain._replace(probabilities=table), band, stationary, 4).rates

    scaled, powers = stationary_distribution(chain, band)
    stationary = jnp.ldexp(scaled, powers[:, None])
    below, middle, above = (exact(change) for change in (-0.01, 0, 0.01))
    value, derivative = jax.jvp(found, (0.0,), (1.0,))
    assert middle[1].any()
    np.testing.assert_allclose(value, middle, rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(derivative, (above - below) / 0.02, rtol=1e-3, atol=1e-6)


def test_the_rate_over_a_barrier_of_forty():
    x = np.linspace(-1.4, 1.4, 200)
    energy = 40 * (x**2 - 1) ** 2
    moves = metropolis(energy)
    chain, band, at = in_blocks(moves, 4)
    weights = np.exp(-energy) / np.exp(-energy).sum()
    rate = 4 / np.sum((1 / (weights[:-1] * moves.diagonal(1)))[abs(x[:-1]) < 1])
    found = slowest_modes(chain, band, placed(weights, chain, at), 2).rates
    assert found[0, 0] == pytest.approx(np.log(rate), abs=0.02) and rate < 1e-18


def test_what_is_not_finite_gives_nan(method):
    chain, band, _ = in_blocks(metropolis(X), 4)
    broken = chain._replace(probabilities=chain.probabilities.at[7, 1, 2].set(np.nan))
    scaled, _ = stationary_distribution(broken, band)
    assert np.isnan(scaled).all()
    assert np.isnan(slowest_modes(broken, band, scaled, 2).rates).all()
