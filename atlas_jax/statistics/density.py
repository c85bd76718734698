"""The stationary density and the transition density, for likelihoods.

The first and the last step are exact Gaussians, with the matrix between them. So a density is
smooth in the tables, and has a value at any state.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common import checks
from atlas_jax._common.arrays import length, map_in_chunks, rows
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver, replicated, team_jit
from atlas_jax._common.memory import check_fits
from atlas_jax._common.progress import task
from atlas_jax._common.traced_functions import TracedFunction
from atlas_jax.geometry.frames import Frames
from atlas_jax.matrix.dense import power_of
from atlas_jax.matrix.gaussians import product, whitening
from atlas_jax.matrix.grid import Grid, probes_of
from atlas_jax.matrix.kernels import Kernel
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.rows import Origins, matrix_of, no_stops
from atlas_jax.model.atlas import Atlas, as_atlas, dynamics_of
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.state import State
from atlas_jax.paths.simulate import steps_in
from atlas_jax.statistics.estimate import ergodic, ordinary, warn_unless
from atlas_jax.statistics.solution import stationary

#: A transition density needs a dense power of the matrix, and does with this share of the effort.
_DENSE_EFFORT = 0.3

#: Where negative chances would leave less than this share of the positive ones, it is the density.
_LEAST_SHARE = 1e-3

#: No node has less weight, so that a jump beyond the reach of the steps has a finite logarithm.
_LEAST_WEIGHT = 1e-30


@task("log_density")
def log_density(
    atlas: Atlas,
    y: ArrayLike,
    given: ArrayLike | None = None,
    lag: float | None = None,
    *,
    effort: float = 1.0,
) -> Float[Array, "*batch"]:
    """The logarithm of the stationary density at `y`, or of that a time `lag` after `given`.

    For a series with a frame every `lag`, the log-likelihood is the sum of
    `log_density(atlas, series[1:], series[:-1], lag)`.

    If the charts have as many coordinates as the state has entries, this is the ordinary density.
    If they have fewer, it is that of the slow coordinates, for each unit of length, area or volume
    across their level sets in the original space. That measure does not depend on the tables.
    Paths that an absorbing wall has caught have no density, so the rest sums to less than one.

    Args:
        atlas: The model.
        y, given: States of the original space, with batch shapes that broadcast. One that is
            outside the atlas is an error, or under `jit` gives NaN.
        lag: Any positive time. It is not rounded, and cannot be traced.
        effort: As for `stationary_mean`.
    """
    if (given is None) != (lag is None):
        raise ValueError("A transition density needs both given and lag, but only one is here.")
    y = replicated(as_atlas(atlas).as_points(y))
    end = atlas.encode(y)
    frames = atlas.embedding.shared_frames()
    if given is None:
        dynamics = ergodic(atlas)
        values, converged = _stationary(dynamics, Resolution.of(atlas, effort), end)
        warn_unless(converged, "log_density")
        values = jnp.where(converged, values, jnp.nan) if checks.is_traced(converged) else values
        return values + _seen_from(frames, end.chart, y)[1]

    ordinary(atlas)
    dynamics = dynamics_of(atlas, pad=False)
    steps_in("lag", checks.positive("lag", lag), atlas.dt, 62)
    start, end = _broadcast(replicated(atlas.encode(given)), end)
    y = jnp.broadcast_to(y, end.shape + atlas.net.shape[1:])
    n_steps = float(lag) / atlas.dt + 1e-6  # type: ignore[arg-type]
    resolution = Resolution.of(atlas, _DENSE_EFFORT * checks.positive("effort", effort), True)
    if n_steps < 2:
        return _in_one_step(dynamics, frames, start, end, y, n_steps)

    n_nodes = atlas.n_charts * len(resolution.fine.pattern)
    check_fits(
        f"A transition density on {atlas.n_charts:,} charts",
        n_nodes**2 * atlas.drift.dtype.itemsize * (2 + math.log2(n_steps)),
        "Learn with a larger delta.",
    )
    values = _after(dynamics, resolution, start, end, n_steps)
    return values + _seen_from(frames, end.chart, y)[1]


def _broadcast(start: State, end: State) -> tuple[State, State]:
    try:
        shape = np.broadcast_shapes(start.shape, end.shape)
    except ValueError:
        raise ValueError(
            f"y has the batch shape {end.shape} and given has {start.shape}, which do not "
            "broadcast. For a series, pass series[1:] and series[:-1]."
        ) from None

    def widened(state: State) -> State:
        x = jnp.broadcast_to(state.x, (*shape, state.x.shape[-1]))
        return State(x, jnp.broadcast_to(state.chart, shape))

    return widened(start), widened(end)


@compiled
def _seen_from(
    held: TracedFunction[Frames], chart: Int[Array, "*batch"], y: Array
) -> tuple[Float[Array, "*batch dim"], Float[Array, "*batch"]]:
    """The coordinates in units of delta, and the logarithm of their volume for a unit of `y`'s."""
    frames = without_derivative(held.tree)

    def one(row: tuple[Array, Array]) -> tuple[Array, Array]:
        def coordinates(y: Array) -> Array:
            return frames.coordinates(row[0], y[None])[0] / frames.delta

        own = row[1].astype(frames.weights.dtype)
        x = coordinates(own)
        jacobian = jax.jacrev(coordinates)(own).reshape(len(x), -1)
        return x, _log_volume(jacobian)

    cost = 8 * math.prod(frames.shape) * (1 + frames.anchors.shape[1])
    return map_in_chunks(one, (chart, y), chart.shape, cost)


def _log_volume(vectors: Float[Array, "dim size"]) -> Float[Array, ""]:
    """By Gram and Schmidt's process, as the entries may differ by too many decades to be squared."""
    lengths = []
    for _ in range(len(vectors)):
        lengths.append(length(vectors[0]))
        unit = vectors[:1] / lengths[-1]
        vectors = vectors[1:] - jnp.sum(vectors[1:] * unit, 1, keepdims=True) * unit
    return jnp.log(jnp.stack(lengths)).sum()


@driver
def _stationary(
    team: Team, dynamics: Dynamics, resolution: Resolution, end: State
) -> tuple[Float[Array, "*batch"], Bool[Array, ""]]:
    solved = stationary(team, dynamics, resolution)
    return _one_step_on(dynamics, solved.fine.grid, solved.fine.law, end), solved.converged


@compiled
def _one_step_on(dynamics: Dynamics, grid: Grid, law: Array, end: State) -> Float[Array, "*batch"]:
    last = _LastStep(dynamics, grid, Kernel.of(dynamics, 1.0, grid))

    def one(end: State) -> Array:
        return last.log_density(rows(law, rows(grid.neighbours, end.chart)), end)

    return map_in_chunks(jax.checkpoint(one), end, end.shape, 16 * grid.nodes.entries[0].size)


@compiled
def _in_one_step(
    dynamics: Dynamics,
    frames: TracedFunction[Frames],
    start: State,
    end: State,
    y: Array,
    n_steps: float,
) -> Float[Array, "*batch"]:
    kernel = Kernel.of(dynamics, n_steps)
    origins = Origins.of(dynamics, start)
    x, log_volume = _seen_from(frames, origins.chart, y)

    def one(row: tuple[Origins, Array]) -> Array:
        return kernel.of_chart(row[0].chart).log_density(row[0].x, row[1])

    values = map_in_chunks(one, (origins, x), start.shape, 64 * dynamics.dim) + log_volume
    return jnp.where(jnp.isnan(end.x).any(-1), jnp.nan, values)


@team_jit
def _after(
    team: Team, dynamics: Dynamics, resolution: Resolution, start: State, end: State, n_steps: float
) -> Float[Array, "*batch"]:
    """The last step is longer than the others by what is left of `n_steps`."""
    probes = probes_of(team, dynamics, resolution.layout)
    grid = Grid.of(team, dynamics, resolution.layout, probes, resolution.fine)
    between = power_of(matrix_of(team, dynamics, grid, no_stops(probes)), int(n_steps) - 2)
    first = Kernel.of(dynamics, 1.0, grid)
    last = _LastStep(dynamics, grid, Kernel.of(dynamics, 1 + n_steps % 1, grid))

    def one(row: tuple[Origins, State]) -> Array:
        origin, end = row
        nodes = jax.tree.map(lambda a: rows(a, origin.chart), grid.nodes)
        chances = first.of_chart(origin.chart).chances(origin.x, nodes)
        here, there = (rows(grid.neighbours, chart) for chart in (origin.chart, end.chart))
        blocks = between.at[here[:, None], there[None]].get(mode="promise_in_bounds")
        weights = jnp.sum(chances.reshape(len(here), 1, -1, 1) * blocks, (0, 2))
        return last.log_density(weights, end)

    cost = 4 * grid.nodes.entries.shape[1] ** 2
    return map_in_chunks(jax.checkpoint(one), (Origins.of(dynamics, start), end), end.shape, cost)


class _LastStep(NamedTuple):
    dynamics: Dynamics
    grid: Grid
    kernel: Kernel

    def log_density(self, weights: Float[Array, "slots nodes"], end: State) -> Float[Array, ""]:
        """From the nodes around `end`, in the coordinates of its chart."""
        charts = lax.stop_gradient(self.dynamics.charts)
        around = rows(self.grid.neighbours, end.chart)
        slots = slice(len(around))
        switches = rows(charts.switch_matrix, end.chart)[slots]
        offsets = rows(charts.switch_offset, end.chart)[slots]
        x = (jnp.sum(switches * end.x[None, None], -1) + offsets) / self.dynamics.delta
        diagonals = jnp.diagonal(whitening(product(switches.mT, switches)), axis1=1, axis2=2)
        stretches = -jnp.log(diagonals).sum(1)

        def from_chart(chart: Array, x: Array) -> Array:
            origins = rows(self.grid.nodes.origins, chart)
            return jax.vmap(self.kernel.of_chart(chart).log_density, (0, None))(origins, x)

        nodes = jax.tree.map(lambda a: rows(a, end.chart), self.grid.nodes)
        is_free = (jnp.isfinite(nodes.log_volumes) & (nodes.n_holding == 0)).reshape(weights.shape)
        logarithms = jnp.where(
            is_free, jax.vmap(from_chart)(around, x) + stretches[:, None], -jnp.inf
        )
        largest = lax.stop_gradient(logarithms.max())
        terms = jnp.exp(logarithms - largest)
        least = _LEAST_SHARE * jnp.sum(abs(weights) * terms) + _LEAST_WEIGHT
        return largest + jnp.log(jnp.maximum(jnp.sum(weights * terms), least))
