"""How long a new user waits, beside release 0.1, which is taken from this clone's history.

python benchmarks/waiting.py [tour] [line]
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from timing import machine, verdict

ROOT, RELEASE = Path(__file__).resolve().parents[1], "bfc5f7f"


def run(name, package, folder):
    """What `first_calls.py` measures with the package in this place, and its whole wall time."""
    command = [sys.executable, ROOT / "benchmarks" / "first_calls.py", name]
    began = time.perf_counter()
    output = subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": package})
    return json.loads(output.splitlines()[-1]), time.perf_counter() - began


def tour(old, new):
    (old, _), (new, _) = old, new
    print(f"{'CPU seconds (programs compiled)':36}{'release 0.1':>14}{'now':>14}")
    for name in new:
        cells = (f"{found[name][0]:.2f} ({found[name][2]})" for found in (old, new))
        print(f"  {name:34}" + "".join(f"{cell:>14}" for cell in cells))
    first = [name for name in new if not name.startswith("again")]
    for label, names, least in [
        ("The ten first calls", first, 3),
        ("The second observable", ["second observable"], 8),
        ("The repeated calls", [f"again: {name}" for name in first if f"again: {name}" in new], 1),
    ]:
        before, now = (sum(found[name][0] for name in names) for found in (old, new))
        print(f"{label}: {before:.1f} s and {now:.1f} s, {verdict(before / now, least)}")


def line(old, new):
    parts = ", ".join(f"{name} {wall:.1f}" for name, (_, wall, _) in new[0].items())
    print(f"Five calls on a rough double well, from the start of Python: {parts}")
    print(f"  {verdict(new[1], most=30, unit=' s')}, and {old[1]:.0f} s with release 0.1")


if __name__ == "__main__":
    print(machine())
    archive = subprocess.check_output(["git", "archive", RELEASE, "atlas_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(released := Path(folder, "released"), filter="data")
        for name in sys.argv[1:] or ("tour", "line"):
            report = {"tour": tour, "line": line}[name]
            report(*(run(name, str(package), folder) for package in (released, ROOT)))
