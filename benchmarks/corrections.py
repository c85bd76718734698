"""`correct=` against exact values, with every simulator hidden in a plain function.

coverage: how often two standard errors hold the exact value.
deep: a well of 16 kT.
placing: what it saves to run bursts where they matter.
race: the error against the total simulated time, beside the alternatives.
"""

import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from deeptime.markov.msm import MaximumLikelihoodMSM
from timing import machine, verdict

import atlas_jax as aj
from atlas_jax.ensemble import allocation

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from black_boxes import QUESTIONS, right_share, well


def keys(n):
    """A key for learning and one for correcting, `n` times."""
    return jax.random.split(jax.random.key(1), (n, 2))


def answers(question, n, **options):
    """The relative errors, the relative standard errors and the fresh bursts."""
    atlas = question.learn(keys(n)[0, 0])
    found = [question.answer(atlas, key, **options) for _, key in keys(n)]
    value, stderr, bursts = (
        np.ravel([getattr(one, field) for one in found])
        for field in ("value", "stderr", "n_bursts")
    )
    return value / question.truth() - 1, stderr / question.truth(), bursts


def root_mean_square(a):
    return np.sqrt(np.mean(np.square(a)))


def coverage():
    n = 40
    for name in (
        "well, share",
        "plane, passage time",
        "plane, timescale",
        "fast variables, timescale",
    ):
        error, stderr, bursts = answers(QUESTIONS[name], n, rtol=0.01)
        covered = np.sum(abs(error) < 2 * stderr)
        print(
            f"{name}: covered {verdict(covered, least=35, unit=f' of {n}')}, "
            f"mean error {error.mean():+.2%}, stderr over the real error "
            f"{root_mean_square(stderr) / root_mean_square(error):.2f}, "
            f"{bursts.mean() / 1e6:.1f} million bursts",
            flush=True,
        )


def deep():
    for name in ("deep well, share", "deep well, passage time"):
        error, stderr, bursts = answers(QUESTIONS[name], 3, rtol=0.01, max_bursts=3 * 10**7)
        print(
            f"{name}: errors {', '.join(f'{e:+.1%}' for e in error)}; root mean square "
            f"{verdict(100 * root_mean_square(error), most=3, unit='%')}, "
            f"stderr {stderr.mean():.1%}, {bursts.mean() / 1e6:.0f} million bursts"
        )


def placing():
    def cost(question):
        """In proportion to the bursts that a given error needs."""
        _, stderr, bursts = answers(question, 2, rtol=1e-4, max_bursts=10**6)
        return np.mean(stderr**2 * bursts)

    for name in ("plane, passage time", "plane, timescale"):
        with mock.patch.multiple(allocation, _EVENLY=1.0, _NEARBY=0.0, _BY_WEIGHT=0.0):
            jax.clear_caches()
            even = cost(QUESTIONS[name])
        jax.clear_caches()
        print(f"{name}: placing saves {verdict(even / cost(QUESTIONS[name]), least=4)}")


def corrected(question, total, first, second):
    """A tenth of the bursts learn the atlas."""
    n_charts = question.learn(first, n_bursts=100).n_charts
    atlas = question.learn(first, n_bursts=total // 10 // n_charts)
    return question.answer(atlas, second, rtol=1e-4, max_bursts=total * 9 // 10).value


def even(question, total, first, second):
    n_charts = question.learn(first, n_bursts=100).n_charts
    return right_share(question.learn(first, n_bursts=total // n_charts), key=second).value


def markov_model(question, total, first, _, n_cells=60):
    """Bursts start evenly over the cells."""
    low, high = question.points.min(), question.points.max()
    starts = jnp.linspace(low, high, total)[:, None]
    run = jax.jit(jax.vmap(question.simulator, (0, 0, None, None)), static_argnums=2)
    ends = run(jax.random.split(first, total), starts, question.options["t0"], question.params)
    edges = np.linspace(low, high, n_cells + 1)[1:-1]
    source, target = (np.searchsorted(edges, np.ravel(y)) for y in (starts, ends))
    counts = np.bincount(source * n_cells + target, minlength=n_cells**2).reshape(n_cells, -1)
    model = MaximumLikelihoodMSM(reversible=False).fit_fetch(counts.astype(float))
    return model.stationary_distribution @ (model.count_model.state_symbols >= n_cells // 2)


def direct_runs(question, total, n_runs=32):
    """Each is one path that lasts as long as all the bursts together, from the deeper well."""
    run = jax.vmap(question.simulator, (0, 0, None, None))

    def advance(carry, i):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), i), n_runs)
        y = run(keys, carry[0], 100 * question.options["t0"], question.params)
        return (y, carry[1] + (y[:, 0] > 0.5)), None

    first = jnp.zeros((n_runs, 1)), jnp.zeros(n_runs)
    return jax.lax.scan(advance, first, jnp.arange(total // 100))[0][1] / (total // 100)


def race():
    methods = {"corrected": corrected, "even bursts": even, "Markov model": markov_model}
    print("Root mean square error of P(x > 1/2), over 6 keys or 32 direct runs")
    for height, dt in ((16.0, 5e-3), (64.0, 1e-3), (128.0, 5e-4)):
        t0 = 0.32 / height
        question = well(height, dt, delta=1.2 * t0**0.5, t0=t0, dim=1)
        for total in (10**5, 10**6):
            found = {
                name: [method(question, total, *pair) for pair in keys(6)]
                for name, method in methods.items()
            } | {"direct run": direct_runs(question, total)}
            errors = (
                f"{name} {root_mean_square(np.asarray(values) / question.truth() - 1):.1%}"
                for name, values in found.items()
            )
            print(f"  {height / 8:2.0f} kT, time {total * t0:7,.0f}: {', '.join(errors)}")


warnings.simplefilter("ignore", aj.ConvergenceWarning)  # most parts spend a fixed budget
print(machine())
parts = {"coverage": coverage, "deep": deep, "placing": placing, "race": race}
for part in sys.argv[1:] or parts:
    parts[part]()
