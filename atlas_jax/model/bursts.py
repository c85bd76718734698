"""Bursts of the model itself, for calibration. Motion is in units of `delta` and `t0`.

Each burst has a free twin with the same noise, which keeps its first chart's coefficients and whose
moments are known. Only their difference is sampled, as with any control variate. A burst that ends
beyond all overlaps counts as its twin.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum, rows, stored
from atlas_jax._common.devices import Team
from atlas_jax._common.loops import map_rows
from atlas_jax._common.polynomials import monomial_list
from atlas_jax.geometry.charts import Charts
from atlas_jax.geometry.overlaps import Overlaps
from atlas_jax.model.atlas import Atlas, dynamics_of
from atlas_jax.model.burst_step import BurstStepper, Rotations
from atlas_jax.model.likelihood import score_terms
from atlas_jax.model.motion import Motion, units_of
from atlas_jax.model.padding import can_pad, padded_overlaps, padded_table, without_padding
from atlas_jax.model.step import Stepper, Vector, join, multiply, split
from atlas_jax.simulators import whole_steps

#: Of each coordinate over one cell of a close packing, in one, two, and three or more dimensions.
_CELL_VARIANCE = (1 / 12, 5 / 72, 1 / 16)

#: Pairs of bursts in a round: one for so many real bursts, within these limits for each chart.
_REAL_BURSTS_A_PAIR = 8
_FEWEST_PAIRS = 128
_MOST_PAIRS = 2**14

#: The pairs of all charts together, which bounds the work unless a chart would get too few.
_PAIRS_IN_ALL = 3 * 2**18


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


class Launch(NamedTuple):
    """How the bursts of each chart set out.

    Attributes:
        motion: The chart's coefficients.
        origin: The mean of the starts, and a root of their covariance.
        whiten: The inverse of the real bursts' spread.
        rotations: See `ModelBursts.rotations`.
    """

    motion: Motion
    origin: Motion
    whiten: Float[Array, "*charts dim dim"]
    rotations: Rotations


class _Paths(NamedTuple):
    """The bursts of one chart. `slot` is the place of a path's chart among the overlaps, or -1."""

    start: Float[Array, "dim paths"]
    draws: Float[Array, "steps dim paths"]
    x: list[Float[Array, "steps paths"]]
    slot: Int[Array, "steps paths"]
    rotated_draws: Float[Array, "steps dim paths"] | None


class ModelBursts(eqx.Module):
    """The bursts of an atlas, whatever its tables.

    Attributes:
        lengths: The duration of each step.
        n_used: As in `Dynamics`.
        stops: The steps after which the bursts are measured.
    """

    charts: Charts
    overlaps: Overlaps
    delta: Float[Array, ""]
    lengths: Float[Array, " steps"]
    n_used: Int[Array, ""] | None
    stops: tuple[int, ...] = eqx.field(static=True)
    n_paths: int = eqx.field(static=True)

    @property
    def ages(self) -> Float[Array, " stops"]:
        return jnp.stack([self.lengths[: i + 1].sum() for i in self.stops])

    def rotations(self, whiten: Array, spread: Float[Array, "charts dim dim"]) -> Rotations:
        """Of the noise, so that it pushes the same way in each nearby chart as in this one."""
        dim = spread.shape[1]
        maps_back = self.overlaps.overlap_maps[:, :, 1 : dim + 1]
        nearby_spread = spread[self.overlaps.overlapping]
        pushes = einsum("kia,koja,kojl->koli", whiten, maps_back, nearby_spread)

        columns: list[Array] = []  # made orthonormal by the method of Gram and Schmidt
        for column in split(pushes):
            for earlier in columns:
                column -= earlier * jnp.sum(earlier * column, -1, keepdims=True)
            columns.append(column / jnp.linalg.norm(column, axis=-1, keepdims=True))
        rotation = join(columns)

        # A map may lose a direction. Any rotation is then as good as another.
        identity = jnp.eye(dim, dtype=pushes.dtype)[None, None]
        gram = jnp.sum(rotation[..., None] * rotation[..., None, :], 2)
        is_orthogonal = abs(gram - identity).max((2, 3)) < 1e-3
        return jnp.where(is_orthogonal[..., None, None], rotation, identity)

    def run(
        self,
        team: Team,
        launch: Launch,
        seed: noise.Seed,
        round_: Array,
        with_slopes: Bool[Array, ""] | None,
    ) -> Excess:
        """The slopes by the steps are zero unless `with_slopes`. If that is None there are none."""
        drift = self.delta * launch.motion.mean
        diffusion = self.delta * launch.motion.spread
        stepper = Stepper.of(self.charts.undamped(), drift, diffusion, self.delta, 1.0)
        n_steps = len(self.lengths)
        dim = drift.shape[1]

        def from_one_chart(home: Array, overlaps: Overlaps, own: Launch) -> Excess:
            n_draws = (n_steps + 2) * dim
            draws = noise.even_normal(seed, round_, home, n_draws, self.n_paths, drift.dtype)
            draws = draws.reshape(-1, dim, self.n_paths)
            own_stepper = BurstStepper.around(
                stepper, self.charts.damping, self.lengths.max(), home, overlaps, own.rotations
            )
            paths = self._paths(own_stepper, home, own, draws, with_slopes is not None)

            at_stops = [self._at_stop(stop, overlaps, own, paths) for stop in self.stops]
            real, twin, unexplained = stored([jnp.stack(a) for a in zip(*at_stops, strict=True)])
            moments = jnp.mean(real - twin, 2)
            if with_slopes is None:
                return Excess(moments, unexplained, None, None)

            # Shifting the origin is like shifting the noise of the first step.
            by_origin = einsum("smp,ip,ij->smj", real - twin, paths.draws[0], own.whiten)
            by_origin /= self.n_paths * self.lengths[0] ** 0.5
            n_stops, n_terms = moments.shape
            zeros = jnp.zeros((len(overlaps.overlapping), n_stops, n_terms, n_terms), real.dtype)
            by_steps = lax.cond(with_slopes, lambda: self._slopes(real, twin, paths), lambda: zeros)
            return Excess(moments, unexplained, by_steps, by_origin)

        return map_rows(
            team, from_one_chart, self.overlaps, launch, cost=self.n_paths, n_used=self.n_used
        )

    def _paths(
        self,
        stepper: BurstStepper,
        home: Int[Array, ""],
        launch: Launch,
        draws: Float[Array, "steps+2 dim paths"],
        keeps_noise: bool,
    ) -> _Paths:
        # The first draws are the most even, so they go where they matter most.
        jitter = draws[0]
        step_draws = draws[1:-1]
        start = launch.origin.mean[:, None] + _times(launch.origin.spread, draws[-1])

        def advance(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
            x, chart = carry
            draw, length, blur = row
            this_step = dataclasses.replace(stepper, length=length, blur=blur, jitter=jitter)
            x, chart = this_step(x, chart, draw, length)
            x = stored(x)
            rotated = this_step.rotated(chart, draw) if keeps_noise else None
            return (x, chart), (x, rows(stepper.slot_of, chart), rotated)

        first = list(self.delta * start), jnp.full(self.n_paths, home)
        _, (x, slot, rotated) = lax.scan(
            advance, first, (step_draws, self.lengths, self._blurs(launch))
        )
        return _Paths(start, step_draws, x, slot, rotated)

    def _blurs(self, launch: Launch) -> Float[Array, " steps"]:
        """What the bursts lack, at each step, of being as wide as a cell."""
        dim = len(launch.motion.mean)
        ages = jnp.cumsum(self.lengths) - self.lengths
        variances = ages * jnp.sum(launch.motion.spread**2) + jnp.sum(launch.origin.spread**2)
        lacking = _CELL_VARIANCE[min(dim, 3) - 1] - variances / dim
        return self.delta * jnp.sqrt(jnp.maximum(lacking, 0))

    def _at_stop(
        self, stop: int, overlaps: Overlaps, launch: Launch, paths: _Paths
    ) -> tuple[Float[Array, "moments paths"], Float[Array, "moments paths"], Array]:
        """The monomials of each burst and of its twin, less the twins' known means of them."""
        motion = launch.motion
        origin = launch.origin
        lengths = self.lengths[: stop + 1]
        slot = paths.slot[stop]

        kicks = sum(length**0.5 * draw for length, draw in zip(lengths, paths.draws, strict=False))
        twin = paths.start - origin.mean[:, None] + _times(motion.spread, kicks)

        # The burst's own end is mapped back into its first chart.
        terms = monomial_list([a[stop] / self.delta for a in paths.x], overlaps.degree)
        maps = [split(entries) for entries in split(overlaps.overlap_maps)]
        nearby = jnp.maximum(slot, 0)
        twins_mean = origin.mean + lengths.sum() * motion.mean
        real = [a - b for a, b in zip(multiply(maps, nearby, terms), twins_mean, strict=True)]

        # Measuring from the twins' covariance takes most of the noise out of the slopes.
        twins_covariance = free_covariance(motion, origin, lengths.sum())

        def centred_monomials(offsets: Vector | Array) -> Array:
            pairs = zip(*np.triu_indices(len(offsets)), strict=True)
            second = [offsets[i] * offsets[j] - twins_covariance[i, j] for i, j in pairs]
            return jnp.where(slot[None] >= 0, jnp.stack([*offsets, *second]), 0)

        unexplained = rows(overlaps.overlap_noise, nearby).mean(0)
        return centred_monomials(stored(real)), centred_monomials(stored(twin)), unexplained

    def _slopes(
        self,
        real: Float[Array, "stops moments paths"],
        twin: Float[Array, "stops moments paths"],
        paths: _Paths,
    ) -> Float[Array, "overlaps stops moments terms"]:
        """The mean of each outcome times the score of each step before it."""
        assert paths.rotated_draws is not None
        n_overlaps = self.overlaps.overlapping.shape[1]

        def scores(draws: Float[Array, "steps dim paths"]) -> list[Float[Array, "steps paths"]]:
            return score_terms(list(draws.swapaxes(0, 1)), self.lengths[:, None])

        # A step of a burst counts for the chart in which it was taken.
        real_scores = jnp.stack(stored(scores(paths.rotated_draws)), -1)
        real_scores, outcomes = stored((real_scores, jnp.moveaxis(real, 2, 0)))
        is_before = np.arange(len(self.lengths))[:, None] <= np.array(self.stops)[None]
        later_outcomes = outcomes[None] * is_before.astype(real.dtype)[:, None, :, None]
        products = later_outcomes[..., None] * real_scores[:, :, None, None]
        slot = jnp.where(paths.slot < 0, n_overlaps, paths.slot)  # a spare one beyond the overlaps
        totals = jax.ops.segment_sum(products.reshape(slot.size, -1), slot.ravel(), n_overlaps + 1)
        totals = totals[:n_overlaps].reshape(-1, *products.shape[2:])

        # All steps of a twin count for its first chart.
        free_scores = scores(paths.draws)
        until_stops = [jnp.stack([sum(a[: i + 1]) for a in free_scores]) for i in self.stops]
        of_twins = einsum("smp,stp->smt", twin, stored(jnp.stack(until_stops)))
        return totals.at[0].add(-of_twins) / self.n_paths


def with_model_bursts(function: Callable[..., PyTree], atlas: Atlas, *others: Any) -> PyTree:
    """`function(bursts, moments, units, *others)`, which gives arrays with a row for each chart."""
    dynamics = dynamics_of(atlas, pad=can_pad(atlas, others))
    overlaps = atlas.embedding.overlaps
    moments = atlas.moments
    assert overlaps is not None
    if dynamics.n_used is not None:
        overlaps = padded_overlaps(overlaps)
        moments = jax.tree.map(padded_table, moments)

    relaxing = _step_lengths(0.0 if atlas.recipe.denoised else atlas.recipe.relax, atlas.dt)
    steps = relaxing + _step_lengths(atlas.t0, atlas.dt)
    stops = (len(relaxing) - 1, len(steps) - 1) if relaxing else (len(steps) - 1,)
    lengths: Any = (np.array(steps) * (atlas.dt / atlas.t0)).astype(atlas.drift.dtype)

    # More real bursts deserve less noise here.
    wanted = max(atlas.recipe.n_bursts // _REAL_BURSTS_A_PAIR, _FEWEST_PAIRS)
    affordable = max(_PAIRS_IN_ALL // dynamics.capacity, 2 * _FEWEST_PAIRS)
    n_paths = 2 * min(wanted, affordable, _MOST_PAIRS)

    bursts = ModelBursts(
        dynamics.charts, overlaps, dynamics.delta, lengths, dynamics.n_used, stops, n_paths
    )
    return without_padding(function(bursts, moments, units_of(atlas), *others), atlas.n_charts)


def free_covariance(
    motion: Motion, origin: Motion, age: Array | float
) -> Float[Array, "... dim dim"]:
    """Of bursts that keep their first chart's coefficients."""

    def square(root: Array) -> Array:
        return jnp.sum(root[..., :, None, :] * root[..., None, :, :], -1)

    return square(origin.spread) + age * square(motion.spread)


def _times(matrix: Float[Array, "dim dim"], x: Any) -> Float[Array, "dim paths"]:
    return functools.reduce(jnp.add, [matrix[:, j, None] * x[j][None] for j in range(len(matrix))])


def _step_lengths(duration: float, dt: float) -> list[float]:
    """In units of `dt`: whole steps, and any fraction that is left."""
    n_steps, fraction = whole_steps(duration, dt)
    return [1.0] * n_steps + ([fraction] if fraction else [])
