"""Resampling, the choice among stages, and the solves on a chain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from atlas_jax.chains.chain import MarkovChain
from atlas_jax.ensemble.bins import shares_for
from atlas_jax.ensemble.ladder import Measured, settled
from atlas_jax.ensemble.resampling import Bins, resample
from atlas_jax.ensemble.walkers import N_REPLICAS


def test_resampling_keeps_each_bins_weight_and_each_walkers_on_average():
    random = np.random.default_rng(0)
    cell = random.integers(6, size=40).astype(np.int32)
    weight = (random.random(40) * 1e-4 ** (cell // 2) * (np.arange(40) > 3)).astype(np.float32)
    bins = Bins(jnp.arange(8, dtype=jnp.int32) // 2, jnp.array([0.1, 0.2, 0.4, 0.3]))
    uniform = random.random((4000, 32), np.float32)
    draw = jax.jit(jax.vmap(lambda u: resample(bins, jnp.asarray(cell), jnp.asarray(weight), u)))
    chosen, weights = map(np.asarray, draw(uniform))

    for one, own in zip(chosen[:50], weights, strict=False):
        kept = np.bincount(cell[one] // 2, own)
        np.testing.assert_allclose(kept, np.bincount(cell // 2, weight), rtol=1e-5)
    mean = np.bincount(chosen.ravel(), weights.ravel(), 40) / len(uniform)
    np.testing.assert_array_less(abs(mean - weight), 0.1 * 1e-4 ** (cell // 2))
    assert not mean[:4].any()
    counts = np.bincount(cell[chosen.ravel()] // 2) / len(uniform)
    np.testing.assert_allclose(counts, 32 * np.array([1, 2, 4]) / 7, rtol=0.15)


def test_walkers_go_to_the_output_that_is_hardest_to_tell():
    needs = np.array([[3.0, 0], [0, 1], [0, 0]])
    shares = shares_for(needs, np.full(3, 1 / 3))
    assert shares[0] > 0.75 and shares.min() > 0.03


@pytest.mark.parametrize("bias", [0, 3, 30])
def test_the_error_covers_a_bias_that_fades_with_age(bias):
    """Each stage is twice as long as the last. The first has this bias, in its own errors."""
    random = np.random.default_rng(0)
    lengths = 2.0 ** np.arange(4)[:, None, None]
    noise = random.normal(size=(4, N_REPLICAS, 400)) * np.sqrt(N_REPLICAS * lengths)
    totals = noise + lengths * bias * np.exp(1 - lengths)
    sums = np.stack([totals, np.broadcast_to(lengths, totals.shape)], 2)
    rungs = [Measured.of(lambda a: a[:, 0] / a[:, 1], sums[first:].sum(0)) for first in range(4)]
    best = settled(rungs)
    assert np.mean(abs(best.value) < 2 * best.error) > 0.85
    assert np.median(best.error) < 0.6


def test_a_chain_keeps_chances_far_below_rounding():
    up = np.full(29, 0.01)
    down = np.full(29, 0.3)
    moves = sparse.diags_array([down, up], offsets=[-1, 1])
    chain = MarkovChain(moves + sparse.diags_array(1 - moves.sum(1)))
    law = (1 / 30) ** np.arange(30.0)
    np.testing.assert_allclose(chain.law, law / law.sum(), rtol=1e-9)
    slowest = 0.31 - 2 * 0.003**0.5 * np.cos(np.pi / 30)
    assert chain.modes(1).rates[1].real == pytest.approx(-np.log1p(-slowest), rel=0.05)
