"""Distributions after any number of steps, at a cost that grows with its logarithm.

The first steps are taken one by one. After those only slow modes are left, and each *stage* makes
the distribution four times as old. A solve gives it after a random number of steps, which acts on
each mode as a known factor. A polynomial in that solve, fitted to the factor of a fixed number of
steps, gives the stage. Its solves have derivatives of any order, and so it has too.

The fit holds for modes that decay about as fast as they turn. An oscillation that outlasts many
periods shows in a stage's error estimate, and then more steps are taken first.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import special

from atlas_jax._common import checks
from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax.markov.banded import Band
from atlas_jax.markov.chain import N_EXITS, SparseChain, arrivals
from atlas_jax.markov.solver import Solver

#: The steps before the first stage, and before that of a second attempt.
_HEADS = (2**9, 2**17)

#: A stage ends at this many times the age at which it began.
_GROWTH = 4

#: A stage makes so many solves, each with this share of the age so far as its mean number of
#: steps. A polynomial of the lower degree shows its error.
_DEGREE = 14
_LOWER_DEGREE = 11
_MEAN_SHARE = 0.2

#: The fit is made for modes at these angles from the real axis, with these weights.
_ANGLES = np.radians([0, 20, 40, 55])
_WEIGHTS = np.array([1, 0.5, 0.1, 0.01])

#: A stage may get this share of the distribution wrong.
MOST_STAGE_ERROR = 2e-3

#: So many steps in a row share one chain. That is about the length of a burst, within which a
#: schedule is not resolved anyway.
STRIDE = 4


class Distributions(NamedTuple):
    """Several distributions side by side, which may have either sign."""

    at_nodes: Float[Array, "blocks nodes k"]
    stopped: Float[Array, " k"]


#: The present distributions, and what has been read of them for each time.
Carry = tuple[Distributions, Distributions]


class Reader(NamedTuple):
    """What is kept of a distribution: the `weights` times each one, or without them all of it."""

    weights: Float[Array, "blocks nodes k"] | None

    def __call__(self, distribution: Distributions) -> Distributions:
        if self.weights is None:
            return distribution
        return Distributions(
            jnp.sum(self.weights * distribution.at_nodes, (0, 1)), distribution.stopped
        )


class _Stages(NamedTuple):
    """The coefficients are those of the distribution's changes by each further solve.

    Attributes:
        losses: The probability that a step is the last one of a solve.
        to_end: For the distribution at the stage's end, and then for two measures of its error.
        to_times: For each time that falls within the stage.
    """

    losses: Float[np.ndarray, " stages"]
    to_end: Float[np.ndarray, "stages degree 3"]
    to_times: Float[np.ndarray, "stages degree times"]


def propagate(
    chain: SparseChain,
    band: Band,
    distribution: Distributions,
    read: Reader,
    counts: Int[np.ndarray, " times"],
) -> tuple[Distributions, Float[Array, ""]]:
    """What is read after each number of steps, and the share of it that may be wrong."""

    def attempt(head: int) -> tuple[Distributions, Array]:
        head = min(head, int(counts.max()))
        n_steps = head if checks.is_staging() else np.int32(head)
        aged, readings = _stepped(
            chain, distribution, read, counts.clip(max=head).astype(np.int32), n_steps
        )
        if counts.max() == head:
            return readings, np.zeros((), chain.probabilities.dtype)  # type: ignore[return-value]
        stages = jax.tree.map(lambda a: a.astype(chain.probabilities.dtype), _plan(head, counts))
        return _aged(partial(_stage, chain, band, read, distribution), aged, readings, stages)

    first = attempt(_HEADS[0])
    if counts.max() <= _HEADS[0]:
        return first
    if checks.is_staging():
        return lax.cond(first[1] > MOST_STAGE_ERROR, lambda: attempt(_HEADS[1]), lambda: first)
    return attempt(_HEADS[1]) if float(first[1]) > MOST_STAGE_ERROR else first


def one_step(chain: SparseChain, distribution: Distributions) -> Distributions:
    if distribution.stopped.size == 1:  # XLA makes a slow loop of small products
        sent = jnp.sum(chain.probabilities * distribution.at_nodes, 1)[..., None]
    else:
        sent = einsum("kne,knc->kec", chain.probabilities, distribution.at_nodes)
    return Distributions(
        arrivals(chain.neighbours, sent[:, :-N_EXITS]),
        distribution.stopped + sent[:, -N_EXITS:].sum((0, 1)),
    )


def stepped(
    chain_at: Callable[[Array], SparseChain],
    distribution: Distributions,
    read: Reader,
    counts: Int[Array, " times"],
    n_steps: int | Int[Array, ""],
) -> Carry:
    """The distribution after `n_steps`, and what is read of it after each of the `counts`.

    `chain_at` is given the first step of a stride. A gradient needs `n_steps` as a number, and
    then keeps distributions in proportion to its root.
    """

    def stride(first: Array, carry: Carry) -> Carry:
        chain = chain_at(first)

        def step(carry: Carry, i: Array) -> tuple[Carry, None]:
            before, readings = carry
            after = chosen(i < n_steps, one_step(chain, before), before)
            return (after, chosen(i < counts, _for_each(read(after), counts), readings)), None

        return lax.scan(step, carry, first + jnp.arange(STRIDE, dtype=jnp.int32))[0]

    carry = distribution, _for_each(read(distribution), counts)
    n_strides = (n_steps + STRIDE - 1) // STRIDE
    if not isinstance(n_strides, int):
        return lax.fori_loop(0, n_strides, lambda i, carry: stride(STRIDE * i, carry), carry)
    if n_strides == 0:
        return carry

    n_inner = math.ceil(n_strides**0.5)
    inner = STRIDE * jnp.arange(n_inner, dtype=jnp.int32)
    outer = STRIDE * n_inner * jnp.arange(math.ceil(n_strides / n_inner), dtype=jnp.int32)
    return _repeated(lambda first, carry: _repeated(stride, first + inner, carry), outer, carry)


def _repeated(body: Callable[[Array, Any], Any], firsts: Array, carry: Any) -> Any:
    """A gradient runs the body again, and stores only what is carried."""
    again = jax.checkpoint(body, prevent_cse=False)
    return lax.scan(lambda carry, first: (again(first, carry), None), carry, firsts)[0]


def _for_each(reading: Distributions, counts: Array) -> Distributions:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (len(counts), *a.shape)), reading)


def chosen(is_new: Array, new: Distributions, old: Distributions) -> Distributions:
    def choose(new: Array, old: Array) -> Array:
        return jnp.where(is_new.reshape(is_new.shape + (1,) * (new.ndim - is_new.ndim)), new, old)

    return jax.tree.map(choose, new, old)


@compiled
def _stepped(
    chain: SparseChain, distribution: Distributions, read: Reader, counts: Any, n_steps: Any
) -> Carry:
    return stepped(lambda _: chain, distribution, read, counts, n_steps)


def _aged(
    stage: Callable, distribution: Distributions, readings: Distributions, stages: _Stages
) -> tuple[Distributions, Float[Array, ""]]:
    if checks.is_staging():
        again = jax.checkpoint(stage, prevent_cse=False)  # or a gradient would keep all factors
        (_, readings), errors = lax.scan(again, (distribution, readings), stages)
        return readings, errors.max()
    # Driven by Python, any number of stages shares one program.
    worst = np.zeros((), stages.losses.dtype)
    for own in zip(*stages, strict=True):
        (distribution, readings), error = stage((distribution, readings), _Stages(*own))
        worst = np.maximum(worst, np.asarray(error))
    return readings, worst  # type: ignore[return-value]


def _stage(
    chain: SparseChain, band: Band, read: Reader, first: Distributions, carry: Carry, stage: _Stages
) -> tuple[Carry, Float[Array, ""]]:
    """It carries the distribution and the readings. Its error is a share of the `first` one."""
    n_solves = _DEGREE * first.stopped.size
    solver = Solver.of(chain.with_exit(stage.losses), band, n_solves)
    return _solved_stage(chain, solver, read, first, carry, stage)


@compiled
def _solved_stage(
    chain: SparseChain,
    solver: Solver,
    read: Reader,
    first: Distributions,
    carry: Carry,
    stage: _Stages,
) -> tuple[Carry, Float[Array, ""]]:
    exits = chain.probabilities[..., -N_EXITS:].sum(-1)

    def solve(at_nodes: Array, _: None) -> tuple[Array, Distributions]:
        counts = jax.vmap(solver.visits, 2, 2)(at_nodes)
        stopped = jnp.sum(counts * exits[..., None], (0, 1))
        change = Distributions(2 * (stage.losses * counts - at_nodes), 2 * stopped)
        return at_nodes + change.at_nodes, change

    distribution, readings = carry
    changes = lax.scan(solve, distribution.at_nodes, length=_DEGREE)[1]
    ends = _combined(stage.to_end, changes)
    distribution = jax.tree.map(lambda before, change: before + change[0], distribution, ends)
    gained = _combined(stage.to_times, jax.vmap(read.__call__)(changes))
    readings = jax.tree.map(jnp.add, readings, gained)

    size = abs(first.at_nodes).sum((0, 1)) + first.stopped + jnp.finfo(exits.dtype).tiny
    error = (abs(ends.at_nodes[1:]).sum((0, 1, 2)) / size).max()
    return (distribution, readings), lax.stop_gradient(error)


def _combined(coefficients: Float[np.ndarray, "degree n"], changes: Distributions) -> Distributions:
    return jax.tree.map(lambda a: einsum("dn,d...->n...", coefficients, a), changes)


def _plan(age: int, counts: Int[np.ndarray, " times"]) -> _Stages:
    stages = []
    while age < counts.max():
        length = (_GROWTH - 1) * age
        steps = np.r_[length, np.clip(counts - age, 0, length)]
        fitted = _coefficients(age, steps, _DEGREE)
        lower = _coefficients(age, steps[:1], _LOWER_DEGREE)[:, 0]
        error = fitted[:, 0] - np.pad(lower, (0, _DEGREE - _LOWER_DEGREE))
        to_end = np.stack([fitted[:, 0], error, _passing_fast_modes()], 1)
        stages.append((1 / (_MEAN_SHARE * age), to_end, fitted[:, 1:]))
        age += length
    return _Stages(*map(np.array, zip(*stages, strict=True)))


def _coefficients(age: int, steps: np.ndarray, degree: int) -> Float[np.ndarray, "degree steps"]:
    """By least squares over the eigenvalues of `I - P`, each weighed by what is left of it."""
    sizes = np.geomspace(1e-3 / age, min(0.9, 1e3 / age), 200)
    eigenvalues = (np.exp(1j * _ANGLES)[:, None] * sizes).ravel()
    logarithms = special.log1p(-eigenvalues)
    left = np.maximum(abs(np.exp(age * logarithms)), 1e-2)
    # A slow mode changes little, and that little is wanted to its own accuracy.
    weights = np.repeat(_WEIGHTS, len(sizes)) * left / np.minimum(1, age * abs(eigenvalues))

    factor = 2 / (1 + _MEAN_SHARE * age * eigenvalues) - 1
    changes = (factor - 1)[:, None] * factor[:, None] ** np.arange(degree)
    wanted = np.expm1(logarithms[:, None] * steps)
    design, goal = (
        np.concatenate([(weights * a.T).real, (weights * a.T).imag], 1).T for a in (changes, wanted)
    )
    return np.linalg.lstsq(design, goal, rcond=1e-6)[0]


def _passing_fast_modes() -> Float[np.ndarray, " degree"]:
    """It keeps the modes that are too fast for a stage to follow. They should have died out."""
    power = 10
    coefficients = -np.polynomial.polynomial.polypow([0.5, -0.5], power - 1) / 2
    return np.pad(coefficients, (0, _DEGREE - power))
