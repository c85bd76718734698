"""Properties that must hold for any input, tried on seeded random ones."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial.distance import cdist, pdist
from scipy.stats import ortho_group

import atlas_jax as aj
from atlas_jax.geometry.net import further_centres
from atlas_jax.model.atlas import dynamics_of, with_remarks
from atlas_jax.model.dynamics import stepper_of
from atlas_jax.model.step import join, split

KEY = jax.random.key(0)
EUCLIDEAN = aj.metrics.Euclidean()

quick = functools.partial(settings, derandomize=True, database=None, deadline=None)
seeds = st.integers(0, 2**16)
shapes = st.tuples(st.integers(1, 60), st.sampled_from([1, 2, 3, 12]))


def floats(low, high):
    return st.floats(low, high, width=32, allow_subnormal=False)


@quick(max_examples=100)
@given(arrays(float, shapes, elements=floats(-2, 2)), floats(0.125, 3))
def test_a_net_is_separated_and_covers(points, delta):
    net = points[further_centres(EUCLIDEAN, points[:0], points, delta, len(points))]
    assert (pdist(net) >= delta * (1 - 1e-9)).all()
    assert (cdist(points, net).min(1) <= delta).all()


def learned(turn=None, shift=0.0, metre=1.0):
    """One process in the plane, seen turned or mirrored, moved, and in another unit."""
    turn = np.eye(2) if turn is None else turn

    def seen(y):
        return metre * (y @ turn + shift)

    def run(seed, starts, duration, params):
        y = (starts / metre - shift) @ turn.T
        kick = 0.25 * duration**0.5 * np.random.default_rng(seed).normal(size=y.shape)
        return seen(y * np.power([0.9, 0.8], duration) + kick)

    points = seen(np.random.default_rng(0).uniform(-0.6, 0.6, (200, 2)))
    options = {"delta": 0.4 * metre, "t0": 1.0, "dim": 2, "n_bursts": 200, "method": "paper"}
    return aj.learn(aj.HostSimulator(run), points, key=KEY, **options)


@pytest.fixture(scope="module")
def plane():
    return learned()


def invariants(atlas):
    """What does not depend on how each chart's axes are turned."""
    drift, diffusion, centres = (
        np.asarray(a, float) / atlas.delta
        for a in (atlas.drift, atlas.diffusion, atlas.charts.centres)
    )
    towards = np.einsum("ksi,ki->ks", centres, drift)
    return np.c_[towards, np.linalg.norm(centres, axis=2), np.linalg.svd(diffusion)[1]]


@quick(max_examples=4)
@given(seeds, floats(-20, 20), st.sampled_from([1e-24, 1e-10, 3.0, 1e21]))
def test_isometries_and_units_change_nothing(plane, seed, shift, metre):
    other = learned(ortho_group.rvs(2, random_state=seed), shift, metre)
    np.testing.assert_array_equal(other.charts.neighbours, plane.charts.neighbours)
    np.testing.assert_allclose(invariants(other), invariants(plane), atol=2e-4)
    np.testing.assert_array_equal(other.encode(other.net).chart, np.arange(plane.n_charts))
    nearest = stepper_of(dynamics_of(other)).choose(
        split(other.charts.centres[:, 1]), jnp.arange(plane.n_charts)
    )
    assert (nearest == 1).all()


@quick(max_examples=50)
@given(seeds, seeds, arrays("float32", 2, elements=floats(-0.75, 0.75)))
def test_switching_there_and_back_is_the_identity_on_a_plane(plane, chart, slot, x):
    stepper, neighbours = stepper_of(dynamics_of(plane)), np.asarray(plane.charts.neighbours)
    chart, slot = jnp.int32(chart % plane.n_charts), slot % neighbours.shape[1]
    there, other = stepper.switch(split(x), chart, slot)
    back, home = stepper.switch(there, other, int(np.argmax(neighbours[other] == chart)))
    assert home == chart
    np.testing.assert_allclose(join(back), x, atol=1e-5)
    ends = plane.decode(aj.State(jnp.stack([x, join(there)]), jnp.stack([chart, other])))
    np.testing.assert_allclose(ends[0], ends[1], atol=1e-5)


@quick(max_examples=100)
@given(arrays("float32", 2, elements=floats(-2, 2)), st.sampled_from([1, 2, 1e3, 1e9]))
def test_the_wall_keeps_directions_and_its_bounds(plane, direction, size):
    x = direction * np.float32(size * plane.delta)
    y = np.asarray(join(stepper_of(dynamics_of(plane)).confine(split(jnp.asarray(x)))))
    before, after = (np.linalg.norm(a.astype(float)) / plane.delta for a in (x, y))
    if before < 1.499:
        np.testing.assert_allclose(y, x, rtol=0, atol=1e-37)
    else:
        assert 1.498 <= after <= min(before, 2) * (1 + 1e-6)
        np.testing.assert_allclose(y / after, x / before, atol=1e-6)


@quick(max_examples=20)
@given(
    st.data(), st.text(), floats(2.0**-40, 1), st.booleans(), st.sampled_from([str, lambda p: p])
)
def test_saving_and_loading_loses_nothing(plane, tmp_path_factory, data, note, dt, smooth, kind):
    finite = st.floats(width=32, allow_nan=False, allow_infinity=False)
    drift = jnp.asarray(data.draw(arrays("float32", plane.drift.shape, elements=finite)))
    atlas = dataclasses.replace(
        with_remarks(plane, notes=(note,)), drift=drift, dt=dt, is_smooth=smooth
    )
    path = kind(tmp_path_factory.mktemp("saved") / "modèle 1")
    aj.save(path, atlas)
    loaded = aj.load(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(atlas)
    for a, b in zip(jax.tree.leaves(loaded), jax.tree.leaves(atlas), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)
