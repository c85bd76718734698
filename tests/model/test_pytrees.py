"""States that are pytrees, and forces from outside."""

import pickle
from typing import NamedTuple

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import atlas_jax as aj
from atlas_jax.bursts.flattening import on_flat_states

KEY = jax.random.key(0)
SCALES = {"key": KEY, "delta": 0.3, "t0": 0.05, "dim": 2, "relax": 0, "n_bursts": 4000}
GRID = np.stack(np.meshgrid(np.arange(-2.7, 3.2, 0.1), np.arange(-2, 2, 0.1)), -1).reshape(-1, 2)
POINTS = {"a": GRID[:, 0], "b": GRID[:, 1]}
PAIR = aj.SDE(lambda y, _: {"a": -y["a"], "b": -2 * y["b"]}, 1.0, 0.005)


@pytest.fixture(scope="module")
def atlas():
    return aj.learn(PAIR, POINTS, **SCALES)


def test_a_dict_gives_the_atlas_of_the_flat_array(atlas, tmp_path):
    flat = aj.learn(aj.SDE(lambda y, _: -y * jnp.array([1.0, 2.0]), 1.0, 0.005), GRID, **SCALES)
    np.testing.assert_array_equal(atlas.net["b"], flat.net[:, 1])
    np.testing.assert_allclose(atlas.drift, flat.drift, atol=1e-4)

    aj.save(tmp_path / "pair", atlas)
    loaded = aj.load(tmp_path / "pair")
    y = loaded.decode(loaded.encode({"a": [0.5, 1.0], "b": -0.25}))
    np.testing.assert_allclose([y["a"], y["b"]], [[0.5, 1], [-0.25, -0.25]], atol=1e-3)
    squares = aj.stationary_mean(loaded, lambda y: jax.tree.map(jnp.square, y), key=KEY).value
    np.testing.assert_allclose([squares["a"], squares["b"]], [0.5, 0.25], rtol=0.05)
    assert len(aj.plot.net(loaded, ax=Figure().subplots()).lines[-1].get_xdata()) == atlas.n_charts


def forced_mean(atlas, force, n_steps=500):
    def advance(state, key):
        return atlas.step(state, key, force={"a": force, "b": 0.0}), None

    start = atlas.encode({"a": np.zeros(8192), "b": 0.0})
    end, _ = jax.lax.scan(advance, start, jax.random.split(KEY, n_steps))
    return atlas.decode(end)["a"].mean()


def test_a_force_moves_the_mean(atlas):
    assert forced_mean(atlas, 0.5) == pytest.approx(0.5, rel=0.05)
    state = atlas.encode({"a": [0.1, 0.2], "b": 0.0})
    unforced = atlas.step(state, KEY, force={"a": 0.0, "b": jnp.zeros(2)})
    np.testing.assert_allclose(unforced.x, atlas.step(state, KEY).x, atol=1e-7)
    with pytest.raises(ValueError, match="force must be shaped like a state"):
        atlas.step(state, KEY, force={"a": 1.0})


@pytest.mark.long
def test_the_slope_by_a_force(atlas):
    slope = jax.grad(lambda force: forced_mean(atlas.smooth(), force, 100))(0.2)
    assert slope == pytest.approx(1 - np.exp(-1), rel=0.05)


@pytest.mark.long
def test_the_simulator_is_asked_in_its_own_terms(atlas):
    fresh = aj.FreshBursts(PAIR, rtol=0.05)
    start = {"a": 0.0, "b": 0.0}
    time = aj.mean_passage_time(atlas, start, lambda y: y["a"] > 1, key=KEY, correct=fresh)
    chain = exact.GridChain.euler(lambda a: -a, 1.0, 0.005, [np.arange(-3.995, 2, 0.01)])
    assert abs(time.value - chain.passage_time([0.0], lambda a: a[:, 0] > 1)) < 3 * time.stderr
    assert aj.validate(atlas, PAIR, key=KEY).trusted
    assert set(aj.refit(atlas, PAIR, None, key=KEY).net) == {"a", "b"}
    further = aj.extend(atlas, PAIR, {"a": np.array([3.5]), "b": np.array([0.0])}, key=KEY)
    assert further.net["a"].max() == 3.5
    assert (
        aj.compare_laws(atlas, PAIR, {"a": [0.0], "b": [0.0]}, key=KEY, duration=0.1).l1.max() < 0.2
    )


class Cell(NamedTuple):
    level: jax.Array
    counts: dict


def cell(seed, y, duration, params):
    """An Ornstein-Uhlenbeck level, beside whole numbers that it carries along."""
    assert y.counts["n"].dtype.kind == "i"
    kept = np.exp(-duration)
    kicks = np.random.default_rng(seed).normal(size=y.level.shape)
    return y._replace(level=kept * y.level + np.sqrt(1 - kept**2) * kicks)


@pytest.mark.long
def test_nodes_of_the_users_with_whole_numbers_on_the_host(tmp_path):
    points = Cell(np.linspace(0, 4, 500)[:, None], {"n": np.full((500, 2), 7)})
    metric = aj.metrics.Features(lambda y: y.level)
    bounds = Cell(None, {"n": 0}), np.inf
    simulator = aj.HostSimulator(cell)
    points = aj.heal(simulator, points._replace(level=2 * points.level - 4), key=KEY, duration=1e-3)
    atlas = aj.learn(simulator, points, key=KEY, metric=metric, bounds=bounds, t0=0.05)
    pickle.dumps(on_flat_states(simulator, atlas.embedding.form).run)  # for a pool

    aj.save(tmp_path / "cell", atlas)
    one = jax.tree.map(lambda a: a[250], points)
    loaded = aj.load(tmp_path / "cell", metric=metric, state=one)
    y = loaded.decode(loaded.encode(one))
    assert isinstance(y, Cell) and y.counts["n"].tolist() == [7, 7]
    assert aj.stationary_mean(loaded, lambda y: y.level[0] ** 2, key=KEY).value == pytest.approx(
        1, 0.06
    )
    with pytest.raises(ValueError, match=r"aj.load\(path, state="):
        aj.load(tmp_path / "cell").decode(loaded.encode(one))


def test_a_tuple_of_like_arrays_is_a_tree_only_if_the_simulator_takes_it_so():
    rows = np.array([1.0, 2.0, 3.0]), np.array([4.0, 5.0, 6.0])
    pair = aj.SDE(lambda y, _: (0 * y[0], 1 + 0 * y[1]), (1e-9, 1e-9), 0.5)
    first, second = aj.heal(pair, rows, key=KEY, duration=1.0)
    np.testing.assert_allclose([first, second], [rows[0], rows[1] + 1], rtol=1e-6)
    ends = aj.heal(aj.SDE(lambda y, _: jnp.arange(3.0), 1e-9, 0.5), rows, key=KEY, duration=1.0)
    np.testing.assert_allclose(ends, np.array(rows) + np.arange(3), rtol=1e-6)


def test_simulators_and_metrics_take_trees_by_themselves():
    sde = aj.SDE(lambda y, _: {"x": -y["x"], "t": 1.0}, {"x": 1e-9, "t": 0.0}, 0.5)
    end = sde(KEY, {"x": jnp.ones(2), "t": 0.0}, 1.0)
    np.testing.assert_allclose([*end["x"], end["t"]], [0.25, 0.25, 1], atol=1e-6)
    network = aj.Reactions([{"a": -1, "b": 1}], lambda y, _: jnp.array([y["a"]]))
    assert network(KEY, {"a": 5, "b": 0}, 100.0) == {"a": 0, "b": 5}

    a = {"angle": 0.1, "x": np.zeros(2)}
    b = {"angle": 2 * np.pi - 0.2, "x": np.array([0.0, 0.2])}
    metric = aj.metrics.Periodic({"angle": 2 * np.pi, "x": None}, {"angle": 1, "x": 2})
    assert metric(a, b) == pytest.approx(0.5, rel=1e-5)
    assert aj.metrics.Custom(lambda a, b: abs(a["x"] - b["x"]).sum())(a, b) == pytest.approx(0.2)


def test_bad_trees_are_named():
    with pytest.raises(ValueError, match=r"points\['a'\]: 3, points\['b'\]: none"):
        aj.learn(PAIR, {"a": np.zeros(3), "b": 0.0}, key=KEY)
    with pytest.raises(ValueError, match="drift must be shaped like a state"):
        aj.learn(aj.SDE(lambda y, _: {"a": -y["a"]}, 1.0, 0.01), POINTS, **SCALES)
    with pytest.raises(ValueError, match="random key"):
        aj.learn(PAIR, {"a": np.zeros(3), "b": np.full(3, 2**31)}, key=KEY)


def test_an_array_cannot_stand_for_the_entries_of_a_dict(atlas):
    """JAX would give its first entry to `omega`."""
    state = {"theta": 0.0, "omega": 0.0}
    points = {name: np.zeros(9) for name in state}
    still = aj.SDE(lambda y, _: y, 1.0, 0.1)
    calls = {
        "drift": lambda: aj.SDE(lambda y, _: jnp.array([1.0, 0.0]), 1.0, 0.1)(KEY, state, 1.0),
        "diffusion": lambda: aj.SDE(still.drift, np.diag([0.0, 1.0]), 0.1)(KEY, state, 1.0),
        "period": lambda: aj.learn(still, points, key=KEY, metric=aj.metrics.Periodic([6.0, None])),
        "bounds": lambda: aj.learn(still, points, key=KEY, bounds=([0, -1], 9)),
        "what simulator returned": lambda: aj.heal(
            lambda *_: jnp.array([1.0, 0.0]), points, key=KEY, duration=1.0
        ),
        "force": lambda: atlas.step(atlas.encode({"a": 0.0, "b": 0.0}), KEY, force=[1.0, 0.0]),
        "y": lambda: atlas.encode([1.0, 0.0]),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"which entry of {name}.*JAX sorts the keys"):
            call()


def test_a_matrix_of_noises_is_named_by_the_keys_of_a_state():
    sde = aj.SDE(lambda y, _: {"x": 0.0, "v": 0.0}, {"x": [1.0, 0.0], "v": [2.0, 3.0]}, 1.0)
    ends = aj.heal(sde, {"x": np.zeros(40_000), "v": np.zeros(40_000)}, key=KEY, duration=1.0)
    np.testing.assert_allclose(np.cov(ends["x"], ends["v"]), [[1, 2], [2, 13]], rtol=0.04)


@pytest.mark.parametrize(("force", "is_lost"), [(1e3, True), (6.0, True), (0.8, False)])
def test_paths_that_a_force_drives_off_the_net_are_lost(atlas, force, is_lost):
    """The net ends at 3.1. A force of 6 moves a path by only a fifth of delta in a step."""
    assert np.isnan(forced_mean(atlas, force, 200)) == is_lost
