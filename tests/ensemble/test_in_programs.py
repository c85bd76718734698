"""`correct=` inside JAX programs, on dy = k (m - y) dt + sqrt(2) dW."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from programs import python
from scipy import stats

import atlas_jax as aj

KEY = jax.random.key(0)
long = pytest.mark.long

SDE = aj.SDE(lambda y, k: -k * y, 2**0.5, 0.005)
GUIDE = aj.Guide([0.0], t0=0.1)
QUEUE = aj.Reactions([[1], [-1]], lambda y, k: jnp.stack([10 / k, y[0]]))


def variance(k, key=KEY, guide=GUIDE, simulator=SDE, **options):
    fresh = aj.FreshBursts(simulator, k, **options)
    return aj.stationary_mean(guide, lambda y: y[0] ** 2, key=key, correct=fresh)


def value(k, **options):
    return variance(k, rtol=0.05, **options).value


def test_jit_gives_what_python_gives_with_all_its_fields():
    eager = variance(1.0, rtol=0.03)
    jitted = jax.jit(lambda k: variance(k, rtol=0.03))(1.0)
    assert eager.converged and jitted.converged and abs(eager.value - 1) < 3 * eager.stderr < 0.1
    assert abs(jitted.value - eager.value) < 3 * eager.stderr  # rounding may part the walkers
    assert jitted.n_bursts % 16384 == 0 and jitted.age == pytest.approx(jitted.n_bursts / 10240)
    assert "n_bursts" in repr(jitted) and eager.correction is None


@long
def test_vmap_and_both_modes_of_differentiation():
    k = jnp.array([0.5, 2.0])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(value)))(k)
    np.testing.assert_allclose(values, 1 / k, rtol=0.1)
    np.testing.assert_allclose(gradients, -1 / k**2, rtol=0.12)
    assert jax.jvp(value, (2.0,), (3.0,))[1] == pytest.approx(3 * float(jax.grad(value)(2.0)))
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.grad(jax.grad(value))(1.0)


@long
def test_a_gradient_from_outside_jit_by_what_the_simulator_closes_over():
    @jax.jit
    def tail(k, level):
        sde = aj.SDE(lambda y, _: -k * y, 2**0.5, 0.005)
        fresh = aj.FreshBursts(sde, rtol=0.05)
        return aj.stationary_mean(GUIDE, lambda y: y[0] > level, key=KEY, correct=fresh).value

    assert jax.grad(tail)(1.0, 3.0) == pytest.approx(-1.5 * stats.norm.pdf(3), rel=0.15)


def test_a_derivative_that_would_be_zero_in_silence_is_refused(unit_process):
    def by_observable(power):
        fresh = aj.FreshBursts(SDE, 1.0)
        return aj.stationary_mean(GUIDE, lambda y: y[0] ** power, key=KEY, correct=fresh).value

    def by_start(start):
        fresh = aj.FreshBursts(SDE, 1.0)
        return aj.mean_passage_time(GUIDE, start, lambda y: y[0] > 1, key=KEY, correct=fresh).value

    def by_atlas(drift):
        return value(1.0, guide=dataclasses.replace(unit_process, drift=drift))

    for function, at in [(by_observable, 2.0), (by_start, 0.0), (by_atlas, unit_process.drift)]:
        with pytest.raises(TypeError, match="by the simulator and its params only"):
            jax.grad(function)(at)


def test_walkers_persist_through_a_scan_while_the_parameter_moves():
    def step(walkers, given):
        found = variance(*given, n_bursts=32_768, walkers=walkers)
        return found.walkers, (found.value, found.stderr, found.n_bursts, found.converged)

    first = variance(1.0, n_bursts=16_384, walkers=variance(1.0, n_bursts=0).walkers)
    assert first.n_bursts == 16_384 and not first.converged  # and there is no warning
    k = jnp.linspace(1, 2, 110)
    found = jax.lax.scan(step, first.walkers, (k, jax.random.split(KEY, len(k))))[1]
    values, errors, n_bursts, converged = (np.asarray(a[10:]) for a in found)
    scores = (values - 1 / np.asarray(k[10:]) / (1 - 0.0025 * np.asarray(k[10:]))) / errors
    assert (n_bursts == 32_768).all() and converged.mean() > 0.9
    assert np.mean(abs(scores) < 2) > 0.9 and scores.std() > 0.4 and abs(scores.mean()) < 0.4


def test_walkers_of_another_question_are_refused():
    walkers = variance(1.0, n_bursts=1024).walkers
    with pytest.raises(ValueError, match="another statistic"):
        fresh = aj.FreshBursts(SDE, 1.0, walkers=walkers)
        aj.mean_passage_time(GUIDE, 0.0, lambda y: y[0] > 1, key=KEY, correct=fresh)
    with pytest.raises(TypeError, match="walkers must be"):
        aj.FreshBursts(SDE, walkers=np.zeros(3))


def low(y):
    return y[0] < -1


def high(y):
    return y[0] > 1


STATISTICS = {
    "mean": lambda atlas, **a: aj.stationary_mean(atlas, high, **a),
    "passage": lambda atlas, **a: aj.mean_passage_time(atlas, [0.0], high, **a),
    "committor": lambda atlas, **a: aj.committor(atlas, [[0.0], [0.5]], low, high, **a),
    "spectrum": lambda atlas, **a: aj.spectrum(atlas, 2, **a).timescales,
    "flux": lambda atlas, **a: aj.flux(atlas, low, high, **a).rate,
    "free energy": lambda atlas, **a: aj.free_energy(atlas, lambda y: y[0], [0, 1, 2], **a),
}


@pytest.mark.parametrize("name", STATISTICS)
def test_each_gradient_is_exported_without_a_call_to_the_host(unit_process, name):
    def total(k, atlas):
        return STATISTICS[name](atlas, key=KEY, correct=aj.FreshBursts(SDE, k)).value.sum()

    traced = jax.jit(jax.grad(total)).trace(1.0, unit_process)
    assert "callback" not in str(traced.jaxpr)
    assert jax.export.export(jax.jit(lambda k: jax.grad(total)(k, unit_process)))(1.0).mlir_module()


@long
def test_an_exported_gradient_of_reactions_is_the_exact_one():
    """The count is Poisson's, with the mean 10 / k."""
    guide = aj.Guide([10], t0=0.1)
    gradient = jax.jit(jax.grad(lambda k: value(k, guide=guide, simulator=QUEUE)))
    assert jax.export.export(gradient)(1.0).call(1.0) == pytest.approx(-210, rel=0.1)


def test_a_fault_of_reactions_is_raised_and_under_jit_gives_nan():
    network = aj.Reactions([[1], [-1]], lambda y, k: jnp.stack([12 - y[0], k * y[0]]))
    options = {"guide": aj.Guide([14], t0=0.1), "simulator": network}
    with pytest.raises(ValueError, match=r"negative rate in the state \[14\]"):
        variance(1.0, **options)
    found = jax.jit(lambda k: variance(k, **options))(1.0)
    assert np.isnan(found.value) and not found.converged


def test_what_needs_python_says_so(tmp_path):
    host = aj.HostSimulator(lambda seed, y, duration, k: y)
    for options in ({"simulator": host}, {"checkpoint": tmp_path}):
        for transformed in (jax.jit, jax.vmap):
            with pytest.raises(TypeError, match="under jit or vmap"):
                transformed(lambda k, options=options: value(k, **options))(jnp.ones(1))


def test_a_checkpoint_resumes_with_a_lower_rtol(tmp_path, monkeypatch):
    whole = variance(1.0, rtol=0.01)
    rough = variance(1.0, rtol=0.03, checkpoint=tmp_path)
    steps = []
    advance = aj.ensemble.loop.advance
    monkeypatch.setattr(aj.ensemble.loop, "advance", lambda *a: steps.append(1) or advance(*a))
    assert variance(1.0, rtol=0.01, checkpoint=tmp_path).value == whole.value
    assert 16384 * (len(steps) - 1) == whole.n_bursts - rough.n_bursts > 0  # one is only traced

    changed = aj.SDE(lambda y, k: -2 * k * y, 2**0.5, 0.005)
    found = variance(1.0, simulator=changed, rtol=0.03, checkpoint=tmp_path)
    assert found.value == pytest.approx(0.5, rel=0.1)


@long
def test_on_a_mesh(tmp_path):
    program = """
import jax, atlas_jax as aj
jax.config.update("jax_num_cpu_devices", 3)
sde = aj.SDE(lambda y, k: -k * y, 2**0.5, 0.005)

def time(k):
    fresh = aj.FreshBursts(sde, k, n_bursts=2**18)
    options = {"key": jax.random.key(0), "correct": fresh}
    return aj.mean_passage_time(aj.Guide([0.0], t0=0.1), 0.0, lambda y: y[0] > 2, **options).value

with jax.set_mesh(jax.make_mesh((3,), ("paths",))):
    print(*jax.jit(jax.value_and_grad(time))(1.0), time(1.0))
"""
    time, gradient, eager = map(float, python("-c", program, folder=tmp_path).split())
    # From the Euler chain on a grid, and its differences.
    assert [time, gradient, eager] == pytest.approx([11.5, 9.3, 11.5], rel=0.1)


def test_the_later_windows_share_the_programs_of_the_first(compilations):
    fresh = aj.FreshBursts(aj.SDE(lambda y, k: -k * y**3, 1.0, 0.01), 1.0, n_bursts=2**16)
    aj.stationary_mean(GUIDE, lambda y: y[0] ** 6, key=KEY, correct=fresh)
    assert sum("_window" in name for name in compilations) == 1
