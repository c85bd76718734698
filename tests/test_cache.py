"""Compiled programs in a later process."""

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


def test_a_bad_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"cannot be kept in .*file"):
        aj.keep_compiled(tmp_path / "file")
    with pytest.raises(TypeError, match="folder must be a path"):
        aj.keep_compiled(True)
