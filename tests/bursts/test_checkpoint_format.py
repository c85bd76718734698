"""Folders of every released form stay for good, as saved atlases do."""

import contextlib
import zipfile

import numpy as np
import pytest
from old_checkpoints import (
    CALLS,
    SIMULATORS,
    correct_on_host,
    fit,
    fit_by_the_simulator,
    fit_of_a_time,
    learn_and_refit,
    learn_by_a_wall,
    learn_counts,
)
from programs import ROOT


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*")}


def unpacked(form, folder):
    with zipfile.ZipFile(ROOT / f"tests/data/checkpoints_{form}.zip") as archive:
        archive.extractall(folder)
    return contents(folder)


@pytest.mark.parametrize("form", [1, 2, 3])
@pytest.mark.parametrize("name", SIMULATORS)
def test_an_old_folder_resumes_with_one_call_as_a_check(name, form, tmp_path):
    before = unpacked(form, tmp_path)
    CALLS.clear()
    atlases = learn_and_refit(name, 1.0, tmp_path)
    found = [atlas.moments.burst_change for atlas in atlases]
    np.testing.assert_allclose(found, np.load(tmp_path / name / "moments.npy"), atol=1e-5)
    assert len(CALLS) == 2 * (name == "host")  # for `learn` and for `refit`
    is_reported = "finds_walls = no: the checkpoint was begun by release 0.1" in atlases[0].report
    assert is_reported == (form == 1)
    with pytest.raises(ValueError, match="made with another simulator"):
        learn_and_refit(name, 1.01, tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("form", [2, 3])
def test_an_old_folder_with_walls_and_an_object_in_params_resumes(form, tmp_path):
    before = unpacked(form, tmp_path)
    CALLS.clear()
    with pytest.warns(match="cannot tell.*Spring") if form == 2 else contextlib.nullcontext():
        atlas = learn_by_a_wall(1.0, tmp_path)
    expected = np.load(tmp_path / "wall" / "moments.npy")
    np.testing.assert_allclose(atlas.moments.burst_change, expected, atol=1e-5)
    assert atlas.charts.walls is not None and len(CALLS) == 1
    assert contents(tmp_path) == before


def test_an_old_folder_of_reactions_resumes(tmp_path):
    before = unpacked(3, tmp_path)
    expected = np.load(tmp_path / "counts" / "moments.npy")
    for changes in ([[1], [-1]], [{"n": 1}, {"n": -1}]):
        atlas = learn_counts(1.0, tmp_path, changes)
        np.testing.assert_allclose(atlas.moments.burst_change, expected, atol=1e-5)
    assert contents(tmp_path) == before


@pytest.mark.long
def test_an_old_fit_resumes_after_its_last_step_unless_its_loss_is_another(tmp_path):
    before = unpacked(3, tmp_path)
    with pytest.raises(ValueError, match="made with another loss"):
        fit(2.01, 3, tmp_path)
    assert contents(tmp_path) == before
    seen = []
    result = fit(2.0, 4, tmp_path, callback=seen.append)
    np.testing.assert_array_equal(result.history, np.load(tmp_path / "fit" / "history.npy"))
    assert len(seen) == 1 and result.losses[3] < result.losses[2]


@pytest.mark.long
def test_a_fit_by_an_earlier_ensemble_resumes_and_is_then_checked_again(tmp_path):
    unpacked(3, tmp_path)
    with pytest.warns(match="an earlier release had other walkers"):
        result = fit_by_the_simulator(0.3, 3, tmp_path)
    np.testing.assert_array_equal(result.history, np.load(tmp_path / "own" / "history.npy"))
    assert result.history[2] < result.params < 2.4  # the mean is an eighth of it
    with pytest.raises(ValueError, match="made with another loss"):
        fit_by_the_simulator(0.4, 3, tmp_path)


@pytest.mark.long
def test_an_old_fit_of_a_passage_time_resumes_unless_its_loss_is_another(tmp_path):
    unpacked(3, tmp_path)
    with pytest.raises(ValueError, match="made with another loss"):
        fit_of_a_time(1.05, 3, tmp_path)
    result = fit_of_a_time(1.0, 3, tmp_path)
    np.testing.assert_array_equal(result.history[:2], np.load(tmp_path / "time" / "history.npy"))
    assert len(fit_of_a_time(1.0, 4, tmp_path).losses) == 4


def test_the_folder_of_an_earlier_ensemble_is_accepted_and_kept(tmp_path):
    before = unpacked(3, tmp_path)
    with pytest.warns(match="max_bursts=2,000 came before"):
        assert correct_on_host(tmp_path).n_bursts > 1000
    assert before.items() <= contents(tmp_path).items()
