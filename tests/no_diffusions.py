"""Simulators with jumps, counts or memory, and their exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
from black_boxes import Question
from scipy import linalg

import atlas_jax as aj

LOAD = 0.5


def workload(seed, y, duration, params):
    """What a server still has to do. Jobs of mean size one arrive at the rate `LOAD`."""
    random = np.random.default_rng(seed)
    work = y[:, 0].copy()
    left = np.full(len(y), float(duration))
    while (left > 0).any():
        wait = random.exponential(1 / LOAD, len(y))
        work = np.maximum(work - np.minimum(wait, left.clip(0)), 0)
        work += np.where(wait < left, random.exponential(size=len(y)), 0)
        left -= wait
    return work[:, None]


def births_and_deaths(births):
    """Gillespie's method for one count, in JAX. Each individual dies at the rate one."""

    def run(key, y, duration, params):
        def event(carry):
            key, n, left = carry
            key, drawing = jax.random.split(key)
            u, v = jax.random.uniform(drawing, (2,), minval=1e-30)
            size = n.astype(left.dtype)
            total = births(size) + size
            left = left + jnp.log(u) / total
            step = jnp.where(v * total < size, -1, 1).astype(n.dtype)
            return key, jnp.where(left > 0, n + step, n), left

        first = key, y[0], jnp.asarray(duration, float)
        return jax.lax.while_loop(lambda carry: carry[2] > 0, event, first)[1][None]

    return run


def first_entry(births, counts, start):
    """The mean time until the count leaves the range `counts`. Nothing else has a way out."""
    up = births(counts * 1.0) + 0.0 * counts
    generator = np.diag(up + counts) - np.diag(up[:-1], 1) - np.diag(counts[1:], -1)
    return linalg.solve(generator, np.ones(len(counts)))[start - counts[0]]


def immigration(n):
    return 20.0


def crowding(n):
    return 1.8 * n * (1 - n / 50).clip(0)


def flipping(seed, y, duration, params):
    """A noisy decay towards +-2. The sign is a second entry, which flips at the rate 0.5."""
    random = np.random.default_rng(seed)
    x, sign = y[:, 0].copy(), np.where(y[:, 1] < 0, -1.0, 1.0)
    left = np.full(len(y), float(duration))
    while left.any():
        wait = random.exponential(2, len(y))
        time = np.minimum(wait, left)
        spread = np.sqrt(-np.expm1(-2 * time) / 2)
        x = 2 * sign + (x - 2 * sign) * np.exp(-time) + spread * random.normal(size=len(y))
        sign = np.where(wait < left, -sign, sign)
        left -= time
    return np.c_[x, sign]


def driven(y, _):
    """The drive lasts for a time of 0.2."""
    return jnp.stack([y[1] - y[0], -5 * y[1]])


def mean_of(observable):
    return lambda atlas, **options: aj.stationary_mean(atlas, observable, **options)


def time_to(start, region):
    return lambda atlas, **options: aj.mean_passage_time(atlas, start, region, **options)


FIRST_ENTRY = {"metric": aj.metrics.Features(lambda y: y[:1])}
QUESTIONS = {
    "queue": Question(
        aj.HostSimulator(workload),
        None,
        np.linspace(0, 22, 1000),
        {"bounds": (0, np.inf)},
        mean_of(lambda y: y[0] > 8),
        lambda: LOAD * np.exp(-8 * (1 - LOAD)),
    ),
    "extinction": Question(
        births_and_deaths(crowding),
        None,
        np.arange(51),
        {"bounds": (0, 50)},
        time_to(np.array([22]), lambda y: y[0] < 1),
        lambda: first_entry(crowding, np.arange(1, 51), 22),
    ),
    "hidden switch": Question(
        aj.HostSimulator(flipping),
        None,
        np.c_[np.linspace(-5, 5, 2000), np.ones(2000)],
        FIRST_ENTRY,
        mean_of(lambda y: y[0] ** 2),
        lambda: 0.5 + 4 / (1 + 2 * 0.5),
    ),
    "hidden drive": Question(
        aj.SDE(driven, np.array([1, 6.0]), 2e-3),
        None,
        np.c_[np.linspace(-4.5, 4.5, 500), np.zeros(500)],
        FIRST_ENTRY | {"delta": 0.2, "t0": 0.02, "dim": 1},
        mean_of(lambda y: y[0] ** 2),
        lambda: linalg.solve_discrete_lyapunov(
            np.eye(2) + 2e-3 * np.array([[-1, 1], [0, -5]]), 2e-3 * np.diag([1, 36])
        )[0, 0],
    ),
}


def promoter(seed, y, duration, params):
    """A gene that switches on at the rate 0.05 and off at 0.1, and the count of its protein."""
    random = np.random.default_rng(seed)
    is_on, count = y[:, 0] > 0.5, np.rint(y[:, 1]).astype(int).clip(0)
    left = np.full(len(y), float(duration))
    while left.any():
        wait = random.exponential(np.where(is_on, 10, 20))
        time = np.minimum(wait, left)
        made = random.poisson(np.where(is_on, 60, 10) * -np.expm1(-time))
        count = random.binomial(count, np.exp(-time)) + made
        is_on = is_on ^ (wait < left)
        left -= time
    return np.c_[is_on, count]


def spins(y, _):
    """A ring of 32, each in a double well and tied to its neighbours."""
    return y - y**3 + 8 * (jnp.roll(y, 1) + jnp.roll(y, -1) - 2 * y)


#: Those on which only the plain values are tested.
FURTHER = {
    "promoter": Question(
        aj.HostSimulator(promoter),
        None,
        np.mgrid[0:2, 0:101].reshape(2, -1).T,
        {"bounds": ([0, 0], [1, np.inf])},
        mean_of(lambda y: y[1]),
        lambda: (60 + 2 * 10) / 3,
    ),
    "ring": Question(
        aj.SDE(spins, 1.6**0.5, 0.02),
        None,
        np.linspace(-1.3, 1.3, 2000)[:, None] * np.ones(32),
        {"metric": aj.metrics.Features(lambda y: y.mean()[None])},
        time_to(-np.ones(32), lambda y: y.mean() > 0.7),
        lambda: 111.7,  # +- 0.8, from direct runs
    ),
}
