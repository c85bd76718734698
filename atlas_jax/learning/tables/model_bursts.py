"""Bursts of the model itself, for calibration. Motion is in units of `delta` and `t0`.

Each burst has a free twin with the same noise, which keeps its first chart's coefficients and whose
moments are known. Only their difference is sampled. A burst that ends beyond all overlaps counts
as its twin.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum, rows, stored
from atlas_jax._common.devices import Team
from atlas_jax._common.loops import map_rows
from atlas_jax._common.polynomials import monomial_list
from atlas_jax.geometry.charts import Charts
from atlas_jax.geometry.overlaps import Overlaps
from atlas_jax.model.atlas import Atlas, dynamics_of
from atlas_jax.model.likelihood import score_terms
from atlas_jax.model.motion import Motion
from atlas_jax.model.padding import padded_overlaps
from atlas_jax.model.step import Stepper, join, multiply, split
from atlas_jax.simulators import whole_steps

Rotations = Float[Array, "*charts overlaps dim dim"]

#: Of each coordinate over one cell of a close packing, in one, two, and three or more dimensions.
_CELL_VARIANCE = (1 / 12, 5 / 72, 1 / 16)


class Excess(NamedTuple):
    """How the bursts differ from their twins at each stop: after any relaxing, and at the end.

    Attributes:
        moments: In the monomials of degree one and two, taken about the twins' mean.
        unexplained: The covariance that the maps back to the first chart leave out.
        by_steps: The slopes of `moments` by the `score_terms` of the steps in each nearby chart.
        by_origin: Their slopes by the mean origin.
    """

    moments: Float[Array, "*charts stops moments"]
    unexplained: Float[Array, "*charts stops dim dim"]
    by_steps: Float[Array, "*charts overlaps stops moments terms"] | None
    by_origin: Float[Array, "*charts stops moments dim"] | None


class ModelBursts(eqx.Module):
    """The bursts of an atlas, whatever its tables.

    Attributes:
        lengths: The duration of each step.
        stops: The steps after which the bursts are measured.
        n_used: As in `Dynamics`.
    """

    charts: Charts
    overlaps: Overlaps
    delta: Float[Array, ""]
    lengths: Float[Array, " steps"]
    n_used: Int[Array, ""] | None
    stops: tuple[int, ...] = eqx.field(static=True)
    n_paths: int = eqx.field(static=True)
    affine: bool = eqx.field(static=True)
    steep: bool = eqx.field(static=True)
    is_stored: bool = eqx.field(static=True)

    @classmethod
    def of(cls, atlas: Atlas, pad: bool) -> "ModelBursts":
        dynamics, overlaps = dynamics_of(atlas, pad), atlas.embedding.overlaps
        assert overlaps is not None
        is_stored = atlas.moments.burst_blocks is not None and atlas.pool is None
        relax = 0.0 if is_stored and atlas.recipe.denoised else atlas.recipe.relax
        relaxing, measured = (_lengths(time, atlas.dt) for time in (relax, atlas.t0))
        lengths: Any = np.array(relaxing + measured) * (atlas.dt / atlas.t0)
        # More real bursts deserve less noise here, up to a limit on the total work.
        wanted = max(atlas.recipe.n_bursts // 8, 128)
        return cls(
            dynamics.charts,
            overlaps if dynamics.n_used is None else padded_overlaps(overlaps),
            dynamics.delta,
            lengths.astype(atlas.drift.dtype),
            dynamics.n_used,
            (len(relaxing) - 1,) * bool(relaxing) + (len(lengths) - 1,),
            2 * min(wanted, max(3 * 2**18 // dynamics.capacity, 256), 2**14),
            atlas.recipe.affine,
            atlas.recipe.steep,
            is_stored,
        )

    @property
    def ages(self) -> Float[Array, " stops"]:
        return jnp.stack([self.lengths[: i + 1].sum() for i in self.stops])

    def rotations(self, whiten: Array, spread: Float[Array, "charts dim dim"]) -> Rotations:
        """Of the noise, so that it pushes the same way in each nearby chart as in this one."""
        linear = self.overlaps.overlap_maps[:, :, 1 : spread.shape[1] + 1]
        seen = einsum("kia,koja,kojl->koli", whiten, linear, spread[self.overlaps.overlapping])
        columns: list[Array] = []  # by Gram and Schmidt
        for column in split(seen):
            for earlier in columns:
                column -= earlier * jnp.sum(earlier * column, -1, keepdims=True)
            columns.append(column / jnp.linalg.norm(column, axis=-1, keepdims=True))
        turn, unturned = join(columns), jnp.eye(len(columns), dtype=seen.dtype)[None, None]
        # A map may lose a direction. Any rotation is then as good as another.
        error = abs(jnp.sum(turn[..., None] * turn[..., None, :], 2) - unturned).max((2, 3))
        return jnp.where(error[..., None, None] < 1e-3, turn, unturned)

    def run(
        self,
        team: Team,
        motion: Motion,
        origin: Motion,
        whiten: Float[Array, "charts dim dim"],
        rotations: Rotations,
        seed: noise.Seed,
        round_: Array,
        with_slopes: Bool[Array, ""] | None,
    ) -> Excess:
        """Bursts that leave `origin` when the charts have the coefficients `motion`.

        The slopes by the steps are zero unless `with_slopes`. If that is None there are no slopes.
        """
        tables = (self.delta * a for a in motion)
        stepper = Stepper.of(self.charts.undamped(), *tables, self.delta, 1.0)  # type: ignore[call-arg]
        (n_charts, dim), n_steps = motion.mean.shape, len(self.lengths)
        pull = []  # apart from the switch, since a step may be a fraction of one
        if (damping := self.charts.damping) is not None:
            rate = (damping - jnp.eye(dim, dtype=damping.dtype)[None]) / self.lengths.max()
            pull = [split(rate[:, i]) for i in range(dim)]

        def one(
            home: Array,
            overlaps: Overlaps,
            motion: Motion,
            origin: Motion,
            whiten: Array,
            rotations: Rotations,
        ) -> Excess:
            draws = noise.even_normal(
                seed, round_, home, (n_steps + 2) * dim, self.n_paths, motion.mean.dtype
            )
            jitter, steps, placing = jnp.split(
                draws.reshape(-1, dim, self.n_paths), [1, n_steps + 1]
            )  # the first are the most even
            start = origin.mean[:, None] + _times(origin.spread, placing[0])
            slots = jnp.arange(len(overlaps.overlapping), dtype=jnp.int32)
            slot_of = (
                jnp.full(n_charts, -1, jnp.int32)
                .at[overlaps.overlapping]
                .set(slots)
                .at[home]
                .set(0)
            )

            # A long path meets a chart's coefficients all over its cell, but a young burst only at
            # the centre. So until a burst is as wide as a cell, it picks its chart with a blur.
            ages = jnp.cumsum(self.lengths) - self.lengths
            widths = (ages * jnp.sum(motion.spread**2) + jnp.sum(origin.spread**2)) / dim
            blurs = self.delta * jnp.sqrt(jnp.maximum(_CELL_VARIANCE[min(dim, 3) - 1] - widths, 0))
            turn = [split(rotations[:, i]) for i in range(dim)]

            def advance(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
                (x, chart), (draw, length, blur) = carry, row
                seen = [a + blur * u for a, u in zip(x, jitter[0], strict=True)]
                x, chart = stepper.switch(x, chart, stepper.choose(seen, chart))
                slot = rows(slot_of, chart)
                xi = jnp.stack(multiply(turn, jnp.maximum(slot, 0), list(draw)))
                if pull:
                    x = [a + length * b for a, b in zip(x, multiply(pull, chart, x), strict=True)]
                free = stored(stepper.move(x, chart, stored(xi), length))
                # A blurred path may lie far from its chart's centre, where the wall must not act.
                both = zip(free, stepper.confine(free), strict=True)
                end = [jnp.where(blur > 0, a, b) for a, b in both]
                x = stored(stepper.rebound(x, end, chart, length))
                return (x, chart), (x, slot, None if with_slopes is None else xi)

            first = list(self.delta * start), jnp.full(self.n_paths, home)
            x, slot, xi = lax.scan(advance, first, (steps, self.lengths, blurs))[1]
            found = [
                self._at_stop(i, overlaps, motion, origin, start, steps, [a[i] for a in x], slot[i])
                for i in self.stops
            ]
            real, twin, unexplained = stored([jnp.stack(a) for a in zip(*found, strict=True)])
            excess = Excess(jnp.mean(real - twin, 2), unexplained, None, None)
            if with_slopes is None:
                return excess
            # Shifting the origin is like shifting the noise of the first step.
            by_origin = einsum("smp,ip,ij->smj", real - twin, steps[0], whiten) / (
                self.n_paths * self.lengths[0] ** 0.5
            )
            n_terms = real.shape[1]
            zeros = jnp.zeros((len(slots), *real.shape[:2], n_terms), real.dtype)
            by_steps = lax.cond(
                with_slopes, lambda: self._slopes(real, twin, xi, steps, slot), lambda: zeros
            )
            return excess._replace(by_steps=by_steps, by_origin=by_origin)

        rows_ = self.overlaps, motion, origin, whiten, rotations
        return map_rows(team, one, *rows_, cost=self.n_paths, n_used=self.n_used)

    def _at_stop(
        self,
        stop: int,
        overlaps: Overlaps,
        motion: Motion,
        origin: Motion,
        start: Float[Array, "dim paths"],
        steps: Float[Array, "steps dim paths"],
        x: list[Array],
        slot: Int[Array, " paths"],
    ) -> tuple[Float[Array, "moments paths"], Float[Array, "moments paths"], Array]:
        """The monomials of each burst and of its twin, less the twins' known means of them."""
        lengths, dim = self.lengths[: stop + 1], len(start)
        centre = origin.mean + lengths.sum() * motion.mean
        kicks = sum(length**0.5 * draw for length, draw in zip(lengths, steps, strict=False))
        twin = start - origin.mean[:, None] + _times(motion.spread, kicks)
        terms = monomial_list([a / self.delta for a in x], overlaps.degree)
        maps = [split(entries) for entries in split(overlaps.overlap_maps)]
        nearby = jnp.maximum(slot, 0)
        real = [a - c for a, c in zip(multiply(maps, nearby, terms), centre, strict=True)]
        # Measuring from the twins' covariance takes most of the noise out of the slopes.
        typical = free_covariance(motion, origin, lengths.sum())

        def centred(offsets: Any) -> Array:
            second = [
                offsets[i] * offsets[j] - typical[i, j]
                for i, j in zip(*np.triu_indices(dim), strict=True)
            ]
            return jnp.where(slot[None] >= 0, jnp.stack([*offsets, *second]), 0)

        return (
            centred(stored(real)),
            centred(stored(twin)),
            rows(overlaps.overlap_noise, nearby).mean(0),
        )

    def _slopes(
        self,
        real: Float[Array, "stops moments paths"],
        twin: Float[Array, "stops moments paths"],
        xi: Float[Array, "steps dim paths"],
        draws: Float[Array, "steps dim paths"],
        slot: Int[Array, "steps paths"],
    ) -> Float[Array, "overlaps stops moments terms"]:
        """The mean of each outcome times the score of each step before it."""
        before = (np.arange(len(xi))[:, None] <= np.array(self.stops)[None]).astype(xi.dtype)
        own, free = (
            score_terms(list(a.swapaxes(0, 1)), self.lengths[:, None]) for a in (xi, draws)
        )
        own, real = stored((jnp.stack(stored(own), -1), jnp.moveaxis(real, 2, 0)))
        products = (real[None] * before[:, None, :, None])[..., None] * own[:, :, None, None]
        n_overlaps = self.overlaps.overlapping.shape[1]
        slot = jnp.where(slot < 0, n_overlaps, slot)  # steps beyond all overlaps get a spare one
        total = jax.ops.segment_sum(products.reshape(slot.size, -1), slot.ravel(), n_overlaps + 1)
        twins = jnp.stack([jnp.stack([sum(a[: i + 1]) for a in free]) for i in self.stops])
        total = total[:n_overlaps].reshape(-1, *products.shape[2:])
        return total.at[0].add(-einsum("smp,stp->smt", twin, stored(twins))) / self.n_paths


def free_covariance(
    motion: Motion, origin: Motion, age: Array | float
) -> Float[Array, "... dim dim"]:
    """Of bursts that keep their first chart's coefficients."""

    def square(root: Array) -> Array:
        return jnp.sum(root[..., :, None, :] * root[..., None, :, :], -1)

    return square(origin.spread) + age * square(motion.spread)


def _times(matrix: Float[Array, "dim dim"], x: Any) -> Float[Array, "dim paths"]:
    return functools.reduce(jnp.add, [matrix[:, j, None] * x[j][None] for j in range(len(matrix))])


def _lengths(duration: float, dt: float) -> list[float]:
    n_steps, fraction = whole_steps(duration, dt)
    return [1.0] * n_steps + [fraction] * (fraction > 0)
