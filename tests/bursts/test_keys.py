"""Keys of the rbg kinds, which under `vmap` draw for a whole batch from its first key."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from relaxation import relax

from atlas_jax._common import noise
from atlas_jax.bursts.source import Source


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_bursts_do_not_depend_on_the_width_of_a_block(kind):
    with jax.default_prng_impl(kind):
        source = Source(relax, {"rate": 1.0}, jnp.zeros((4, 1)), jax.random.key(0), 0.1, "float32")
        ends = jax.jit(jax.vmap(lambda start, first: source.run(start, first, 8).ends))
        wide = ends(np.arange(4), np.zeros(4, int))
        shifted = ends(np.arange(4)[::-1], np.full(4, 3))
    np.testing.assert_allclose(shifted[::-1, :5], wide[:, 3:], rtol=1e-6)
    assert len(np.unique(wide)) == wide.size


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_a_batch_of_keys_gives_what_each_does(kind):
    def seed(key):
        return noise.seed_from(noise.split(key, 2)[1])

    keys = jax.random.split(jax.random.key(0, impl=kind), 3)
    np.testing.assert_array_equal(jax.vmap(seed)(keys), [seed(key) for key in keys])
