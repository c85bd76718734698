"""Where to evaluate bursts for a difference by a parameter, whatever its unit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common.arrays import length

#: A few bursts from a few charts, one by one.
Probe = Float[Array, "charts bursts moments"]

#: The two ends of a difference, in steps, in the order in which they are tried. One side serves
#: where the simulator is not defined on the other, as below a rate or a variance of zero.
_ENDS = np.array([[1, -1], [1, 0], [-1, 0]])

#: A parameter is first changed by this share of itself.
_RELATIVE_STEP = 0.05

#: The change of the moments, in units of delta, to aim at for a parameter that is zero and so has
#: no scale.
_AIM = 5e-3

#: A step is too long if a part of it gives a slope that differs by `_BEND`, beyond noise. The part
#: is irrational, so that the two cannot both span whole periods of an angle.
_PART = (3 - 5**0.5) / 2
_BEND = 0.02

#: A change of fewer rounding errors than this is too small to divide by.
_ROUNDINGS = 2500

#: The slopes on the two sides differ if they lie this share of their mean away from it.
_KINK = 0.2


class Stencil(NamedTuple):
    """The two moves along a direction between which a difference is taken, or else NaN."""

    moves: Float[Array, "2"]

    def slope(
        self, function: Callable, theta: Array, direction: Array, each: Callable = lax.map
    ) -> Any:
        both = each(lambda move: function(theta + move * direction), self.moves)
        width = self.moves[0] - self.moves[1]
        return jax.tree.map(lambda a: (a[0] - a[1]) / width.astype(a.dtype), both)


class _Search(NamedTuple):
    ends: Int[Array, ""]  # the row of `_ENDS`
    n_tried: Int[Array, ""]  # of steps, with these ends
    step: Float[Array, ""]
    has_shrunk: Bool[Array, ""]
    is_done: Bool[Array, ""]


def find_stencil(
    probe: Callable[[Array], Probe], theta: Array, direction: Array, reach: float = 1.0
) -> Stencil:
    """One over which the probe changes linearly, and by more than rounding.

    The steps that are tried first are `reach` times the usual ones.
    """
    size = length(theta * direction) / jnp.sum(direction**2)
    first_step = reach * _RELATIVE_STEP * jnp.where(size > 0, size, 1)
    most_tries = jnp.where(size > 0, 8, 24)  # further ones would lose the step in `theta` itself
    all_ends = jnp.asarray(_ENDS, theta.dtype)

    def begin(ends: Array) -> _Search:
        return _Search(ends, jnp.int32(0), first_step, jnp.bool_(False), jnp.bool_(False))

    def adjust(search: _Search) -> _Search:
        ends = all_ends[search.ends]
        moves = search.step * jnp.concatenate([ends, _PART * ends, jnp.zeros_like(ends[:1])])
        high, low, near_high, near_low, here = lax.map(
            lambda move: probe(theta + move * direction), moves
        )
        width = abs(ends[0] - ends[1]).astype(here.dtype)
        change = (high - low) / width
        effect = abs(change.mean(1)).max()
        rounding = _ROUNDINGS * jnp.finfo(change.dtype).eps
        bend = _beyond_noise(change - (near_high - near_low) / (width * _PART))
        is_long = ~(bend <= _BEND * effect + rounding / 3)  # NaN counts as too long
        is_short = (effect < jnp.where(size > 0, rounding, reach * _AIM)) & ~search.has_shrunk
        is_last = search.n_tried + 1 == most_tries

        is_central = search.ends == 0
        even = (high + low) / 2 - here
        near_even = (near_high + near_low) / 2 - here
        is_kinked = is_central & _is_kink(even, near_even / _PART, _KINK * effect + rounding)
        # With no effect on both sides the slope is zero. On one side, the other may yet have one.
        has_failed = jnp.where(is_long, is_last, is_kinked | (is_short & is_last & ~is_central))
        factor = jnp.where(is_long, 0.25, jnp.where(is_short & ~is_last, 4, 1)).astype(theta.dtype)
        adjusted = _Search(
            search.ends, search.n_tried + 1, search.step * factor, is_long, factor == 1
        )
        return jax.tree.map(
            lambda a, b: jnp.where(has_failed, a, b), begin(search.ends + 1), adjusted
        )

    def goes_on(search: _Search) -> Array:
        return ~search.is_done & (search.ends < len(_ENDS))

    search = lax.while_loop(goes_on, adjust, begin(jnp.int32(0)))
    moves = search.step * all_ends[jnp.minimum(search.ends, len(_ENDS) - 1)]
    return Stencil(jnp.where(search.is_done, moves, jnp.nan))


def _beyond_noise(values: Probe) -> Float[Array, ""]:
    """The largest of the means over a chart's bursts, less four of its standard errors."""
    return (abs(values.mean(1)) - 4 * values.std(1) / values.shape[1] ** 0.5).max()


def _is_kink(even: Probe, from_part: Probe, least: Array) -> Bool[Array, ""]:
    """What the two sides have in common grows like the step at a kink, and else like its square."""
    whole = even.mean(1)
    part = from_part.mean(1)
    is_linear = jnp.sum(part * whole) > (1 + _PART) / 2 * jnp.sum(whole**2)
    return is_linear & (_beyond_noise(from_part) > least)
