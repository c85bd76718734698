"""The ready-made simulators against their definitions, written out again in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import atlas_jax as aj
from atlas_jax.systems import images

KEY = jax.random.key(0)


def ends(system, start, duration, n=20_000, **params):
    starts = np.repeat(np.asarray(start)[None], n, axis=0)
    return aj.heal(system.simulator, starts, key=KEY, duration=duration, params=params)


@pytest.mark.long
def test_images():
    system = aj.systems.disk_images()
    mesh = np.stack(np.meshgrid(np.arange(125), np.arange(100), indexing="ij"), -1).reshape(-1, 2)
    mesh = 0.04 * mesh - 1.5
    a, b = (np.linalg.norm(mesh - centre, axis=1) < 0.5 for centre in ([0.01, 0.0], [0.11, 0.0]))
    assert system.points.shape[1:] == (12_500,) and system.regions[0](a)
    for first, second in ((a, b), (a.astype(float), b), (a.astype("u1"), b.astype("u1"))):
        assert system.metric(first, second) == pytest.approx(0.04**2 / 2 * np.sum(a != b))
    moved = ends(system, b, 0.005, n=1000)
    centres = moved @ mesh / moved.sum(1, keepdims=True)
    np.testing.assert_allclose(centres.mean(0), [0.11 * 0.95, 0], atol=0.008)
    np.testing.assert_allclose(centres.std(0), 0.005**0.5, rtol=0.07)
    assert (
        aj.choose_scales(
            system.simulator, system.points, key=KEY, t0=0.04, metric=system.metric
        ).dim
        == 2
    )


def test_string():
    system, generator = aj.systems.forced_string(200), np.random.default_rng(0)
    x = np.linspace(0, 1, 100)
    f = np.tile(np.sin(3 * np.pi * x), (4000, 1))
    found = ends(system, f[0], 20, n=4000)
    for _ in range(20):
        walk = generator.normal(size=f.shape).cumsum(1)
        walk -= walk[:, :1]
        f = f + (walk - x * walk[:, -1:]) / 100
        reach = np.minimum(2, np.minimum(np.arange(100), np.arange(100)[::-1]))
        f = np.stack([f[:, i - r : i + r + 1].mean(1) for i, r in enumerate(reach)], axis=1)
        f *= np.linalg.norm(np.sin(np.pi * x)) / np.linalg.norm(f, axis=1, keepdims=True)
    np.testing.assert_allclose(found.mean(0), f.mean(0), atol=0.02)
    np.testing.assert_allclose(found.std(0), f.std(0), atol=0.012)
    scales = aj.choose_scales(
        system.simulator, system.points, key=KEY, t0=250, metric=system.metric
    )
    assert scales.dim == 3 and 0.25 <= scales.delta <= 0.4


def test_lorenz96():
    def rates(_, z):
        (u, v), y = z[:2], z[2:]
        r, first = np.hypot(u, v), np.r_[0:10, 20:30, 40:50, 60:70]
        slow = -(r - 0.75) * (r - 1.5) * (r - 2) * z[:2] / r + (r - 1.5) * np.array([-v, u])
        push = np.array([y[first].sum(), y.sum() - y[first].sum()]) / 320 - 0.2925
        return np.r_[0.5 * slow + push, np.roll(y, 1) * (np.roll(y, -1) - np.roll(y, 2)) - y + 8]

    system, unit = aj.systems.lorenz96(16), np.r_[1, 1, np.full(80, 1e-4)]
    exact = solve_ivp(rates, (0, 0.22), system.points[0] / unit, rtol=1e-9, atol=1e-9).y[:, -1]
    found = ends(system, system.points[0], 0.22, n=2000, epsilon=0.5) / unit
    np.testing.assert_allclose(found.mean(0)[:2], exact[:2], atol=2e-4)
    np.testing.assert_allclose(found.mean(0)[2:], exact[2:], atol=0.05)


def test_half_moons():
    system, theta, r = aj.systems.half_moons(), -1.0, 1.2
    start = np.r_[r * np.cos(theta + r - 1), r * np.sin(theta + r - 1), np.full(18, r + 0.1)]
    y = ends(system, start, 0.05)
    radius = np.hypot(y[:, 0], y[:, 1])
    hidden = np.c_[np.arctan2(y[:, 1], y[:, 0]) + 1 - radius, radius, y[:, 2] - radius]
    drift = np.array([0.005 * np.sin(2 * theta) + 0.0025 * np.cos(theta), 4 * (1 - r), -0.5])
    spread = np.array([0.06, 0.35, 0.2]) * 0.05**0.5
    assert (abs(hidden.mean(0) - [theta, r, 0.1] - 0.05 * drift) < 4 * spread / len(y) ** 0.5).all()
    np.testing.assert_allclose(hidden.std(0), spread, rtol=0.02)
    angle = np.arctan2(system.points[:, 1], system.points[:, 0])
    minor = jax.vmap(system.regions[1])(system.points)
    np.testing.assert_array_equal(minor, (angle > -2.8889) & (angle < -0.2527))


def test_butane():
    def energy(y):
        atoms = np.array([[y[0], y[1], 0], [0, 0, 0], [0, y[2], 0], y[3:]])
        bonds = np.diff(atoms, axis=0)
        lengths = np.linalg.norm(bonds, axis=1)
        angles = np.arccos(-(bonds[1:] * bonds[:-1]).sum(1) / lengths[1:] / lengths[:-1])
        twist = np.polyval([-3227.70, 158.52, 2037.82, 0], y[3] / np.hypot(y[3], y[5]))
        stiff = 319225 * sum((lengths - 1.53) ** 2) + 62500 * sum((angles - np.radians(112)) ** 2)
        return stiff / 2 + twist

    system = aj.systems.butane()
    y = system.points[123] + 0.05 * np.random.default_rng(0).normal(size=6)
    force = [(energy(y - h) - energy(y + h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(system.simulator.drift(jnp.asarray(y), None), force, rtol=1e-3)
    assert system.simulator.diffusion(y, None) == pytest.approx((2 / 0.004) ** 0.5)


@pytest.mark.parametrize("shape", ["sphere", "torus"])
def test_manifold_brownian_stays_on_its_manifold(shape):
    system = aj.systems.manifold_brownian(shape, 5)
    y = aj.heal(system.simulator, system.points, key=KEY, duration=0.1)
    off = np.linalg.norm(y[:, :3], axis=1) - 1
    if shape == "torus":
        off = np.hypot(np.hypot(y[:, 0], y[:, 1]) - 1, y[:, 2]) - 0.5
    # The Euler step halves the distance, and adds a variance of dt.
    np.testing.assert_allclose(np.c_[off, y[:, 3:]].std(0), (5e-4 / 0.75) ** 0.5, rtol=0.04)


def test_lorenz96_is_found_to_need_relaxing():
    system = aj.systems.lorenz96(16)
    scales = aj.choose_scales(system.simulator, system.points, key=KEY, t0=25, n_bursts=256)
    assert (scales.dim, scales.thickness) == (2, 0) and scales.relax > 5


@pytest.mark.long
def test_images_that_no_longer_overlap_are_not_mistaken_for_near_ones():
    system = aj.systems.disk_images()
    points = system.points[::3]
    centres = np.asarray(jax.vmap(images.centre_of)(points))
    # By centres, since disks that the frame cuts off are near each other in the metric.
    points = points[np.linalg.norm(centres - centres[len(points) // 2], axis=1) < 0.9]
    atlas = system.learn(key=KEY, points=points, n_bursts=10, method="paper")
    errors = jax.vmap(system.metric)(atlas.decode(atlas.encode(points)), points)
    assert errors.max() < atlas.delta
