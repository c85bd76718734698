import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from atlas_jax._common import noise


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # the known-answer vectors of Random123, for Threefry-2x32 with 20 rounds
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_matches_published_vectors(key, counter, expected):
    found = noise.threefry(tuple(np.uint32(key)), tuple(np.uint32(counter)))
    assert tuple(map(int, found)) == expected


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_draws_are_standard_normal_and_uncorrelated(dtype):
    n = 400_000
    with jax.enable_x64(dtype == "float64"):
        seed = noise.seed_from(jax.random.key(0))
        draw = jax.jit(lambda step: noise.normal(seed, step, jnp.arange(n + 1), 2, dtype))
        first, second = np.asarray(draw(0)), np.asarray(draw(1))
    assert first.dtype == dtype
    assert stats.kstest(first.ravel(), "norm").pvalue > 0.01
    assert stats.kstest(1.02 * first.ravel(), "norm").pvalue < 0.01  # the test can fail
    # Across components, steps and paths; of the draws, and of their squares.
    streams = np.stack([first[0, :n], first[1, :n], second[0, :n], first[0, 1:]])
    correlation = np.corrcoef(np.concatenate([streams, streams**2]))
    assert abs(correlation - np.eye(8)).max() < 4 / n**0.5
