"""Tables for which the model itself reproduces the bursts' means and covariances.

The paper gives each chart the constant coefficients that would produce its bursts' moments. But
bursts feel the coefficients of all the charts that they cross, so that is biased at first order in
`t0`. Here bursts of the model are compared with the real ones, and the difference is added to the
tables, several times. Everything is in units of `delta` and `t0`.

A derivative does not pass back through those bursts. While they run, the likelihood ratio gives the
slopes of their moments by every table that they meet, and the same rounds are then made on these.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum, small_inverse
from atlas_jax._common.devices import Team
from atlas_jax._common.polynomials import symmetric
from atlas_jax.learning.tables.model_bursts import Excess, ModelBursts, free_covariance
from atlas_jax.learning.tables.slopes import power
from atlas_jax.model.likelihood import score_weights
from atlas_jax.model.motion import Motion
from atlas_jax.model.records import Moments

Matrix = Float[Array, "charts dim dim"]

#: Smooth errors are gone after a few rounds. The last ones are averaged, as each has its own noise.
_ROUNDS, _AVERAGED = 8, 4

#: A wall hides most of the tables' effect on the bursts beside it, and so does a steep slope.
#: Stored bursts start all over a cell, and by a wall more rounds would make their tables ragged.
_MORE_ROUNDS = 24

#: The share of the covariance's residual that a round adds. A chart's diffusion also moves the
#: means around it, and full steps can oscillate.
_GAIN = 0.7

#: Calibration undoes a smoothing, so it amplifies noise. Each round therefore shrinks a chart's
#: correction towards that of the charts around it, by this many times the variance of its bursts'
#: mean over that of a single burst. On steep slopes the corrections truly differ, by about three
#: times as much.
_SHRINK, _SHRINK_IF_STEEP = 50.0, 5.0


class _Target(NamedTuple):
    """What the real bursts did. Only `motion` and `start` may have derivatives."""

    motion: Motion
    start: Float[Array, "charts dim"]
    scatter: Matrix
    keep: Float[Array, " charts"]  # the share of a chart's own correction that shrinking leaves
    undo: Matrix | None  # what any slope does, on average, to a step's move before a burst ends


class _Correction(NamedTuple):
    shift: Float[Array, "charts dim"]
    stretch: Matrix
    origin: Float[Array, "charts dim"]  # of the model's bursts
    trend: Float[Array, "charts dim"]  # what the last round added to the shift, over the noise


def calibrate(
    team: Team, bursts: ModelBursts, motion: Motion, moments: Moments, seed: noise.Seed
) -> tuple[Motion, Float[Array, " charts"]]:
    """The coefficients whose bursts move by `motion`, and how far a round still moves these."""
    dim = motion.mean.shape[1]
    error = jnp.trace(moments.burst_error[:, :dim, :dim], axis1=1, axis2=2)
    shrink = _SHRINK_IF_STEEP if bursts.steep else _SHRINK
    keep = 1 / (1 + shrink * error / jnp.sum(motion.spread**2, axis=(1, 2)))
    scatter, keep, bursts = lax.stop_gradient((moments.burst_spread, keep, bursts))
    undo = None
    if bursts.affine and (damping := bursts.charts.damping) is not None:
        undo = power(damping, (1 - 1 / bursts.lengths.max()) / 2)
    target = _Target(motion, moments.burst_start, scatter, keep, undo)
    found = _correction(team, bursts, target, seed)
    return _corrected(target, found), jnp.sqrt(jnp.mean(lax.stop_gradient(found.trend) ** 2, 1))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _correction(team: Team, bursts: ModelBursts, target: _Target, seed: noise.Seed) -> _Correction:
    return _rounds(team, bursts, target, seed, with_slopes=False)[0]


def _rounds(
    team: Team, bursts: ModelBursts, target: _Target, seed: noise.Seed, with_slopes: bool
) -> tuple[_Correction, Excess]:
    """The correction and what its bursts show, both averaged over the last rounds."""
    whiten, n_rounds = _whitening(target), _n_rounds(bursts)
    rotations = bursts.rotations(whiten, target.motion.spread)

    @jax.jit  # so that it is traced only once
    def advance(correction: _Correction, round_: Array) -> tuple[_Correction, Excess]:
        motion = _corrected(target, correction)
        origin = Motion(correction.origin, target.scatter)
        slopes = round_ >= n_rounds - _AVERAGED if with_slopes else None
        excess = bursts.run(team, motion, origin, whiten, rotations, seed, round_, slopes)
        return _improved(bursts, target, whiten, correction, excess), excess

    def average(carry: tuple, round_: Array) -> tuple[tuple, None]:
        found = advance(carry[0], round_)
        return (found[0], _with_round(carry[1], found, round_ >= n_rounds - _AVERAGED)), None

    first = _uncorrected(bursts, target)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, first, jnp.int32(0)))
    return lax.scan(average, (first, zeros), jnp.arange(n_rounds, dtype=jnp.int32))[0][1]


@_correction.defjvp
def _correction_jvp(team: Team, primals: tuple, tangents: tuple) -> tuple[_Correction, _Correction]:
    (bursts, target, seed), d_target = primals, tangents[1]
    found, excess = _rounds(team, bursts, target, seed, with_slopes=True)
    fixed, whiten = _corrected(target, found), _whitening(target)
    to_noise, n_rounds = jnp.linalg.inv(fixed.spread), _n_rounds(bursts, is_linear=True)

    def round_(target: _Target, correction: _Correction) -> _Correction:
        motion = _corrected(target, correction)
        weights = score_weights(to_noise, motion.mean - fixed.mean, motion.spread - fixed.spread)
        change = einsum("kosmt,kot->ksm", excess.by_steps, weights[bursts.overlaps.overlapping])
        change += einsum("ksmi,ki->ksm", excess.by_origin, correction.origin - found.origin)
        live = excess._replace(moments=excess.moments + change)
        return _improved(bursts, target, whiten, correction, live)

    linear = jax.linearize(round_, target, found)[1]

    def average(carry: tuple, i: Array) -> tuple[tuple, None]:
        change = linear(d_target, carry[0])
        return (change, _with_round(carry[1], change, i >= n_rounds - _AVERAGED)), None

    first = jax.jvp(partial(_uncorrected, bursts), (target,), (d_target,))[1]
    carry = first, jax.tree.map(jnp.zeros_like, first)
    return found, lax.scan(average, carry, jnp.arange(n_rounds, dtype=jnp.int32))[0][1]


def _n_rounds(bursts: ModelBursts, is_linear: bool = False) -> int:
    """Nothing bounds a derivative's rounds, so on steep slopes more of them would diverge."""
    is_walled = bursts.charts.walls is not None and not bursts.is_stored
    return _MORE_ROUNDS if is_walled or (bursts.steep and not is_linear) else _ROUNDS


def _with_round(mean: PyTree, found: PyTree, is_averaged: Array) -> PyTree:
    weight = jnp.where(is_averaged, 1 / _AVERAGED, 0)
    return jax.tree.map(lambda a, b: a + weight.astype(b.dtype) * b, mean, found)


def _whitening(target: _Target) -> Matrix:
    return small_inverse(target.motion.spread)[0]  # which is triangular


def _uncorrected(bursts: ModelBursts, target: _Target) -> _Correction:
    relax = bursts.ages[0] if len(bursts.stops) == 2 else 0
    shift, stretch = map(jnp.zeros_like, target.motion)
    return _Correction(shift, stretch, target.start - relax * target.motion.mean, shift)


def _corrected(target: _Target, correction: _Correction) -> Motion:
    mean, spread = target.motion
    # Through a root, so that the covariance stays positive definite.
    root = jnp.eye(mean.shape[1], dtype=mean.dtype)[None] + _limited(correction.stretch, 2.0) / 4
    mean, spread = mean + correction.shift, einsum("kij,kjl,klm->kim", spread, root, root)
    if target.undo is None:
        return Motion(mean, spread)
    return Motion(
        einsum("kij,kj->ki", target.undo, mean), einsum("kij,kjl->kil", target.undo, spread)
    )


def _improved(
    bursts: ModelBursts, target: _Target, whiten: Matrix, correction: _Correction, excess: Excess
) -> _Correction:
    """One round: the residual of the model's bursts is added, and the sum is shrunk."""
    motion = _corrected(target, correction)
    origin = Motion(correction.origin, target.scatter)
    dim = motion.mean.shape[1]
    identity = jnp.eye(dim, dtype=whiten.dtype)[None]
    means, covariances = [origin.mean], [free_covariance(motion, origin, 0.0)]
    for i, age in enumerate(bursts.ages):
        centre, extra = origin.mean + age * motion.mean, excess.moments[:, i, :dim]
        # The moments were taken about the twins' mean, which a derivative moves.
        moved = extra + 2 * (centre - lax.stop_gradient(centre))
        recentred = (extra[:, :, None] * moved[:, None] + moved[:, :, None] * extra[:, None]) / 2
        sampled = symmetric(excess.moments[:, i, dim:]) - recentred + excess.unexplained[:, i]
        means.append(centre + extra)
        covariances.append(free_covariance(motion, origin, age) + sampled)

    missing = free_covariance(target.motion, Motion(origin.mean, 0 * whiten), 1.0) - (
        covariances[-1] - covariances[-2]
    )
    # The inverse of the live spread, to first order, is (2 - whiten @ spread) @ whiten.
    live = einsum(
        "kij,kjl->kil", 2 * identity - einsum("kij,kjl->kil", whiten, target.motion.spread), whiten
    )
    residual = einsum("kij,kjl,kml->kim", live, missing, live)
    shift = correction.shift + target.motion.mean - (means[-1] - means[-2])
    stretch = correction.stretch + _GAIN * _limited(residual, 1.0)

    nearest = slice(1 + dim * (dim + 1))
    around = bursts.overlaps.overlapping[:, nearest]
    carry_back = bursts.overlaps.overlap_maps[:, nearest, 1 : dim + 1]
    usual_shift = einsum("koji,koj->ki", carry_back, shift[around]) / around.shape[1]
    size = jnp.trace(stretch, axis1=1, axis2=2)[around].mean(1) / dim
    usual_stretch, keep = size[:, None, None] * identity, target.keep
    shift = usual_shift + keep[:, None] * (shift - usual_shift)
    return _Correction(
        shift,
        usual_stretch + keep[:, None, None] * (stretch - usual_stretch),
        # The model's bursts start wherever makes them relax to the same mean as the real ones.
        correction.origin + _GAIN * (target.start - means[-2]),
        lax.stop_gradient(einsum("kij,kj->ki", whiten, shift - correction.shift)),
    )


def _limited(matrix: Matrix, most: float) -> Matrix:
    size = jnp.sum(matrix**2, axis=(1, 2), keepdims=True)
    return matrix * lax.rsqrt(jnp.maximum(size / most**2, 1))
