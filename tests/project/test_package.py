"""The package as a newcomer gets it."""

import graphlib
import re
import tomllib
import zipfile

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
    example += "aj.save('ring.atlas', atlas)\n"
    as_a_user = {"PYTHONPATH": str(tmp_path / "site"), "XLA_FLAGS": ""}
    output = python("-c", prelude + example, folder=tmp_path, **as_a_user)
    rate, error, slope = map(float, re.findall(r"\d\.\d+", output))
    # Direct runs give a time of 111.7 +- 0.8, whose logarithm has the slope -26.4 +- 0.4.
    assert abs(rate - 1 / 111.7) < 3 * error
    assert error <= round(0.1 * rate, 4)  # which is the example's rtol
    assert slope == pytest.approx(26.4 / 111.7, rel=0.3)
    assert (tmp_path / "ring.atlas").exists()


LAYERS = [
    ["_common", "cache"],
    ["markov"],
    ["metrics", "simulators"],
    ["reactions"],
    ["bursts", "legacy"],
    ["ensemble"],
    ["geometry"],
    ["series"],
    ["model"],
    ["matrix"],
    ["paths"],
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


def test_validation_takes_only_the_comparison_from_learning_and_storage_nothing():
    assert "atlas_jax.learning" not in (ROOT / "atlas_jax/storage.py").read_text()
    for path in (ROOT / "atlas_jax/validation").glob("*.py"):
        assert set(re.findall(r"atlas_jax\.learning\.(\w+)", path.read_text())) <= {"agreement"}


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
