"""Systems from other fields, learned with no scales given: the worst errors of three keys.

python benchmarks/other_fields.py [name ...]
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np
from timing import machine

import atlas_jax as aj

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from fields import CASES

if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or CASES:
        case, errors = CASES[name](), []
        for key in map(jax.random.key, range(3)):
            began = time.perf_counter()
            atlas = case.learn(key)
            seconds = time.perf_counter() - began
            errors.append(case.errors(atlas, key))
        worst = np.take_along_axis(np.array(errors), np.abs(errors).argmax(0)[None], 0)[0]
        report = aj.validate(
            atlas, case.simulator, key=key, params=dict(case.options).get("params")
        )
        print(
            f"{name}: {atlas.n_charts} charts in {seconds:.0f} s, errors "
            f"{', '.join(f'{e:+.1%}' for e in worst)} "
            f"({'meets' if (abs(worst) < case.tolerances).all() else 'MISSES'} 5% and 10%), "
            f"{'trusted' if report.trusted else list(report.problems)}",
            flush=True,
        )
