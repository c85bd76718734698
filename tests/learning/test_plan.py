"""Where two features meet, both work, or the report says which does not."""

import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fields import CASES, lattice
from host_models import relax
from made_data import in_a_disc

import atlas_jax as aj

KEY = jax.random.key(0)
LINE = np.linspace(-1, 1, 101)
SCALES = {"key": KEY, "delta": 0.2, "t0": 0.04, "dim": 1, "relax": 0, "n_bursts": 200}


def test_the_report_gives_every_choice_with_its_reason(tmp_path):
    atlas = aj.learn(aj.HostSimulator(relax), LINE, **SCALES)
    lines = dict(line.split(" = ", 1) for line in atlas.report.splitlines()[1:])
    assert lines["sized"] == "no: delta was given"
    assert lines["n_bursts"] == "200: given"
    assert lines["dt"] == "0.008: a fifth of t0"
    assert {"n_landmarks", "pooled", "from_centroids", "finds_walls", "affine", "steep"} < {*lines}

    aj.save(tmp_path / "atlas", atlas)
    assert aj.load(tmp_path / "atlas").report == atlas.report
    refitted = aj.refit(atlas, aj.HostSimulator(relax), None, key=KEY, n_bursts=300)
    assert refitted.report == atlas.report.replace("n_bursts = 200", "n_bursts = 300")


def test_the_count_of_lost_bursts_belongs_to_the_moments():
    def lossy(seed, starts, duration, params):
        ends = relax(seed, starts, duration, params)
        ends[0] = np.nan if len(ends) == 200 else ends[0]
        return ends

    with pytest.warns(aj.AtlasWarning, match="NaN or infinity"):
        atlas = aj.learn(aj.HostSimulator(lossy), LINE, **SCALES)
    assert f"{atlas.n_charts} bursts were not finite" in atlas.report
    assert "not finite" not in aj.refit(atlas, aj.HostSimulator(relax), None, key=KEY).report


@pytest.mark.long
@pytest.mark.parametrize("first", ["states", "atlas"])
def test_charts_that_grow_from_a_small_patch_get_sizes_of_their_own(first):
    """Even charts would need thousands for a log-normal variable, and fall into parts."""
    case = CASES["prices"]()
    settings = {"t0": 0.01, "n_bursts": 4000}
    if first == "states":
        atlas = aj.explore(case.simulator, [1.0, 1.25], key=KEY, **settings).atlas
    else:
        patch = aj.learn(case.simulator, np.linspace(1, 1.25, 50), key=KEY, **settings)
        atlas = aj.explore(case.simulator, patch, key=KEY).atlas
    assert atlas.n_charts < 150
    assert (abs(case.errors(atlas, KEY)) < case.tolerances).all()


def test_bounds_that_only_clip_are_reported():
    def reflected(seed, starts, duration, params):
        return abs(relax(seed, starts, duration, params))

    simulator = aj.HostSimulator(reflected)
    settings = SCALES | {"bounds": (0, None)}
    custom = aj.learn(simulator, abs(LINE), metric=lambda a, b: abs(a - b).sum(), **settings)
    assert "bounds of entries [0] only clip" in custom.report
    plain = aj.learn(simulator, abs(LINE), **settings)
    assert "only clip" not in plain.report and plain.charts.walls is not None


@pytest.mark.long
def test_an_affine_drift_keeps_the_pull_on_a_narrow_axis(tmp_path):
    """An oscillator needs slopes. Its third variable forgets within a burst, and needs a pull."""

    def drift(y, _):
        return jnp.stack([y[1], -y[0] - y[1] / 10, -15 * y[2]])

    sde = aj.SDE(drift, np.array([0, 0.2**0.5, 0.15 * 30**0.5]), 1e-3)
    points = lattice(*[np.linspace(-4.5, 4.5, 80)] * 2, [0.0])
    points = points[np.sum(points**2, axis=1) < 20]
    atlas = aj.learn(sde, points, key=KEY, delta=0.8, t0=0.2, dim=3, relax=0, n_bursts=1000)
    aj.save(tmp_path / "atlas", atlas)
    refitted = aj.refit(aj.load(tmp_path / "atlas"), sde, None, key=KEY)
    for model in (atlas, refitted):
        start = model.encode(np.zeros((4000, 3)))
        y = model.decode(aj.simulate(model, start, key=KEY, duration=60.0).final)
        # A variance of 4,000 draws has an error of 2.2%. Euler's steps add 1%.
        np.testing.assert_allclose(y.var(0), [1.01, 1.01, 1.01 * 0.15**2], rtol=0.08)


def in_the_disc(seed, starts, duration, radius):
    generator = np.random.default_rng(seed)
    z = starts @ [1, 1j]
    for _ in range(10):
        z = z + (duration / 10) ** 0.5 * (generator.standard_normal((len(z), 2)) @ [1, 1j])
        z *= np.minimum(2 * radius / abs(z) - 1, 1)
    return np.c_[z.real, z.imag]


@pytest.fixture(scope="module")
def cut_disc():
    """From data that lacks the right of the disc."""
    data = in_a_disc(100, 1000)
    data[data[..., 0] > 0.7] = np.nan
    settings = {"t0": 0.02, "relax": 0, "delta": 0.15, "dim": 2}
    return aj.learn_from_data(data, frame_time=0.02, key=KEY, **settings)


@pytest.mark.long
def test_extending_an_atlas_from_data_keeps_its_walls_but_not_a_false_one(cut_disc):
    points = lattice(*[np.linspace(-1, 1, 50)] * 2)
    points = points[np.linalg.norm(points, axis=1) < 0.93]
    whole = aj.extend(cut_disc, aj.HostSimulator(in_the_disc), points, key=KEY, params=1.0)
    assert "beyond an edge of the data" in whole.report

    start = whole.encode(np.zeros((8000, 2)))
    y = np.asarray(whole.decode(aj.simulate(whole, start, key=KEY, duration=4.0).final))
    on_the_left = y[y[:, 0] < 0.5]
    assert np.mean(np.linalg.norm(on_the_left, axis=1) > 1.01) < 0.002
    assert np.mean(y[:, 0] > 0.75) > 0.002  # few, as the old pairs by that edge all stayed inside


def test_public_calls_return_public_types():
    def classes(annotation):
        parts = typing.get_args(annotation)
        if not parts:
            return {annotation} if isinstance(annotation, type) else set()
        return {own for part in parts for own in classes(part)}

    returned = set()
    for name in set(aj.__all__) - {"perturb_starts"}:  # which gives just another simulator
        function = getattr(aj, name)
        if callable(function) and not isinstance(function, type):
            returned |= classes(function.__annotations__["return"])
    ours = {kind for kind in returned if kind.__module__.startswith("atlas_jax")}
    assert {aj.Atlas, aj.Family} == classes(aj.load.__annotations__["return"])
    assert aj.Exploration in ours
    assert all(getattr(aj, kind.__name__, None) is kind for kind in ours)
