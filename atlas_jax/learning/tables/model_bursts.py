"""Bursts of the model itself, for calibration. Motion is in units of `delta` and `t0`.

Each burst has a free twin with the same noise, which keeps its first chart's coefficients and whose
moments are known. Only their difference is sampled. A burst that ends beyond all overlaps counts
as its twin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum, map_over_charts, rows
from atlas_jax._common.devices import Team
from atlas_jax._common.polynomials import monomials
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.likelihood import Likelihood
from atlas_jax.model.motion import Motion, with_motion
from atlas_jax.model.step import Chart, Stepper, Vector, join, multiply, split
from atlas_jax.simulators import whole_steps

Rotations = Float[Array, "*charts overlaps dim dim"]

#: Of each coordinate over one cell of a close packing, in one, two, and three or more dimensions.
_CELL_VARIANCE = (1 / 12, 5 / 72, 1 / 16)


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


def _lengths(duration: float, dt: float) -> list[float]:
    n_steps, fraction = whole_steps(duration, dt)
    return [1.0] * n_steps + [fraction] * (fraction > 0)


class ModelBursts:
    """The bursts of `atlas` when its charts have the coefficients `motion`."""

    def __init__(self, atlas: Atlas, motion: Motion) -> None:
        live = with_motion(atlas, motion)
        fixed = lax.stop_gradient(live)
        assert atlas.embedding.overlaps is not None
        self.atlas, self.motion, self.overlaps = atlas, motion, atlas.embedding.overlaps
        self.stepper = Stepper.of(atlas.charts, fixed.drift, fixed.diffusion, atlas.delta, atlas.dt)
        self.likelihood = Likelihood.of(live.drift, live.diffusion, atlas.dt)
        relaxing, measured = (_lengths(time, atlas.dt) for time in (atlas.recipe.relax, atlas.t0))
        self.lengths = np.array(relaxing + measured, motion.mean.dtype)
        # The steps after which the bursts are measured, and their ages then.
        self.stops = np.array([len(relaxing)] * bool(relaxing) + [len(self.lengths)]) - 1
        self.ages = (np.cumsum(self.lengths) * (atlas.dt / atlas.t0)).astype(self.lengths.dtype)
        # More real bursts deserve less noise here, up to a limit on the total work.
        wanted = max(atlas.recipe.n_bursts // 8, 128)
        self.n_paths = 2 * min(wanted, max(2**19 // atlas.n_charts, 256), 4096)

    def moments(
        self,
        team: Team,
        origin: Motion,
        rotations: Rotations,
        seed: noise.Seed,
        round_: Array,
    ) -> tuple[Float[Array, "charts 2 dim"], Float[Array, "charts 2 dim dim"]]:
        """Their mean and covariance after relaxing and after `t0` more, if they leave `origin`."""
        atlas, dtype = self.atlas, origin.mean.dtype

        def one(home: Array, motion: Motion, origin: Motion, rotations: Rotations) -> tuple:
            n_draws = (len(self.lengths) + 2) * atlas.dim
            draws = noise.even_normal(seed, round_, home, n_draws, self.n_paths, dtype)
            nearby = self.overlaps.overlapping[home]
            slot_of = jnp.full(atlas.n_charts, -1, jnp.int32)
            slot_of = slot_of.at[nearby].set(jnp.arange(len(nearby), dtype=jnp.int32))
            paths, twins = self._run(
                home, motion, origin, slot_of, rotations, draws.reshape(-1, atlas.dim, self.n_paths)
            )

            def compare(age: Array, paths: _Paths, twins: _Paths) -> tuple[Array, Array]:
                spread = jnp.concatenate([origin.spread, age**0.5 * motion.spread], axis=1)
                free = Motion(origin.mean + age * motion.mean, spread)
                return self._compare(home, free, rows(slot_of, paths.chart), paths, twins)

            mean, covariance = jax.vmap(compare)(self.ages[self.stops], paths, twins)
            if len(self.stops) == 2:
                return mean, covariance
            first = einsum("ij,lj->il", origin.spread, origin.spread)
            return jnp.stack([origin.mean, mean[0]]), jnp.stack([first, covariance[0]])

        return map_over_charts(team, one, self.motion, origin, rotations, cost=self.n_paths)

    def _run(
        self,
        home: Int[Array, ""],
        motion: Motion,
        origin: Motion,
        slot_of: Int[Array, " charts"],
        rotations: Rotations,
        draws: Float[Array, "steps+2 dim paths"],
    ) -> tuple[_Paths, _Paths]:
        atlas, stepper, dim = self.atlas, self.stepper, self.atlas.dim
        jitter, steps, placing = draws[0], draws[1:-1], draws[-1]  # the first are the most even
        turn = [split(rotations[:, i]) for i in range(dim)]

        # A long path meets a chart's coefficients all over its cell, but a young burst only at the
        # centre. So until a burst is as wide as a cell, it picks its chart with a blur.
        ages = np.r_[0, self.ages[:-1]]
        widths = ages.astype(draws.dtype) * jnp.sum(lax.stop_gradient(motion.spread) ** 2) / dim
        widths += jnp.sum(origin.spread**2) / dim
        blurs = atlas.delta * jnp.sqrt(jnp.maximum(_CELL_VARIANCE[min(dim, 3) - 1] - widths, 0))

        def move(paths: _Paths, xi: Array, length: Array) -> _Paths:
            x, chart, log_ratio = paths
            log_ratio += self.likelihood.log_ratio(chart, xi, x, length)
            return _Paths(stepper.move(lax.stop_gradient(x), chart, xi, length), chart, log_ratio)

        def advance(carry: tuple[_Paths, _Paths], row: tuple) -> tuple[tuple, tuple]:
            ((x, chart, log_ratio), twins), (draw, length, blur) = carry, row
            seen = [a + blur * u for a, u in zip(lax.stop_gradient(x), jitter, strict=True)]
            x, chart = stepper.switch(x, chart, stepper.choose(seen, chart))
            xi = jnp.stack(multiply(turn, jnp.maximum(rows(slot_of, chart), 0), list(draw)))
            x, chart, log_ratio = move(_Paths(x, chart, log_ratio), xi, length)
            # A blurred path may lie far from its chart's centre, where the wall must not act.
            x = [jnp.where(blur > 0, a, b) for a, b in zip(x, stepper.confine(x), strict=True)]
            carry = _Paths(x, chart, log_ratio), move(twins, draw, length)
            return carry, carry

        zero = jnp.zeros(self.n_paths, draws.dtype)
        x = [
            atlas.delta * (mean + sum(a * u for a, u in zip(row, placing, strict=True)))
            for mean, row in zip(*origin, strict=True)
        ]
        first = _Paths(x, jnp.full(self.n_paths, home), zero), _Paths(x, home, zero)
        history = lax.scan(advance, first, (steps, self.lengths, blurs))[1]
        return jax.tree.map(lambda a: jnp.stack([a[i] for i in self.stops]), history)

    def _compare(
        self,
        home: Int[Array, ""],
        free: Motion,
        slot: Int[Array, " paths"],
        paths: _Paths,
        twins: _Paths,
    ) -> tuple[Float[Array, " dim"], Float[Array, "dim dim"]]:
        """The paths' mean and covariance in their first chart. The twins' are known from `free`."""
        delta = self.atlas.delta
        # Measuring from the twins' mean and covariance takes most of the noise out of derivatives.
        centre, own = free.mean, einsum("ij,lj->il", free.spread, free.spread)
        typical = lax.stop_gradient(own)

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
        twin = moments([a / delta for a in twins.x], twins.log_ratio)
        extra, moved = real[0] - twin[0], centre - lax.stop_gradient(centre)
        recentred = jnp.outer(extra + moved, extra + moved) - jnp.outer(moved, moved)
        unexplained = rows(self.overlaps.overlap_noise[home], jnp.maximum(slot, 0)).mean(0)
        return centre + extra, own + real[1] - twin[1] - recentred + unexplained
