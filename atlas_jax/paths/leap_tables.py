"""The tables of a leap, and how far its law may be from that of the steps.

The error is measured as for a statistic, by the matrix's coarse level. Leaps are judged as they
will be drawn, with all their rounding, and the coarse level takes every step.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver
from atlas_jax.markov.powers import StepCount, Table, power_of, times_table
from atlas_jax.matrix.gaussians import at_least, product, whitening
from atlas_jax.matrix.grid import Grid, probes_of
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.rows import Origins, first_steps, landings_from, matrix_of, no_stops
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.paths.leaps import CHANCE_BITS, LeapTables

#: The share of the law that leaps may get wrong.
MOST_ERROR = 0.01

#: The first step is at least this many times as wide as the spacing of the nodes. Rounding its end
#: to a node then moves the mean by under 2% of that spacing.
_LEAST_WIDTH = 0.4

#: Laws are compared after one leap, and after each of so many doublings. A small error in a slow
#: rate shows only after many frames.
_DOUBLINGS = 20


def is_accurate(tables: LeapTables) -> Bool[Array, ""]:
    return tables.error <= MOST_ERROR


@driver
def leap_tables(
    team: Team, dynamics: Dynamics, resolution: Resolution, n_charts: int, n_steps: int
) -> LeapTables:
    dynamics = without_derivative(dynamics)
    probes = probes_of(team, dynamics, resolution.layout)
    between = StepCount.of(n_steps - 2)
    grids = []
    powers = []
    for level, unpadded in zip(
        resolution.levels, (resolution.fine, resolution.coarse), strict=True
    ):
        grid = Grid.of(team, dynamics, resolution.layout, probes, level)
        matrix = matrix_of(team, dynamics, grid, no_stops(probes))
        grids.append(grid)
        powers.append(power_of(matrix, n_charts, len(unpadded.pattern), between))
    return _tables(team, dynamics, grids, powers, n_charts)


@compiled
def _tables(
    team: Team, dynamics: Dynamics, grids: list[Grid], powers: list[Table], n_charts: int
) -> LeapTables:
    fine, coarse = grids
    counts = _whole_chances(powers[0], n_charts)
    widened = dataclasses.replace(dynamics, diffusion=_widened(dynamics, fine))

    # Both levels start from each centre, and tell in which cell the last step ends. They do so by
    # the same probes, whose own error at the borders of cells is none of a leap's.
    coarse = eqx.tree_at(lambda grid: grid.level.is_probe, coarse, fine.level.is_probe)
    centres = jnp.zeros((dynamics.n_charts, 1, dynamics.dim), dynamics.drift.dtype)
    origins = Origins(centres[:, 0], jnp.arange(dynamics.n_charts, dtype=jnp.int32))
    rounded = landings_from(team, widened, fine, centres)
    exact = first_steps(dynamics, coarse, no_stops(coarse.probes), origins)[:, None]
    drawn = counts.astype(centres.dtype) * 2.0**-CHANCE_BITS
    error = _largest_difference(
        _between_cells(team, dynamics, fine, rounded, drawn, n_charts),
        _between_cells(team, dynamics, coarse, exact, powers[1], n_charts),
    )

    by_slot = dynamics.n_charts, fine.neighbours.shape[1], -1
    return LeapTables(
        widened.diffusion[:n_charts],
        fine.nodes.entries.reshape(*by_slot, dynamics.dim),
        fine.nodes.n_holding.reshape(by_slot),
        fine.probes.sticky,
        fine.nodes.origins[:n_charts].reshape(-1, dynamics.dim),
        jnp.cumsum(counts, 1, jnp.uint32).ravel(),
        jnp.where(jnp.isfinite(powers[0].sum()), error, jnp.nan),
    )


def _widened(dynamics: Dynamics, grid: Grid) -> Float[Array, "charts dim dim"]:
    unit = dynamics.delta / dynamics.dt**0.5
    kick = dynamics.diffusion / unit
    covariance = at_least(product(kick, kick.mT), _LEAST_WIDTH * grid.level.spacing)
    # Cholesky's factor is the covariance times the transpose of its own inverse.
    return unit * product(covariance, whitening(covariance).mT)


def _whole_chances(power: Table, n_charts: int) -> UInt32[Array, "size size"]:
    """Some chances may be negative. Each chart keeps its total, and shares it among the others."""
    by_chart = power.reshape(len(power), n_charts, -1)
    positive = jnp.maximum(by_chart, 0)
    totals = jnp.maximum(by_chart.sum(2, keepdims=True), 0)
    parts = jnp.maximum(positive.sum(2, keepdims=True), jnp.finfo(power.dtype).tiny)
    chances = (positive / parts * totals).reshape(power.shape)
    chances /= chances.sum(1, keepdims=True)

    # What rounding leaves over goes to the largest chance, which it changes least.
    counts = jnp.round(chances * 2.0**CHANCE_BITS).astype(jnp.uint32)
    left_over = jnp.uint32(2**CHANCE_BITS) - counts.sum(1, jnp.uint32, keepdims=True)
    return counts + left_over * jax.nn.one_hot(counts.argmax(1), len(counts), dtype=jnp.uint32)


def _between_cells(
    team: Team,
    dynamics: Dynamics,
    grid: Grid,
    first: Float[Array, "charts 1 entries"],
    power: Table,
    n_charts: int,
) -> Float[Array, "cells cells"]:
    """The chances of a `first` step, then of the `power`, and then of a last step."""
    n_nodes = len(power) // n_charts
    neighbours = grid.neighbours[:n_charts]
    n_slots = neighbours.shape[1]

    def by_slot(chances: Array) -> Float[Array, "cells origins slots nodes"]:
        chances = chances[:n_charts, :n_nodes, : grid.nodes.entries.shape[1]]
        return chances.reshape(*chances.shape[:2], n_slots, -1)[..., :n_nodes]

    last = by_slot(landings_from(team, dynamics, grid, grid.nodes.origins)).sum(3, keepdims=True)
    to_cells = times_table(last, neighbours, jnp.eye(n_charts, dtype=power.dtype))
    return times_table(by_slot(first), neighbours, einsum("ij,jk->ik", power, to_cells))


def _largest_difference(
    a: Float[Array, "cells cells"], b: Float[Array, "cells cells"]
) -> Float[Array, ""]:
    """The share of the law that differs, on average over the starts."""

    def double(both: Array, _: None) -> tuple[Array, Array]:
        difference = abs(both[0] - both[1]).sum(1).mean() / 2
        both = einsum("lij,ljk->lik", both, both)
        return both / both.sum(2, keepdims=True), difference

    return lax.scan(double, jnp.stack([a, b]), length=_DOUBLINGS + 1)[1].max()
