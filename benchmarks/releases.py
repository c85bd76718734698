"""Programs in fresh processes, with this package or with the last release."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "8c5a6dc"


@contextlib.contextmanager
def released(commit=RELEASE):
    """A folder with the package of a release, by default 0.2, from this clone's history."""
    archive = subprocess.check_output(["git", "archive", commit, "atlas_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def last_line(package, *arguments):
    """Of what Python prints, with the package in this folder and no programs kept from before."""
    variables = os.environ | {"PYTHONPATH": str(package)}
    variables.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, cwd=package, env=variables).splitlines()[-1]
