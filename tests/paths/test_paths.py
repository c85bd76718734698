import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)


def starts(atlas, n):
    return atlas.encode(np.resize(np.linspace(0, 1, 7), (n, 1)))


def test_a_path_depends_on_nothing_but_its_key_index_and_start(well):
    many = aj.simulate(well, starts(well, 1001), key=KEY, duration=4.0).final  # on threads
    few = aj.simulate(well, starts(well, 3), key=KEY, duration=4.0, save_every=0.3).final
    jitted = jax.jit(lambda s: aj.simulate(well, s, key=jax.random.PRNGKey(0), duration=4.0).final)
    for other in (few, jitted(starts(well, 700))):
        n = other.shape[0]
        np.testing.assert_array_equal(other.chart, many.chart[:n])
        np.testing.assert_allclose(other.x, many.x[:n], atol=1e-5)
    assert len(np.unique(many.x)) > 990


def test_times_tell_the_truth(well):
    start = starts(well, 3)
    paths = aj.simulate(well, start, key=KEY, duration=0.0211, save_every=0.0063)
    np.testing.assert_allclose(paths.times, [0, 0.006, 0.012, 0.018], rtol=1e-6)
    assert paths.duration == pytest.approx(0.022)
    assert paths.states.shape == (3, 4)
    np.testing.assert_array_equal(paths.states[:, 0].x, start.x)
    shorter = aj.simulate(well, start, key=KEY, duration=0.012)
    np.testing.assert_allclose(shorter.times, [0, 0.012], rtol=1e-6)
    np.testing.assert_array_equal(shorter.final.x, paths.states[:, 2].x)
    np.testing.assert_array_equal(aj.simulate(well, start, key=KEY, duration=0).final.x, start.x)


def test_an_observable_is_saved_in_place_of_states(well):
    options = {"key": KEY, "duration": 4.0, "save_every": 0.5}
    y = well.decode(aj.simulate(well, starts(well, 600), **options).states)[..., 0]
    paths = aj.simulate(
        well, starts(well, 600), observable=lambda y: {"y": y[0], "right": y[0] > 0.5}, **options
    )
    assert paths.states is None
    np.testing.assert_allclose(paths.values["y"], y, atol=1e-6)
    np.testing.assert_array_equal(paths.values["right"], y > 0.5)


def test_memory_does_not_follow_the_steps(well):
    def memory(duration):
        run = jax.jit(
            lambda s: aj.simulate(well, s, key=KEY, duration=duration, save_every=duration / 4)
        )
        use = run.lower(starts(well, 100)).compile().memory_analysis()
        return use.temp_size_in_bytes + use.output_size_in_bytes

    assert memory(1e5) < 1.1 * memory(1.0)


def test_new_keys_starts_and_durations_compile_nothing(well, compilations):
    first, second = starts(well, 600), well.encode(np.ones((600, 1)))
    aj.simulate(well, first, key=KEY, duration=4.0)
    before = len(compilations)
    aj.simulate(well, second, key=jax.random.key(1), duration=5.0)
    assert len(compilations) == before


def test_one_bad_start_leaves_the_others_untouched(well):
    good = starts(well, 3)
    bad = aj.State(good.x.at[1].set(jnp.nan), good.chart)
    clean, dirty = (
        well.decode(aj.simulate(well, s, key=KEY, duration=1.0).final) for s in (good, bad)
    )
    np.testing.assert_array_equal(dirty, clean.at[1].set(jnp.nan))


def test_paths_say_that_they_are_lost(well):
    start = well.encode(np.array([[0.0], [1.0]]))
    broken = dataclasses.replace(well, drift=well.drift.at[start.chart[1]].set(jnp.nan))

    def run():
        return aj.simulate(broken, start, key=KEY, duration=0.01, observable=lambda y: y[0] > 0.5)

    with pytest.warns(aj.AtlasWarning, match="1 of 2 paths became NaN, first path 1"):
        assert run().lost.tolist() == [False, True]
    assert jax.jit(run)().lost.tolist() == [False, True]


def test_a_duration_of_less_than_half_a_step_is_reported(well):
    start, run = starts(well, 3), {"key": KEY, "duration": 0.4 * well.dt}
    for call in (aj.simulate, aj.stream):
        with pytest.warns(aj.AtlasWarning, match="rounds to no step"):
            call(well, start, **run)
    with pytest.warns(aj.AtlasWarning, match="rounds to no step"):
        aj.expectation(well, lambda y: y[0], start, effort=0.01, **run)


def test_bad_arguments_are_named(well):
    start = starts(well, 3)
    for bad, duration, message in [
        (np.zeros((3, 1)), 1.0, "start must be a State"),
        (start[0], 1.0, "one leading axis"),
        (aj.State(start.x, start.chart + 100), 1.0, "names chart"),
        (start, -1.0, "duration must be finite and zero or positive"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            aj.simulate(well, bad, key=KEY, duration=duration)


def test_a_matrix_in_an_observable_under_jit():
    """jaxlib 0.10.2 gets thousands of these wrong."""
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (300, 3))
    sde, matrix = aj.SDE(lambda y, _: -y, 1.0, 0.02), np.float32(points[:3])
    scales = {"delta": 0.4, "t0": 0.04, "dim": 3, "relax": 0, "method": "paper"}
    atlas = aj.learn(sde, points, key=KEY, n_bursts=50, **scales)

    @jax.jit
    def run(start):
        options = {"key": KEY, "duration": 0.04, "observable": lambda y: jnp.sum((matrix @ y) ** 2)}
        return aj.simulate(atlas, start, **options)

    paths = run(atlas.encode(np.resize(points, (40_001, 3))))
    expected = np.sum((np.asarray(atlas.decode(paths.final)) @ matrix.T) ** 2, axis=1)
    np.testing.assert_allclose(paths.values[:, -1], expected, atol=1e-5)
