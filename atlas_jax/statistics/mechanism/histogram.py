"""The stationary probability of each bin of a coordinate, however narrow the bins are.

It is a sum over the quadrature points of the last step. One lattice of them may be coarser than the
bins, so shifted copies are added until every bin holds enough points.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.stats import qmc

from atlas_jax._common import checks
from atlas_jax._common.arrays import times_power
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.loops import map_rows, sum_rows
from atlas_jax.markov.solver import Powers
from atlas_jax.matrix.grid import OUTSIDE, Probes, probes_of
from atlas_jax.matrix.levels import Layout, Resolution
from atlas_jax.matrix.seen import NEGLIGIBLE, OnProbes, observed, one_step_on
from atlas_jax.matrix.solution import stationary
from atlas_jax.model.agreement import Errors
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.embedding import Observer
from atlas_jax.statistics.estimate import Estimate, error_of, estimate, with_model_error

Edges = tuple[Float[Array, " edges"], ...]

#: With so many points in a bin, its free energy is right to a few hundredths of kT.
_ENOUGH = 64

#: Where bins hold fewer points than this, chance leaves others among them empty.
_TOO_FEW = 4

#: The most points of all lattices together, which take some seconds.
_MOST_POINTS = 2**24

#: The power of a bin that no chart reaches.
_NO_POWER = -1000


class _Sums(NamedTuple):
    """Over the points in each bin, and last over those in none.

    Attributes:
        fine, coarse: The probability on each level.
        outside, undefined: Its parts beyond the net, and where the coordinate is NaN.
        missed: The model's error in it.
        powers: Of two, as the unit of those five in each bin.
        n_points: Of those that lie in their own chart's cell, which carry most of it.
    """

    fine: Float[Array, " bins+1"]
    coarse: Float[Array, " bins+1"]
    outside: Float[Array, " bins+1"]
    undefined: Float[Array, " bins+1"]
    missed: Float[Array, " bins+1"]
    n_points: Float[Array, " bins+1"]
    powers: Int[Array, " bins+1"]

    def in_unit(self, powers: Int[Array, " bins+1"]) -> "_Sums":
        masses = (times_power(a, self.powers - powers) for a in self[:5])
        return _Sums._make([*masses, self.n_points, powers])

    def are_judged(self) -> Bool[Array, " bins"]:
        """The bins that have points, and do not reach beyond the net."""
        return ((self.n_points > 0) & (self.outside == 0))[:-1]


def bin_of(place: Float[Array, "*batch axes"], edges: Edges) -> Int[Array, "*batch"]:
    """Flat. What is in no bin gets the number after the last."""
    flat = jnp.zeros(place.shape[:-1], jnp.int32)
    is_inside = jnp.ones(place.shape[:-1], bool)
    n_bins = 1
    for axis, own in enumerate(edges):
        index = jnp.searchsorted(own, place[..., axis], "right", method="scan_unrolled") - 1
        is_inside &= (place[..., axis] >= own[0]) & (place[..., axis] <= own[-1])
        flat = flat * (len(own) - 1) + index.clip(0, len(own) - 2).astype(jnp.int32)
        n_bins *= len(own) - 1
    return jnp.where(is_inside, flat, n_bins)


@driver
def histogram(
    team: Team,
    dynamics: Dynamics,
    errors: Errors,
    resolution: Resolution,
    observer: Observer,
    edges: Edges,
) -> tuple[Estimate, Int[Array, " bins"], Bool[Array, ""]]:
    """The probabilities over `2**powers`, those, and whether the atlas resolves such bins."""
    solved = stationary(team, dynamics, resolution)
    powers = solved.fine.powers, solved.coarse.powers

    def on_lattice(shift: Float[Array, " dim"]) -> _Sums:
        layout = resolution.layout
        layout = dataclasses.replace(layout, lattice=layout.lattice + shift[None])
        probes = probes_of(team, dynamics, layout)
        masses = []
        for tables, level in (
            (dynamics, solved.fine),
            (lax.stop_gradient(dynamics), solved.coarse),
        ):
            grid = dataclasses.replace(level.grid, probes=probes)
            masses.append(one_step_on(team, tables, grid, level.scaled, level.scaled))
        return _binned(team, dynamics, errors, observer, edges, probes, masses, powers)

    shifts = _shifts(resolution.layout, dynamics.capacity)
    zeros = np.zeros(math.prod(len(own) - 1 for own in edges) + 1, shifts.dtype)
    sums = nothing = _Sums._make([zeros] * 6 + [np.full(len(zeros), _NO_POWER, np.int32)])

    if checks.is_staging():

        @jax.checkpoint
        def further(is_needed: Array, shift: Array) -> _Sums:
            return lax.cond(is_needed, on_lattice, lambda _: nothing, shift)

        def add(sums: _Sums, shift: Array) -> tuple[_Sums, None]:
            return _added(sums, further(unvmap_any(_needs_more(sums, edges)), shift)), None

        sums = lax.scan(add, sums, jnp.asarray(shifts))[0]
    else:
        for shift in shifts:
            sums = _added(sums, on_lattice(shift))
            if not _needs_more(sums, edges):
                break
    return _probabilities(sums, observer.table, edges, solved.converged)


def _shifts(layout: Layout, n_charts: int) -> Float[np.ndarray, "lattices dim"]:
    """The first is zero. None puts a point on a face of the unit cube, which is at infinity."""
    n_points, dim = layout.lattice.shape
    n_lattices = max(1, _MOST_POINTS // (n_charts * n_points))
    within, whole = np.split(qmc.Halton(2 * dim, scramble=False).random(n_lattices), 2, axis=1)
    steps = np.floor(whole * n_points) + 0.99 * ((within + 0.5) % 1 - 0.5)
    return (steps / n_points).astype(layout.lattice.dtype)


@compiled
def _binned(
    team: Team,
    dynamics: Dynamics,
    errors: Errors,
    observer: Observer,
    edges: Edges,
    probes: Probes,
    masses: list[OnProbes],
    powers: tuple[Powers, Powers],
) -> _Sums:
    n_bins = math.prod(len(own) - 1 for own in edges)

    def places(chart: Array, ends: Array) -> tuple[Array, Array]:
        place = lax.stop_gradient(observed(observer, dynamics, chart, ends))
        return bin_of(place, edges), jnp.isnan(place).any(-1)

    cost = 8 * probes.slots[0].size
    bins, is_undefined = map_rows(team, places, probes.ends, cost=cost, n_used=dynamics.n_used)
    # A bin's unit is the largest of the charts that give it any probability.
    offered = jnp.where(masses[0] != 0, powers[0][:, None, None], _NO_POWER)
    units = jnp.full(n_bins + 1, _NO_POWER, jnp.int32).at[bins].max(offered)

    def of_chart(
        _: Array,
        own: Probes,
        bins: Array,
        is_undefined: Array,
        masses: list,
        powers: tuple,
        error: Array,
    ) -> Array:
        fine, coarse = (
            times_power(mass, power - units[bins])
            for mass, power in zip(masses, powers, strict=True)
        )
        outside = jnp.where(own.radii > OUTSIDE, fine, 0)
        undefined = jnp.where(is_undefined, abs(fine), 0)
        is_in_cell = ((own.slots == 0) & (own.radii <= OUTSIDE)).astype(fine.dtype)
        missed = error * lax.stop_gradient(fine)
        columns = jnp.stack([fine, coarse, outside, undefined, missed, is_in_cell], -1)
        columns = columns.reshape(-1, 6)
        return jax.ops.segment_sum(columns, bins.ravel(), n_bins + 1)

    tables = probes, bins, is_undefined, masses, powers, errors.of_charts
    sums = sum_rows(team, of_chart, *tables, cost=cost + 6 * n_bins, n_used=dynamics.n_used)
    return _Sums._make([*sums.T, units])


@compiled
def _added(first: _Sums, second: _Sums) -> _Sums:
    powers = jnp.maximum(first.powers, second.powers)
    return jax.tree.map(jnp.add, first.in_unit(powers), second.in_unit(powers))._replace(
        powers=powers
    )


@compiled
def _needs_more(sums: _Sums, edges: Edges) -> Bool[Array, ""]:
    """An empty bin may only have been missed if it is far smaller than all that have points."""
    widths = [jnp.diff(own) / (own[-1] - own[0]) for own in edges]
    sizes = math.prod(jnp.meshgrid(*widths, indexing="ij")).ravel()  # type: ignore[union-attr]
    has_points = sums.n_points[:-1] > 0
    may_be_missed = ~has_points & (8 * sizes < sizes.min(where=has_points, initial=jnp.inf))
    return (may_be_missed | (sums.are_judged() & (sums.n_points[:-1] < _ENOUGH))).any()


@compiled
def _probabilities(
    sums: _Sums, stored: Float[Array, "states axes"] | None, edges: Edges, converged: Array
) -> tuple[Estimate, Int[Array, " bins"], Bool[Array, ""]]:
    """`stored` has the coordinate of every state that decoding can give, if these are few."""
    whole = sums.in_unit(0 * sums.powers)
    total = whole.fine.sum()
    probabilities = sums.fine[:-1] / total
    error = error_of(probabilities, sums.coarse[:-1] / whole.coarse.sum())
    error += abs(sums.outside[:-1]) / total
    error = with_model_error(error, sums.missed[:-1] / lax.stop_gradient(total))

    # A few bins may be slivers that a wall has left.
    is_judged = sums.are_judged()
    is_resolved = 20 * jnp.sum(is_judged & (sums.n_points[:-1] < _TOO_FEW)) <= jnp.sum(is_judged)
    if stored is not None:
        n_states = jnp.bincount(bin_of(stored, edges), length=len(sums.fine))[:-1]
        is_resolved &= 2 * jnp.sum((n_states > 0) & (n_states < _TOO_FEW)) <= jnp.sum(n_states > 0)

    is_defined = whole.undefined.sum() <= NEGLIGIBLE * total
    result = estimate(probabilities, error, converged & is_defined & is_resolved)
    return result, sums.powers[:-1], is_resolved
