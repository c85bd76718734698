"""What an atlas says of the weight of each cell, and of its slowest rates.

Where paths end in an absorbing wall, or all fall into one deep well, the stationary distribution
tells nothing of the rest. Paths then start again from anywhere once they come to that `Sink`, and
the rate at which they come there takes the place of the slowest mode's.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree, Shaped

from atlas_jax._common.arrays import padded
from atlas_jax._common.devices import Team, driver, readable
from atlas_jax._common.trees import as_flat
from atlas_jax.geometry.decoders import QuadraticDecoder
from atlas_jax.learning.agreement.cells import Cells, cells_of
from atlas_jax.markov.solver import Solver
from atlas_jax.markov.spectrum import Modes, slowest_modes
from atlas_jax.matrix.crossings import Borders, stops_at
from atlas_jax.matrix.grid import Grid, probes_of
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.rows import Stops, matrix_of
from atlas_jax.matrix.seen import OnProbes, one_step_on
from atlas_jax.matrix.solution import Solution, law_on
from atlas_jax.model.agreement import N_MODES
from atlas_jax.model.atlas import Atlas, dynamics_of
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.state import State

Weights = Float[np.ndarray, " charts"]

#: Walkers in float32 cannot hold a well that is lighter than this, and its barrier too.
_LIGHTEST_WELL = 1e-12


class Sink(NamedTuple):
    """Any absorbing walls, and these `charts`. The `source` is where paths then start again."""

    charts: Bool[np.ndarray, " charts"]
    source: Weights


class SlowModes(NamedTuple):
    """The slowest first. A conjugate pair is a cosine and a sine.

    Attributes:
        rates: Of decay in a unit of time, with the frequency as the imaginary part.
        shapes: Their means in each cell. With a sink there are none.
    """

    rates: Complex[np.ndarray, " modes"]
    shapes: Float[np.ndarray, "charts modes"] | None


class Prediction:
    """Of one atlas, on the matrix's fine level. All is NaN if its solve fails.

    Attributes:
        weights: The share of time in each cell.
        n_steps: With a sink, those that a path takes to come there.
    """

    def __init__(self, atlas: Atlas, sink: Sink | None) -> None:
        self.atlas = atlas
        self.sink = sink
        dynamics = dynamics_of(atlas)
        self._resolution = Resolution.of(atlas, 1.0, absorbs=sink is not None)
        grid = _grid(dynamics, self._resolution)
        cells = _cells_of_probes(atlas, grid)
        if sink is None:
            self._solution, mass = _stationary(dynamics, self._resolution, grid)
            stops = np.zeros(cells.shape, bool)
        else:
            stops = padded(sink.charts, dynamics.n_charts)[cells]
            if atlas.recipe.absorbs:  # as a passage time would look for the wall
                walls = _absorbing_walls(atlas)
                stops = stops | (np.asarray(readable(_stops(dynamics, walls, grid))) == 0)
            is_free = np.asarray(self._resolution.fine.layers) == 0
            source = np.pad(sink.source, (0, dynamics.n_charts - atlas.n_charts))
            source = np.outer(source, is_free / is_free.sum()).astype(atlas.drift.dtype)
            arguments = self._resolution, grid, stops.astype(np.int8) - 1, source
            mass = _until_stopped(dynamics, *arguments)

        n = atlas.n_charts
        mass = np.where(stops, 0, np.asarray(readable(mass), float))
        masses = np.bincount(cells[:n].ravel(), mass[:n].ravel(), n).clip(0)
        self.n_steps = masses.sum()
        self.weights: Weights = masses / masses.sum()

    @cached_property
    def modes(self) -> SlowModes:
        return self.slow_modes(N_MODES)

    def slow_modes(self, n: int) -> SlowModes:
        atlas = self.atlas
        if self.sink is not None:
            return SlowModes(np.array([1 / (atlas.dt * self.n_steps)], complex), None)
        solution = self._solution
        modes = readable(_modes(solution, self._resolution, min(n, atlas.n_charts - 1)))
        log_decay, frequency = np.asarray(modes.rates, float)
        shapes = solution.matrix.trimmed(modes.shapes)
        means = np.einsum("kn,knm->km", solution.weights_within(), shapes)
        return SlowModes((np.exp(log_decay) + 1j * frequency) / atlas.dt, means)

    def abandoned_well(self) -> Bool[np.ndarray, " charts"] | None:
        """Its charts, if there is one to which paths all but never return."""
        (slowest, *_), shapes = self.modes
        assert shapes is not None
        # The slowest mode is largest in the lighter of the two wells that it tells apart.
        is_in_lighter = abs(shapes[:, 0]) > abs(shapes[:, 0]).max() / 2
        if slowest.imag == 0 and self.weights[is_in_lighter].sum() < _LIGHTEST_WELL:
            return is_in_lighter
        return None


def is_absorbed(atlas: Atlas, y: Shaped[Array, "*shape"]) -> Bool[Array, ""]:
    limits = atlas.embedding.limits
    assert limits is not None
    return limits.sticks(atlas.metric.features(y).reshape(1, -1).astype(atlas.drift.dtype))[0]


@driver
def _grid(team: Team, dynamics: Dynamics, resolution: Resolution) -> Grid:
    probes = probes_of(team, dynamics, resolution.layout)
    return Grid.of(team, dynamics, resolution.layout, probes, resolution.fine)


@driver
def _stationary(
    team: Team, dynamics: Dynamics, resolution: Resolution, grid: Grid
) -> tuple[Solution, OnProbes]:
    solution = law_on(team, dynamics, grid, resolution.band)
    return solution, one_step_on(team, dynamics, grid, solution.law, solution.law)


@driver
def _until_stopped(
    team: Team, dynamics: Dynamics, resolution: Resolution, grid: Grid, stops: Any, source: Any
) -> OnProbes:
    visits = Solver.of(matrix_of(team, dynamics, grid, stops), resolution.band).visits(source)
    return one_step_on(team, dynamics, grid, visits, visits)


@driver
def _modes(team: Team, solution: Solution, resolution: Resolution, n: int) -> Modes:
    return slowest_modes(solution.matrix, resolution.band, solution.law, n)


def _absorbing_walls(atlas: Atlas) -> Borders:
    def region(y: PyTree) -> Int[Array, ""]:
        return is_absorbed(atlas, as_flat(atlas.embedding.form, y, "y")).astype(np.int8) - 1

    return Borders.of(atlas, region)


@driver
def _stops(team: Team, dynamics: Dynamics, borders: Borders, grid: Grid) -> Stops:
    return stops_at(team, dynamics, borders, grid.probes.ends)


def _cells_of_probes(atlas: Atlas, grid: Grid) -> Int[np.ndarray, "charts layers probes"]:
    """A lattice's states lie on the borders of cells, so each must go where a walker's would."""
    arrays = grid.neighbours, grid.probes.slots, grid.probes.ends
    neighbours, slots, ends = map(np.asarray, readable(arrays))
    charts = np.arange(len(neighbours), dtype=np.int32)[:, None, None]
    limits = atlas.embedding.limits
    is_rounded = limits is not None and np.any(limits.lattice)
    if not (is_rounded and isinstance(atlas.embedding.decoder, QuadraticDecoder)):
        return neighbours[charts, slots]
    charts = np.broadcast_to(charts.clip(max=atlas.n_charts - 1), slots.shape)
    states = np.asarray(
        readable(atlas.embedding.decode(State(*jax.device_put((atlas.delta * ends, charts)))))
    )
    states = states.reshape(slots.size, *states.shape[3:])
    rows = states.reshape(slots.size, -1).view(f"V{states[0].nbytes}").ravel()
    _, first, index = np.unique(rows, return_index=True, return_inverse=True)
    found = atlas.embedding.in_blocks(partial(cells_of, Cells.of(atlas)), states[first])
    return found[index].reshape(slots.shape)
