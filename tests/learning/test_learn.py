import dataclasses

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from relaxation import RELAX_SDE, relax, relax_on_host

import atlas_jax as aj
from atlas_jax.bursts.source import Source
from atlas_jax.learning.fresh.sums import traced_moments

KEY = jax.random.key(0)
LINE = np.linspace(-1, 1, 201)[:, None]
SETTINGS = {"key": KEY, "delta": 0.2, "t0": 0.04, "dim": 1, "method": "paper"}


@pytest.mark.parametrize("simulator", [relax, RELAX_SDE, aj.HostSimulator(relax_on_host)])
def test_tables_are_the_burst_moments(simulator):
    n = 20_001  # several chunks, and a ragged last one
    atlas = aj.learn(simulator, LINE, params={"rate": 3.0}, n_bursts=n, **SETTINGS)
    moved = aj.State(atlas.drift * atlas.t0, jnp.arange(atlas.n_charts))
    variance = (1 - np.exp(-6 * 0.04)) / 6
    np.testing.assert_allclose(
        atlas.decode(moved), np.exp(-3 * 0.04) * atlas.net, atol=4 * (variance / n) ** 0.5
    )
    np.testing.assert_allclose(atlas.diffusion**2 * 0.04, variance, rtol=4 * (2 / n) ** 0.5)
    assert (atlas.n_charts, atlas.dim, atlas.dt) == (11, 1, 0.008)


def test_rough_double_well_at_the_papers_settings():
    atlas = aj.systems.double_well(rough=True).learn(key=KEY, method="paper")
    start = atlas.encode(np.tile([[0.0], [1.0]], (1024, 1)))
    paths = aj.simulate(atlas, start, key=KEY, duration=60.0, save_every=0.2)
    samples = atlas.decode(paths.states[:, 30:]).reshape(-1, 1)
    assert exact.binned_l1(samples, exact.double_well(rough=True), 0.05) <= 0.12


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_dtype_follows_the_points_and_the_key_fixes_the_result(dtype):
    with jax.enable_x64():
        first, second = (
            aj.learn(
                relax,
                LINE.astype(dtype),
                params={"rate": 3.0},
                n_bursts=100,
                **SETTINGS | {"key": key},
            )
            for key in (KEY, jax.random.PRNGKey(0))
        )
        paths = aj.simulate(first, first.encode(np.zeros((512, 1))), key=KEY, duration=20.0)
        assert first.decode(paths.final).dtype == dtype
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert a.dtype in (dtype, "int32", "uint32", "uint8", "bool")
        np.testing.assert_array_equal(a, b)


def test_compilations_do_not_grow_with_charts(compilations):
    counts = []
    jax.clear_caches()
    for n in (7, 37, 137):  # the first run also compiles what has the same shape in all
        before = len(compilations)
        points = 0.2 * np.arange(n)
        aj.learn(relax, points, params={"rate": 0.01}, n_bursts=300, **SETTINGS)
        counts.append(len(compilations) - before)
    assert 0 < counts[2] <= counts[1] + 4


def test_burst_memory_does_not_grow_with_bursts(well):
    def scratch(n):
        source = Source(relax, {"rate": 1.0}, well.net, KEY, 0.01, "float32")
        atlas = dataclasses.replace(well, recipe=dataclasses.replace(well.recipe, n_bursts=n))
        moments = jax.jit(lambda: traced_moments(atlas, source))
        return moments.lower().compile().memory_analysis().temp_size_in_bytes

    assert scratch(4_096_000) < 1.2 * scratch(40_960)


def test_progress_appears_only_when_wanted(capsys):
    aj.learn(relax, LINE, params={"rate": 3.0}, n_bursts=100, **SETTINGS)
    assert capsys.readouterr().err == ""
    aj.learn(relax, LINE, params={"rate": 3.0}, n_bursts=100, progress=True, **SETTINGS)
    assert "bursts" in capsys.readouterr().err


def wander(key, y, duration, params):
    return y + duration**0.5 * jax.random.normal(key, y.shape)


def mostly_nan(key, y, duration, params):
    return jnp.where(jax.random.uniform(key) < 0.7, jnp.nan, wander(key, y, duration, params))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"points": []}, "points is empty"),
        ({"points": [0.0, np.nan]}, r"points\[1\] is not finite"),
        ({"points": LINE + 1e7}, "cannot resolve delta"),
        ({"delta": 0}, "delta must be finite and positive"),
        ({"delta": 5}, "single chart"),
        ({"max_charts": 5}, "more than max_charts=5"),
        ({"dt": 1.0}, "longer than t0"),
        ({"dim": 2}, "only 1 entries"),
        ({"dim": 2, "metric": lambda a, b: abs(a - b)}, "span only 1 dimensions"),
        ({"n_bursts": 2}, "n_bursts must be at least 3"),
        ({"n_bursts": 2**37}, r"the limit is 2\*\*30"),
        ({"dim": 500}, "dim=500.*GiB.*about five"),
        ({"method": "best"}, "method must be one of"),
        ({"key": 0}, "key must be a JAX random key"),
        ({"metric": aj.metrics.Euclidean}, "metric must be an instance"),
        ({"metric": lambda a, b: (b - a).sum()}, "not negative"),
        ({"metric": aj.metrics.Periodic([1.0, 2.0])}, "period has 2 entries"),
        ({"simulator": None}, "simulator must be a function"),
        ({"simulator": lambda key, y, t, p: jnp.stack([y, y])}, r"returned shape \(2, 1\)"),
        ({"simulator": lambda key, y, t, p: y}, "no randomness"),
        ({"simulator": lambda key, y, t, p: np.asarray(y)}, "HostSimulator"),
        ({"simulator": mostly_nan}, "NaN or infinity.* from chart"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        aj.learn(**{"simulator": wander, "points": LINE} | SETTINGS | changes)
