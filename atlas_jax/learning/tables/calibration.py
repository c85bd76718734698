"""Tables for which the model itself reproduces the bursts' means and covariances.

The paper gives each chart the constant coefficients that would produce its bursts' moments. But
bursts feel the coefficients of all the charts that they cross, so that is biased at first order in
`t0`. Here bursts of the model are compared with the real ones, and the residual is added to the
tables, several times: a fixed-point iteration. Everything is in units of `delta` and `t0`.

A derivative does not pass back through those bursts. While they run, the likelihood ratio gives the
slopes of their moments by every table that they meet, and the same rounds are then made on these.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum, small_inverse
from atlas_jax._common.devices import Team
from atlas_jax._common.polynomials import symmetric
from atlas_jax.learning.tables.slopes import power
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.bursts import Excess, Launch, ModelBursts, free_covariance
from atlas_jax.model.likelihood import score_weights
from atlas_jax.model.motion import Motion
from atlas_jax.model.records import Moments

Matrix = Float[Array, "charts dim dim"]
Vector = Float[Array, "charts dim"]

#: Smooth errors are gone after a few rounds. The last ones are averaged, as each has its own noise.
_ROUNDS = 8
_AVERAGED = 4

#: A wall hides most of the tables' effect on the bursts beside it, and so does a steep slope. With
#: the fewer rounds, a queue is 7% too seldom at its floor.
_MORE_ROUNDS = 24

#: The share of the covariance's residual that a round adds. A chart's diffusion also moves the
#: means around it, and full steps can oscillate.
_GAIN = 0.7

#: Calibration undoes a smoothing, so it amplifies noise. Each round therefore shrinks a chart's
#: correction towards that of the charts around it, by this many times the variance of its bursts'
#: mean over that of a single burst.
_SHRINK = 50.0

#: On steep slopes the corrections truly differ, by about three times as much.
_SHRINK_IF_STEEP = 5.0


class Schedule(NamedTuple):
    """How an atlas is calibrated.

    Attributes:
        n_derivative_rounds: Nothing bounds these, so on steep slopes more of them would diverge.
    """

    n_rounds: int
    n_derivative_rounds: int
    shrink: float
    affine: bool

    @classmethod
    def of(cls, atlas: Atlas) -> "Schedule":
        n_rounds = _ROUNDS if atlas.charts.walls is None else _MORE_ROUNDS
        if atlas.recipe.steep:
            return cls(_MORE_ROUNDS, n_rounds, _SHRINK_IF_STEEP, atlas.recipe.affine)
        return cls(n_rounds, n_rounds, _SHRINK, atlas.recipe.affine)


class _Target(NamedTuple):
    """What the real bursts did. Only `motion` and `start` may have derivatives.

    Attributes:
        start, scatter: The mean of their starts, and a root of the covariance of their origins.
        keep: The share of a chart's own correction that shrinking leaves.
        undo: The inverse of what any slope does, on average, to a step's move before a burst ends.
    """

    motion: Motion
    start: Vector
    scatter: Matrix
    keep: Float[Array, " charts"]
    undo: Matrix | None


class _Correction(NamedTuple):
    """To the paper's fit.

    Attributes:
        shift, stretch: Of the mean, and relatively of the covariance.
        origin: Of the model's bursts.
        trend: What the last round added to the shift, over the noise.
    """

    shift: Vector
    stretch: Matrix
    origin: Vector
    trend: Vector


def calibrate(
    team: Team,
    schedule: Schedule,
    bursts: ModelBursts,
    motion: Motion,
    moments: Moments,
    seed: noise.Seed,
) -> tuple[Motion, Float[Array, " charts"]]:
    """The coefficients whose bursts move by `motion`, and how far a round still moves these."""
    dim = motion.mean.shape[1]
    variance_of_mean = jnp.trace(moments.burst_error[:, :dim, :dim], axis1=1, axis2=2)
    variance_of_burst = jnp.sum(motion.spread**2, axis=(1, 2))
    keep = lax.stop_gradient(1 / (1 + schedule.shrink * variance_of_mean / variance_of_burst))

    bursts = lax.stop_gradient(bursts)
    undo = None
    if schedule.affine and bursts.charts.damping is not None:
        mean_steps_left = (1 / bursts.lengths.max() - 1) / 2
        undo = power(bursts.charts.damping, -mean_steps_left)

    scatter = lax.stop_gradient(moments.burst_spread)
    target = _Target(motion, moments.burst_start, scatter, keep, undo)
    correction = _correction(team, schedule, bursts, target, seed)
    trend = jnp.sqrt(jnp.mean(lax.stop_gradient(correction.trend) ** 2, 1))
    return _corrected(target, correction), trend


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _correction(
    team: Team, schedule: Schedule, bursts: ModelBursts, target: _Target, seed: noise.Seed
) -> _Correction:
    correction, _ = _rounds(team, schedule.n_rounds, bursts, target, seed, with_slopes=False)
    return correction


def _rounds(
    team: Team,
    n_rounds: int,
    bursts: ModelBursts,
    target: _Target,
    seed: noise.Seed,
    with_slopes: bool,
) -> tuple[_Correction, Excess]:
    """The correction and what its bursts show, both averaged over the last rounds."""
    whiten = _whitening(target)
    rotations = bursts.rotations(whiten, target.motion.spread)

    @jax.jit  # so that it is traced only once
    def advance(correction: _Correction, round_: Array) -> tuple[_Correction, Excess]:
        origin = Motion(correction.origin, target.scatter)
        launch = Launch(_corrected(target, correction), origin, whiten, rotations)
        needs_slopes = _is_averaged(round_, n_rounds) if with_slopes else None
        excess = bursts.run(team, launch, seed, round_, needs_slopes)
        return _improved(bursts, target, whiten, correction, excess), excess

    def one_round(carry: tuple, round_: Array) -> tuple[tuple, None]:
        correction, mean = carry
        correction, excess = advance(correction, round_)
        mean = _with_round(mean, (correction, excess), _is_averaged(round_, n_rounds))
        return (correction, mean), None

    first = _uncorrected(bursts, target)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, first, jnp.int32(0)))
    (_, mean), _ = lax.scan(one_round, (first, zeros), jnp.arange(n_rounds, dtype=jnp.int32))
    return mean


@_correction.defjvp
def _correction_jvp(
    team: Team, schedule: Schedule, primals: tuple, tangents: tuple
) -> tuple[_Correction, _Correction]:
    bursts, target, seed = primals
    _, d_target, _ = tangents
    settled, excess = _rounds(team, schedule.n_rounds, bursts, target, seed, with_slopes=True)
    settled_motion = _corrected(target, settled)
    to_noise = jnp.linalg.inv(settled_motion.spread)
    whiten = _whitening(target)

    def round_without_bursts(target: _Target, correction: _Correction) -> _Correction:
        motion = _corrected(target, correction)
        d_mean = motion.mean - settled_motion.mean
        d_spread = motion.spread - settled_motion.spread
        weights = score_weights(to_noise, d_mean, d_spread)[bursts.overlaps.overlapping]
        by_steps = einsum("kosmt,kot->ksm", excess.by_steps, weights)
        by_origin = einsum("ksmi,ki->ksm", excess.by_origin, correction.origin - settled.origin)
        moved = excess._replace(moments=excess.moments + (by_steps + by_origin))
        return _improved(bursts, target, whiten, correction, moved)

    _, linear_round = jax.linearize(round_without_bursts, target, settled)
    n_rounds = schedule.n_derivative_rounds

    def one_round(carry: tuple, round_: Array) -> tuple[tuple, None]:
        d_correction, mean = carry
        d_correction = linear_round(d_target, d_correction)
        mean = _with_round(mean, d_correction, _is_averaged(round_, n_rounds))
        return (d_correction, mean), None

    _, d_first = jax.jvp(partial(_uncorrected, bursts), (target,), (d_target,))
    zeros = jax.tree.map(jnp.zeros_like, d_first)
    (_, d_settled), _ = lax.scan(one_round, (d_first, zeros), jnp.arange(n_rounds, dtype=jnp.int32))
    return settled, d_settled


def _is_averaged(round_: Array, n_rounds: int) -> Bool[Array, ""]:
    return round_ >= n_rounds - _AVERAGED


def _with_round(mean: PyTree, values: PyTree, is_averaged: Bool[Array, ""]) -> PyTree:
    weight = jnp.where(is_averaged, 1 / _AVERAGED, 0)
    return jax.tree.map(lambda a, b: a + weight.astype(b.dtype) * b, mean, values)


def _whitening(target: _Target) -> Matrix:
    inverse, _ = small_inverse(target.motion.spread)  # it is triangular, so no pivot is zero
    return inverse


def _uncorrected(bursts: ModelBursts, target: _Target) -> _Correction:
    mean, spread = target.motion
    relax = bursts.ages[0] if len(bursts.stops) == 2 else 0
    return _Correction(
        shift=jnp.zeros_like(mean),
        stretch=jnp.zeros_like(spread),
        origin=target.start - relax * mean,
        trend=jnp.zeros_like(mean),
    )


def _corrected(target: _Target, correction: _Correction) -> Motion:
    mean = target.motion.mean + correction.shift
    # The stretch acts through its fourth root, so that the covariance stays positive definite.
    identity = jnp.eye(mean.shape[1], dtype=mean.dtype)[None]
    root = identity + _limited(correction.stretch, 2.0) / 4
    spread = einsum("kij,kjl,klm->kim", target.motion.spread, root, root)
    if target.undo is not None:
        mean = einsum("kij,kj->ki", target.undo, mean)
        spread = einsum("kij,kjl->kil", target.undo, spread)
    return Motion(mean, spread)


def _improved(
    bursts: ModelBursts, target: _Target, whiten: Matrix, correction: _Correction, excess: Excess
) -> _Correction:
    """One round: the residual of the model's bursts is added, and the sum is shrunk."""
    motion = _corrected(target, correction)
    origin = Motion(correction.origin, target.scatter)
    *_, start_mean, end_mean = _means(bursts, motion, origin, excess)
    *_, start_covariance, end_covariance = _covariances(bursts, motion, origin, excess)

    shift = correction.shift + target.motion.mean - (end_mean - start_mean)

    spread = target.motion.spread
    missing = einsum("kij,klj->kil", spread, spread) - (end_covariance - start_covariance)
    # One step of Newton's method gives `whiten` the derivative of the spread's inverse.
    identity = jnp.eye(spread.shape[1], dtype=spread.dtype)[None]
    newton = 2 * identity - einsum("kij,kjl->kil", whiten, spread)
    inverse = einsum("kij,kjl->kil", newton, whiten)
    residual = einsum("kij,kjl,kml->kim", inverse, missing, inverse)
    stretch = correction.stretch + _GAIN * _limited(residual, 1.0)

    shift, stretch = _shrunk(bursts, target.keep, shift, stretch)
    return _Correction(
        shift=shift,
        stretch=stretch,
        # The model's bursts start wherever makes them relax to the same mean as the real ones.
        origin=correction.origin + _GAIN * (target.start - start_mean),
        trend=lax.stop_gradient(einsum("kij,kj->ki", whiten, shift - correction.shift)),
    )


def _means(bursts: ModelBursts, motion: Motion, origin: Motion, excess: Excess) -> list[Vector]:
    """Of the model's bursts: at their origin, and at each stop."""
    dim = motion.mean.shape[1]
    means = [origin.mean]
    for stop, age in enumerate(bursts.ages):
        means.append(origin.mean + age * motion.mean + excess.moments[:, stop, :dim])
    return means


def _covariances(
    bursts: ModelBursts, motion: Motion, origin: Motion, excess: Excess
) -> list[Matrix]:
    """Likewise."""
    dim = motion.mean.shape[1]
    covariances = [free_covariance(motion, origin, 0.0)]
    for stop, age in enumerate(bursts.ages):
        # The second moments were taken about the twins' mean, which a derivative moves.
        twins_mean = origin.mean + age * motion.mean
        offset = excess.moments[:, stop, :dim]
        moved = offset + 2 * (twins_mean - lax.stop_gradient(twins_mean))
        product = offset[:, :, None] * moved[:, None]
        about_own_mean = symmetric(excess.moments[:, stop, dim:]) - (product + product.mT) / 2
        beyond_twins = about_own_mean + excess.unexplained[:, stop]
        covariances.append(free_covariance(motion, origin, age) + beyond_twins)
    return covariances


def _shrunk(
    bursts: ModelBursts, keep: Float[Array, " charts"], shift: Vector, stretch: Matrix
) -> tuple[Vector, Matrix]:
    """Towards their means over the nearest charts, of which a close packing has `dim (dim + 1)`."""
    dim = shift.shape[1]
    nearest = slice(1 + dim * (dim + 1))
    around = bursts.overlaps.overlapping[:, nearest]
    maps_back = bursts.overlaps.overlap_maps[:, nearest, 1 : dim + 1]
    usual_shift = einsum("koji,koj->ki", maps_back, shift[around]) / around.shape[1]

    # Each chart has its own axes, so of the stretch only the size is compared.
    usual_size = jnp.trace(stretch, axis1=1, axis2=2)[around].mean(1) / dim
    usual_stretch = usual_size[:, None, None] * jnp.eye(dim, dtype=shift.dtype)[None]

    shift = usual_shift + keep[:, None] * (shift - usual_shift)
    stretch = usual_stretch + keep[:, None, None] * (stretch - usual_stretch)
    return shift, stretch


def _limited(matrix: Matrix, most: float) -> Matrix:
    """Scaled down, if need be, to this Frobenius norm."""
    squared_norm = jnp.sum(matrix**2, axis=(1, 2), keepdims=True)
    return matrix * lax.rsqrt(jnp.maximum(squared_norm / most**2, 1))
