"""Leaps against steps, and against the exact chain of the same tables."""

import dataclasses

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from host_models import sticky

import atlas_jax as aj

KEY = jax.random.key(0)
long = pytest.mark.long


def run(atlas, start, interval, n_frames, method="leap", key=KEY, call=aj.simulate, **options):
    times = {"save_every": interval * atlas.dt, "duration": interval * n_frames * atlas.dt}
    return call(atlas, start, key=key, method=method, **times | options)


def copies(atlas, y, n):
    return atlas.encode(np.tile(y, (n, 1)))


def assert_alike(of_leaps, of_steps):
    """Each has a row for each path."""
    stderr = np.sqrt((of_leaps.var(0) + of_steps.var(0)) / len(of_steps))
    assert np.all(abs(of_leaps.mean(0) - of_steps.mean(0)) < 4 * stderr)


def assert_same(a, b):
    np.testing.assert_array_equal(a.chart, b.chart)
    np.testing.assert_allclose(a.x, b.x, atol=1e-6)


@pytest.mark.parametrize("interval", [20, 300])
def test_the_joint_law_from_beside_the_barrier(well, interval):
    def features(method):
        paths = run(well, copies(well, [0.46], 40_000), interval, 2, method, observable=jnp.sum)
        assert paths.method == method
        first, second = np.asarray(paths.values, float)[:, 1:].T
        joint = 4 * np.digitize(first, [0, 0.5, 1]) + np.digitize(second, [0, 0.5, 1])
        return np.c_[np.eye(16)[joint][:, [0, 1, 4, 5, 10, 11, 14, 15]], first, first * second]

    assert_alike(features("leap"), features("step"))


def test_a_trillion_steps_give_the_stationary_law(well):
    paths = run(well, copies(well, [0.0], 2000), 10**12, 50, observable=jnp.sum)
    assert paths.method == "leap" and paths.last_step == 50 * 10**12
    y = np.asarray(paths.values, float)[:, 1:]
    chain = exact.chain_of(well)
    assert y.mean() == pytest.approx(chain.mean(lambda y: y[:, 0]), abs=0.005)
    spread = chain.mean(lambda y: (y[:, 0] - 0.5) ** 2)
    assert np.mean((y - 0.5) ** 2) == pytest.approx(spread, rel=0.01)
    assert abs(np.corrcoef(y[:, 1:].ravel(), y[:, :-1].ravel())[0, 1]) < 0.015
    assert len(np.unique(y)) > 0.9 * y.size


def test_a_path_depends_neither_on_its_batch_nor_on_chunks(well):
    start = copies(well, [0.2], 300)
    duration = 2150 * well.dt  # it ends on a shorter leap
    whole = run(well, start, 300, 7, duration=duration)
    assert_same(run(well, start[:3], 300, 7, duration=duration).states, whole.states[:3])

    options = {"call": aj.stream, "duration": duration, "chunk_duration": 900 * well.dt}
    chunks = list(run(well, start, 300, 7, **options))
    assert [chunk.method for chunk in chunks] == ["leap"] * 3
    joined = jax.tree.map(lambda *a: np.concatenate(a, 1), *(chunk.states for chunk in chunks))
    assert_same(joined, whole.states)
    *_, resumed = run(well, chunks[0].final, 300, 7, first_step=chunks[0].last_step, **options)
    assert_same(resumed.final, whole.final)
    assert np.mean(whole.final.x == whole.states.x[:, -1]) < 0.01


def test_a_stream_without_save_every_leaps_to_its_end(well):
    options = {"key": KEY, "duration": 1e9, "method": "leap"}
    start = copies(well, [0.2], 3)
    (chunk,) = aj.stream(well, start, **options)
    assert_same(chunk.final, aj.simulate(well, start, **options).final)


def test_tables_are_made_once_also_under_jit_and_vmap(well, monkeypatch):
    start = copies(well, [0.2], 3)
    keys = jax.random.split(KEY, 2)
    eager = run(well, start, 300, 7, key=keys[1])
    monkeypatch.delattr("atlas_jax.paths.kept_tables.leap_tables")
    paths = jax.jit(jax.vmap(lambda key: run(well, start, 300, 7, key=key)))(keys)
    assert paths.method == "leap"
    assert_same(paths.states[1], eager.states)


@long
def test_traced_atlases_leap_or_step_each_by_its_own_error(well):
    """With hardly any noise, a path rests at a border of two cells, which the nodes cannot show."""
    start = copies(well, [0.2], 50)

    def with_noise(factor):
        return dataclasses.replace(well, diffusion=factor * well.diffusion)

    both = jax.jit(jax.vmap(lambda factor: run(with_noise(factor), start, 300, 3)))
    paths = both(jnp.array([1, 1e-3]))
    for i, (factor, method) in enumerate([(1, "leap"), (1e-3, "step")]):
        own = jax.tree.map(lambda a, i=i: a[i], paths)
        assert own.method == method
        expected = run(with_noise(factor), start, 300, 3, method)
        assert np.mean(abs(own.states.x - expected.states.x) < 1e-4) > 0.95

    too_long = jax.jit(lambda factor: run(with_noise(factor), start, 10**12, 3))
    assert too_long(1e-3).lost.all() and not too_long(1.0).lost.any()
    with pytest.raises(ValueError, match=r"cannot leap.*off.*would take hours"):
        run(with_noise(1e-3), start, 10**12, 3)


def test_short_intervals_are_stepped(well):
    start = copies(well, [0.2], 3)
    paths = run(well, start, 8, 7)
    assert paths.method == "step"
    assert_same(paths.states, run(well, start, 8, 7, "step").states)
    with pytest.raises(ValueError, match="would take hours"):
        run(well, start, 8, 10**12, call=aj.stream)


def test_what_needs_every_step_is_refused_by_name(well):
    start = copies(well, [0.2], 3)
    for call in (aj.simulate, aj.stream):
        with pytest.raises(ValueError, match="the smooth form"):
            run(well.smooth(), start, 300, 7, call=call)
        with pytest.raises(ValueError, match="backend='warp'"):
            run(well, start, 300, 7, call=call, backend="warp")
        with pytest.raises(ValueError, match=r"method.*leap"):
            run(well, start, 300, 7, "jump", call=call)
    with pytest.raises(TypeError, match="Derivatives along the paths"):
        jax.grad(lambda x: run(well, aj.State(x, start.chart), 300, 7).final.x.sum())(start.x)


def test_a_lost_path_stays_lost(well):
    start = copies(well, [0.2], 3)
    paths = run(well, aj.State(start.x.at[1].set(np.nan), start.chart), 300, 7)
    assert paths.lost.tolist() == [False, True, False]


@long
def test_a_deep_well():
    system = aj.systems.double_well()
    simulator = dataclasses.replace(system.simulator, dt=5e-4)
    params = {"height": 128.0, "tilt": 1.0}
    atlas = system.learn(key=KEY, simulator=simulator, params=params, delta=0.04, t0=0.0016)
    chain = exact.chain_of(atlas)
    interval = round(chain.timescales(1)[0] / 2 / atlas.dt)
    assert interval > 1e8

    paths = run(atlas, copies(atlas, [0.0], 4096), interval, 1000, observable=lambda y: y[0] > 0.5)
    is_right = np.asarray(paths.values)[:, 20:]
    assert is_right.mean() == pytest.approx(chain.mean(lambda y: y[:, 0] > 0.5), rel=0.01)
    memory = np.corrcoef(is_right[:, 1:].ravel(), is_right[:, :-1].ravel())[0, 1]
    assert -np.log(memory) == pytest.approx(0.5, rel=0.02)


@long
def test_three_wells_with_a_swirl():
    system = aj.systems.three_wells()
    atlas = system.learn(key=KEY, params={"swirl": 1.0})
    start = aj.sample_stationary(atlas, 4096, key=KEY)

    def spread_memory_and_circulation(interval, method):
        paths = run(atlas, start, interval, 10, method, observable=lambda y: y)
        assert paths.method == method
        z = np.asarray(paths.values) @ [1, 1j] - (0.75 + 0.35j)
        later = np.mean(z[:, 1:] * z[:, :-1].conj(), 1)
        return np.c_[np.mean(abs(z) ** 2, 1), later.real, later.imag]

    for interval in (64, 256, 4096):
        assert_alike(*(spread_memory_and_circulation(interval, m) for m in ("leap", "step")))


@long
def test_absorbed_paths_stay_so():
    atlas = aj.learn(aj.HostSimulator(sticky), np.linspace(0, 2, 300), key=KEY, bounds=(0, 2))
    start = copies(atlas, [0.5], 20_000)

    def fates(method):
        paths = run(atlas, start, 500, 4, method, observable=jnp.sum)
        assert paths.method == method
        y = np.asarray(paths.values)[:, 1:]
        assert np.all(y[:, 1:][y[:, :-1] <= 0] <= 0)
        return np.c_[y <= 0, y >= 2, y]

    assert_alike(fates("leap"), fates("step"))
    ends = run(atlas, start, 10**12, 1, observable=jnp.sum).values[:, 1]
    assert np.mean(ends >= 2) == pytest.approx(0.25, abs=0.012)
    assert np.all((ends <= 0) | (ends >= 2))
    jitted = jax.jit(lambda start: run(atlas, start, 500, 4).final)
    assert_same(jitted(start[:50]), run(atlas, start[:50], 500, 4).final)


@long
def test_a_narrow_move_keeps_its_phase_in_float64():
    with jax.enable_x64():
        sde = aj.SDE(lambda y, _: jnp.ones_like(y), 0.15, 0.01)
        circle = {"metric": aj.metrics.Periodic(2 * np.pi), "delta": 0.1, "t0": 0.1, "dim": 1}
        atlas = aj.learn(sde, np.linspace(0, 2 * np.pi, 600), key=KEY, relax=0, **circle)

        def phases(method):
            paths = run(atlas, copies(atlas, [0.03], 10_000), 50, 8, method, observable=jnp.sum)
            assert paths.method == method and paths.values.dtype == np.float64
            return np.c_[np.cos(paths.values), np.sin(paths.values)][:, [1, 8, 10, 17]]

        assert_alike(phases("leap"), phases("step"))
