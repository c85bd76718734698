import exact
import jax
import numpy as np
import pytest
from host_models import Counted, relax

import atlas_jax as aj

KEY = jax.random.key(0)
BOWL = {"key": KEY, "delta": 0.2, "t0": 0.04, "dim": 1, "n_bursts": 4000, "method": "paper"}


def test_a_high_barrier_is_crossed_and_the_walls_are_not_climbed():
    """The barrier is 12 kT, and a direct path needs a time of 12,000 to cross it."""

    def run(seed, x, duration, params):
        generator = np.random.default_rng(seed)
        for _ in range(round(duration / 2e-4)):
            x = (
                x
                - 2e-4 * 192 * x * (x - 1) * (2 * x - 1)
                + 2e-4**0.5 * generator.normal(size=x.shape)
            )
        return x

    counted = Counted(run)
    settings = {"delta": 0.04, "t0": 0.0016, "dim": 1, "n_bursts": 10_000, "method": "paper"}
    found = aj.explore(aj.HostSimulator(counted), [0.0], key=KEY, **settings)
    assert found.stopped_by == "tolerance" and found.leaving < 1e-8
    x = np.asarray(found.atlas.net)[:, 0]
    assert x.max() > 1.1 and (192 * x**2 * (x - 1) ** 2).max() < 35
    assert np.diff(np.sort(x)).min() > 0.0399
    passage = exact.double_well(height=96.0, dt=2e-4).passage_time(0.0, lambda y: y[:, 0] > 0.75)
    assert sum(map(len, counted.calls)) * 0.0016 < passage / 10
    assert sum(map(len, counted.calls)) <= found.n_bursts


def test_the_tolerance_sets_the_extent():
    # The law is normal with variance 1/6, so 1e-2 lies beyond 1.05, and 1e-6 beyond 2.
    reaches = [
        abs(aj.explore(aj.HostSimulator(relax), [0.0], tolerance=t, **BOWL).atlas.net).max()
        for t in (1e-2, 1e-6)
    ]
    assert 0.6 < reaches[0] < 1.5 < reaches[1] < 2.7


@pytest.mark.parametrize("budget", [{"max_charts": 7}, {"max_bursts": 31_000}])
def test_a_budget_ends_it_and_it_can_go_on(budget):
    counted = Counted()
    with pytest.warns(aj.ConvergenceWarning, match=next(iter(budget))):
        first = aj.explore(aj.HostSimulator(counted), [0.0], **BOWL | budget)
    assert (first.stopped_by, first.atlas.n_charts) == (next(iter(budget)), 7)
    assert first.leaving > 1e-3 and sum(map(len, counted.calls)) <= 31_000
    second = aj.explore(aj.HostSimulator(relax), first.atlas, key=KEY, tolerance=1e-6)
    assert second.stopped_by == "tolerance" and second.atlas.n_charts > 14
    np.testing.assert_array_equal(second.atlas.drift[:7], first.atlas.drift)


@pytest.mark.long
def test_extending_runs_bursts_from_the_new_charts_only():
    points = np.random.default_rng(0).uniform(-1.3, 1.3, (4000, 2))
    points = points[np.linalg.norm(points, axis=1) < 1.3]
    settings = BOWL | {
        "delta": 0.3,
        "t0": 0.06,
        "dim": 2,
        "method": "calibrated",
        "n_bursts": 20_000,
    }
    half = aj.learn(aj.HostSimulator(relax), points[points[:, 0] < 0], **settings)
    whole = aj.extend(half, aj.HostSimulator(counted := Counted()), points, key=KEY)
    n_new = whole.n_charts - half.n_charts
    assert 0 < n_new * 20_000 <= sum(map(len, counted.calls)) < (n_new + 1) * 20_000
    assert aj.extend(whole, aj.HostSimulator(counted), points, key=KEY) is whole

    start = half.encode(np.tile([-0.8, 0.0], (20_000, 1)))  # old states stay valid
    y = whole.decode(aj.simulate(whole, start, key=KEY, duration=0.6).final)
    np.testing.assert_allclose(y.mean(0), [-0.8 * np.exp(-1.8), 0], atol=0.02)
    np.testing.assert_allclose(y.var(0), (1 - np.exp(-3.6)) / 6, rtol=0.06)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delta": None, "t0": None, "metric": aj.metrics.Euclidean()}, "Give delta or t0"),
        ({"delta": 5.0}, "No burst of t0"),
        ({"tolerance": 2}, "below 1"),
        ({"max_bursts": 100}, "less than the"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        aj.explore(aj.HostSimulator(relax), [0.0], **BOWL | changes)


def dragging(mobility):
    """Two wells 8 kT deep, and a hidden bead that is tied to the particle and lags behind it."""

    def drift(y, _):
        pull = 30 * (y[1] - y[0])
        return jax.numpy.stack([32 * y[0] * (1 - y[0] ** 2) - 0.5 + pull, -mobility * pull])

    simulator = aj.SDE(drift, np.sqrt([2, 2 * mobility]), dt=2e-4)
    settings = {"delta": 0.09, "t0": 0.003, "dim": 1, "relax": 0, "n_bursts": 4000}
    metric = aj.metrics.Features(lambda y: y[0])
    return aj.explore(simulator, [[-1.0, -1.0]], key=KEY, metric=metric, **settings).atlas


@pytest.mark.long
def test_what_is_hidden_settles_before_the_charts_are_learned():
    share = float(aj.stationary_mean(dragging(1.0), lambda y: y[0] > 0, key=KEY).value)
    x = np.linspace(-2, 2, 1000)
    law = np.exp(-8 * (x**2 - 1) ** 2 - 0.5 * x)
    assert np.log(1 / share - 1) == pytest.approx(
        np.log(law[:500].sum() / law[500:].sum()), abs=0.5
    )


@pytest.mark.long
@pytest.mark.parametrize("mobility", [0.1, 0.02])
def test_a_basin_behind_a_slow_bead_is_found_and_what_is_left_of_the_drag_is_reported(mobility):
    """The bead takes 110 or 550 bursts to follow, and at first its drag doubles the barrier."""
    with pytest.warns(aj.ConvergenceWarning, match="not settled") as caught:
        atlas = dragging(mobility)
    assert caught[0].filename == __file__
    assert atlas.net[:, 0].max() > 1
