"""A law after any number of steps, at a cost that grows with its logarithm.

The first steps are taken one by one. After those only slow modes are left, and each *stage* makes
the law four times as old. A solve gives the law after a random number of steps, which acts on each
mode as a known factor. A polynomial in that solve, fitted to the factor of a fixed number of steps,
gives the stage. Its solves have derivatives of any order, and so it has too.

The fit holds for modes that decay about as fast as they turn. An oscillation that outlasts many
periods shows in a stage's `doubt`, and then more steps are taken first.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from atlas_jax._common import checks
from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax.chains.modes import rates_of
from atlas_jax.matrix.rows import N_EXITS, Matrix
from atlas_jax.matrix.solves import visits, with_exit
from atlas_jax.matrix.stepping import Law, Reader, stepped

#: The steps before the first stage, and before that of a second attempt.
_HEADS = (2**9, 2**17)

#: A stage ends at this many times the age at which it began.
_GROWTH = 4

#: A stage makes so many solves, each with this share of the law's age as its mean number of steps.
#: A polynomial of the lower degree shows its error.
_DEGREE = 14
_LOWER_DEGREE = 11
_MEAN_SHARE = 0.2

#: The fit is made for modes at these angles from the real axis, with these weights.
_ANGLES = np.radians([0, 20, 40, 55])
_WEIGHTS = np.array([1, 0.5, 0.1, 0.01])

#: A stage may get this share of the law wrong.
MOST_DOUBT = 2e-3


class _Stages(NamedTuple):
    """The coefficients are those of the law's changes by each further solve.

    Attributes:
        losses: The chance that a step is the last one of a solve.
        to_end: For the law at the stage's end, and then for two measures of its error.
        to_times: For each time that falls within the stage.
    """

    losses: Float[np.ndarray, " stages"]
    to_end: Float[np.ndarray, "stages degree 3"]
    to_times: Float[np.ndarray, "stages degree times"]


def laws_after(
    matrix: Matrix, law: Law, read: Reader, counts: Int[np.ndarray, " times"]
) -> tuple[Law, Float[Array, ""]]:
    """What is read of the law after each number of steps, and the share that may be wrong."""

    def attempt(head: int) -> tuple[Law, Array]:
        head = min(head, int(counts.max()))
        n_steps = head if checks.is_staging() else np.int32(head)
        aged, readings = _stepped(
            matrix, law, read, counts.clip(max=head).astype(np.int32), n_steps
        )
        if counts.max() == head:
            return readings, np.zeros((), matrix.chances.dtype)  # type: ignore[return-value]
        stages = jax.tree.map(lambda a: a.astype(matrix.chances.dtype), _plan(head, counts))
        return _aged(partial(_stage, matrix, read, law), aged, readings, stages)

    first = attempt(_HEADS[0])
    if counts.max() <= _HEADS[0]:
        return first
    if checks.is_staging():
        return lax.cond(first[1] > MOST_DOUBT, lambda: attempt(_HEADS[1]), lambda: first)
    return attempt(_HEADS[1]) if float(first[1]) > MOST_DOUBT else first


@compiled
def _stepped(matrix: Matrix, law: Law, read: Reader, counts: Any, n_steps: Any) -> tuple[Law, Law]:
    return stepped(lambda _: matrix, law, read, counts, n_steps)


def _aged(
    stage: Callable, law: Law, readings: Law, stages: _Stages
) -> tuple[Law, Float[Array, ""]]:
    if checks.is_staging():
        (_, readings), doubts = lax.scan(stage, (law, readings), stages)
        return readings, doubts.max()
    # Driven by Python, any number of stages shares one program.
    worst = np.zeros((), stages.losses.dtype)
    for own in zip(*stages, strict=True):
        (law, readings), doubt = stage((law, readings), _Stages(*own))
        worst = np.maximum(worst, np.asarray(doubt))
    return readings, worst  # type: ignore[return-value]


@compiled
def _stage(
    matrix: Matrix, read: Reader, first: Law, carry: tuple[Law, Law], stage: _Stages
) -> tuple[tuple[Law, Law], Float[Array, ""]]:
    """It carries the law and the readings. Its doubt is a share of the `first` law."""
    exits = matrix.chances[..., -N_EXITS:].sum(-1)
    leaky = with_exit(matrix, jnp.full_like(exits, stage.losses))

    def solve(at_nodes: Array, _: None) -> tuple[Array, Law]:
        counts = jax.vmap(visits, (None, 2), 2)(leaky, at_nodes)
        stopped = jnp.sum(counts * exits[..., None], (0, 1))
        change = Law(2 * (stage.losses * counts - at_nodes), 2 * stopped)
        return at_nodes + change.at_nodes, change

    law, readings = carry
    changes = lax.scan(solve, law.at_nodes, length=_DEGREE)[1]
    ends = _combined(stage.to_end, changes)
    law = jax.tree.map(lambda before, change: before + change[0], law, ends)
    gained = _combined(stage.to_times, jax.vmap(read.__call__)(changes))
    readings = jax.tree.map(jnp.add, readings, gained)

    size = abs(first.at_nodes).sum((0, 1)) + first.stopped + jnp.finfo(exits.dtype).tiny
    doubt = (abs(ends.at_nodes[1:]).sum((0, 1, 2)) / size).max()
    return (law, readings), lax.stop_gradient(doubt)


def _combined(coefficients: Float[np.ndarray, "degree n"], changes: Law) -> Law:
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
    logarithms = -rates_of(-eigenvalues)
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
