"""`optimize` on a bowl whose mean is `push / 8 + 1/2`, and which leaves the first net."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)
pytestmark = pytest.mark.long


class Force(eqx.Module):
    push: jax.Array
    power: int

    def __call__(self, y):
        return self.push - 8 * (y - 0.5) ** self.power


BOWL = aj.SDE(lambda y, force: force(y), 1.0, dt=0.005)
START = Force(jnp.zeros(()), 1)


@pytest.fixture(scope="module")
def atlas():
    scales = {"delta": 0.1, "t0": 0.01, "dim": 1, "relax": 0, "method": "paper"}
    return aj.learn(BOWL, np.linspace(-0.9, 1.9, 400), key=KEY, params=START, **scales)


def fit(atlas, loss, rate, n_steps, **options):
    optimizer = optax.sgd(rate, momentum=0.1)
    return aj.optimize(
        atlas, BOWL, START, loss, key=KEY, optimizer=optimizer, n_steps=n_steps, **options
    )


def off_target(model, params, key):
    return (aj.stationary_mean(model, jnp.sum, key=key, effort=0.1).value - 4) ** 2


def test_the_net_follows_and_the_fit_resumes(atlas, tmp_path):
    seen = []

    def stop_early(so_far):
        seen.append(so_far)
        return len(so_far.losses) == 2

    stopped = fit(atlas, off_target, 25.0, 9, checkpoint=tmp_path, callback=stop_early)
    result = fit(atlas, off_target, 25.0, 9, checkpoint=tmp_path, callback=seen.append)
    assert len(seen) == 9 and stopped.params.push == result.history.push[1]
    assert result.losses[0] == pytest.approx(3.5**2, rel=0.05) and result.losses[-1] < 1e-2
    assert result.params.push == pytest.approx(28, rel=0.03)
    assert 3 < result.history.push[1] < 12  # the optimiser asked for 22, far beyond the net
    assert result.atlas.net.min() > 0 and result.atlas.net.max() > 4.6
    assert len({so_far.atlas.n_charts for so_far in seen}) <= 2
    with pytest.raises(ValueError, match="holds 9 steps"):
        fit(atlas, off_target, 25.0, 3, checkpoint=tmp_path)


def test_states_stay_valid_in_a_fit_by_the_simulator_itself(atlas):
    start = atlas.encode([0.5])

    def loss(model, params, key):
        fresh = aj.FreshBursts(BOWL, params, rtol=0.2)
        return aj.mean_passage_time(
            model, start, lambda y: y[0] > 0.9, key=key, correct=fresh
        ).value

    result = fit(atlas, loss, 25.0, 1)
    assert result.params.push > 5 and result.atlas.n_charts > atlas.n_charts
    assert result.atlas.decode(start) == pytest.approx(0.5, abs=0.01)


def test_a_line_search_runs_the_simulator_itself_unless_that_is_on_the_host(atlas):
    def search(simulator):
        def loss(model, params, key):
            fresh = aj.FreshBursts(simulator, params, rtol=0.02)
            return (aj.stationary_mean(model, jnp.sum, key=key, correct=fresh).value - 0.75) ** 2

        options = {"optimizer": optax.lbfgs(), "n_steps": 2, "follow": False}
        return aj.optimize(atlas, BOWL, START, loss, key=KEY, **options)

    mean = search(BOWL).params.push / 8 + 0.5
    assert mean == pytest.approx(0.75, abs=0.1)  # from 0.5; a search ends on a sufficient decrease
    calls = []
    with pytest.raises(ValueError, match="line search"):
        search(aj.HostSimulator(lambda seed, starts, *_: calls.append(seed) or starts))
    assert not calls


def test_fixed_charts_warn_of_their_edge(atlas):
    def loss(model, params, key):
        return (params.push - 11) ** 2

    with pytest.warns(aj.AtlasWarning, match="edge of the net"):
        result = fit(atlas, loss, 0.5, 1, follow=False)
    np.testing.assert_array_equal(result.atlas.net, atlas.net)
