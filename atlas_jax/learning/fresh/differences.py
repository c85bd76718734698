"""Derivatives of the bursts' moments by differences, and the check of autodiff against them.

The computation is traced once, so that everything it depends on becomes an explicit input. It then
makes no difference whether a parameter came in through `params` or through a closure.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from atlas_jax._common import checks
from atlas_jax._common.derivatives import (
    differentiated,
    has_reverse_mode,
    has_slope,
    is_live,
    probing_directions,
)
from atlas_jax._common.traces import uses
from atlas_jax.bursts.stencils import Probe, find_stencil
from atlas_jax.model.records import Moments

#: Autodiff is refused if it misses the differences by this share, beyond noise.
_TOLERANCE = 0.15

_UNRELIABLE = {
    "paths": "Derivatives along the simulator's paths are unreliable: they disagree with finite "
    "differences, as happens for rough, chaotic or discrete simulators. The gradient is set to "
    "NaN. Call refit with gradient='differences', or use aj.SDE.",
    "likelihood": "Derivatives of the SDE's likelihood are unreliable: they disagree with finite "
    "differences, as happens for a parameter that moves a jump of a coefficient, or lies under a "
    "root that is zero. The gradient is set to NaN. Call refit with gradient='differences'.",
}


def differentiable(compute: Callable[[Array], tuple[Moments, Probe]], gradient: str) -> Moments:
    """The moments, differentiated by differences, or else by autodiff with a check.

    `compute` is told whether to spread the starts over each cell, which differences need. From the
    centres alone, a first step would feel a jump that a parameter moves only as it crosses one.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)(np.False_)
    structure = jax.tree.structure(shapes)
    jaxpr = traced.jaxpr

    def evaluate(inputs: list, is_spread: bool) -> tuple[Moments, Probe]:
        outputs = jax.core.eval_jaxpr(jaxpr, inputs, np.bool_(is_spread))
        return jax.tree.unflatten(structure, outputs)

    # Under jit, the half that is not returned is not computed.
    full = jax.jit(lambda inputs: evaluate(inputs, False)[0])
    probe = jax.jit(lambda inputs: evaluate(inputs, False)[1])
    spread_full = jax.jit(lambda inputs: evaluate(inputs, True)[0])
    spread_probe = jax.jit(lambda inputs: evaluate(inputs, True)[1])

    def rule(primals: tuple[list], tangents: tuple[list]) -> tuple[Moments, Moments]:
        (inputs,) = primals
        (changes,) = tangents
        if not any(map(is_live, changes)):
            value = full(inputs)
            return value, jax.tree.map(jnp.zeros_like, value)
        theta, change, inputs_at = differentiated(inputs, changes)

        def at(function: Callable) -> Callable:
            return lambda theta: function(inputs_at(theta))

        # A custom VJP has no forward mode for the check, a loop of unknown length has no reverse
        # mode, and the path of a jump process has no slope at all.
        is_opaque = uses(jaxpr, "custom_vjp_call") or (
            uses(jaxpr, "while") and not has_reverse_mode(at(probe), theta)
        )
        # Outside `jit`, JAX would keep the program of each loop below for good.
        if gradient == "differences" or is_opaque or not has_slope(at(probe), theta):
            jacobian = jax.jit(lambda theta: _jacobian(at(spread_full), at(spread_probe), theta))(
                theta
            )
            return full(inputs), jax.tree.map(
                lambda j: jnp.tensordot(change.astype(j.dtype), j, 1, precision="highest"), jacobian
            )
        directions = probing_directions(changes).astype(theta.dtype)

        def all_agree(theta: Array) -> Array:
            return lax.map(lambda v: _agrees(at(probe), theta, v, gradient), directions).all()

        reliable = jax.jit(all_agree)(theta)
        _report(reliable, _UNRELIABLE[gradient])
        value, slopes = jax.jvp(at(full), (theta,), (change,))
        # NaN that went through the simulator could be lost in a branch, so it goes around it.
        spoiled = change.sum() * jnp.where(reliable, 0, jnp.nan).astype(theta.dtype)
        return value, jax.tree.map(lambda slope: slope + spoiled.astype(slope.dtype), slopes)

    function = jax.custom_jvp(lambda inputs: full(inputs))
    function.defjvp(rule, symbolic_zeros=True)
    return function(list(traced.consts))


def _jacobian(full: Callable, probe: Callable, theta: Array) -> Moments:
    def slope(i: Array) -> Moments:
        direction = jnp.zeros_like(theta).at[i].set(1)
        return find_stencil(probe, theta, direction).slope(full, theta, direction)

    return lax.map(slope, jnp.arange(len(theta)))


def _agrees(
    probe: Callable[[Array], Probe], theta: Array, direction: Array, gradient: str
) -> Bool[Array, ""]:
    """Whether autodiff and differences give the same change of the probe's means."""
    stencil = find_stencil(probe, theta, direction)
    step = abs(stencil.moves[0])
    autodiff = jax.jvp(probe, (theta,), (step * direction,))[1]
    differences = step.astype(autodiff.dtype) * stencil.slope(probe, theta, direction)
    if gradient == "likelihood":
        # All charts taken as one show a miss that is small in each, but alike in all.
        pooled = [a.reshape(1, -1, a.shape[-1]) for a in (autodiff, differences)]
        return _is_unbiased(autodiff, differences) & _is_unbiased(pooled[0], pooled[1])
    # Exploding slopes would hide their bias in their own noise.
    is_tame = jnp.mean(autodiff**2) <= 25 * jnp.mean(differences**2) + _rounding(differences)
    return is_tame & _is_unbiased(autodiff, differences, lone_errors=0)


def _is_unbiased(autodiff: Probe, differences: Probe, lone_errors: int = 5) -> Bool[Array, ""]:
    """A likelihood's slopes may scatter in one chart alone, which is allowed `lone_errors`."""
    gap = autodiff - differences
    variances = gap.var(1) / gap.shape[1]
    by_chance = 3 * variances.sum() + lone_errors**2 * variances.max()
    allowed = _TOLERANCE**2 * jnp.sum(differences.mean(1) ** 2) + _rounding(gap)
    return jnp.sum(gap.mean(1) ** 2) <= by_chance + allowed


def _rounding(probe: Probe) -> float:
    """Of a sum of the squares of its means."""
    return probe[:, 0].size * (100 * float(jnp.finfo(probe.dtype).eps)) ** 2


def _report(reliable: Bool[Array, ""], message: str) -> None:
    def warn(reliable: Any) -> None:
        if not np.all(reliable):
            checks.warn(message, checks.GradientWarning)

    if checks.is_traced(reliable):
        jax.debug.callback(warn, reliable)
    else:
        warn(reliable)
