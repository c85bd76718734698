"""Programs that were written for earlier releases keep working."""

import json
import re

import pytest
from interfaces import interface
from programs import ROOT, python

DATA = ROOT / "tests/data"


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_every_call_that_was_offered_is_still_accepted(release):
    now = interface()
    for name, before in json.loads((DATA / f"interface_{release}.json").read_text()).items():
        assert name in now
        positional = [a for a, kind, _ in before if kind == "POSITIONAL_OR_KEYWORD"]
        assert [a for a, *_ in now[name]][: len(positional)] == positional, name
        assert {a for a, *_ in before} <= {a for a, *_ in now[name]}, name
        required = [{a for a, _, is_required in own if is_required} for own in (before, now[name])]
        assert not before or required[1] <= required[0], name


@pytest.mark.huge
@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_the_example_in_its_readme_runs(release, tmp_path):
    output = python(DATA / f"readme_{release}.txt", folder=tmp_path)
    share = float(re.search(r"\d\.\d+", output)[0])
    assert share == pytest.approx(0.5, abs=0.05) and "nan" not in output  # the wells are alike
