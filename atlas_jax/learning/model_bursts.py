"""Bursts of the model itself, for calibration. Motion is in units of `delta` and `t0`.

Each burst has a free twin with the same noise, which keeps its first chart's coefficients and whose
moments are known. Only their difference is sampled. A burst that ends beyond all overlaps counts
as its twin.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum, map_over_charts, rows
from atlas_jax._common.polynomials import monomials
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.likelihood import Likelihood
from atlas_jax.model.step import Chart, Stepper, Vector, join, multiply, split
from atlas_jax.simulators import whole_steps

Rotations = Float[Array, "*charts overlaps dim dim"]

#: Of each coordinate over one cell of a close packing, in one, two, and three or more dimensions.
_CELL_VARIANCE = (1 / 12, 5 / 72, 1 / 16)


class Motion(NamedTuple):
    """The mean over `t0`, and a root of the covariance, that constant coefficients would give."""

    mean: Float[Array, "*charts dim"]
    spread: Float[Array, "*charts dim dim"]


def with_motion(atlas: Atlas, motion: Motion) -> Atlas:
    tables = motion.mean * (atlas.delta / atlas.t0), motion.spread * (atlas.delta / atlas.t0**0.5)
    return eqx.tree_at(lambda a: (a.drift, a.diffusion), atlas, tables)


def noise_rotations(atlas: Atlas, spread: Float[Array, "charts dim dim"]) -> Rotations:
    """Rotations of the noise that make it push the same way in each nearby chart as in this one."""
    overlaps = atlas.embedding.overlaps
    assert overlaps is not None
    linear, nearby = overlaps.overlap_maps[:, :, 1 : atlas.dim + 1], spread[overlaps.overlapping]
    q, r = jnp.linalg.qr(einsum("kia,koja,kojl->koli", jnp.linalg.inv(spread), linear, nearby))
    return jnp.where(jnp.diagonal(r, axis1=2, axis2=3)[:, :, None] < 0, -q, q)


class _Paths(NamedTuple):
    x: Vector
    chart: Chart
    log_ratio: Float[Array, " paths"]


class ModelBursts:
    """The bursts of `atlas` when its charts have the coefficients `motion`."""

    def __init__(self, atlas: Atlas, motion: Motion) -> None:
        live = with_motion(atlas, motion)
        fixed = lax.stop_gradient(live)
        assert atlas.embedding.overlaps is not None
        self.atlas, self.motion, self.overlaps = atlas, motion, atlas.embedding.overlaps
        self.stepper = Stepper.of(atlas.charts, fixed.drift, fixed.diffusion, atlas.delta, atlas.dt)
        self.likelihood = Likelihood.of(live.drift, live.diffusion, atlas.dt)
        n_steps, fraction = whole_steps(atlas.t0, atlas.dt)
        self.lengths = jnp.array([1.0] * n_steps + [fraction] * (fraction > 0), motion.mean.dtype)
        # More real bursts deserve less noise here, up to a limit on the total work.
        wanted = max(atlas.recipe.n_bursts // 8, 128)
        self.n_paths = 2 * min(wanted, max(2**19 // atlas.n_charts, 256), 4096)

    def growth(
        self,
        start: Float[Array, "charts dim"],
        rotations: Rotations,
        seed: noise.Seed,
        round_: Array,
    ) -> tuple[Float[Array, "charts dim"], Float[Array, "charts dim dim"]]:
        """How their mean and covariance grow over `t0`, if they start around `start`."""
        atlas, dtype = self.atlas, start.dtype

        def one(home: Array, motion: Motion, start: Array, rotations: Rotations) -> tuple:
            # While they relaxed, the real bursts spread as the slow dynamics would have them.
            begin = Motion(start, (atlas.recipe.relax / atlas.t0) ** 0.5 * motion.spread)
            n_draws = (len(self.lengths) + 2) * atlas.dim
            draws = noise.even_normal(seed, round_, home, n_draws, self.n_paths, dtype)
            nearby = self.overlaps.overlapping[home]
            slot_of = jnp.full(atlas.n_charts, -1, jnp.int32)
            slot_of = slot_of.at[nearby].set(jnp.arange(len(nearby), dtype=jnp.int32))
            paths, twins = self._run(
                home, motion, begin, slot_of, rotations, draws.reshape(-1, atlas.dim, self.n_paths)
            )
            return self._compare(home, motion, begin, rows(slot_of, paths.chart), paths, twins)

        return map_over_charts(one, self.motion, start, rotations, cost=self.n_paths)

    def _run(
        self,
        home: Int[Array, ""],
        motion: Motion,
        begin: Motion,
        slot_of: Int[Array, " charts"],
        rotations: Rotations,
        draws: Float[Array, "steps+2 dim paths"],
    ) -> tuple[_Paths, _Paths]:
        atlas, stepper, dim = self.atlas, self.stepper, self.atlas.dim
        jitter, steps, placing = draws[0], draws[1:-1], draws[-1]  # the first are the most even
        turn = [split(rotations[:, i]) for i in range(dim)]

        # A long path meets a chart's coefficients all over its cell, but a young burst only at the
        # centre. So until a burst is as wide as a cell, it picks its chart with a blur.
        ages = (atlas.recipe.relax + atlas.dt * np.arange(len(steps))) / atlas.t0
        widths = ages.astype(draws.dtype) * jnp.sum(lax.stop_gradient(motion.spread) ** 2) / dim
        blurs = atlas.delta * jnp.sqrt(jnp.maximum(_CELL_VARIANCE[min(dim, 3) - 1] - widths, 0))

        def move(paths: _Paths, xi: Array, length: Array) -> _Paths:
            x, chart, log_ratio = paths
            log_ratio += self.likelihood.log_ratio(chart, xi, x, length)
            return _Paths(stepper.move(lax.stop_gradient(x), chart, xi, length), chart, log_ratio)

        def advance(carry: tuple[_Paths, _Paths], row: tuple) -> tuple[tuple, None]:
            ((x, chart, log_ratio), twins), (draw, length, blur) = carry, row
            seen = [a + blur * u for a, u in zip(lax.stop_gradient(x), jitter, strict=True)]
            x, chart = stepper.switch(x, chart, stepper.choose(seen, chart))
            xi = jnp.stack(multiply(turn, jnp.maximum(rows(slot_of, chart), 0), list(draw)))
            x, chart, log_ratio = move(_Paths(x, chart, log_ratio), xi, length)
            # A blurred path may lie far from its chart's centre, where the wall must not act.
            x = [jnp.where(blur > 0, a, b) for a, b in zip(x, stepper.confine(x), strict=True)]
            return (_Paths(x, chart, log_ratio), move(twins, draw, length)), None

        x = [
            atlas.delta * (mean + sum(a * u for a, u in zip(row, placing, strict=True)))
            for mean, row in zip(*begin, strict=True)
        ]
        zero = jnp.zeros_like(x[0])
        first = _Paths(x, jnp.full(self.n_paths, home), zero), _Paths(x, home, zero)
        return lax.scan(advance, first, (steps, self.lengths, blurs))[0]

    def _compare(
        self,
        home: Int[Array, ""],
        motion: Motion,
        begin: Motion,
        slot: Int[Array, " paths"],
        paths: _Paths,
        twins: _Paths,
    ) -> tuple[Float[Array, " dim"], Float[Array, "dim dim"]]:
        delta = self.atlas.delta
        # Measuring from the twins' mean and covariance takes most of the noise out of derivatives.
        centre = begin.mean + motion.mean
        own = einsum("ij,lj->il", motion.spread, motion.spread)
        typical = lax.stop_gradient(own + einsum("ij,lj->il", begin.spread, begin.spread))

        def moments(ends: Vector, log_ratio: Array) -> tuple[Array, Array]:
            offsets = [a - c for a, c in zip(ends, lax.stop_gradient(centre), strict=True)]
            weight = jnp.where(slot >= 0, jnp.exp(log_ratio), 0)
            second = [
                [jnp.mean(weight * (a * b - typical[i, j])) for j, b in enumerate(offsets)]
                for i, a in enumerate(offsets)
            ]
            return jnp.array([jnp.mean(weight * a) for a in offsets]), jnp.array(second)

        terms = split(monomials(join(paths.x) / delta, self.overlaps.degree))
        maps = [split(entries) for entries in split(self.overlaps.overlap_maps[home])]
        real = moments(multiply(maps, jnp.maximum(slot, 0), terms), paths.log_ratio)
        free = moments([a / delta for a in twins.x], twins.log_ratio)
        extra, moved = real[0] - free[0], centre - lax.stop_gradient(centre)
        recentred = jnp.outer(extra + moved, extra + moved) - jnp.outer(moved, moved)
        return motion.mean + extra, own + real[1] - free[1] - recentred
