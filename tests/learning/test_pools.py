import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)
T0, DELTA, N_BURSTS = 0.01, 0.1, 4000

#: The second entry never changes, and pushes the first, which alone is seen.
PUSHED = aj.SDE(lambda y, _: jnp.stack([y[1], 0 * y[1]]), np.array([1.0, 0.0]), T0 / 2)
SEEN = aj.metrics.Features(lambda y: y[0])


def learned(points):
    scales = {"delta": DELTA, "t0": T0, "dim": 1, "relax": 0, "n_bursts": N_BURSTS}
    return aj.learn(PUSHED, points, key=KEY, metric=SEEN, **scales)


def mean_push(atlas):
    slopes = atlas.embedding.frames.weights[:, 0, 0]
    return jnp.mean(slopes * atlas.drift[:, 0])


@pytest.mark.long
@pytest.mark.parametrize(("n_points", "run"), [(4096, 1), (2**15, 32)])
def test_the_error_counts_the_starts_that_are_independent(n_points, run):
    """Each push is shared by a `run` of consecutive points, which lie in any charts."""
    random = np.random.default_rng(0)
    push = np.repeat(random.normal(size=n_points // run), run)
    atlas = learned(np.c_[random.uniform(0, 3, n_points), push])
    # The noise itself is known for an SDE, and leaves no error.
    exact = (run / n_points) ** 0.5
    assert aj.burst_stderr(atlas, mean_push, key=KEY) == pytest.approx(exact, rel=0.35)


def test_a_rare_chart_keeps_its_starts_when_the_pool_is_full(monkeypatch):
    monkeypatch.setattr("atlas_jax.learning.fresh.pools._ELEMENTS", 6000)
    random = np.random.default_rng(0)
    x = np.r_[random.uniform(0, 0.3, 9000), random.uniform(0.3, 3, 3000)]
    atlas = learned(np.c_[x, random.normal(size=len(x))])
    assert atlas.pool.pooled.size <= 6000
    assert np.median(atlas.pool.pool_size) > 0.9 * 3000 / atlas.n_charts
