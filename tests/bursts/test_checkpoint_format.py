"""Folders of every released form stay for good, as saved atlases do."""

import zipfile

import numpy as np
import pytest
from old_checkpoints import SIMULATORS, learn_and_refit, learn_by_a_wall
from programs import ROOT

import atlas_jax as aj


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*")}


def unpacked(form, folder):
    with zipfile.ZipFile(ROOT / f"tests/data/checkpoints_{form}.zip") as archive:
        archive.extractall(folder)
    return contents(folder)


@pytest.mark.parametrize("form", [1, 2])
@pytest.mark.parametrize("name", SIMULATORS)
def test_an_old_folder_resumes_without_running_a_burst(name, form, tmp_path):
    before = unpacked(form, tmp_path)
    atlases = learn_and_refit(name, 2.0, tmp_path)
    found = [atlas.moments.burst_change for atlas in atlases]
    np.testing.assert_allclose(found, np.load(tmp_path / name / "moments.npy"), atol=1e-5)
    assert contents(tmp_path) == before
    is_reported = "finds_walls = no: the checkpoint was begun by release 0.1" in atlases[0].report
    assert is_reported == (form == 1)


def test_an_old_folder_with_walls_and_an_object_in_params_resumes(tmp_path):
    before = unpacked(2, tmp_path)
    with pytest.warns(aj.AtlasWarning, match="cannot tell.*Spring"):
        atlas = learn_by_a_wall(2.0, tmp_path)
    expected = np.load(tmp_path / "wall" / "moments.npy")
    np.testing.assert_allclose(atlas.moments.burst_change, expected, atol=1e-5)
    assert atlas.charts.walls is not None
    assert contents(tmp_path) == before
