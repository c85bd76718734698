"""Statistics as parts of a user's program: exported, batched, and compiled once."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj
from atlas_jax.model.atlas import with_remarks


def is_beyond(y):
    return y[0] > 1


STATISTICS = {
    "mean": lambda atlas: aj.stationary_mean(atlas, lambda y: y[0] ** 2).value,
    "passage": lambda atlas: aj.mean_passage_time(atlas, [0.0], is_beyond).value,
    "timescale": lambda atlas: aj.timescales(atlas, 1)[0],
    "survival": lambda atlas: aj.survival(atlas, [0.0], is_beyond, 1e3 * atlas.dt).value,
    "sets": lambda atlas: aj.metastable_sets(atlas, n=2).rates.value[0, 1],
}


def of_the_rate(name):
    return lambda rate, atlas: STATISTICS[name](
        dataclasses.replace(atlas, drift=rate * atlas.drift)
    )


@pytest.mark.long
@pytest.mark.parametrize("name", STATISTICS)
def test_each_gradient_is_exported_without_a_call_to_the_host(unit_process, name):
    gradient = jax.jit(lambda rate: jax.grad(of_the_rate(name))(rate, unit_process))
    text = jax.export.export(gradient, platforms=["cuda"])(1.0).mlir_module()
    assert "f64" in text
    assert not re.findall(
        r"custom_call @\w*(?:callback|hybrid|lapack)|stablehlo\.(?:send|recv)", text
    )


@pytest.mark.long
def test_an_exported_batch_gives_the_exact_variances(unit_process):
    both = jax.vmap(lambda rate: jax.value_and_grad(of_the_rate("mean"))(rate, unit_process))
    rates = jnp.array([1.0, 1.1, 1.2])
    variances, gradients = jax.export.export(jax.jit(both))(rates).call(rates)
    np.testing.assert_allclose(variances, 1 / rates, rtol=0.04)
    np.testing.assert_allclose(gradients, -1 / rates**2, rtol=0.06)


def test_other_words_in_the_report_trace_nothing_again(unit_process):
    traces = []

    @jax.jit
    def doubled(atlas):
        traces.append(atlas)
        return dataclasses.replace(atlas, drift=2 * atlas.drift)

    noted = with_remarks(unit_process, notes=("A further note.",), reasons=(), n_lost=3)
    assert doubled(unit_process).report == unit_process.report
    assert doubled(noted).report == noted.report and "A further note.\n3 bursts" in noted.report
    assert len(traces) == 1


def test_a_traced_refit_reports_its_own_bursts(well):
    system = aj.systems.double_well()

    def refitted(atlas):
        return aj.refit(atlas, system.simulator, system.params, key=jax.random.key(0), n_bursts=300)

    report = jax.jit(refitted)(with_remarks(well, n_lost=3)).report
    assert "n_bursts = 300: given" in report and "not finite" not in report
