"""A result is known by everything that made it, and by nothing else."""

import collections
import dataclasses
import json
import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from host_models import Counted, relax
from programs import python

import atlas_jax as aj
from atlas_jax.bursts.checkpoint import name_for

KEY = jax.random.key(0)
LINE = np.linspace(-0.5, 0.5, 21)
SETTINGS = {"delta": 0.2, "t0": 0.04, "dim": 1, "n_bursts": 200, "relax": 0, "method": "paper"}


def learn(run, folder, params=None):
    simulator = aj.HostSimulator(run)
    return aj.learn(simulator, LINE, key=KEY, params=params, checkpoint=folder, **SETTINGS)


@dataclasses.dataclass
class Force:
    rate: float

    def __call__(self, y):
        return -self.rate * y


def of_a_local_class(rate):
    class Local:
        def __init__(self):
            self.rate = rate
            self.itself = self

    return Local()


@pytest.mark.parametrize(
    "params_for",
    [Force, of_a_local_class, lambda rate: lambda y: -rate * y, lambda rate: [jnp.tanh, rate]],
    ids=["callable", "unpicklable", "closure", "library"],
)
def test_a_change_inside_any_params_is_noticed(params_for, tmp_path):
    learn(relax, tmp_path, params_for(1.0))
    learn(counted := Counted(), tmp_path, params_for(1.0))
    assert len(counted.calls) == 1  # which checks the simulator
    with pytest.raises(ValueError, match="other settings: params was"):
        learn(relax, tmp_path, params_for(2.0))


def test_what_cannot_be_compared_is_named(tmp_path):
    learn(relax, tmp_path, {"handle": threading.Lock()})
    with pytest.warns(aj.AtlasWarning, match="cannot tell.*params have changed: lock"):
        learn(relax, tmp_path, {"handle": threading.Lock()})


RESTARTED = f"""
import jax, numpy as np, atlas_jax as aj
sde = aj.SDE(lambda y, _: -y, 1.0, 0.02)
params = {{"species": frozenset("abcdefgh")}}
points = np.linspace(-0.5, 0.5, 21)
aj.learn(sde, points, key=jax.random.key(0), params=params, checkpoint="kept", **{SETTINGS})
"""


def files(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.iterdir()}


@pytest.mark.long
def test_the_order_in_a_set_does_not_count(tmp_path):
    python("-c", RESTARTED, folder=tmp_path, PYTHONHASHSEED="1")
    before = files(tmp_path / "kept")
    python("-c", RESTARTED, folder=tmp_path, PYTHONHASHSEED="2")
    assert files(tmp_path / "kept") == before


def test_of_two_jobs_that_open_a_new_folder_at_once_one_is_refused(tmp_path, monkeypatch):
    """The second job runs whole between the first one's look at the folder and its writing."""
    dumps = json.dumps

    def overtaken(*arguments, **options):
        monkeypatch.setattr(json, "dumps", dumps)
        learn(relax, tmp_path, params=2.0)
        return dumps(*arguments, **options)

    monkeypatch.setattr(json, "dumps", overtaken)
    with pytest.raises(ValueError, match="params was"):
        learn(relax, tmp_path, params=1.0)


def test_the_results_of_other_settings_are_never_used(tmp_path):
    learn(relax, tmp_path / "one", params=1.0)
    learn(relax, tmp_path / "two", params=2.0)
    os.replace(tmp_path / "two/settings.json", tmp_path / "one/settings.json")
    with pytest.warns(aj.AtlasWarning, match="not those that this call needed"):
        learn(counted := Counted(), tmp_path / "one", params=2.0)
    assert sum(map(len, counted.calls)) > 5 * 200


@pytest.mark.parametrize("on_host", [True, False], ids=["host", "jax"])
def test_a_call_that_gave_only_nan_is_run_again(on_host, tmp_path):
    def refitted(spoil, folder):
        def run(seed, starts, duration, params):
            return relax(seed, starts, duration, params) + np.where(starts > 0.3, spoil, 0)

        sde = aj.SDE(lambda y, _: jnp.where(y > 0.3, spoil - 3 * y, -3 * y), 1.0, 0.02)
        simulator = aj.HostSimulator(run) if on_host else sde
        return aj.refit(atlas, simulator, None, key=KEY, checkpoint=folder).drift

    atlas = learn(relax, None)
    with pytest.raises(ValueError, match="too many to leave out"):
        refitted(np.nan, tmp_path)
    np.testing.assert_array_equal(refitted(0.0, tmp_path), refitted(0.0, None))


@pytest.mark.parametrize("contents", ["", "{}"])
def test_empty_settings_are_named(contents, tmp_path):
    (tmp_path / "settings.json").write_text(contents)
    with pytest.raises(ValueError, match=r"empty or damaged settings.json.*new folder"):
        learn(relax, tmp_path)


ON_DEVICES = """
from pathlib import Path
import contextlib, jax, numpy as np, atlas_jax as aj
jax.config.update("jax_num_cpu_devices", 3)
sde, points = aj.SDE(lambda y, _: -y, 1.0, 0.02), np.linspace(-1, 1, 41)
scales = {"delta": 0.2, "t0": 0.04, "dim": 1, "relax": 0, "n_bursts": 1000}
for n in (3, 1, 2):
    mesh = jax.make_mesh((n,), ("work",), devices=jax.devices()[:n])
    with jax.set_mesh(mesh) if n > 1 else contextlib.nullcontext():
        aj.learn(sde, points, key=jax.random.key(0), checkpoint="kept", **scales)
    print(sorted((path.name, path.stat().st_mtime_ns) for path in Path("kept").iterdir()))
"""


@pytest.mark.long
def test_any_number_of_devices_resumes_without_running_a_burst(tmp_path):
    first, *later = python("-c", ON_DEVICES, folder=tmp_path).splitlines()
    assert ".npz" in first and later == [first, first]


def test_the_names_of_fields_do_not_count():
    before = collections.namedtuple("Before", "starts key")(LINE, KEY)
    renamed = collections.namedtuple("Renamed", "origins seed")(LINE, KEY)
    assert name_for(before) == name_for(renamed) != name_for(before._replace(starts=LINE + 1))
