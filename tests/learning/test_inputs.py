"""Ordinary input gives what clean input does, and bad input gets an error that names it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)
GRID = np.indices((7, 7)).reshape(2, -1).T - 3
SDE = aj.SDE(lambda y, params: -params["rate"] * y, 2.0, dt=0.1)
SETTINGS = {"key": KEY, "delta": 1.5, "t0": 0.5, "dim": 2, "n_bursts": 100, "method": "paper"}


def learn(points, **changes):
    return aj.learn(SDE, points, **SETTINGS | {"params": {"rate": jnp.ones(())}} | changes)


def outcome(atlas, start):
    paths = aj.simulate(atlas, atlas.encode(start), key=KEY, duration=3 * atlas.dt)
    return np.asarray(atlas.decode(paths.final))


@pytest.fixture(scope="module")
def clean():
    return learn(GRID.astype("float32"))


def read_only(array, folder):
    array = array.astype("float32")
    array.flags.writeable = False
    return array


def mapped(array, folder):
    np.save(folder / "points.npy", array.astype("float32"))
    return np.load(folder / "points.npy", mmap_mode="r")


FORMS = {
    "list": lambda a, _: a.tolist(),
    "integers": lambda a, _: a.astype("int8"),
    "float64": lambda a, _: a.astype("float64"),
    "float16": lambda a, _: a.astype("float16"),
    "big-endian": lambda a, _: a.astype(">f4"),
    "Fortran": lambda a, _: np.asfortranarray(a, "float32"),
    "read-only": read_only,
    "memory map": mapped,
    "JAX": lambda a, _: jnp.asarray(a, "float32"),
    "data frame": lambda a, _: pd.DataFrame({"x": a[:, 0], "y": 1.0 * a[:, 1]}),
    "nullable frame": lambda a, _: pd.DataFrame(a).convert_dtypes(),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_points(form, clean, tmp_path):
    points = FORMS[form](GRID, tmp_path)
    np.testing.assert_allclose(
        outcome(learn(points), points), outcome(clean, 1.0 * GRID), atol=1e-5
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"points": np.concatenate([GRID, GRID[::-1], GRID[:5]])},
        {"params": {"rate": 1}},
        {"params": {"rate": 1.0}},
        {"key": jax.random.PRNGKey(0)},
        {"delta": np.float32(1.5), "t0": jnp.array(0.5), "dim": np.int64(2), "n_bursts": 1e2},
    ],
    ids=["repeated points", "int", "float", "legacy key", "other numbers"],
)
def test_any_form_of_settings(changes, clean):
    found = learn(**{"points": GRID} | changes)
    start = GRID + np.array([0.13, 0.07])  # off the borders of the cells, where rounding decides
    np.testing.assert_allclose(outcome(found, start), outcome(clean, start), atol=1e-5)


def test_states_with_more_axes(clean):
    points = GRID.reshape(-1, 1, 2)
    found = outcome(learn(points), points)
    np.testing.assert_allclose(found, outcome(clean, GRID).reshape(-1, 1, 2), atol=1e-5)


def test_flat_points_are_states_of_length_one(well):
    y = np.linspace(0, 1, 5)
    np.testing.assert_array_equal(outcome(well, y), outcome(well, y[:, None]))


def variance(metre=1.0, second=1.0, origin=0.0, **changes):
    """Of an Ornstein-Uhlenbeck process, in its own unit. The Euler chain's is 1 / 7.92."""
    params = {"rate": 4 / second, "origin": origin, "sigma": metre / second**0.5}
    sde = aj.SDE(pull, noise, dt=0.005 * second)
    points = origin + metre * np.linspace(-1.5, 1.5, 151)
    scales = {"delta": 0.2 * metre, "t0": 0.04 * second, "dim": 1, "n_bursts": 2000}
    atlas = aj.learn(sde, points, key=KEY, params=params, **scales | changes)
    found = aj.stationary_mean(
        atlas, lambda y: ((y[0] - origin) / metre) ** 2, key=KEY, effort=0.25
    )
    return float(found.value)


def pull(y, params):
    return -params["rate"] * (y - params["origin"])


def noise(y, params):
    return params["sigma"]


@pytest.mark.parametrize(
    "units",
    [
        {"metre": 1e-10, "second": 1e-12, "origin": 1e-7},
        pytest.param({"metre": 1e21, "second": 1e15}, marks=pytest.mark.long),
        pytest.param({"metre": 1e-24, "second": 1e-24}, marks=pytest.mark.long),
    ],
)
def test_learning_and_statistics_in_any_units_and_far_from_the_origin(units):
    assert variance(**units) == pytest.approx(1 / 7.92, rel=0.03)


def test_a_point_outside_the_atlas(clean):
    y = np.array([[0.0, 0.0], [50.0, 0.0], [np.nan, 0.0]])
    with pytest.raises(ValueError, match=r"y\[1\] is outside the atlas.*points that cover it"):
        clean.encode(y)
    with pytest.raises(ValueError, match=r"y\[1\] is not finite"):
        clean.encode(y[::2])

    @jax.jit
    def ends(y):
        return clean.decode(aj.simulate(clean, clean.encode(y), key=KEY, duration=1.0).final)

    assert np.isnan(ends(y)[1:]).all()
    np.testing.assert_array_equal(ends(y)[0], ends(np.zeros((3, 2)))[0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"points": [[0, 1], [2]]}, "points must be an array of numbers"),
        ({"points": pd.DataFrame({"x": [0, 1], "name": ["a", "b"]})}, "Column 'name' of points"),
        ({"points": np.ma.masked_equal(GRID, 3)}, r"points\[6\] is not finite"),
        ({"points": GRID + 1j}, "points must hold real numbers"),
        ({"points": GRID * [1, 0], "metric": lambda a, b: abs(a - b)[0]}, "span only 1"),
        ({"n_landmarks": 1}, "n_landmarks must be at least 2"),
        ({"n_landmarks": 10**12}, r"n_landmarks=.* GiB"),
        ({"t0": -1}, "t0 must be finite and positive"),
        ({"key": jax.random.split(KEY)}, r"key must be a JAX random key.*shape \(2,\)"),
        ({"metric": lambda a, b: jnp.log(abs(a - b).sum() - 1)}, "metric returned nan"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        learn(**{"points": GRID} | changes)


def test_output_that_cannot_fit_is_refused_with_its_size(clean):
    with pytest.raises(ValueError, match=r"n=1,099,511,627,776 states would take 12,288.0 GiB"):
        aj.sample_stationary(clean, 2**40, key=KEY)
    with pytest.raises(ValueError, match=r"GiB.*Lower effort"):
        aj.expectation(clean, jnp.sum, clean.encode(GRID), key=KEY, duration=1.0, effort=1e7)
    huge = aj.State(*(jax.ShapeDtypeStruct(s, t) for s, t in (((2**40, 2), "f"), ((2**40,), "i"))))
    with pytest.raises(ValueError, match=r"decoded would take 8,192.0 GiB"):
        jax.eval_shape(clean.decode, huge)


def test_an_atlas_prints_as_one_line(clean):
    assert repr(clean) == str(clean)
    assert (
        str(clean).startswith(f"Atlas({clean.n_charts} charts of dim 2") and len(str(clean)) < 120
    )


def test_a_burst_of_more_steps_than_a_loop_can_count():
    with pytest.raises(ValueError, match=r"1e\+13 steps.*units of t0"):
        learn(GRID, t0=1e12)


def test_points_that_cannot_fill_their_dimensions():
    points = np.random.default_rng(0).uniform(-3, 3, (2000, 10))
    with pytest.raises(ValueError, match=r"charts fall into [\d,]+ separate parts.*give a metric"):
        learn(points, dim=2, delta=1.0, relax=0)


def test_the_pilot_of_a_large_state_gets_fewer_bursts_and_is_refused_if_need_be(monkeypatch):
    monkeypatch.setattr("atlas_jax._common.memory.memory_bytes", lambda: 2**30)
    points = np.zeros((12, 100_000), "float32")
    # With all 512 bursts from each start it would be 13.7 GiB.
    with pytest.raises(ValueError, match=r"100,000 numbers would take 3.0 GiB.*relax=0"):
        aj.choose_scales(SDE, points, key=KEY, params={"rate": 1.0}, delta=1.0, t0=1.0, dim=1)


def test_a_dim_far_below_what_the_points_fill_is_refused_at_once():
    """A chain of springs, with one slow mode, and many that are only somewhat faster."""
    sde = aj.SDE(lambda y, _: 8 * (jnp.roll(y, 1) + jnp.roll(y, -1) - 2 * y) + y - y**3, 1.3, 0.02)
    uniform = np.linspace(-1.3, 1.3, 1000)[:, None] * np.ones(32)
    points = aj.heal(sde, uniform, key=KEY, duration=0.5)
    with pytest.raises(ValueError, match=r"more directions than dim=1.*Give a metric"):
        aj.learn(sde, points, key=KEY, dim=1, metric=aj.metrics.Euclidean())
