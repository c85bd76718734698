"""Folders of the first form stay for good, as saved atlases do."""

import zipfile

import numpy as np
import pytest
from first_checkpoints import SIMULATORS, learn_and_refit
from programs import ROOT


@pytest.mark.parametrize("name", SIMULATORS)
def test_a_folder_of_release_0_1_resumes_without_running_a_burst(name, tmp_path):
    with zipfile.ZipFile(ROOT / "tests/data/checkpoints_1.zip") as archive:
        archive.extractall(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    found = [atlas.moments.burst_change for atlas in learn_and_refit(name, 2.0, tmp_path)]
    np.testing.assert_allclose(found, np.load(tmp_path / name / "moments.npy"), atol=1e-5)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before
