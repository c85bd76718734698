"""The stationary density and the transition density, for likelihoods."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common import checks
from atlas_jax._common.arrays import length, map_in_chunks
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver, replicated
from atlas_jax._common.progress import task
from atlas_jax._common.traced_functions import TracedFunction
from atlas_jax.geometry.frames import Frames
from atlas_jax.matrix.densities import after_a_step, after_steps
from atlas_jax.matrix.kernels import Kernel
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.rows import Origins
from atlas_jax.model.atlas import Atlas, as_atlas, dynamics_of
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.state import State
from atlas_jax.paths.simulate import steps_in
from atlas_jax.statistics.estimate import ergodic, ordinary, warn_unless
from atlas_jax.statistics.solution import stationary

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
    start = replicated(atlas.encode(given))
    try:
        shape = np.broadcast_shapes(start.shape, end.shape)
    except ValueError:
        raise ValueError(
            f"y has the batch shape {end.shape} and given has {start.shape}, which do not "
            "broadcast. For a series, pass series[1:] and series[:-1]."
        ) from None
    end = _widened(end, shape)
    y = jnp.broadcast_to(y, shape + atlas.flat_net.shape[1:])

    # A lag that is a whole number of steps must not be rounded down to the number before.
    n_steps = float(lag) / atlas.dt * (1 + 1e-9)  # type: ignore[arg-type]
    resolution = Resolution.of(atlas, _DENSE_EFFORT * checks.positive("effort", effort), True)
    if n_steps < 2:
        return _in_one_step(dynamics, frames, _widened(start, shape), end, y, n_steps)
    values = after_steps(dynamics, resolution, start, end, n_steps)
    return values + _seen_from(frames, end.chart, y)[1]


def _widened(state: State, shape: tuple[int, ...]) -> State:
    x = jnp.broadcast_to(state.x, (*shape, state.x.shape[-1]))
    return State(x, jnp.broadcast_to(state.chart, shape))


@compiled
def _seen_from(
    held: TracedFunction[Frames], chart: Int[Array, "*batch"], y: ArrayLike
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
