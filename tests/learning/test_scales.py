"""Scales from pilot bursts, for processes whose spread is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)
SQUARE = np.random.default_rng(0).random((2000, 2))


def brownian(sigma, step=None):
    def run(seed, starts, duration, params):
        time = duration if step is None else step * max(1, round(duration / step))
        return starts + sigma * time**0.5 * np.random.default_rng(seed).normal(size=starts.shape)

    return aj.HostSimulator(run)


@pytest.mark.parametrize(("metre", "second"), [(1.0, 1.0), (1e-10, 1e-12), (1e3, 1e6)])
def test_either_scale_follows_from_the_other_in_any_units(metre, second):
    simulator, points = brownian(metre / second**0.5), metre * SQUARE
    from_time = aj.choose_scales(simulator, points, key=KEY, t0=0.02 * second)
    assert from_time.delta / metre == pytest.approx(0.2, rel=0.06)  # the root of 2 t0
    from_length = aj.choose_scales(simulator, points, key=KEY, delta=0.2 * metre)
    assert from_length.t0 / second == pytest.approx(0.02)
    assert (from_time.dim, from_length.dim, from_time.relax, from_time.thickness) == (2, 2, 0, 0)
    assert "t0 = " in str(from_length) and str(from_length).count("given") == 1


def test_a_simulator_that_rounds_to_its_steps():
    scales = aj.choose_scales(brownian(1.0, step=1e-3), SQUARE, key=KEY, delta=0.2)
    assert scales.t0 == pytest.approx(0.02)
    with pytest.warns(aj.AtlasWarning, match="rounds durations"):
        aj.choose_scales(brownian(1.0, step=0.015), SQUARE, key=KEY, delta=0.2)


def test_without_a_scale_t0_outlasts_the_inertia():
    def run(seed, starts, duration, params):  # a velocity with a memory of one unit of time
        generator, n = np.random.default_rng(seed), 20 + int(5 * duration)
        x, v, h = starts[:, 0], starts[:, 1], duration / n
        for _ in range(n):
            v = np.exp(-h) * v + np.sqrt(-np.expm1(-2 * h)) * generator.normal(size=len(v))
            x = x + h * v
        return np.c_[x, v]

    points = np.c_[np.linspace(0, 5, 200), np.zeros(200)]
    metric = aj.metrics.Features(lambda y: y[0])
    scales = aj.choose_scales(aj.HostSimulator(run), points, key=KEY, metric=metric)
    # The points would allow t0 = 0.5. The exact exponent falls to 1.15 at t0 = 7.5.
    assert 5 <= scales.t0 <= 20
    assert scales.delta == pytest.approx((2 * scales.t0 - 3) ** 0.5, rel=0.1)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_curvature_does_not_count_as_a_dimension(dim):
    def run(seed, starts, duration, params):
        y = starts.copy()
        y[:, : dim + 1] += duration**0.5 * np.random.default_rng(seed).normal(
            size=(len(y), dim + 1)
        )
        return y / np.linalg.norm(y, axis=1, keepdims=True)

    points = run(0, np.zeros((50, 8)), 1.0, None)
    scales = aj.choose_scales(aj.HostSimulator(run), points, key=KEY, delta=0.3, t0=0.09)
    assert scales.dim == dim


def test_learn_chooses_and_remembers_why(tmp_path):
    system = aj.systems.double_well()
    atlas = system.learn(key=KEY, delta=None, t0=None, dim=None, method="paper", n_bursts=500)
    assert atlas.dim == 1 and atlas.t0 in (0.005, 0.01)
    assert atlas.delta == pytest.approx(atlas.t0**0.5, rel=0.15)
    aj.save(tmp_path / "well", atlas)
    assert aj.load(tmp_path / "well").scales == atlas.scales
    assert "not ballistic" in str(atlas.scales)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda seed, y, t, p: y, "same ends whatever the duration"),
        (lambda seed, y, t, p: y + t, "no randomness"),
        (lambda seed, y, t, p: brownian(0.01).run(seed, 0 * y, min(t, 1), p), "Found no t0"),
    ],
)
def test_a_search_that_cannot_end_says_why(run, message):
    with pytest.raises(ValueError, match=message):
        aj.choose_scales(aj.HostSimulator(run), SQUARE, key=KEY, delta=0.2)


def test_healing_runs_each_point_once():
    decay = aj.SDE(lambda y, rate: -rate * y, 0.01, dt=0.01)
    healed = aj.heal(decay, np.arange(5001), key=KEY, duration=0.5, params=2.0)
    noise = healed[:, 0] - 0.98**50 * np.arange(5001)
    assert noise.std() == pytest.approx(0.01 * (0.01 * (1 - 0.98**100) / 0.0396) ** 0.5, rel=0.1)


@pytest.mark.parametrize("on_host", [False, True])
def test_perturbed_starts(on_host):
    def double(_, y, duration, params):
        return 2 * y

    simulator = aj.perturb_starts(aj.HostSimulator(double) if on_host else double, [0.0, 1e-3])
    ends = aj.heal(simulator, jnp.ones((4000, 2)), key=KEY, duration=1.0)
    np.testing.assert_allclose(ends.std(0), [0, 2e-3], rtol=0.05)
    with pytest.raises(aj.SimulatorError if on_host else ValueError, match="scale has shape"):
        aj.heal(simulator, np.ones((4, 3)), key=KEY, duration=1.0)


def test_too_many_dimensions_are_refused():
    with pytest.raises(ValueError, match="spread in 10 dimensions"):
        aj.choose_scales(brownian(1.0), np.zeros((5, 10)), key=KEY, t0=0.01)
