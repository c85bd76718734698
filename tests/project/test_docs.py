"""The manual: its code runs, its site builds, and its reference is complete."""

import re

import pytest
from programs import ROOT, python

import atlas_jax as aj

pytestmark = pytest.mark.walkers

PAGES = {
    path.stem: blocks
    for path in sorted((ROOT / "docs").glob("*.md"))
    if (blocks := re.findall(r"^```python\n(.*?)^```", path.read_text(), re.M | re.S))
}

LONG = {"tutorial", "gradients", "data", "devices", "coordinates"}


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=pytest.mark.long) if page in LONG else page for page in PAGES]
)
def test_the_code_of_a_page_runs_and_prints_nothing_amiss(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": page}
    for block in PAGES[page]:
        exec(compile(block, f"docs/{page}.md", "exec"), names)
    printed = capsys.readouterr().out
    assert not re.search(r"\b(nan|inf)\b|Do not trust|not converged", printed), printed


def test_the_site_builds_with_every_public_name(tmp_path):
    python("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path, folder=ROOT)
    page = (tmp_path / "reference.html").read_text()
    for module in (aj, aj.metrics, aj.plot, aj.systems):
        for name in set(module.__all__) - {"metrics", "plot", "systems"}:
            assert f'id="{module.__name__}.{name}"' in page


def test_the_manual_lists_every_plot():
    listed = (ROOT / "docs/statistics.md").read_text().split("## Plots")[1]
    assert all(f"`{name}`" in listed for name in aj.plot.__all__)
