"""The examples and the paper's experiments, run as a user would.

Those that would take too long run at a small size, with some of their numbers replaced.
"""

import importlib.util
import os
import re

import exact
import numpy as np
import pytest
from programs import ROOT, python

long = pytest.mark.long
huge = pytest.mark.huge


def run(script, *arguments, folder):
    return python(ROOT / script, *arguments, folder=folder, MPLBACKEND="agg")


def run_small(name, changes, *arguments, folder):
    source = (ROOT / "examples" / name).read_text()
    for full, small in changes.items():
        assert full in source
        source = source.replace(full, small)
    (folder / name).write_text(source)
    examples = os.pathsep.join([str(ROOT), str(ROOT / "examples"), str(ROOT / "tests")])
    return python(name, *arguments, folder=folder, MPLBACKEND="agg", PYTHONPATH=examples)


def in_two_sizes(small, tolerance, small_tolerance):
    """For a test of an example that takes minutes. CI runs it with the `small` changes."""
    sizes = [
        pytest.param({}, tolerance, marks=huge, id="full"),
        pytest.param(small, small_tolerance, marks=long, id="small"),
    ]
    return pytest.mark.parametrize(("changes", "tolerance"), sizes)


def numbers(output, label):
    """Those on the line that begins with `label`, after it."""
    line = re.search(rf"^\s*{label}(.*)", output, re.M).group(1)
    return np.array(re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", line), float)


def test_every_example_is_run_here():
    for path in (ROOT / "examples").glob("*.py"):
        is_imported = path.name == "alanine_molecule.py"
        assert (
            is_imported or f'{path.name}"' in (ROOT / "tests/project/test_examples.py").read_text()
        )


@long
def test_demo(tmp_path):
    output = run_small("demo.py", {"4096, 200.0": "1024, 200.0"}, folder=tmp_path)
    shares = [float(share) for share in re.findall(r"well at .*: ([\d.]+)%", output)]
    # The ridges are far finer than the wells, and so leave their weights as they are.
    wells = np.array([[0.0, 0.0], [1.5, 0.0], [0.8, 1.05]])
    chain = exact.three_wells()
    nearest = np.linalg.norm(chain.points[:, None] - wells, axis=2).argmin(1)
    np.testing.assert_allclose(shares, 100 * np.bincount(nearest, chain.stationary()), atol=3)
    assert (tmp_path / "three_wells.png").exists()


@long
def test_inspect_a_model(tmp_path):
    changes = {"duration=300.0": "duration=50.0", "duration=25.0": "duration=2.0"}
    assert "Trust this model" in run_small("inspect_a_model.py", changes, folder=tmp_path)
    assert (tmp_path / "model.png").exists()


@in_two_sizes(
    {
        "n_bursts=4000": "n_bursts=1000",
        "check_key, 2000": "check_key, 500",
        "n_steps=8": "n_steps=4",
    },
    0.03,
    0.03,
)
def test_inverse_design(changes, tolerance, tmp_path):
    """This is the default, calibrated route of `optimize`."""
    output = run_small("inverse_design.py", changes, folder=tmp_path)
    for target in (0.5, 0.3, 0.2):  # the wells begin 0.1 or so from these
        assert numbers(output, f"Target {target:.2f}")[0] == pytest.approx(target, abs=tolerance)


@long
def test_neural_drift(tmp_path):
    output = run("examples/neural_drift.py", folder=tmp_path)
    assert numbers(output, "L1 distance of the trained SDE from the target")[0] < 0.1


@in_two_sizes({"-1, 1, 8)": "-1, 1, 2)"}, 0.15, 0.35)
def test_neural_force(changes, tolerance, tmp_path):
    output = run_small("neural_force.py", changes, folder=tmp_path)
    np.testing.assert_allclose(numbers(output, "Exact occupancies"), 0.7, atol=tolerance / 4)
    np.testing.assert_allclose(numbers(output, "Exact rates"), 1e-3, rtol=tolerance)
    assert (tmp_path / "neural_force.png").exists()


@long
def test_alanine_references(tmp_path):
    """So hot that a direct run reaches the rare basin many times in a nanosecond."""
    direct = run("examples/alanine_references.py", "direct", 1500, 1, folder=tmp_path)
    biased = run("examples/alanine_references.py", "metadynamics", 1500, 1.2, folder=tmp_path)
    energy, error = numbers(direct, "free energy")
    other_energy, other_error = numbers(biased, "free energy")
    assert abs(energy - other_energy) < 3 * np.hypot(error, other_error) < 2


@long
def test_alanine_dipeptide_in_its_first_basin(tmp_path):
    """With a few charts the rare basin is out of reach, so the questions are about a nearer one."""
    is_beyond_start = "angles(y)[0] > angles(STRUCTURE)[0]"
    changes = {
        "400 if corrects else 4200": "200, max_charts=20",
        "molecule.is_in(molecule.RARE, angles(y)[0])": is_beyond_start,
        "molecule.is_in(molecule.RARE_CORE, angles(y)[0])": f"{is_beyond_start} + 0.4",
        "effort=4": "effort=0.25",
    }
    output = run_small("alanine_dipeptide.py", changes, 600, folder=tmp_path)
    assert "stopped by max_charts at 20 charts" in output
    assert abs(numbers(output, "Free energy")[0]) < 2  # both sides of a well are populated
    assert 1e-4 < numbers(output, "Passage time")[0] < 1e-2  # from one burst to a hundred
    assert (tmp_path / "alanine_dipeptide.png").exists()


@huge
def test_alanine_dipeptide_when_hot(tmp_path):
    output = run("examples/alanine_dipeptide.py", 600, folder=tmp_path)
    # The references are from 145 crossings in a direct run.
    assert numbers(output, "Free energy")[0] == pytest.approx(2.67, abs=0.7)
    assert (tmp_path / "alanine_dipeptide.png").exists()
    assert numbers(output, "Passage time")[0] == pytest.approx(2.58, rel=0.3)


@huge
def test_alanine_from_distances(tmp_path):
    output = run("examples/alanine_distances.py", folder=tmp_path)
    assert numbers(output, "Free energy of the rare basin")[0] == pytest.approx(2.67, abs=0.7)


@long
def test_alanine_from_distances_on_a_stand_in(tmp_path):
    changes = {
        "import atlas_jax as aj": "import atlas_jax as aj, two_conformers",
        "molecule.run, executor=pool": "two_conformers.run",
        "n_bursts=1000": "n_bursts=4000",
        "tolerance=1e-6": "tolerance=1e-4",  # its barrier is low, and its coordinates fold far out
    }
    output = run_small("alanine_distances.py", changes, folder=tmp_path)
    assert output.count("A basin around phi") == 2
    energy, error = numbers(output, "Free energy of the rare basin")
    assert abs(energy) < 3 * error + 0.1 < 1.5


@long
def test_gene_switch(tmp_path):
    found, error, truth = numbers(run("examples/gene_switch.py", folder=tmp_path), "Time to switch")
    assert abs(found - truth) < 3 * error < 0.2 * truth


@in_two_sizes(
    {"[0.15, 0.1, 0.04]": "[0.25, 0.15]", "params=rates)": "params=rates, n_bursts=4000)"},
    0.12,
    0.4,
)
def test_switch_design(changes, tolerance, tmp_path):
    output = run_small("switch_design.py", changes, folder=tmp_path)
    np.testing.assert_allclose(numbers(output, "Exact lifetimes"), [2000, 500], rtol=tolerance)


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
    found, truth = numbers(run("examples/diffrax_solver.py", folder=tmp_path), r"d E\[x\] / d tilt")
    assert found == pytest.approx(truth, rel=0.05)


def assert_posterior(output, names, tolerance):
    for name in names:
        mean, spread, exact_mean, exact_spread = numbers(output, name)
        assert abs(mean - exact_mean) < 1.6 * tolerance * exact_spread
        assert spread == pytest.approx(exact_spread, rel=tolerance)


@in_two_sizes({"hmc, 400": "hmc, 130", "n_bursts=20_000": "n_bursts=5000"}, 0.25, 0.5)
def test_bayesian_inference(changes, tolerance, tmp_path):
    output = run_small("bayesian_inference.py", changes, folder=tmp_path)
    assert_posterior(output, ("Depth", "Tilt"), tolerance)


@in_two_sizes({"nuts, 400": "nuts, 70", "0.25, 1000": "0.25, 300", "50_000": "10_000"}, 0.25, 0.5)
def test_series_posterior(changes, tolerance, tmp_path):
    output = run_small("series_posterior.py", changes, folder=tmp_path)
    assert_posterior(output, ("Rate", "Noise"), tolerance)


@in_two_sizes({"range(60)": "range(8)", "params=1.1)": "params=1.1, n_bursts=2000)"}, 0.1, 0.2)
def test_tipping_risk(changes, tolerance, tmp_path):
    output = run_small("tipping_risk.py", changes, folder=tmp_path)
    ramp, safest = (numbers(output, f"Risk under the {name}")[0] for name in ("ramp", "safest"))
    assert ramp == pytest.approx(0.122, rel=tolerance)  # from 20,000 direct paths
    assert safest < ramp / 2
    assert (tmp_path / "tipping_risk.png").exists()


@in_two_sizes({"20.0, 4000": "20.0, 500", "50_000": "10_000"}, 0.05, 0.15)
def test_stochastic_resonance(changes, tolerance, tmp_path):
    output = run_small("stochastic_resonance.py", changes, folder=tmp_path)
    for noise in (0.6, 0.8, 1.0, 1.4):
        found, _, truth = numbers(output, f"Amplitude at noise {noise}")
        assert found == pytest.approx(truth, rel=tolerance, abs=tolerance / 5)


@long
def test_phase_diagram(tmp_path):
    assert numbers(run("examples/phase_diagram.py", folder=tmp_path), "Largest error")[0] < 0.05


def reproduce(name, folder):
    run("benchmarks/reproduce", name, "--quick", folder=folder)
    return (folder / f"reproduced/{name}.txt").read_text()


#: For each, the largest error of a transition time at full size, in percent, from the manual.
WORST = {
    "double_well": 1,
    "rough_double_well": 3,
    "three_wells": 2,
    "rough_three_wells": 3,
    "images": 12,
    "rough_images": 7,
    "string": 6,
    "lorenz96": 3,
}


@long
@pytest.mark.parametrize("name", WORST)
def test_an_experiment_of_the_paper(name, tmp_path):
    output = reproduce(name, tmp_path)
    errors, spreads = numbers(output, "calibrated:").reshape(-1, 2).T  # of the transition times
    assert (abs(errors) < WORST[name] + 3 * spreads).all(), output
    assert (tmp_path / f"reproduced/{name}.png").exists()


@long
@pytest.mark.parametrize(
    ("name", "truth", "tolerance"),
    [("sphere", 1.0, 0.05), ("half_moons", 0.0783, 0.025), ("butane", 0.7404, 0.05)],
)
def test_an_experiment_with_fast_variables(name, truth, tolerance, tmp_path):
    output = reproduce(name, tmp_path)
    assert numbers(output, "calibrated:")[0] == pytest.approx(truth, abs=tolerance)


@long
def test_experiments_run_side_by_side(tmp_path):
    names = ["double_well", "rough_double_well"]
    run("benchmarks/reproduce", *names, "--quick", "--jobs", 2, folder=tmp_path)
    for name in names:
        assert "Speed-up" in (tmp_path / f"reproduced/{name}.txt").read_text()


SMALL_DIMER = {
    "256, 250, 0.01": "64, 150, 0.01",
    "n_bursts=30_000": "n_bursts=3000",
    "256, 300, 0.05": "64, 150, 0.05",
    "key=mean_key))": "key=mean_key, n_starts=4, n_bursts=100))",
}


@pytest.mark.skipif(not importlib.util.find_spec("jax_md"), reason="needs the extra jax-md")
@in_two_sizes(SMALL_DIMER, 0.1, 0.25)  # the last is three errors of the direct runs
def test_a_dimer_in_a_solvent(changes, tolerance, tmp_path):
    output = run_small("jax_md_dimer.py", changes, folder=tmp_path)
    found, direct = (numbers(output, f"Extended, {how}")[0] for how in ("by the atlas", "directly"))
    assert found == pytest.approx(direct, rel=tolerance)


@long
def test_coupled_copies(tmp_path):
    output = run("examples/coupled_copies.py", folder=tmp_path)
    for coupling in (0.2, 1.5, 2.5):
        mean, theory = numbers(output, f"Mean at coupling {coupling}")
        assert mean == pytest.approx(theory, abs=0.05)


@long
def test_feedback_control(tmp_path):
    gain, best = numbers(run("examples/feedback_control.py", folder=tmp_path), "Gain")
    assert gain == pytest.approx(best, rel=0.04)


@in_two_sizes(
    {"None], key=key)": "None], key=key, n_bursts=4000)", "rtol=0.05": "rtol=0.2"}, 0.2, 0.6
)
def test_neural_switch(changes, tolerance, tmp_path):
    """Nothing else reaches a rate of 3e-6, so the atlas and the ensemble check each other."""
    output = run_small("neural_switch.py", changes, folder=tmp_path)
    weight, _, rate = numbers(output, r"0 .*\.\.\.")[:3]
    assert numbers(output, "Flips to the second group")[0] == pytest.approx(
        weight * rate, rel=tolerance
    )
    assert (tmp_path / "neural_switch.png").exists()
