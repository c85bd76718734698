"""Gradients through `correct=` against the exact slopes of simulators.

accuracy: the errors, and how often two standard errors hold the exact slope.
first: the wait for a first gradient, beside that for one through `refit`. Each has a new process.
race: the error against the simulated time, beside two estimates from a direct run.
"""

import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import machine, seconds, verdict

import atlas_jax as aj
from atlas_jax._common import noise

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from black_boxes import well, well_chain
from slopes import SLOPES, Slope, by_tilt, keys, on_the_right, tilted

#: For each slope: the keys, `rtol`, and the most that the root mean square error may be.
AIMS = {
    "well": (40, 0.03, 5),
    "epidemic": (40, 0.08, 6),
    "hidden drive": (40, 0.05, 10),
    "deep well": (3, 0.03, 5),
    "rough well": (3, 0.02, 2),
}

#: A direct run is looked at every so many bursts. There are this many, each as long as all bursts.
STRIDE = 10
N_RUNS = 32


def root_mean_square(a):
    return np.sqrt(np.mean(np.square(a)))


def accuracy():
    for name, (n_keys, rtol, most) in AIMS.items():
        slope = SLOPES[name]()
        atlas = slope.question.learn(jax.random.key(0))
        answers = [
            slope.answer(atlas, key, rtol=rtol, max_bursts=3 * 10**7) for key in keys(n_keys)
        ]
        value, stderr, bursts = np.array([(a.value, a.stderr, a.n_bursts) for a in answers]).T
        errors = value - slope.truth()
        percent = 100 * root_mean_square(errors / slope.truth())
        print(
            f"{name}: error {verdict(percent, most=most, unit='%')}, "
            f"covered {np.sum(abs(errors) < 2 * stderr)} of {n_keys}, "
            f"{bursts.mean() / 1e6:.1f} million bursts",
            flush=True,
        )


def wait_for(route):
    system = aj.systems.three_wells()
    key = jax.random.key(0)
    atlas = system.learn(key=key)

    def share(params):
        if route == "refit":
            model = aj.refit(atlas, system.simulator, params, key=key)
            return aj.stationary_mean(model, system.regions[0], key=key).value
        fresh = aj.FreshBursts(system.simulator, params, rtol=0.05)
        return aj.stationary_mean(atlas, system.regions[0], key=key, correct=fresh).value

    gradient = jax.jit(jax.grad(share)) if route == "refit" else jax.grad(share)
    print(seconds(lambda: gradient({"depths": jnp.zeros(3)})))


def first():
    def in_new_process(route):
        command = [sys.executable, __file__, "--wait-for", route]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)

    own, refitted = in_new_process("correct"), in_new_process("refit")
    print(f"First gradient on three wells: {own:.0f} s, and through refit {refitted:.0f} s")
    print(f"  ratio {verdict(own / refitted, most=1 / 3, unit='')}")


def direct_runs(question, tilt, n_bursts):
    """From the deeper well: whether each frame is on the right, and the score since the last."""
    duration = STRIDE * question.options["t0"]

    def advance(y, i):
        seed = noise.seed_from(jax.random.fold_in(jax.random.key(0), i))
        run = question.simulator.bursts(seed, jnp.arange(N_RUNS), y, duration, tilt)
        return run.ends, (run.ends[:, 0] > 0.5, -(duration**0.5) * run.brownian[:, 0])

    frames = jax.lax.scan(advance, jnp.zeros((N_RUNS, 1)), jnp.arange(n_bursts // STRIDE))[1]
    return [np.asarray(a, float) for a in frames]


def shared_seeds(question, total, _, step=0.5):
    above, below = (direct_runs(question, 1 + move, total // 2)[0] for move in (step, -step))
    return (above - below).mean(0) / (2 * step)


def likelihood_ratio(question, total, timescale):
    """The scores of the last four timescales count, which is told to it exactly."""
    is_right, scores = direct_runs(question, 1.0, total)
    window = min(int(4 * timescale / (STRIDE * question.options["t0"])), len(scores) - 1)
    recent = scores.cumsum(0)
    recent[window:] -= recent[:-window].copy()
    return np.mean((is_right - is_right.mean(0)) * recent, 0)


def guided(question, total, _):
    """A tenth of the bursts learn the atlas."""
    n_charts = question.learn(jax.random.key(0), n_bursts=100).n_charts
    values = []
    for key in keys(6):
        atlas = question.learn(key, n_bursts=total // 10 // n_charts)
        answer = Slope(question, None).answer(atlas, key, rtol=1e-4, max_bursts=total * 9 // 10)
        values.append(answer.value)
    return np.array(values)


def race():
    methods = {
        "correct=": guided,
        "shared seeds": shared_seeds,
        "likelihood ratio": likelihood_ratio,
    }
    print(f"Root mean square error of d P(x > 1/2) / d tilt, over 6 keys or {N_RUNS} direct runs")
    for height, dt in ((16.0, 5e-3), (64.0, 1e-3), (128.0, 5e-4)):
        t0 = 0.32 / height
        question = tilted(well(height, dt, delta=1.2 * t0**0.5, t0=t0, dim=1), height, dt)
        truth = by_tilt(on_the_right, height, dt)
        timescale = well_chain(height, dt).timescales(1)[0]
        for total in (4 * 10**5, 4 * 10**6):
            errors = (
                f"{name} {root_mean_square(method(question, total, timescale) / truth - 1):.1%}"
                for name, method in methods.items()
            )
            print(
                f"  {height / 8:2.0f} kT, time {total * t0:6,.0f}: {', '.join(errors)}", flush=True
            )


if sys.argv[1:2] == ["--wait-for"]:
    wait_for(sys.argv[2])
else:
    warnings.simplefilter("ignore", aj.ConvergenceWarning)  # the race spends a fixed budget
    print(machine())
    parts = {"accuracy": accuracy, "first": first, "race": race}
    for part in sys.argv[1:] or parts:
        parts[part]()
