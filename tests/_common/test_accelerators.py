"""What can be known about a GPU without one: the programs that it would be given."""

import importlib.util
import json
import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernels import kernels_per_step
from programs import ROOT, python
from scipy import stats

import atlas_jax as aj
from atlas_jax._common import compiling
from atlas_jax._common.machine import on_cpu
from atlas_jax._common.progress import task

KEY = jax.random.key(0)
SDE = aj.SDE(lambda y, params: -params * y, 1.0, dt=0.01)


@pytest.fixture(scope="module")
def plane():
    points = np.random.default_rng(0).uniform(-0.6, 0.6, (2000, 2))
    return aj.learn(SDE, points, key=KEY, delta=0.2, t0=0.04, dim=2, params=4.0, n_bursts=300)


def paths(atlas, rate):
    start = atlas.encode(jnp.zeros((4096, 2), "float32"))
    return aj.simulate(atlas, start, key=KEY, duration=1000 * atlas.dt, save_every=125 * atlas.dt)


def refitted(atlas, rate):
    return aj.refit(atlas, SDE, rate, key=KEY)


def slope(atlas, rate):
    """A stationary statistic would solve in float64."""

    def mean(rate):
        model = refitted(atlas, rate)
        start = atlas.encode(jnp.zeros(2, "float32"))
        return aj.expectation(model, lambda y: y[0] ** 2, start, key=KEY, duration=0.1).value

    return jax.grad(mean)(rate)


@pytest.mark.long
@pytest.mark.parametrize("function", [paths, refitted, slope])
def test_cuda_gets_no_callback_and_no_float64_arrays(plane, function):
    def arrays(atlas, rate):
        return jax.tree.leaves(function(atlas, rate))

    # Float64 is allowed here, so that any would show, but the model has not asked for it.
    with jax.enable_x64():
        text = jax.export.export(jax.jit(arrays), platforms=["cuda"])(
            plane, np.float32(4)
        ).mlir_module()
    assert "stablehlo.while" in text
    assert not re.findall(r"custom_call @\w*callback|stablehlo\.(?:send|recv|infeed|outfeed)", text)
    assert not set(re.findall(r"tensor<[\dx]+x(?:f64|complex<f64>)>", text))
    if function is paths:  # a loop of unknown length would wait for the host at each step
        stride = re.search(r"(%\w+) = stablehlo.constant dense<125> : tensor<i", text).group(1)
        assert re.search(rf"cond \{{\s*%\w+ = stablehlo.compare +LT, %\w+, {stride},", text)


needs_cuda_compiler = pytest.mark.skipif(
    not (importlib.util.find_spec("jax_cuda13_plugin") and shutil.which("nvcc")),
    reason="run by `make h100`",
)


@needs_cuda_compiler
def test_the_values_of_the_programs_for_an_h100():
    found = json.loads(python(ROOT / "benchmarks/replay.py", folder=ROOT))
    assert found["refit"] < 1e-3
    assert found["charts"] > 1024
    for name in ("mean", "passage", "timescale", "survival"):
        replayed, own = found[name]
        assert replayed == pytest.approx(own, rel=1e-3)
    # The tail beyond 2 of a normal variable with the variance 1 / (2 rate), and its derivative.
    z = 2 * 2**0.5
    assert found["window"] == pytest.approx(
        [stats.norm.sf(z), -z / 2 * stats.norm.pdf(z)], rel=0.25
    )


def test_the_manual_advises_the_flags_of_the_librarys_own_calls():
    manual = (ROOT / "docs/devices.md").read_text()
    assert sorted(re.findall(r"--(xla_gpu\w+)=true", manual)) == sorted(compiling.GPU_OPTIONS)


@pytest.mark.long
def test_no_scatter_of_a_gradient_has_an_index_out_of_bounds(monkeypatch):
    """jaxlib 0.10.1 miscompiles those for a GPU. Here every scatter reports on its indices."""
    verdicts = []

    def reporting(primitive):
        bind = primitive.bind

        def checked(operand, indices, updates, *, dimension_numbers, **params):
            sizes = np.array(operand.shape)[list(dimension_numbers.scatter_dims_to_operand_dims)]
            inside = (indices >= 0) & (
                indices < jnp.broadcast_to(sizes, indices.shape).astype(indices.dtype)
            )
            jax.debug.callback(lambda inside: verdicts.append(inside.all()), inside)
            return bind(operand, indices, updates, dimension_numbers=dimension_numbers, **params)

        return checked

    # Bursts this long leave their overlaps, and 32 charts fill a panel.
    sde = aj.SDE(lambda y, params: -params * y, 1.0, dt=0.05)
    scales = {"delta": 0.1, "t0": 0.05, "dim": 1, "relax": 0, "n_bursts": 300}
    atlas = aj.learn(sde, np.linspace(-3, 3, 400), key=KEY, params=1.0, **scales)

    def time(rate):
        model = aj.refit(atlas, sde, rate, key=KEY)
        start = atlas.encode(np.zeros(1))
        return aj.mean_passage_time(model, start, lambda y: y[0] > 1, key=KEY, effort=0.01).value

    jax.clear_caches()
    for primitive in (jax.lax.scatter_p, jax.lax.scatter_add_p):
        monkeypatch.setattr(primitive, "bind", reporting(primitive))
    jax.block_until_ready(jax.jit(jax.grad(time))(1.0))
    jax.effects_barrier()
    jax.clear_caches()
    assert len(verdicts) > 100 and all(verdicts)


@needs_cuda_compiler
def test_the_programs_for_an_h100():
    found = json.loads(python(ROOT / "benchmarks/launches.py", folder=ROOT))
    for name in ("paths", "bursts"):
        assert found[name]["host calls"] == found[name]["places that wait"] == 0
        assert 1 <= found[name]["kernels a step"] <= 4
    assert found["leaps"]["host calls"] == found["leaps"]["places that wait"] == 0
    assert 1 <= found["leaps"]["kernels a step"] <= 20
    assert found["statistic"]["launches"] < 40_000 and found["statistic"]["places that wait"] < 12
    assert found["window"]["host calls"] == found["window"]["places that wait"] == 0
    assert found["gradient"]["host calls"] == found["statistic"]["host calls"] == 0


def test_choices_follow_the_device_of_the_arrays(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    asked = task("asking")(lambda array: on_cpu())
    assert not asked(jnp.zeros(1))
    assert asked(jax.device_put(jnp.zeros(1), jax.devices("cpu")[0]))


@pytest.mark.long
def test_the_choices_for_a_gpu_give_the_same_answers(plane, monkeypatch):
    def answers(atlas):
        start, square = atlas.encode(jnp.zeros((64, 2), "float32")), lambda y: y[0] ** 2
        run = {"key": KEY, "duration": 43 * atlas.dt}
        return (
            atlas.decode(aj.simulate(atlas, start, save_every=10 * atlas.dt, **run).final),
            aj.expectation(atlas, square, start, effort=0.1, **run),
            aj.stationary_mean(atlas, square, key=KEY),
            aj.simulate(plane, start, key=KEY, duration=500 * atlas.dt, method="leap"),
        )

    expected = jax.device_get(answers(plane))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, default, **_: default(*a))
    jax.clear_caches()
    found = jax.device_get(jax.jit(answers)(plane))
    jax.clear_caches()
    assert np.mean(abs(found[0] - expected[0]) < 1e-4) > 0.95
    assert found[1].value == pytest.approx(expected[1].value, rel=1e-3)
    assert found[2].value == pytest.approx(expected[2].value, rel=1e-3)
    assert found[3].method == "leap"
    assert np.mean(abs(found[3].final.x - expected[3].final.x) < 1e-4) > 0.95


def test_a_users_own_products_get_full_precision(plane):
    def turning(key, y, duration, matrix):
        return y + duration * matrix @ y + duration**0.5 * jax.random.normal(key, y.shape)

    def tables(matrix):
        return aj.refit(plane, turning, matrix, key=KEY).drift.sum()

    text = jax.jit(jax.grad(tables)).lower(-jnp.eye(2)).as_text()
    assert set(re.findall(r"dot_general.*precision = \[(\w+)", text)) == {"HIGHEST"}


def test_a_step_launches_few_kernels(plane):
    kernels = kernels_per_step(jax.jit(paths).lower(plane, 4.0).compile())
    assert set(kernels) <= {"fusion", "copy", "add", "multiply"}  # no product of small matrices
    assert 4 <= len(kernels) <= 16


def test_a_refit_compiles_nothing_anew(plane, compilations):
    def run(seed, rate):
        key = jax.random.key(seed)
        atlas = aj.refit(plane, SDE, rate, key=key)
        aj.simulate(atlas, atlas.encode(np.full((8, 2), 0.1 * seed)), key=key, duration=1.0)

    run(1, 4.0)
    before = len(compilations)
    run(2, 5.0)
    assert len(compilations) == before


def test_xla_accepts_the_request_for_repeatable_sums():
    assert compiling._options()["xla_gpu_exclude_nondeterministic_ops"]
