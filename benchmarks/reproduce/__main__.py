"""The experiments of the paper's section 5, and three with fast variables.

    python benchmarks/reproduce                  # all of them
    python benchmarks/reproduce string --quick   # one, at a size that only shows that it runs

Each prints its results, and saves them with its figures in the output folder. Each has a process of
its own, so that its time and memory owe nothing to the others.
"""

import argparse
import functools
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import fast_variables
import high_dimensions
import wells
from measuring import Run
from timing import machine

EXPERIMENTS = {
    "double_well": functools.partial(wells.double_well, rough=False),
    "rough_double_well": functools.partial(wells.double_well, rough=True),
    "three_wells": functools.partial(wells.three_wells, rough=False, images=False),
    "rough_three_wells": functools.partial(wells.three_wells, rough=True, images=False),
    "images": functools.partial(wells.three_wells, rough=False, images=True),
    "rough_images": functools.partial(wells.three_wells, rough=True, images=True),
    "string": high_dimensions.string,
    "lorenz96": high_dimensions.lorenz96,
    "sphere": fast_variables.sphere,
    "half_moons": fast_variables.half_moons,
    "butane": fast_variables.butane,
}


def parse():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="name", help=f"any of {', '.join(EXPERIMENTS)}")
    add("--quick", action="store_true", help="few bursts, few paths, one delta")
    add("--scale", type=float, default=1.0, help="a factor on the numbers of paths")
    add("--deltas", type=float, nargs="*", help="in place of the further deltas")
    add("--jobs", type=int, default=1, help="experiments at a time, which divide the cores")
    add("--out", type=Path, default=Path("reproduced"), help="the output folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"unknown experiments {sorted(unknown)}. Choose from {list(EXPERIMENTS)}.")
    if arguments.jobs < 1 or not arguments.scale > 0:
        parser.error("--jobs and --scale must be positive.")
    return arguments


def run_here(name, arguments):
    with open(arguments.out / f"{name}.txt", "w") as log:
        run = Run(name, arguments.out, log, arguments.quick, arguments.scale, arguments.deltas)
        run.say(machine())
        EXPERIMENTS[name](run)


def run_apart(names, arguments):
    """Runs each in a new process, and returns the names of those that failed."""
    options = [f"--out={arguments.out}", f"--scale={arguments.scale}"]
    options += ["--quick"] * arguments.quick
    options += [] if arguments.deltas is None else ["--deltas", *map(str, arguments.deltas)]
    jobs = min(arguments.jobs, len(names))
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    shares = [cores[job::jobs] for job in range(jobs)]

    def take_cores():  # a process inherits them from the thread that starts it
        if share := shares.pop():
            os.sched_setaffinity(0, share)

    def status(name):
        return subprocess.call([sys.executable, Path(__file__).parent, name, *options])

    with ThreadPoolExecutor(jobs, initializer=take_cores) as pool:
        return [name for name, code in zip(names, pool.map(status, names), strict=True) if code]


arguments = parse()
arguments.out.mkdir(parents=True, exist_ok=True)
if len(arguments.names) == 1:
    run_here(*arguments.names, arguments)
elif failed := run_apart(arguments.names or list(EXPERIMENTS), arguments):
    sys.exit(f"Failed: {', '.join(failed)}.")
