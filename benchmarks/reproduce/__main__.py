"""The experiments of the paper's section 5, and three with fast variables.

    python benchmarks/reproduce                  # all of them
    python benchmarks/reproduce string --quick   # one, at a size that only shows that it runs

Each prints its results, and saves them with its figures in the output folder.
"""

import argparse
import functools
import sys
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

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(EXPERIMENTS)}")
parser.add_argument("--quick", action="store_true", help="few bursts, few paths, one delta")
parser.add_argument("--scale", type=float, default=1.0, help="a factor on the numbers of paths")
parser.add_argument("--deltas", type=float, nargs="*", help="in place of the further deltas")
parser.add_argument("--out", type=Path, default=Path("reproduced"), help="the output folder")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(EXPERIMENTS):
    parser.error(f"unknown experiments {sorted(unknown)}. Choose from {list(EXPERIMENTS)}.")

arguments.out.mkdir(parents=True, exist_ok=True)
for name in arguments.names or EXPERIMENTS:
    with open(arguments.out / f"{name}.txt", "w") as log:
        run = Run(name, arguments.out, log, arguments.quick, arguments.scale, arguments.deltas)
        run.say(f"{name}: {machine()}")
        EXPERIMENTS[name](run)
