"""Bins that follow the walkers: the cells of the nearest centre, among centres chosen from them."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from atlas_jax._common.arrays import root_mean_square
from atlas_jax._common.traced_functions import Closed
from atlas_jax.ensemble.questions import RESTARTING
from atlas_jax.metrics import Euclidean, Metric, Periodic
from atlas_jax.metrics.kinds import may_hide

Features = Shaped[Array, "n *features"]

#: Squared distances are cut off here. Walkers with different marks are this much further apart.
_FAR = 1e15

#: An old centre counts as this many times further away, so that it stays unless it is not needed.
_LOYALTY = 2.0

#: Neighbours lie within so many times the reach of a burst, or the distance to the nearest centre.
_NEAR = 3.0

#: The novelty of a centre is multiplied by this in each window.
_FADING = 0.75

#: A unit is changed only if it is off by this factor, since that moves the borders of all bins.
_SLACK = 1.5

#: The scales of a bin stay between this and its inverse.
_LEAST_SCALE = 1e-5

#: A feature that hardly moves has at least this share of its spread as its unit.
_LEAST_UNIT = 0.01


class Space(eqx.Module):
    """How states are compared.

    Attributes:
        displacement: Between the features of two states. It is their distance alone, unless the
            metric is Euclidean or periodic.
        may_hide: Whether states that differ may be at distance zero.
    """

    features: Closed
    displacement: Closed
    may_hide: bool = eqx.field(static=True)

    @classmethod
    def of(cls, metric: Metric, example: jax.ShapeDtypeStruct) -> "Space":
        base = metric.base
        is_flat = isinstance(base, Euclidean | Periodic)

        def features(y: Array) -> Array:
            return metric.features(y).astype(float) if is_flat else metric.features(y)

        def displacement(a: Array, b: Array) -> Array:
            if isinstance(base, Euclidean | Periodic):
                return base.measure(a[None], b[None])[0]
            return base.distance(a, b).astype(float)[None]

        closed = Closed.of(features, example)
        hides = may_hide(metric, closed.shapes.size, example.size)
        return cls(closed, Closed.of(displacement, closed.shapes, closed.shapes), hides)

    @property
    def is_resolved(self) -> bool:
        """Whether a hundred bins tell a state so closely that little in them has to settle."""
        return not self.may_hide and self.features.shapes.size <= 2

    def typical_displacement(self, a: Features, b: Features) -> Float[Array, " axes"]:
        return root_mean_square(
            jnp.nan_to_num(jax.vmap(self.displacement)(a, b), posinf=0, neginf=0)
        )


class Bins(NamedTuple):
    """Walkers with different marks share no bin, and all that start again share one.

    Attributes:
        units: How far a burst goes along each axis. Distances are measured in these, so that they
            depend on no unit of the user's, and fast variables count for little.
        scales: In those units, how far a burst from each bin goes, which is its reach, and how
            far apart two bursts from one state end, which is its noise.
        novelty: One for a centre that has just been found beyond all others. It then fades.
    """

    centres: Features
    marks: Int[Array, " bins"]
    units: Float[Array, " axes"]
    scales: Float[Array, "2 bins"]
    novelty: Float[Array, " bins"]

    def of(self, space: Space, features: Features, marks: Int[Array, " n"]) -> Int[Array, " n"]:
        """The bin of each walker."""
        distances = self._to_centres(space, features, marks)
        # Positive floats are ordered as their bits are, so one minimum finds the index too. XLA
        # runs that several times as fast as `argmin`.
        n = len(self.marks)
        bits = lax.bitcast_convert_type(distances.astype(jnp.float32), jnp.int32)
        return ((bits & -n) | jnp.arange(n, dtype=jnp.int32)).min(1) & (n - 1)

    def are_neighbours(self, space: Space) -> Bool[Array, "bins bins"]:
        """Whether a diffusion could go between two bins in a burst."""
        squares = self._to_centres(space, self.centres, self.marks)
        reach = _NEAR**2 * jnp.maximum(self.scales[0] ** 2, self._spacings(space))
        return (squares < _FAR) & (squares <= reach[:, None])

    def following(
        self,
        space: Space,
        features: Features,
        marks: Array,
        bin_: Int[Array, " n"],
        priority: Array,
    ) -> "Bins":
        """New centres, from among the old ones and the walkers, which have their bin's `priority`.

        Each is the candidate with the largest product of its priority and its distance from those
        before it. That counts in a burst's noise, so bins are small where the noise is.
        """
        candidates = jnp.concatenate([self.centres, features])
        all_marks = jnp.concatenate([self.marks, marks])
        scales = jnp.append(self.scales, self.scales[:, bin_], 1)
        noise = scales[1]
        priority = jnp.append(_LOYALTY * priority, priority[bin_]) * noise.min() / noise

        def choose(gaps: Array, _: None) -> tuple[Array, Array]:
            i = jnp.argmax(priority**2 * gaps)
            new = self._squared_distances(space, candidates, all_marks, candidates[i], all_marks[i])
            return jnp.minimum(gaps, new), i

        chosen = lax.scan(choose, jnp.full(len(priority), _FAR**2), length=len(self.marks))[1]
        centres = candidates[chosen]
        is_beyond = self._lie_beyond(space, centres, all_marks[chosen])
        novelty = jnp.maximum(is_beyond, _FADING * jnp.pad(self.novelty, (0, len(marks)))[chosen])
        return Bins(centres, all_marks[chosen], self.units, scales[:, chosen], novelty)

    def in_units_of(self, space: Space, moves: Float[Array, " axes"], features: Features) -> "Bins":
        spread = space.typical_displacement(features, jnp.roll(features, len(features) // 2, 0))
        units = jnp.maximum(moves, _LEAST_UNIT * spread)
        is_off = (units > _SLACK * self.units) | ((units > 0) & (units < self.units / _SLACK))
        return self._replace(units=jnp.where(is_off, units, self.units))

    def with_scales(
        self, bin_: Int[Array, "generations n"], lengths: Float[Array, "generations 2 n"]
    ) -> "Bins":
        """Half way to what these `lengths` from each `bin_` show. NaN stands for none."""
        index = jnp.arange(2)[:, None], bin_[:, None]
        n = jnp.zeros_like(self.scales).at[index].add(~jnp.isnan(lengths))
        squares = jnp.zeros_like(self.scales).at[index].add(jnp.nan_to_num(lengths) ** 2)
        shown = jnp.sqrt(squares / jnp.maximum(n, 1)).clip(_LEAST_SCALE, 1 / _LEAST_SCALE)
        scales = jnp.where(squares > 0, jnp.sqrt(self.scales * shown), self.scales)
        return self._replace(scales=scales)

    def lengths(self, space: Space, a: Features, b: Features) -> Float[Array, " n"]:
        """Of the moves from `a` to `b`, in the units."""
        moves = jax.vmap(space.displacement)(a, b) * jnp.where(self.units > 0, 1 / self.units, 0)
        return jnp.nan_to_num(jnp.linalg.norm(moves, axis=1), posinf=0)

    def _lie_beyond(self, space: Space, features: Features, marks: Array) -> Bool[Array, " n"]:
        """Further from the nearest centre than its spacing, and not on the way to a neighbour."""
        squares = self._to_centres(space, features, marks)
        nearest = squares.argmin(1)
        is_on_the_way = squares < self._to_centres(space, self.centres, self.marks)[nearest]
        is_between = (is_on_the_way & self.are_neighbours(space)[nearest]).any(1)
        return (squares.min(1) > self._spacings(space)[nearest]) & ~is_between

    def _spacings(self, space: Space) -> Float[Array, " bins"]:
        """The squared distance to the nearest other centre, or zero if none has the same mark."""
        squares = self._to_centres(space, self.centres, self.marks)
        nearest = jnp.where(squares > 0, squares, _FAR).min(1)
        return jnp.where(nearest < _FAR, nearest, 0)

    def _to_centres(self, space: Space, features: Features, marks: Array) -> Float[Array, "n bins"]:
        from_one = partial(self._squared_distances, space, self.centres, self.marks)
        return jax.vmap(from_one)(features, marks)

    def _squared_distances(
        self, space: Space, others: Features, their_marks: Array, features: Array, mark: Array
    ) -> Float[Array, " n"]:
        displacements = jax.vmap(space.displacement, (0, None), 1)(others, features)
        per_unit = jnp.where(self.units > 0, 1 / self.units, 0)
        squares = jnp.sum((displacements * per_unit[:, None]) ** 2, 0)
        squares = jnp.where(mark == RESTARTING, 0, jnp.where(squares < _FAR, squares, _FAR))
        return jnp.where(their_marks == mark, squares, _FAR * (1 + squares))
