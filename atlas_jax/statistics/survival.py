"""The chance that a path has not yet entered a region."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.progress import task
from atlas_jax.markov.propagation import MOST_STAGE_ERROR, Distributions, Reader
from atlas_jax.matrix.crossings import Borders, stops_at
from atlas_jax.matrix.grid import Grid
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.solution import MOST_DIFFERENCE, meets_the_net
from atlas_jax.model.agreement import Errors
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.family import Driven
from atlas_jax.model.forcing import Forcing, atlas_and_forcing
from atlas_jax.model.state import State
from atlas_jax.statistics.estimate import (
    Estimate,
    as_starts,
    encoded,
    error_of,
    errors_of,
    estimate,
    ordinary,
    warn_unless,
    with_model_error,
)
from atlas_jax.statistics.evolution import (
    Evolution,
    followed_for,
    steps_at,
    time_factors,
    with_earlier,
)
from atlas_jax.statistics.recorded import counting_the_recording
from atlas_jax.statistics.regions import (
    Region,
    is_outside,
    stopping_in,
    time_error,
    warn_of_regions,
)


@task("survival")
@counting_the_recording
def survival(
    atlas: Atlas | Driven,
    start: State | ArrayLike,
    region: Region,
    times: ArrayLike,
    *,
    key: PRNGKeyArray | None = None,
    effort: float = 1.0,
) -> Estimate:
    """The chance of not having been in `region` by each of the `times`, in their shape.

    With fixed parameters, the cost grows only with the logarithm of the last time.

    Args:
        atlas: The model, which may be `family.along(schedule)`.
        start, region, key, effort: As for `mean_passage_time`.
        times: They are rounded to whole steps, and cannot be traced.
    """
    atlas, forcing = atlas_and_forcing(atlas)
    dynamics = ordinary(atlas)
    start = as_starts(atlas, encoded(atlas, start))
    noise.checked_if_given(key)
    counts = with_earlier(steps_at(times, atlas.dt))
    resolution = Resolution.of(atlas, effort, absorbs=True)
    regions = stopping_in(atlas, [region])
    forcing = followed_for(forcing, int(counts.max()))

    question = regions, start, tuple(counts.ravel().tolist()), counts.shape
    result, grid = _survival(dynamics, errors_of(atlas, dynamics), forcing, resolution, *question)
    warn_unless(result.converged, "survival (does the region lie within the atlas?)")
    if not checks.is_transformed(result):
        warn_of_regions(atlas, dynamics, {"region": region}, grid, None)
    return result


@driver
def _survival(
    team: Team,
    dynamics: Dynamics,
    errors: Errors,
    forcing: Forcing | None,
    resolution: Resolution,
    regions: Borders,
    start: State,
    counts: tuple[int, ...],
    shape: tuple[int, ...],
) -> tuple[Estimate, Grid]:
    levels = Evolution.on_both_levels(team, dynamics, forcing, resolution, start)
    stops = stops_at(team, dynamics, regions, levels[0].grid.probes.ends)
    is_moving = is_outside(regions, start)
    readings = []
    for level in levels:
        read = Reader(np.ones((*level.grid.nodes.x.shape[:2], 1), dynamics.drift.dtype))  # type: ignore[arg-type]
        readings.append(level.read_after(team, stops, is_moving, read, np.maximum(counts, 1)))
    has_begun = np.reshape(counts, shape) > 0
    is_met = meets_the_net(dynamics, levels[0].grid.probes, stops, 1)
    factors = time_factors(np.reshape(counts, shape), dynamics.drift.dtype)
    of_times = time_error(errors, stops)
    return _chances(readings, is_met, is_moving, has_begun, factors, of_times), levels[0].grid


@compiled
def _chances(
    readings: list[tuple[Distributions, Array]],
    is_met: Bool[Array, ""],
    is_moving: Bool[Array, " starts"],
    has_begun: Bool[np.ndarray, "2 *times"],
    factors: Float[np.ndarray, "*times"],
    of_times: Float[Array, ""],
) -> Estimate:
    def share_left(law: Distributions) -> Float[Array, "2 *times"]:
        # Dividing by the sum takes out what rounding has added to the mass over many steps.
        left = (law.at_nodes / (law.at_nodes + law.stopped)).reshape(has_begun.shape)
        at_first = jnp.where(jnp.isnan(left), jnp.nan, jnp.mean(is_moving, dtype=left.dtype))
        return jnp.where(has_begun, left.clip(0, 1), at_first)

    (fine, earlier), (coarse, _) = (share_left(law) for law, _ in readings)
    error = error_of(fine, coarse)
    is_sure = (error < MOST_DIFFERENCE).all() & (readings[0][1] <= MOST_STAGE_ERROR)
    missed = factors * (fine - earlier) * of_times
    return estimate(fine, with_model_error(error, missed), is_sure & is_met)
