"""Means at a fixed time."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from atlas_jax._common import noise
from atlas_jax._common.arrays import joined
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.progress import task
from atlas_jax.markov.propagation import MOST_STAGE_ERROR, Distributions, Reader
from atlas_jax.matrix.grid import Grid
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.rows import Origins, no_stops
from atlas_jax.matrix.seen import OnProbes, means_of, one_step_from, one_step_on
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.embedding import Observable, Observer
from atlas_jax.model.family import Driven
from atlas_jax.model.forcing import Forcing, atlas_and_forcing
from atlas_jax.model.state import State
from atlas_jax.paths.simulate import steps_of_run
from atlas_jax.statistics.estimate import (
    Estimate,
    as_starts,
    estimate_of_means,
    observe,
    ordinary,
    warn_unless,
)
from atlas_jax.statistics.evolution import Evolution, followed_for
from atlas_jax.statistics.recorded import counting_the_recording
from atlas_jax.statistics.solution import MOST_DIFFERENCE


@task("expectation")
@counting_the_recording
def expectation(
    atlas: Atlas | Driven,
    observable: Observable,
    start: State,
    *,
    key: PRNGKeyArray | None = None,
    duration: float,
    effort: float = 1.0,
) -> Estimate:
    """The mean of `observable` after `duration`, which is rounded to whole steps.

    With fixed parameters, the cost grows only with the logarithm of `duration`.

    Args:
        atlas: The model, which may be `family.along(schedule)`.
        observable, key, effort: As for `stationary_mean`.
        start: One state, or several to average over.
        duration: The simulated time.
    """
    atlas, forcing = atlas_and_forcing(atlas)
    dynamics = ordinary(atlas)
    start = as_starts(atlas, start)
    noise.checked_if_given(key)
    n_steps = steps_of_run(duration, atlas.dt, 62)
    resolution = Resolution.of(atlas, effort, absorbs=True)
    observer = observe(atlas, observable, resolution)
    forcing = followed_for(forcing, n_steps)

    if n_steps == 0:
        result = _at_the_start(observer, start)
    else:
        result = _expectation(dynamics, forcing, resolution, observer, start, n_steps)
    warn_unless(result.converged, "expectation")
    return result


@compiled
def _at_the_start(observer: Observer, start: State) -> Estimate:
    means = joined(observer(start), 1).mean(0)
    return estimate_of_means([means, means], observer.shapes, jnp.isfinite(start.x).all())


@driver
def _expectation(
    team: Team,
    dynamics: Dynamics,
    forcing: Forcing | None,
    resolution: Resolution,
    observer: Observer,
    start: State,
    n_steps: int,
) -> Estimate:
    levels = Evolution.on_both_levels(team, dynamics, forcing, resolution, start)
    masses, doubts = zip(*(_law_after(team, level, n_steps) for level in levels), strict=True)
    means = means_of(team, dynamics, observer, levels[0].grid.probes, list(masses))
    return estimate_of_means(means, observer.shapes, _is_sure(masses, doubts[0]))


def _law_after(team: Team, level: Evolution, n_steps: int) -> tuple[OnProbes, Float[Array, ""]]:
    last = level.dynamics_at(n_steps - 1)
    if n_steps == 1:
        return _after_one_step(last, level.grid, level.start)
    everyone = np.ones(level.start.shape, bool)
    counts = np.array([n_steps - 1])
    stops = no_stops(level.grid.probes)
    laws, doubt = level.read_after(team, stops, everyone, Reader(None), counts)  # type: ignore[arg-type]
    law = _only(laws)
    return one_step_on(team, last, level.grid, law, law), doubt


@compiled
def _after_one_step(dynamics: Dynamics, grid: Grid, start: State) -> tuple[OnProbes, Array]:
    mass = one_step_from(dynamics, grid, Origins.of(dynamics, start))
    return mass, jnp.zeros((), mass.dtype)


@compiled
def _only(laws: Distributions) -> Float[Array, "charts nodes"]:
    return laws.at_nodes[0, ..., 0]


@compiled
def _is_sure(masses: tuple[OnProbes, OnProbes], doubt: Array) -> Array:
    misplaced = abs((masses[0] - masses[1]).sum((1, 2))).sum() / 2
    return (misplaced < MOST_DIFFERENCE) & (doubt <= MOST_STAGE_ERROR)
