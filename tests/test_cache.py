"""Compiled programs in a later process."""

import os
import subprocess
import sys

import pytest
from programs import python

import atlas_jax as aj

PROGRAM = """
import os
for name in [name for name in os.environ if "CACHE" in name and name.startswith("JAX")]:
    del os.environ[name]
import jax, numpy as np, atlas_jax as aj
assert jax.config.jax_compilation_cache_dir is None
jax.numpy.zeros(3) + 1  # JAX has now compiled, and found that it has no cache
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
folder = aj.keep_compiled()
key = jax.random.key(0)
atlas = aj.systems.double_well().learn(key=key, method="paper", n_bursts=100)
print(folder, sum(event.endswith("cache_misses") for event in events), atlas.drift.sum())
"""


@pytest.mark.long
def test_a_second_process_compiles_nothing(tmp_path):
    first, second = (
        python("-c", PROGRAM, folder=tmp_path, XDG_CACHE_HOME=str(tmp_path)).split()
        for _ in range(2)
    )
    assert first[0] == str(tmp_path / "atlas_jax")
    assert int(first[1]) > 5 and int(second[1]) == 0
    assert first[2] == second[2]


DAMAGED = """
import jax, pathlib, shutil, sys, warnings, atlas_jax as aj
folder = aj.keep_compiled("kept")
if sys.argv[1] == "delete":
    jax.jit(lambda: 0)()
    shutil.rmtree(folder)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jax.jit(lambda x: x * jax.numpy.sin(x))(1.0)
print(sum(event.endswith("cache_hits") for event in events))
"""


def test_the_folder_recovers_from_damage_and_is_read_in_silence(tmp_path):
    def hits_and_noise(action):
        shown = {k: v for k, v in os.environ.items() if k != "TF_CPP_MIN_LOG_LEVEL"}
        command = [sys.executable, "-c", DAMAGED, action]
        done = subprocess.run(command, cwd=tmp_path, env=shown, capture_output=True, check=True)
        return int(done.stdout), done.stderr

    assert hits_and_noise("delete") == (0, b"")
    (entry,) = (tmp_path / "kept").glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    assert hits_and_noise("run")[0] == 0
    assert hits_and_noise("run") == (1, b"")


def test_a_bad_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"cannot be kept in .*file"):
        aj.keep_compiled(tmp_path / "file")
    with pytest.raises(TypeError, match="folder must be a path"):
        aj.keep_compiled(True)
