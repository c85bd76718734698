"""Every call sees the user's functions as they are now, and compiles only what has changed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)
LINE = np.linspace(-0.5, 1.5, 201)
SETTINGS = {"key": KEY, "delta": 0.1, "t0": 0.01, "dim": 1, "relax": 0, "method": "paper"}


class Notebook:
    """Stands for the globals of a session."""

    value = 0.0
    array = np.zeros(1, "float32")


def drift(y, params):
    return Notebook.value + 0 * y


def function(key, y, duration, params):
    return y + Notebook.value * duration + duration**0.5 * jax.random.normal(key, y.shape)


def beyond(y):
    return y[0] > Notebook.value


def twice(call, values):
    results = []
    for Notebook.value in values:
        results.append(np.asarray(call()))
    return results


def speed(atlas):
    return jnp.mean(atlas.drift[:, 0] * jnp.sign(atlas.embedding.frames.weights[:, 0, 0]))


@pytest.mark.long
@pytest.mark.parametrize(
    "simulator", [aj.SDE(drift, 1.0, 0.005), function], ids=["SDE", "function"]
)
def test_simulators(simulator, well):
    def under_vmap():
        return jax.vmap(lambda key: speed(aj.refit(well, simulator, None, key=key)))(KEY[None])[0]

    for call in (lambda: speed(aj.learn(simulator, LINE, **SETTINGS)), under_vmap):
        np.testing.assert_allclose(twice(call, (1.0, 3.0)), [1, 3], atol=0.1)


@pytest.mark.long
def test_observables_and_regions(well):
    start = well.encode(np.zeros((8, 1)))
    for call in (
        lambda: aj.stationary_mean(well, beyond, key=KEY).value,
        lambda: aj.expectation(well, beyond, start, key=KEY, duration=0.1).value,
        lambda: aj.simulate(well, start, key=KEY, duration=0.1, observable=beyond).values.all(),
        lambda: aj.mean_passage_time(well, start, beyond, key=KEY).value < 0.1,
    ):
        low, high = twice(call, (-1.0, 0.9))
        assert low > 0.99 and high < 0.5


def test_an_array_that_is_changed_in_place(well):
    def shifted(y):
        return (y + Notebook.array)[0]

    before = aj.stationary_mean(well, shifted, key=KEY).value
    Notebook.array += 2
    assert aj.stationary_mean(well, shifted, key=KEY).value - before == pytest.approx(2, abs=1e-4)


class Scaled(aj.metrics.Metric):
    def distance(self, a, b):
        return Notebook.value * abs(a - b).sum()


@pytest.mark.long
@pytest.mark.parametrize(
    "metric",
    [
        aj.metrics.Features(lambda y: Notebook.value * y),
        lambda a, b: Notebook.value * abs(a - b),
        Scaled(),
    ],
    ids=["features", "function", "subclass"],
)
def test_metrics(metric):
    def noise_and_offset():
        atlas = aj.learn(aj.SDE(lambda y, _: 0 * y, 1.0, 0.005), LINE, metric=metric, **SETTINGS)
        return [abs(atlas.diffusion).mean(), abs(atlas.encode([-0.52]).x[0]) / 0.02]

    np.testing.assert_allclose(
        twice(noise_and_offset, (1.0, 1.25)), [[1, 1], [1.25, 1.25]], rtol=0.02
    )


def test_losses():
    def loss(params, key):
        return Notebook.value * params

    assert twice(lambda: aj.gradient(loss, 1.0, key=KEY).value, (1.0, 2.0)) == [1, 2]


def test_a_custom_derivative_that_is_written_anew():
    def with_slope(slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return aj.gradient(lambda params, key: same(params), 1.0, key=KEY).value

    assert [with_slope(1.0), with_slope(2.0)] == [1, 2]


def test_what_is_much_the_same_compiles_nothing(compilations):
    def session(seed, delta, t0, duration):
        key, sde = jax.random.key(seed), aj.SDE(lambda y, _: -4 * y, 1.0, dt=0.001)
        atlas = aj.learn(
            sde, np.linspace(-1.2, 1.2, 500), key=key, delta=delta, t0=t0, dim=1, relax=0
        )
        start = atlas.encode(np.zeros((8, 1)))
        before = len(compilations)
        aj.simulate(atlas, start, key=key, duration=duration)
        aj.expectation(atlas, lambda y: y[0], start, key=key, duration=duration)
        aj.mean_passage_time(atlas, start, lambda y: y[0] > 0.5, key=key)
        aj.timescales(atlas, 1, key=key)
        variance = aj.stationary_mean(atlas, lambda y: y[0] ** 2, key=key).value
        assert len(compilations) == before or seed == 0
        assert float(variance) == pytest.approx(1 / 8, rel=0.03)
        return atlas.n_charts

    n_charts, before = session(0, 0.1, 0.01, 2.0), len(compilations)
    assert session(1, 0.09, 0.008, 7.0) > n_charts
    assert not [name for name in compilations[before:] if name.startswith("jit(_")]
