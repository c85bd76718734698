"""Plain values and their errors against the simulators' own, with no `correct=`.

hard: simulators with jumps or memory, for two keys.
diffusions: how often two errors cover the truth where the model is right, and how large they are.
"""

import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from timing import machine, verdict

import atlas_jax as aj

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import exact
from fields import CASES
from no_diffusions import FURTHER, QUESTIONS, spins

#: Direct runs give 27,600 +- 800.
COLD_RING = FURTHER["ring"]._replace(simulator=aj.SDE(spins, 0.8**0.5, 0.02), truth=lambda: 27_600)


def relative(estimates, truths):
    """The errors of the values, and their `stderr`."""
    values, errors = (
        np.concatenate([np.ravel(getattr(one, name)) for one in estimates])
        for name in ("value", "stderr")
    )
    return values / truths - 1, errors / np.abs(truths)


def shown(misses, errors):
    return ", ".join(f"{a:+.1%} +- {b:.1%}" for a, b in zip(misses, errors, strict=True))


def hard():
    for name, question in (QUESTIONS | FURTHER | {"cold ring": COLD_RING}).items():
        began = time.process_time()
        found = [question.ask(question.learn(jax.random.key(seed))) for seed in range(2)]
        misses, errors = relative(found, question.truth())
        meets = (abs(misses) < np.minimum(0.25, 3 * errors)).all()
        print(
            f"{name}: {shown(misses, errors)} ({'meets' if meets else 'MISSES'} 25% and three "
            f"errors), {(time.process_time() - began) / 2:.0f} s each",
            flush=True,
        )


def of_wells(system, chain, key):
    atlas = system.learn(key=key)
    found = aj.stationary_mean(atlas, lambda y: y[0] > 0.5), aj.spectrum(atlas, 2).timescales
    return relative(found, [chain.mean(lambda y: y[:, 0] > 0.5), *chain.timescales(2)])


def of_a_field(case, key):
    atlas = case.learn(key)
    found = [aj.stationary_mean(atlas, lambda y: jax.numpy.array(case.observable(y), float))]
    if case.timescale is None:
        return relative(found, case.exact)
    return relative([*found, aj.spectrum(atlas, 1).timescales], [*case.exact, case.timescale])


def diffusions():
    well = aj.systems.double_well(), exact.double_well()
    runs = {f"double well, key {seed}": (of_wells, *well, seed) for seed in range(4)}
    runs |= {name: (of_a_field, case(), 0) for name, case in CASES.items()}
    found = []
    for name, (run, *arguments, seed) in runs.items():
        found.append(run(*arguments, jax.random.key(seed)))
        print(f"{name}: {shown(*found[-1])}", flush=True)
    misses, errors = np.concatenate(found, axis=1)
    covered = 100 * np.mean(abs(misses) < 2 * errors)
    print(f"Of {len(errors)} values, covered: {verdict(covered, least=90, unit='%')}")
    print(f"The largest error: {verdict(100 * errors.max(), most=12, unit='%')}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", aj.AtlasWarning)  # no diffusion fits the bursts
    print(machine())
    parts = {"hard": hard, "diffusions": diffusions}
    for part in sys.argv[1:] or parts:
        parts[part]()
