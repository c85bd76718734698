"""The Warp kernel against the XLA step. On a CPU, Warp runs the source that a GPU would."""

import dataclasses
import functools
import sys

import jax
import numpy as np
import pytest
from cubins import resources
from programs import python

import atlas_jax as aj
from atlas_jax.paths import backends, legs

KEY = jax.random.key(0)


def bowl(dim, dtype="float32", **settings):
    points = np.random.default_rng(0).uniform(0, 0.5, (500, dim)).astype(dtype)
    sde, scales = aj.SDE(lambda y, _: -y, 1.0, 0.02), {"delta": 0.3, "t0": 0.04, "dim": dim}
    atlas = aj.learn(sde, points, key=KEY, method="paper", n_bursts=100, **scales, **settings)
    return atlas, atlas.encode(points[:200])


def assert_alike(run):
    """A rounding error at the border of two cells may part a few paths."""
    found, expected = (jax.tree.leaves(run(backend=backend)) for backend in ("warp", "xla"))
    for a, b in zip(found, expected, strict=True):
        assert a.shape == b.shape and a.dtype == b.dtype
        assert np.isclose(a, b, rtol=0, atol=1e-4, equal_nan=True).mean() > 0.98


@pytest.mark.parametrize(
    ("dim", "dtype", "bounds"),
    [(2, "float32", (0, None)), (3, "float64", None), (5, "float32", None)],
)
def test_the_two_steps_agree(dim, dtype, bounds):
    with jax.enable_x64(dtype == "float64"):
        atlas, start = bowl(dim, dtype, bounds=bounds)
        assert (atlas.charts.walls is None) == (bounds is None)
        times = {"duration": 43 * atlas.dt, "save_every": 10 * atlas.dt, "first_step": 2**32 - 15}
        assert_alike(functools.partial(aj.simulate, atlas, start, key=KEY, **times))


def test_observables_in_many_launches_under_jit_vmap_and_stream(well, monkeypatch):
    monkeypatch.setattr(legs, "CHUNK_ELEMENTS", 300)
    start = well.encode(np.linspace(0, 1, 100)[:, None])
    start = dataclasses.replace(start, x=start.x.at[:5].set(np.nan))
    run = {"duration": 0.1, "save_every": 0.006, "observable": lambda y: {"y": y, "on": y[0] > 0.5}}

    def batched(backend):
        paths = jax.vmap(lambda key: aj.simulate(well, start, key=key, backend=backend, **run))
        return jax.jit(paths)(jax.random.split(KEY))

    assert_alike(batched)
    assert_alike(
        lambda **how: list(aj.stream(well, start, key=KEY, chunk_duration=0.06, **run, **how))
    )


def test_auto_takes_warp_only_after_a_trial(well, monkeypatch):
    def run(duration):
        return aj.simulate(well, well.encode(np.zeros((3, 1))), key=KEY, duration=duration).final

    def is_used(duration):
        return "ffi_call" in str(jax.make_jaxpr(lambda: run(duration))())

    assert not is_used(1.0)
    monkeypatch.setattr(backends, "_is_cuda", lambda _: True)
    monkeypatch.setattr(backends, "_failures", [])
    assert is_used(1.0)

    backends._try_out.cache_clear()
    monkeypatch.setattr(backends, "fused_run", lambda: lambda _, state, *rest: (state, None))
    with pytest.warns(aj.AtlasWarning, match="Warp failed.*agree"):
        run(1.0)
    assert not is_used(1.0)


def test_auto_leaves_vmap_and_export_to_xla(well, monkeypatch):
    monkeypatch.setattr(backends, "_is_cuda", lambda _: True)
    monkeypatch.setattr(backends, "_failures", [])
    start, keys = well.encode(np.zeros((3, 1))), jax.random.split(KEY)

    def run(key, backend="auto"):
        return aj.simulate(well, start, key=key, duration=0.02, backend=backend).final.x

    assert "custom_call" in jax.jit(run).lower(KEY).as_text()
    expected = np.stack([run(key, "xla") for key in keys])
    np.testing.assert_allclose(jax.jit(run)(keys[0]), expected[0], atol=1e-5)
    for batched in (jax.vmap(run), jax.vmap(jax.jit(run)), jax.jit(jax.vmap(run))):
        assert "custom_call" not in jax.jit(batched).lower(keys).as_text()
        np.testing.assert_allclose(batched(keys), expected, atol=1e-5)
    exported = jax.export.export(jax.jit(run))(KEY)
    np.testing.assert_allclose(exported.call(keys[1]), expected[1], atol=1e-5)

    def scaled(factor):
        return jax.jit(lambda factor: factor * run(KEY).sum())(factor)

    assert jax.grad(scaled)(2.0) == pytest.approx(float(run(KEY, "xla").sum()), abs=1e-5)


BY_NAME = """
import jax, numpy as np, atlas_jax as aj
atlas = aj.load("well")
with jax.default_device("cpu"):
    start = atlas.encode(np.zeros((3, 1)))
    aj.simulate(atlas, start, key=jax.random.key(0), duration=0.1, backend="warp")
"""


def test_warp_takes_a_device_by_name_and_prints_nothing(well, tmp_path):
    aj.save(tmp_path / "well", well)
    assert python("-c", BY_NAME, folder=tmp_path) == ""


def test_a_few_thousand_paths_fill_an_h100():
    from atlas_jax.model.fused import _launcher

    assert 4096 / _launcher(1, 0, "float32").block_dim > 0.9 * 132


def test_what_warp_cannot_do_is_named(well, monkeypatch):
    start, run = well.encode(np.zeros((3, 1))), {"key": KEY, "duration": 1.0}
    with pytest.raises(ValueError, match="smooth form"):
        aj.simulate(well.smooth(), start, backend="warp", **run)
    with pytest.raises(ValueError, match="backend must be one of"):
        aj.stream(well, start, backend="cuda", **run)
    monkeypatch.setitem(sys.modules, "warp", None)
    with pytest.raises(ImportError, match="extra `warp`"):
        aj.simulate(well, start, backend="warp", **run)


@pytest.mark.parametrize("architecture", [80, 90])
def test_the_kernel_compiles_for_gpus_and_fits_in_registers(architecture):
    found = resources(2, 1, "float32", architecture)
    assert 16 <= found["registers"] <= 128 and found["stack"] <= 32  # which the sine reserves
