"""The examples and the paper's experiments, run as a user would."""

import importlib.util
import re

import numpy as np
import pytest
from programs import ROOT, python

long = pytest.mark.long


def run(script, *arguments, folder):
    return python(ROOT / script, *arguments, folder=folder, MPLBACKEND="agg")


def numbers(output, label):
    """Those on the line that begins with `label`, after it."""
    line = re.search(rf"^\s*{label}(.*)", output, re.M).group(1)
    return np.array(re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", line), float)


@long
def test_alanine_dipeptide_when_hot(tmp_path):
    output = run("examples/alanine_dipeptide.py", 600, folder=tmp_path)
    # The references are from 145 crossings in a direct run.
    assert numbers(output, "Free energy")[0] == pytest.approx(2.67, abs=0.7)
    assert (tmp_path / "alanine_dipeptide.png").exists()
    assert numbers(output, "Passage time")[0] == pytest.approx(2.58, rel=0.3)


@long
def test_gene_switch(tmp_path):
    found, error, exact = numbers(run("examples/gene_switch.py", folder=tmp_path), "Time to switch")
    assert abs(found - exact) < 3 * error < 0.2 * exact


@long
def test_prinz(tmp_path):
    output = run("examples/prinz.py", folder=tmp_path)
    np.testing.assert_allclose(numbers(output, "Timescales")[:3], [0.834, 0.1267, 0.0651], 0.05)
    assert numbers(output, "L1 error")[0] < 0.08


@long
def test_quadruple_well(tmp_path):
    output = run("examples/quadruple_well.py", folder=tmp_path)
    np.testing.assert_allclose(numbers(output, "Share of each well"), 0.25, atol=0.03)
    np.testing.assert_allclose(numbers(output, "Timescales")[:3], [33.58, 33.58, 16.79], 0.1)


@long
def test_diffrax(tmp_path):
    found, exact = numbers(run("examples/diffrax_solver.py", folder=tmp_path), r"d E\[x\] / d tilt")
    assert found == pytest.approx(exact, rel=0.05)


@long
def test_bayesian_inference(tmp_path):
    output = run("examples/bayesian_inference.py", folder=tmp_path)
    for name in ("Depth", "Tilt"):
        mean, spread, exact_mean, exact_spread = numbers(output, name)
        assert abs(mean - exact_mean) < 0.4 * exact_spread
        assert spread == pytest.approx(exact_spread, rel=0.25)


@long
def test_stochastic_resonance(tmp_path):
    output = run("examples/stochastic_resonance.py", folder=tmp_path)
    for noise in (0.6, 0.8, 1.0, 1.4):
        found, _, exact = numbers(output, f"Amplitude at noise {noise}")
        assert found == pytest.approx(exact, rel=0.05, abs=0.01)


@long
def test_phase_diagram(tmp_path):
    assert numbers(run("examples/phase_diagram.py", folder=tmp_path), "Largest error")[0] < 0.05


def reproduce(name, folder):
    run("benchmarks/reproduce", name, "--quick", folder=folder)
    return (folder / f"reproduced/{name}.txt").read_text()


OTHERS = ["rough_double_well", "three_wells", "rough_three_wells", "images", "rough_images"]
OTHERS += ["string", "lorenz96"]


@pytest.mark.parametrize("name", ["double_well", *(pytest.param(n, marks=long) for n in OTHERS)])
def test_an_experiment_of_the_paper(name, tmp_path):
    output = reproduce(name, tmp_path)
    errors, spreads = numbers(output, "calibrated:").reshape(-1, 2).T  # of the transition times
    assert (abs(errors) < 25 + 3 * spreads).all()
    assert (tmp_path / f"reproduced/{name}.png").exists()


@long
@pytest.mark.parametrize(
    ("name", "exact", "tolerance"),
    [("sphere", 1.0, 0.05), ("half_moons", 0.0783, 0.025), ("butane", 0.7404, 0.05)],
)
def test_an_experiment_with_fast_variables(name, exact, tolerance, tmp_path):
    output = reproduce(name, tmp_path)
    assert numbers(output, "calibrated:")[0] == pytest.approx(exact, abs=tolerance)


@long
def test_experiments_run_side_by_side(tmp_path):
    names = ["double_well", "rough_double_well"]
    run("benchmarks/reproduce", *names, "--quick", "--jobs", 2, folder=tmp_path)
    for name in names:
        assert "Speed-up" in (tmp_path / f"reproduced/{name}.txt").read_text()


@long
def test_a_dimer_in_a_solvent(tmp_path):
    if importlib.util.find_spec("jax_md") is None:
        pytest.skip("needs the extra jax-md")
    output = run("examples/jax_md_dimer.py", folder=tmp_path)
    found, direct = (numbers(output, f"Extended, {how}")[0] for how in ("by the atlas", "directly"))
    assert found == pytest.approx(direct, rel=0.1)
