"""Running Python as a user would."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]

#: Only Linux can keep a process to some cores.
CORES = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []


def keep_to_one_core(number):
    if CORES:
        os.sched_setaffinity(0, [CORES[number % len(CORES)]])


def python(*arguments, folder, **environment):
    """On all cores, whichever this process keeps to."""
    all_cores = ["taskset", "-c", ",".join(map(str, CORES))] * bool(CORES)
    result = subprocess.run(
        [*all_cores, sys.executable, *map(str, arguments)],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=1800,
    )
    assert result.returncode == 0, result.stdout + result.stderr[-5000:]
    return result.stdout
