"""Tables for which the model itself reproduces the bursts' means and covariances.

The paper gives each chart the constant coefficients that would produce its bursts' moments. But
bursts feel the coefficients of all the charts that they cross, so that is biased at first order in
`t0`. Here bursts of the model are compared with the real ones, and the difference is added to the
tables, several times. Everything is in units of `delta` and `t0`.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum, map_over_charts, rows
from atlas_jax._common.polynomials import monomials
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.likelihood import Likelihood
from atlas_jax.model.records import Moments
from atlas_jax.model.step import Stepper, join, multiply, split
from atlas_jax.simulators import whole_steps

Matrix = Float[Array, "charts dim dim"]

#: Smooth errors are gone after a few rounds. The last ones are averaged, as each has its own noise.
_ROUNDS, _AVERAGED = 8, 4

#: The share of the covariance's residual that a round adds. A chart's diffusion also moves the
#: means around it, and full steps can oscillate.
_GAIN = 0.7

#: Calibration undoes a smoothing, so it amplifies noise. Each round therefore shrinks a chart's
#: correction, by this many times the variance of its bursts' mean over that of a single burst.
_SHRINK = 50.0

#: Of each coordinate over one cell of a close packing, in one, two, and three or more dimensions.
_CELL_VARIANCE = (1 / 12, 5 / 72, 1 / 16)


class Motion(NamedTuple):
    """The mean over `t0`, and a root of the covariance, that constant coefficients would give."""

    mean: Float[Array, "charts dim"]
    spread: Matrix


def with_motion(atlas: Atlas, motion: Motion) -> Atlas:
    tables = motion.mean * (atlas.delta / atlas.t0), motion.spread * (atlas.delta / atlas.t0**0.5)
    return eqx.tree_at(lambda a: (a.drift, a.diffusion), atlas, tables)


def calibrate(atlas: Atlas, target: Motion, moments: Moments, seed: noise.Seed) -> Motion:
    """The coefficients whose bursts move by `target`."""
    dim = atlas.dim
    identity = jnp.eye(dim, dtype=target.mean.dtype)[None]
    whiten = jnp.linalg.inv(target.spread)
    rotations = _rotations(atlas, lax.stop_gradient(target.spread))
    error = jnp.trace(moments.burst_error[:, :dim, :dim], axis1=1, axis2=2)
    keep = lax.stop_gradient(1 / (1 + _SHRINK * error / jnp.sum(target.spread**2, axis=(1, 2))))

    def corrected(shift: Array, stretch: Matrix) -> Motion:
        root = identity + _limited(stretch, 2.0) / 4  # so the covariance stays positive definite
        return Motion(target.mean + shift, einsum("kij,kjl,klm->kim", target.spread, root, root))

    def improve(correction: tuple[Array, Matrix], round_: Array) -> tuple[tuple, tuple]:
        motion = corrected(*correction)
        # While they relaxed, the real bursts spread as the slow dynamics would have them.
        start = Motion(moments.burst_start, (atlas.recipe.relax / atlas.t0) ** 0.5 * motion.spread)
        mean, covariance = _model_growth(atlas, motion, start, rotations, seed, round_)
        residual = identity - einsum("kij,kjl,kml->kim", whiten, covariance, whiten)
        shift = keep[:, None] * (correction[0] + target.mean - mean)
        stretch = keep[:, None, None] * (correction[1] + _GAIN * _limited(residual, 1.0))
        return (shift, stretch), (shift, stretch)

    nothing = jnp.zeros_like(target.mean), jnp.zeros_like(target.spread)
    history = lax.scan(improve, nothing, jnp.arange(_ROUNDS))[1]
    return corrected(*(a[-_AVERAGED:].mean(0) for a in history))


def _limited(matrix: Matrix, most: float) -> Matrix:
    size = jnp.sum(matrix**2, axis=(1, 2), keepdims=True)
    return matrix * lax.rsqrt(jnp.maximum(size / most**2, 1))


def _rotations(atlas: Atlas, spread: Matrix) -> Float[Array, "charts overlaps dim dim"]:
    """Rotations of the noise that make it push the same way in each nearby chart as in this one."""
    overlaps = atlas.embedding.overlaps
    assert overlaps is not None
    linear, nearby = overlaps.overlap_maps[:, :, 1 : atlas.dim + 1], spread[overlaps.overlapping]
    q, r = jnp.linalg.qr(einsum("kia,koja,kojl->koli", jnp.linalg.inv(spread), linear, nearby))
    return jnp.where(jnp.diagonal(r, axis1=2, axis2=3)[:, :, None] < 0, -q, q)


def _model_growth(
    atlas: Atlas,
    motion: Motion,
    start: Motion,
    rotations: Float[Array, "charts overlaps dim dim"],
    seed: noise.Seed,
    round_: Array,
) -> tuple[Float[Array, "charts dim"], Matrix]:
    """The growth of the mean and covariance in the model's own bursts, from the Gaussian `start`.

    Each burst has a free twin with the same noise, which keeps its first chart's coefficients and
    whose moments are known. Only their difference is sampled. A burst that ends beyond all
    overlaps counts as its twin.
    """
    live, overlaps = with_motion(atlas, motion), atlas.embedding.overlaps
    assert overlaps is not None
    dim, delta, dtype = atlas.dim, atlas.delta, motion.mean.dtype
    stepper = Stepper.of(
        atlas.charts, *lax.stop_gradient((live.drift, live.diffusion)), delta, atlas.dt
    )
    likelihood = Likelihood.of(live.drift, live.diffusion, atlas.dt)
    n_steps, fraction = whole_steps(atlas.t0, atlas.dt)
    lengths = jnp.array([1.0] * n_steps + [fraction] * (fraction > 0), dtype)
    # Their noise must be small beside that of the real bursts.
    n_pairs = min(max(2**19 // atlas.n_charts, 256), max(atlas.recipe.n_bursts // 8, 128), 4096)

    def one(home: Array, motion: Motion, start: Motion, rotations: Array) -> tuple[Array, Array]:
        nearby = overlaps.overlapping[home]
        slot_of = jnp.full(atlas.n_charts, -1, jnp.int32)
        slot_of = slot_of.at[nearby].set(jnp.arange(len(nearby), dtype=jnp.int32))
        turn = [split(rotations[:, i]) for i in range(dim)]

        def advance(carry: tuple, row: tuple[Array, Array, Array]) -> tuple[tuple, None]:
            (x, chart, twin, log_ratio, twin_log_ratio), (draw, length, blur) = carry, row
            seen = [a + blur * u for a, u in zip(lax.stop_gradient(x), jitter, strict=True)]
            x, chart = stepper.switch(x, chart, stepper.choose(seen, chart))
            xi = jnp.stack(multiply(turn, jnp.maximum(rows(slot_of, chart), 0), list(draw)))
            log_ratio += likelihood.log_ratio(chart, xi, x, length)
            twin_log_ratio += likelihood.log_ratio(home, draw, twin, length)
            x, twin = lax.stop_gradient((x, twin))
            x = stepper.move(x, chart, xi, length)
            x = [jnp.where(blur > 0, a, b) for a, b in zip(x, stepper.confine(x), strict=True)]
            return (
                x,
                chart,
                stepper.move(twin, home, draw, length),
                log_ratio,
                twin_log_ratio,
            ), None

        draws = noise.even_normal(seed, round_, home, (len(lengths) + 2) * dim, 2 * n_pairs, dtype)
        draws = draws.reshape(-1, dim, 2 * n_pairs)  # the first ones are the most even
        # A long path meets a chart's coefficients all over its cell, but a young burst only at the
        # centre. So until a burst is as wide as a cell, it picks its chart with a blur.
        ages = (atlas.recipe.relax + atlas.dt * np.arange(len(lengths))) / atlas.t0
        widths = ages.astype(dtype) * jnp.sum(lax.stop_gradient(motion.spread) ** 2) / dim
        lacking = jnp.maximum(_CELL_VARIANCE[min(dim, 3) - 1] - widths, 0)
        jitter, blurs = draws[0], delta * jnp.sqrt(lacking)
        zero = jnp.zeros(2 * n_pairs, dtype)
        x = [
            delta * (start.mean[i] + sum(start.spread[i, j] * draws[-1, j] for j in range(dim)))
            for i in range(dim)
        ]
        first = x, jnp.full(2 * n_pairs, home), x, zero, zero
        x, chart, twin, *log_ratios = lax.scan(advance, first, (draws[1:-1], lengths, blurs))[0]

        slot = rows(slot_of, chart)
        terms = split(monomials(join(x) / delta, overlaps.degree))
        maps = [split(overlaps.overlap_maps[home, :, :, i]) for i in range(dim)]
        # Measuring from the twins' mean and covariance takes most of the noise out of derivatives.
        centre = start.mean + motion.mean
        own = einsum("ij,lj->il", motion.spread, motion.spread)
        typical = lax.stop_gradient(own + einsum("ij,lj->il", start.spread, start.spread))

        def moments(ends: list[Array], log_ratio: Array) -> tuple[Array, Array]:
            offsets = [a - c for a, c in zip(ends, lax.stop_gradient(centre), strict=True)]
            weight = jnp.where(slot >= 0, jnp.exp(log_ratio), 0)
            second = [
                [jnp.mean(weight * (a * b - typical[i, j])) for j, b in enumerate(offsets)]
                for i, a in enumerate(offsets)
            ]
            return jnp.array([jnp.mean(weight * a) for a in offsets]), jnp.array(second)

        real = moments(multiply(maps, jnp.maximum(slot, 0), terms), log_ratios[0])
        free = moments([a / delta for a in twin], log_ratios[1])
        extra, moved = real[0] - free[0], centre - lax.stop_gradient(centre)
        lost = jnp.outer(extra + moved, extra + moved) - jnp.outer(moved, moved)
        return motion.mean + extra, own + real[1] - free[1] - lost

    return map_over_charts(one, motion, start, rotations, cost=2 * n_pairs)
