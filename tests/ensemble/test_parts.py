"""Resampling, and the error from batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from atlas_jax.ensemble.loop import broadcasting
from atlas_jax.ensemble.readings import Batches, noise_of
from atlas_jax.ensemble.resampling import resample


def test_resampling_keeps_each_bins_weight_and_each_walkers_on_average():
    random = np.random.default_rng(0)
    bin_ = random.integers(3, size=40).astype(np.int32)
    weight = (random.random(40) * 1e-4**bin_).astype(np.float32)
    shares = jnp.array([0.1, 0.2, 0.4, 0.3])
    uniform = random.random((4000, 5), np.float32)
    draw = jax.jit(jax.vmap(lambda u: resample(shares, jnp.asarray(bin_), jnp.asarray(weight), u)))
    chosen, weights = map(np.asarray, draw(uniform))

    for one, own in zip(chosen[:50], weights, strict=False):
        kept = np.bincount(bin_[one], own)
        np.testing.assert_allclose(kept, np.bincount(bin_, weight), rtol=1e-5)
    mean = np.bincount(chosen.ravel(), weights.ravel(), 40) / len(uniform)
    np.testing.assert_array_less(abs(mean - weight), 0.1 * 1e-4**bin_)
    counts = np.bincount(bin_[chosen.ravel()]) / len(uniform)
    np.testing.assert_allclose(counts, 40 * np.array([1, 2, 4]) / 7, rtol=0.15)


@pytest.mark.parametrize("memory", [0, 0.98])
def test_the_error_from_batches_covers_a_correlated_mean(memory):
    """A thousand series. With memory, neighbouring batches have a correlation of about a half."""
    noise = np.random.default_rng(0).normal(size=(2600, 1000))
    rows = jnp.asarray(signal.lfilter([1], [1, -memory], noise, 0)[1000:], float).reshape(
        100, 16, -1
    )
    with broadcasting():
        add = lambda batches, rows: (batches.plus(rows), None)  # noqa: E731
        batches = jax.lax.scan(add, Batches.empty(rows[0]), rows)[0]
        mean, moves = batches.mean(384)
        error = noise_of(batches.widened(384, moves))
    np.testing.assert_allclose(mean, rows[24:].mean((0, 1)), atol=1e-4)
    assert 0.91 < np.mean(abs(mean) < 2 * error) < 0.99
