import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from atlas_jax import metrics
from atlas_jax.geometry.net import further_centres, neighbour_graph


def on_cylinder(a, b):
    return np.hypot((a[0] - b[0] + 0.5) % 1 - 0.5, a[1] - b[1])


@pytest.mark.parametrize(
    ("metric", "independent"),
    [
        (metrics.Euclidean(2.0), lambda a, b: 2 * np.linalg.norm(a - b)),
        (metrics.Periodic([1.0, None]), on_cylinder),
        (metrics.Custom(lambda a, b: jnp.abs(a - b).sum()), "cityblock"),
    ],
)
def test_net_is_separated_and_covers(metric, independent):
    points, delta = np.random.default_rng(0).uniform(-0.5, 0.7, (2500, 2)), 0.2
    net = further_centres(metric, points[:0], points, delta, 1000)
    distance = cdist(points, points[net], independent)
    between = distance[net]
    assert distance.min(1).max() <= delta
    assert np.sort(between, axis=1)[:, 1].min() >= delta * (1 - 2e-5)
    for k, own in enumerate(neighbour_graph(metric, points[net], delta)):
        assert own[0] == k
        assert set(np.flatnonzero(between[k] <= 2 * delta)) <= set(own)
        assert between[k, own].max() <= 2.5 * delta


def test_a_gap_just_over_two_delta_does_not_cut_a_line():
    centres = np.array([[0.0], [1.1], [2.2], [4.25], [9.0]])
    graph = neighbour_graph(metrics.Euclidean(), centres, 1.0)
    assert [own.tolist() for own in graph] == [[0, 1], [1, 0, 2], [2, 1, 3], [3, 2], [4]]


@pytest.mark.long
@pytest.mark.parametrize(
    "metric", [metrics.Euclidean(), metrics.Custom(lambda a, b: jnp.hypot(*(a - b)))]
)
def test_a_million_points_need_little_memory(metric):
    points = np.random.default_rng(0).random((1_000_000, 2))
    tracemalloc.start()
    net = further_centres(metric, points[:0], points, 0.1, 1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 1 / (np.pi * 0.1**2) < len(net) < 1.1**2 / (np.pi * 0.05**2)  # covering and packing
    assert peak < 5 * points.nbytes


def test_metrics_give_known_distances():
    assert metrics.Hamming(0.5)([1, 0, 2, 2], [0, 0, 1, 2]) == 1.0
    assert metrics.Euclidean(2)(np.uint8([0, 4]), np.uint8([3, 0])) == 10.0
    assert metrics.Periodic([360, None])([350.0, 0.0], [20.0, 40.0]) == 50.0
    assert metrics.Features(lambda y: y[0] ** 2)([2.0, 9.0], [-3.0, 0.0]) == 5.0
    assert metrics.Custom(lambda a, b: float(np.max(np.abs(a - b))))([0.0, 1.0], [2.0, 0.0]) == 2.0


def test_far_too_many_charts_are_refused_without_building_the_net(monkeypatch):
    monkeypatch.delattr("atlas_jax.geometry.net._grow")
    points = np.random.default_rng(0).random((300_000, 10))
    for dim, delta in [(10, 0.1), (10, 0.4), (2, 0.003)]:
        with pytest.raises(ValueError, match="more than max_charts=5000 "):
            further_centres(metrics.Euclidean(), points[:0, :dim], points[:, :dim], delta, 5000)


def test_a_net_that_just_fits_is_not_refused():
    points = np.random.default_rng(0).random((6000, 6))
    net = further_centres(metrics.Euclidean(), points[:0], points, 0.3, 6000)
    assert len(net) > 1000
    np.testing.assert_array_equal(
        further_centres(metrics.Euclidean(), points[:0], points, 0.3, len(net)), net
    )
