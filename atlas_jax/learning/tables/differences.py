"""Derivatives of the bursts' moments by differences, and the check of those along paths.

The computation is traced once, so that everything it depends on becomes an explicit input. It then
makes no difference whether a parameter came in through `params` or through a closure.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from atlas_jax._common import checks
from atlas_jax._common.arrays import length
from atlas_jax._common.derivatives import has_reverse_mode, has_slope, is_zero
from atlas_jax._common.traces import uses
from atlas_jax.model.records import Moments

#: A few bursts from a few charts, one by one.
Probe = Float[Array, "charts bursts moments"]

#: A parameter is changed by this share of itself, in both directions.
_RELATIVE_STEP = 0.05

#: The change of the moments, in units of delta, to aim at for a parameter that is zero and so has
#: no scale.
_AIM = 5e-3

#: A step is too long if a part of it gives a slope that differs by `_BEND`, beyond noise. The part
#: is irrational, so that the two cannot both span whole periods of an angle.
_PART, _BEND = (3 - 5**0.5) / 2, 0.02

#: A change of fewer rounding errors than this is too small to divide by.
_ROUNDINGS = 2500

#: Path derivatives are refused if they miss the differences by this share, beyond noise.
_TOLERANCE = 0.15


def differentiable(compute: Callable[[], tuple[Moments, Probe]], by_differences: bool) -> Moments:
    """The moments, differentiated by differences, or else along paths with a check."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    structure, jaxpr = jax.tree.structure(shapes), traced.jaxpr

    def evaluate(inputs: list) -> tuple[Moments, Probe]:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, inputs))

    # Under jit, the half that is not returned is not computed.
    full = jax.jit(lambda inputs: evaluate(inputs)[0])
    probe = jax.jit(lambda inputs: evaluate(inputs)[1])

    def rule(primals: tuple[list], tangents: tuple[list]) -> tuple[Moments, Moments]:
        (inputs,), (changes,) = primals, tangents
        live = [
            i
            for i, change in enumerate(changes)
            if not is_zero(change) and jax.typeof(change).dtype != jax.dtypes.float0
        ]
        if not live:
            value = full(inputs)
            return value, jax.tree.map(jnp.zeros_like, value)
        theta, unravel = ravel_pytree([inputs[i] for i in live])
        change = jnp.concatenate([jnp.ravel(changes[i]) for i in live]).astype(theta.dtype)

        def at(function: Callable) -> Callable:
            def moved(theta: Array) -> Any:
                replaced = dict(zip(live, unravel(theta), strict=True))
                return function([replaced.get(i, a) for i, a in enumerate(inputs)])

            return moved

        # A custom VJP has no forward mode for the check, a loop of unknown length has no reverse
        # mode, and the path of a jump process has no slope at all.
        is_opaque = uses(jaxpr, "custom_vjp_call") or (
            uses(jaxpr, "while") and not has_reverse_mode(at(probe), theta)
        )
        if by_differences or is_opaque or not has_slope(at(probe), theta):
            jacobian = lax.map(
                lambda i: _slope(at(full), at(probe), theta, i), jnp.arange(len(theta))
            )
            return full(inputs), jax.tree.map(
                lambda j: jnp.tensordot(change.astype(j.dtype), j, 1, precision="highest"), jacobian
            )
        owner = np.repeat(np.arange(len(live)), [jnp.size(inputs[i]) for i in live])
        signs = np.random.default_rng(0).choice([-1, 1], len(owner))
        directions = jnp.asarray(signs * (owner == np.arange(len(live))[:, None]), theta.dtype)
        reliable = lax.map(lambda v: _paths_agree(at(probe), theta, v), directions).all()
        _report(reliable)
        return jax.jvp(
            at(full), (theta,), (change * jnp.where(reliable, 1, jnp.nan).astype(theta.dtype),)
        )

    function = jax.custom_jvp(lambda inputs: full(inputs))
    function.defjvp(rule, symbolic_zeros=True)
    return function(list(traced.consts))


def _step(probe: Callable[[Array], Probe], theta: Array, direction: Array) -> Float[Array, ""]:
    """How far to move `theta` along `direction`, whatever its unit."""
    size = length(theta * direction) / jnp.sum(direction**2)
    shares = jnp.array([1, -1, _PART, -_PART], theta.dtype)

    def unsettled(carry: tuple) -> Array:
        return (carry[2] != 1) & (carry[0] < jnp.where(size > 0, 12, 24))

    def adjust(carry: tuple) -> tuple:
        i, step, previous = carry
        sides = lax.map(lambda share: probe(theta + share * step * direction), shares)
        change, linear = (sides[0] - sides[1]) / 2, (sides[2] - sides[3]) / (2 * _PART)
        rounding, gap = _ROUNDINGS * jnp.finfo(change.dtype).eps, change - linear
        bend = abs(gap.mean(1)) - 4 * gap.std(1) / gap.shape[1] ** 0.5
        effect = abs(change.mean(1)).max()
        shrink = ~(bend.max() <= _BEND * effect + rounding / 3)
        grow = (effect < jnp.where(size > 0, rounding, _AIM)) & (previous != 0.25)
        factor = jnp.where(shrink, 0.25, jnp.where(grow, 4.0, 1.0)).astype(step.dtype)
        return i + 1, step * factor, factor

    first = _RELATIVE_STEP * jnp.where(size > 0, size, 1)
    return lax.while_loop(unsettled, adjust, (0, first, jnp.zeros_like(first)))[1]


def _difference(function: Callable, theta: Array, direction: Array, step: Array) -> Any:
    both = lax.map(lambda h: function(theta + h * direction), jnp.stack([step, -step]))
    return jax.tree.map(lambda a: (a[0] - a[1]) / (2 * step).astype(a.dtype), both)


def _slope(full: Callable, probe: Callable, theta: Array, i: Array) -> Moments:
    direction = jnp.zeros_like(theta).at[i].set(1)
    return _difference(full, theta, direction, _step(probe, theta, direction))


def _paths_agree(
    probe: Callable[[Array], Probe], theta: Array, direction: Array
) -> Bool[Array, ""]:
    step = _step(probe, theta, direction)
    paths = jax.jvp(probe, (theta,), (step * direction,))[1]
    differences = step.astype(paths.dtype) * _difference(probe, theta, direction, step)
    gap = paths - differences
    miss, noise = jnp.sum(gap.mean(1) ** 2), jnp.sum(gap.var(1)) / gap.shape[1]
    rounding = gap[:, 0].size * (100 * jnp.finfo(gap.dtype).eps) ** 2
    biased = miss > 3 * noise + _TOLERANCE**2 * jnp.sum(differences.mean(1) ** 2) + rounding
    exploding = ~(jnp.mean(paths**2) <= 25 * jnp.mean(differences**2) + rounding)
    return ~(biased | exploding)


def _report(reliable: Bool[Array, ""]) -> None:
    def warn(reliable: Any) -> None:
        if not np.all(reliable):
            checks.warn(
                "Derivatives along the simulator's paths are unreliable: they disagree with finite "
                "differences, as happens for rough, chaotic or discrete simulators. The gradient "
                "is set to NaN. Call refit with gradient='differences', or use aj.SDE.",
                checks.GradientWarning,
            )

    if checks.is_traced(reliable):
        jax.debug.callback(warn, reliable)
    else:
        warn(reliable)
