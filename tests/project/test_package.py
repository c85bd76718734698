"""The package as a newcomer gets it."""

import graphlib
import re
import tomllib
import zipfile

import numpy as np
import pytest
from packaging.requirements import Requirement
from programs import ROOT, python


@pytest.mark.long
def test_the_readme_runs_from_a_wheel_without_extras(tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT, folder=tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert (tmp_path / "site/atlas_jax/py.typed").exists()
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S).group(1)
    prelude = (
        "import sys; sys.modules.update(matplotlib=None, deeptime=None, optax=None)\n"
        "import jax; settings = dict(jax.config.values)\n"
        "import atlas_jax\n"
        "assert all(jax.config.values[name] == value for name, value in settings.items())\n"
        f"assert atlas_jax.__file__.startswith({str(tmp_path)!r})\n"
    )
    example += "aj.save('well.atlas', atlas)\n"
    output = python("-c", prelude + example, folder=tmp_path, PYTHONPATH=str(tmp_path / "site"))
    share, error, slope = map(float, re.findall(r"\d\.\d+", output))
    assert abs(share - 0.5) < 3 * error  # the wells are symmetric
    assert error <= round(0.02 * share, 3)  # which is the example's rtol
    y = np.linspace(-2, 2, 40_001)
    law = np.exp(4 * y**2 - 2 * y**4 - 0.4 * np.cos(100 * y))
    assert slope == pytest.approx(np.average(abs(y), weights=law), rel=0.08)
    assert (tmp_path / "well.atlas").exists()


LAYERS = [
    ["_common", "cache"],
    ["metrics", "simulators"],
    ["reactions"],
    ["bursts", "legacy"],
    ["geometry"],
    ["series"],
    ["model"],
    ["chains"],
    ["matrix"],
    ["paths", "ensemble"],
    ["learning"],
    ["statistics"],
    ["refitting", "families", "validation", "plot", "storage"],
    ["optimization", "from_data"],
    ["systems"],
    ["__init__"],
]


def test_imports_go_one_way():
    level = {part: i for i, parts in enumerate(LAYERS) for part in parts}
    for path in (ROOT / "atlas_jax").rglob("*.py"):
        own = path.relative_to(ROOT / "atlas_jax").parts[0].removesuffix(".py")
        for part in re.findall(r"^\s*from atlas_jax(?:\.| import )(\w+)", path.read_text(), re.M):
            assert level[part] <= level[own], f"{path} imports {part}"


def test_validation_and_storage_do_not_reach_into_learning():
    for path in [*(ROOT / "atlas_jax/validation").glob("*.py"), ROOT / "atlas_jax/storage.py"]:
        assert "atlas_jax.learning" not in path.read_text()


def test_the_faulty_compiler_is_excluded_and_gets_one_warning(tmp_path):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    allowed = next(r for r in map(Requirement, needs) if r.name == "jaxlib").specifier
    assert "0.10.1" in allowed and "0.10.2" not in allowed
    program = (
        "import warnings, jax, jaxlib; jaxlib.__version__ = '0.10.2'\n"
        "with warnings.catch_warnings(record=True, action='always') as seen:\n"
        "    import atlas_jax\n"
        "print(*(w.message for w in seen if w.category is atlas_jax.AtlasWarning))"
    )
    assert python("-c", program, folder=tmp_path).count("jaxlib 0.10.2 gives wrong values") == 1


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): re.findall(
            r"^\s*from (atlas_jax[\w.]+) import", path.read_text(), re.M
        )
        for path in (ROOT / "atlas_jax").rglob("*.py")
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph) > 50
