"""The error that the finite length of a recording leaves in the statistics of its atlas."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy import linalg, special

from atlas_jax._common import checks
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.blocks import N_BLOCKS, is_from_data, reweighted
from atlas_jax.model.family import Driven
from atlas_jax.statistics.estimate import Estimate

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

#: A statistic is repeated so often. Each time, half of the blocks count for more and half for less.
_REPEATS = 8
_SIGNS = np.random.default_rng(0).permutation(linalg.hadamard(N_BLOCKS)[1 : 1 + _REPEATS], axis=1)

#: By this share, at which the statistic still changes in proportion.
_STEP = 0.25

#: Two errors from so few repeats then cover what two standard deviations would.
_STUDENT = float(special.stdtrit(_REPEATS, special.ndtr(2))) / 2


def counting_the_recording(statistic: F) -> F:
    """For a public function of an atlas, whose result holds `Estimate`s."""

    @functools.wraps(statistic)
    def call(atlas: Atlas, *arguments: Any, **keywords: Any) -> Any:
        if keywords.get("correct") is not None:
            return statistic(atlas, *arguments, **keywords)
        return with_recording_error(atlas, lambda own: statistic(own, *arguments, **keywords))

    return call  # type: ignore[return-value]


def with_recording_error(atlas: Atlas, statistic: Callable[[Atlas], T]) -> T:
    result = statistic(atlas)
    if not is_from_data(atlas):
        return result if _has_errors(atlas) else _marked(result)
    fixed = without_derivative(atlas)

    def values_with(signs: Any) -> list:
        return without_derivative(_values(statistic(reweighted(fixed, _STEP * signs))))

    with checks.holding_warnings():  # the result itself has given any that matter
        if checks.is_transformed(fixed):
            repeats = lax.map(values_with, _SIGNS.astype(atlas.drift.dtype))
        else:
            repeats = _stacked([values_with(signs) for signs in _SIGNS])

    scatters = iter(_scatters(without_derivative(_values(result)), repeats))

    def widened(part: Any) -> Any:
        if not _is_estimate(part):
            return part
        return dataclasses.replace(
            part, stderr=jax.tree.map(jnp.hypot, part.stderr, next(scatters))
        )

    return jax.tree.map(widened, result, is_leaf=_is_estimate)


def _has_errors(model: Atlas | Driven) -> bool:
    atlas = model.family.atlas if isinstance(model, Driven) else model
    return atlas.errors is not None


def _marked(result: T) -> T:
    def marked(part: Any) -> Any:
        return dataclasses.replace(part, leaves_out_model=True) if _is_estimate(part) else part

    return jax.tree.map(marked, result, is_leaf=_is_estimate)


def _is_estimate(part: Any) -> bool:
    return isinstance(part, Estimate)


def _values(result: Any) -> list:
    return [part.value for part in jax.tree.leaves(result, _is_estimate) if _is_estimate(part)]


@compiled
def _stacked(repeats: list[list]) -> list:
    return jax.tree.map(lambda *a: jnp.stack(a), *repeats)


@compiled
def _scatters(values: list, repeats: list) -> list:
    def scatter(value: Array, repeats: Array) -> Array:
        changes = jnp.where(repeats == value[None], 0, repeats - value[None])
        size = functools.reduce(jnp.hypot, changes) * (_STUDENT / _STEP / _REPEATS**0.5)
        return jnp.where(jnp.isnan(size), jnp.inf, size)

    return jax.tree.map(scatter, values, repeats)
