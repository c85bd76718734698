import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)
FEW = {"key": KEY, "n_bursts": 50, "method": "paper"}


def wander(key, y, duration, params):
    return y + duration**0.5 * jax.random.normal(key, y.shape)


def circle(angle):
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)], -1)


def on_circle(key, y, duration, params):
    return circle(wander(key, jnp.arctan2(y[1], y[0]), duration, params))


def test_decode_is_second_order_on_a_curved_manifold():
    points, errors = circle(np.linspace(0, 2 * np.pi, 2000)), []
    for delta in (0.2, 0.1):
        atlas = aj.learn(on_circle, points, delta=delta, t0=delta**2, dim=1, **FEW)
        errors.append(np.linalg.norm(atlas.decode(atlas.encode(points)) - points, axis=1).mean())
    assert errors[0] < 0.1 * 0.2**2
    assert errors[1] < errors[0] / 4


@pytest.mark.parametrize("lower", [0.0, -np.pi])
def test_periodic_coordinates_come_back_in_the_users_box(lower):
    points = np.random.default_rng(0).uniform([lower, 0], [lower + 2 * np.pi, 2], (3000, 2))
    metric = aj.metrics.Periodic([2 * np.pi, None])
    atlas = aj.learn(wander, points, delta=0.5, t0=0.1, dim=2, metric=metric, **FEW)
    shifted = points + np.array([6 * np.pi, 0])
    np.testing.assert_allclose(atlas.decode(atlas.encode(shifted)), points, atol=1e-4)
    # No path is stopped by the seam: from it, they spread equally to both sides.
    start = atlas.encode(np.tile([lower, 1.0], (2000, 1)))
    angle = atlas.decode(aj.simulate(atlas, start, key=KEY, duration=1.0).final)[:, 0]
    assert np.mean(angle > lower + np.pi) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    "metric",
    [
        lambda a, b: jnp.linalg.norm(a - b),
        lambda a, b: float(np.linalg.norm(np.asarray(a) - np.asarray(b))),
        aj.metrics.Features(lambda y: jnp.concatenate([y, y]), aj.metrics.Euclidean(0.5**0.5)),
    ],
    ids=["jax", "numpy", "features"],
)
def test_distances_alone_give_isometric_charts(metric):
    points = np.random.default_rng(0).random((60, 2))
    atlas = aj.learn(wander, points, delta=0.5, t0=0.1, dim=2, metric=metric, n_landmarks=8, **FEW)
    state = atlas.encode(points)
    offset = np.linalg.norm(points - atlas.net[state.chart], axis=1)
    np.testing.assert_allclose(np.linalg.norm(state.x, axis=1), offset, atol=1e-5)

    stored = np.asarray(atlas.embedding.frames.landmarks).reshape(-1, 2)
    nearest = np.linalg.norm(points[:, None] - stored, axis=2).argmin(1)
    np.testing.assert_array_equal(atlas.decode(state), stored[nearest])

    # On flat data a switching map carries each neighbour's centre to that chart's origin.
    charts = atlas.charts
    moved = np.einsum("ksij,ksj->ksi", charts.switch_matrix, charts.centres) + charts.switch_offset
    np.testing.assert_allclose(moved, 0, atol=1e-5)


def test_hamming_states_keep_their_dtype():
    def bar(length):
        return (jnp.arange(200, dtype=length.dtype) < length).astype(jnp.uint8)

    def grow(key, y, duration, params):
        return bar(jnp.round(y.sum(dtype=float) + 100 * duration**0.5 * jax.random.normal(key)))

    points = jax.vmap(bar)(jnp.arange(40, 161))
    metric = aj.metrics.Hamming(0.01)
    atlas = aj.learn(
        grow, points, delta=0.1, t0=0.01, dim=1, metric=metric, **FEW | {"n_bursts": 5000}
    )
    decoded = atlas.decode(atlas.encode(points))
    assert decoded.dtype == np.uint8
    assert np.sum(decoded != points, axis=1).max() <= 2
    np.testing.assert_allclose(abs(atlas.diffusion), 1, atol=0.04)


@pytest.mark.parametrize("batch", [(), (3,), (2, 3), (0,)])
def test_any_batch_shape(well, batch):
    y = np.random.default_rng(0).random((*batch, 1))
    state = well.encode(y)
    assert (state.shape, state.x.shape) == (batch, (*batch, 1))
    np.testing.assert_allclose(well.decode(state), y, atol=1e-6)


def test_a_far_point_is_refused_or_marked(well):
    y = np.array([[0.5], [9.0]])
    with pytest.raises(ValueError, match=r"y\[1\] is outside the atlas"):
        well.encode(y)
    marked = jax.jit(lambda y: well.decode(well.encode(y)))(y)
    np.testing.assert_allclose(marked, [[0.5], [np.nan]], atol=1e-6)
