"""The stationary density and the transition density, for likelihoods."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from atlas_jax._common import checks
from atlas_jax._common.arrays import einsum, length, map_in_chunks, padded
from atlas_jax._common.compiling import compiled, rounded_up
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver, replicated
from atlas_jax._common.progress import task
from atlas_jax._common.traced_functions import TracedFunction
from atlas_jax.geometry.frames import Frames
from atlas_jax.geometry.lattices import Lattice
from atlas_jax.markov.powers import StepCount
from atlas_jax.matrix.densities import after_a_step, after_steps
from atlas_jax.matrix.kernels import Kernel
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.rows import Origins
from atlas_jax.matrix.solution import stationary
from atlas_jax.model.atlas import Atlas, as_atlas, dynamics_of
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.state import State
from atlas_jax.paths.simulate import steps_in
from atlas_jax.statistics.estimate import ergodic, ordinary, warn_unless

#: A transition density follows many laws at once, and does with this share of the effort.
_DENSE_EFFORT = 0.3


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
    For counts, all of which the charts resolve, it is the probability of each state. That is zero
    for one that the system skips, as an odd count if all are even.

    Args:
        atlas: The model.
        y, given: States of the original space, with batch shapes that broadcast. One that is
            outside the atlas is an error, or under `jit` gives NaN.
        lag: Any positive time. It is not rounded, and cannot be traced.
        effort: As for `stationary_mean`.
    """
    if (given is None) != (lag is None):
        raise ValueError("A transition density needs both given and lag, but only one is here.")
    points = replicated(as_atlas(atlas).as_points(y))
    end = atlas.encode(points)
    if given is None:
        return _log_stationary(atlas, points, end, effort)
    return _log_transition(atlas, points, end, replicated(atlas.encode(given)), lag, effort)


def _log_stationary(atlas: Atlas, y: Array, end: State, effort: float) -> Float[Array, "*batch"]:
    dynamics = ergodic(atlas)
    values, converged = _stationary(dynamics, Resolution.of(atlas, effort), end)
    warn_unless(converged, "log_density")
    values = jnp.where(converged, values, jnp.nan) if checks.is_traced(converged) else values
    return (
        values
        + _seen_from(atlas.embedding.shared_frames(), atlas.embedding.counts, end.chart, y)[1]
    )


def _log_transition(
    atlas: Atlas, y: Array, end: State, start: State, lag: Any, effort: float
) -> Float[Array, "*batch"]:
    ordinary(atlas)
    dynamics = dynamics_of(atlas, pad=False)
    space = atlas.embedding.shared_frames(), atlas.embedding.counts
    steps_in("lag", checks.positive("lag", lag), atlas.dt, 62)
    resolution = Resolution.of(atlas, _DENSE_EFFORT * checks.positive("effort", effort), True)
    try:
        shape = np.broadcast_shapes(start.shape, end.shape)
    except ValueError:
        raise ValueError(
            f"y has the batch shape {end.shape} and given has {start.shape}, which do not "
            "broadcast. For a series, pass series[1:] and series[:-1]."
        ) from None
    if not math.prod(shape):
        return jnp.zeros(shape, atlas.drift.dtype)

    # An uneven series brings hundreds of lags and of batch sizes, which must share their programs.
    start_of_pair, end_of_pair = (_rows_of_pairs(own.shape, shape) for own in (start, end))
    start = _taken(start, _rows_of_pairs(start.shape, start.shape), len(start.shape))
    y, end = _taken((y, end), end_of_pair, len(end.shape))

    # A lag that is a whole number of steps must not be rounded down to the number before.
    n_whole, fraction = divmod(float(lag) / atlas.dt * (1 + 1e-9), 1)
    if n_whole < 2:
        length = np.asarray(n_whole + fraction, atlas.drift.dtype)
        values = _in_one_step(dynamics, *space, _taken(start, start_of_pair, 1), end, y, length)
    else:
        between = StepCount.of(int(n_whole) - 2)
        last = np.asarray(1 + fraction, atlas.drift.dtype)
        values = after_steps(dynamics, resolution, start, start_of_pair, end, between, last)
        values += _seen_from(*space, end.chart, y)[1]
    return _taken(values, np.arange(math.prod(shape)).reshape(shape), 1)


def _rows_of_pairs(own: tuple[int, ...], shape: tuple[int, ...]) -> Int[np.ndarray, " pairs"]:
    """Which row of a batch each pair has, once that is broadcast to `shape`, flat and padded."""
    rows = np.broadcast_to(np.arange(math.prod(own), dtype=np.int32).reshape(own), shape).ravel()
    return padded(rows, rounded_up(len(rows), 16, 2048))


@compiled
def _taken(tree: PyTree, rows: Int[np.ndarray, "..."], n_batch_axes: int) -> PyTree:
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[n_batch_axes:])[rows], tree)


@compiled
def _seen_from(
    held: TracedFunction[Frames], counts: Lattice | None, chart: Int[Array, "*batch"], y: ArrayLike
) -> tuple[Float[Array, "*batch dim"], Float[Array, "*batch"]]:
    """The coordinates in units of delta, and the logarithm of their volume for a unit of `y`'s.

    For `counts` it is the volume that the state stands for, which is zero off their lattice.
    """
    frames = without_derivative(held.tree)

    def one(row: tuple[Array, Array]) -> tuple[Array, Array]:
        def coordinates(y: Array) -> Array:
            return frames.coordinates(row[0], y[None])[0] / frames.delta

        own = row[1].astype(frames.weights.dtype)
        x = coordinates(own)
        jacobian = jax.jacrev(coordinates)(own).reshape(len(x), -1)
        if counts is None:
            return x, _log_volume(jacobian)
        steps = einsum("ie,de->id", jacobian, np.array(counts.basis, x.dtype))
        return x, jnp.where(counts.holds(own.ravel()), _log_volume(steps), -jnp.inf)

    cost = 8 * math.prod(frames.shape) * (1 + frames.anchors.shape[1])
    return map_in_chunks(one, (chart, y), chart.shape, cost)


def _log_volume(vectors: Float[Array, "dim size"]) -> Float[Array, ""]:
    """By Gram and Schmidt's process, as a product of the vectors would lose the small entries."""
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
    return after_a_step(dynamics, solved.fine.grid, solved.fine.law, end), solved.converged


@compiled
def _in_one_step(
    dynamics: Dynamics,
    frames: TracedFunction[Frames],
    counts: Lattice | None,
    start: State,
    end: State,
    y: Array,
    n_steps: Float[np.ndarray, ""],
) -> Float[Array, "*batch"]:
    kernel = Kernel.of(dynamics, n_steps)
    origins = Origins.of(dynamics, start)
    x, log_volume = _seen_from(frames, counts, origins.chart, y)

    def one(row: tuple[Origins, Array]) -> Array:
        return kernel.of_chart(row[0].chart).log_density(row[0].x, row[1])

    values = map_in_chunks(one, (origins, x), start.shape, 64 * dynamics.dim) + log_volume
    return jnp.where(jnp.isnan(end.x).any(-1), jnp.nan, values)
