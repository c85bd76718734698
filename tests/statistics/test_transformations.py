"""Every statistic under pairs of JAX's transformations. Tracing shows what would raise."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)
CHEAP = {"key": KEY, "effort": 0.01}

STATISTICS = {
    "stationary_mean": lambda atlas, _: aj.stationary_mean(atlas, jnp.sum, **CHEAP).value,
    "expectation": lambda atlas, start: (
        aj.expectation(atlas, jnp.sum, start, duration=0.02, **CHEAP).value
    ),
    "mean_passage_time": lambda atlas, start: (
        aj.mean_passage_time(atlas, start, lambda y: y[0] > 1, **CHEAP).value
    ),
    "committor": lambda atlas, start: (
        aj.committor(atlas, start, lambda y: y[0] < 0, lambda y: y[0] > 1, **CHEAP).value
    ),
    "timescales": lambda atlas, _: aj.timescales(atlas, 1, **CHEAP)[0],
    "survival": lambda atlas, start: (
        aj.survival(atlas, start, lambda y: y[0] > 1, 0.1, **CHEAP).value
    ),
    "correlation": lambda atlas, _: aj.correlation(atlas, jnp.sum, 0.1, **CHEAP).value,
    "log_density": lambda atlas, _: aj.log_density(atlas, np.zeros(1), np.ones(1), 0.1),
    "spectrum": lambda atlas, _: aj.spectrum(atlas, 1, **CHEAP).timescales.value[0],
}

#: Each turns a function from a number to a number into another.
TRANSFORMATIONS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda x: jax.vmap(f)(jnp.stack([x, 2 * x])).sum(),
    "grad": jax.grad,
    "jvp": lambda f: lambda x: jax.jvp(f, (x,), (x,))[1],
}


PAIRS = [("vmap", "grad"), ("grad", "vmap"), ("jvp", "grad"), ("grad", "jit")]


@pytest.mark.long
@pytest.mark.parametrize("name", STATISTICS)
def test_each_pair_traces(name, well):
    start = well.encode(np.array([0.5]))

    def statistic(factor):
        return STATISTICS[name](dataclasses.replace(well, drift=factor * well.drift), start)

    for outer, inner in PAIRS:
        both = TRANSFORMATIONS[outer](TRANSFORMATIONS[inner](statistic))
        assert jax.eval_shape(both, jnp.float32(1)).shape == (), (outer, inner)


@pytest.mark.long
def test_the_gradient_of_a_batch_is_the_batch_of_gradients(well):
    start = well.encode(np.array([0.3]))

    def mean(factor):
        model = dataclasses.replace(well, drift=factor * well.drift)
        return STATISTICS["mean_passage_time"](model, start)

    factors = jnp.array([1.0, 2.0])
    together = jax.grad(lambda factors: jax.vmap(mean)(factors).sum())(factors)
    np.testing.assert_allclose(together, [jax.grad(mean)(a) for a in factors], rtol=1e-3)
