"""Densities in the coordinates of the charts, from a law on the nodes or from given starts.

The first and the last step are exact Gaussians, with the matrix between them. So a density is
smooth in the tables, and has a value at any state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from atlas_jax._common.arrays import map_in_chunks, rows
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team, team_jit
from atlas_jax.markov.chain import AtNodes
from atlas_jax.markov.powers import StepCount, advanced
from atlas_jax.matrix.gaussians import product, whitening
from atlas_jax.matrix.grid import Grid, probes_of
from atlas_jax.matrix.kernels import Kernel
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.rows import Origins, matrix_of, no_stops
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.state import State

#: Where negative chances would leave less than this share of the positive ones, it is the density.
_LEAST_SHARE = 1e-3

#: No node has less weight, so that a jump beyond the reach of the steps has a finite logarithm.
_LEAST_WEIGHT = 1e-30


@compiled
def after_a_step(
    dynamics: Dynamics, grid: Grid, law: AtNodes, end: State
) -> Float[Array, "*batch"]:
    """The logarithm of the density."""
    last = _LastStep.of(dynamics, grid, 1.0)

    def one(end: State) -> Array:
        return last.log_density(rows(law, rows(grid.neighbours, end.chart)), end)

    return map_in_chunks(jax.checkpoint(one), end, end.shape, 16 * grid.nodes.entries[0].size)


@team_jit
def after_steps(
    team: Team,
    dynamics: Dynamics,
    resolution: Resolution,
    start: State,
    start_of_end: Int[Array, " ends"],
    end: State,
    between: StepCount,
    last_length: Float[Array, ""],
) -> Float[Array, " ends"]:
    """The same from a row of starts: after a first step, those `between`, and a last one."""
    probes = probes_of(team, dynamics, resolution.layout)
    grid = Grid.of(team, dynamics, resolution.layout, probes, resolution.fine)
    matrix = matrix_of(team, dynamics, grid, no_stops(probes))
    first = Kernel.of(dynamics, 1.0, grid)
    last = _LastStep.of(dynamics, grid, last_length)
    n_charts, n_nodes, _ = grid.nodes.x.shape
    n_entries = grid.nodes.entries.shape[1]

    def first_step(origin: Origins) -> Float[Array, "slots nodes"]:
        nodes = jax.tree.map(lambda table: rows(table, origin.chart), grid.nodes)
        return first.of_chart(origin.chart).chances(origin.x, nodes).reshape(-1, n_nodes)

    (n_starts,) = start.shape
    origins = Origins.of(dynamics, start)
    chances = map_in_chunks(first_step, origins, (n_starts,), 16 * n_entries)
    reached = rows(grid.neighbours, origins.chart)

    # Whichever are fewer are followed: the starts, or the nodes.
    size = n_charts * n_nodes
    if n_starts <= size:
        laws = jnp.zeros((n_starts, n_charts, n_nodes), chances.dtype)
        laws = laws.at[np.arange(n_starts)[:, None], reached].add(chances)
    else:
        laws = jnp.eye(size, dtype=chances.dtype).reshape(size, n_charts, n_nodes)
    laws = advanced(matrix, laws.transpose(1, 2, 0), between)

    def weights(
        number: Int[Array, ""], around: Int[Array, " slots"]
    ) -> Float[Array, "slots nodes"]:
        if n_starts <= size:
            return laws.transpose(2, 0, 1)[number, around]
        by_blocks = laws.reshape(n_charts, n_nodes, n_charts, n_nodes).transpose(2, 0, 3, 1)
        blocks = by_blocks.at[rows(reached, number)[:, None], around[None]].get(
            mode="promise_in_bounds"
        )
        return jnp.sum(rows(chances, number)[:, None, :, None] * blocks, (0, 2))

    def one(row: tuple[Array, State]) -> Array:
        number, end = row
        return last.log_density(weights(number, rows(grid.neighbours, end.chart)), end)

    return map_in_chunks(jax.checkpoint(one), (start_of_end, end), end.shape, 4 * n_entries**2)


class _LastStep(NamedTuple):
    """From the nodes around each chart into it.

    Attributes:
        switches, offsets: The maps into the chart of each slot, in which the move is made.
        log_stretches: Of a volume, by those.
    """

    grid: Grid
    kernel: Kernel
    switches: Float[Array, "charts slots dim dim"]
    offsets: Float[Array, "charts slots dim"]
    log_stretches: Float[Array, "charts slots"]

    @classmethod
    def of(cls, dynamics: Dynamics, grid: Grid, length: Array | float) -> "_LastStep":
        charts = lax.stop_gradient(dynamics.charts)
        slots = slice(grid.neighbours.shape[1])
        switches = charts.switch_matrix[:, slots]
        diagonals = jnp.diagonal(whitening(product(switches.mT, switches)), axis1=2, axis2=3)
        return cls(
            grid,
            Kernel.of(dynamics, length, grid),
            switches / dynamics.delta,
            charts.switch_offset[:, slots] / dynamics.delta,
            -jnp.log(diagonals).sum(2),
        )

    def log_density(self, weights: Float[Array, "slots nodes"], end: State) -> Float[Array, ""]:
        def from_chart(chart: Array, x: Array) -> Array:
            origins = rows(self.grid.nodes.origins, chart)
            return jax.vmap(self.kernel.of_chart(chart).log_density, (0, None))(origins, x)

        x = jnp.sum(rows(self.switches, end.chart) * end.x[None, None], -1)
        x += rows(self.offsets, end.chart)
        logarithms = jax.vmap(from_chart)(rows(self.grid.neighbours, end.chart), x)
        logarithms += rows(self.log_stretches, end.chart)[:, None]

        nodes = self.grid.nodes
        is_free = rows(jnp.isfinite(nodes.log_volumes) & (nodes.n_holding == 0), end.chart)
        logarithms = jnp.where(is_free.reshape(weights.shape), logarithms, -jnp.inf)
        largest = lax.stop_gradient(logarithms.max())
        terms = jnp.exp(logarithms - largest)
        least = _LEAST_SHARE * jnp.sum(abs(weights) * terms) + _LEAST_WEIGHT
        return largest + jnp.log(jnp.maximum(jnp.sum(weights * terms), least))
