"""Means at a fixed time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from atlas_jax._common import noise
from atlas_jax._common.arrays import joined
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.progress import task
from atlas_jax.markov.propagation import MOST_STAGE_ERROR, Distributions, Reader
from atlas_jax.matrix.grid import Grid
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.rows import Origins, no_stops
from atlas_jax.matrix.seen import (
    OnProbes,
    means_of,
    one_step_from,
    one_step_on,
    with_decoding_error,
)
from atlas_jax.matrix.solution import MOST_DIFFERENCE
from atlas_jax.model.agreement import Errors, Sample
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
    errors_of,
    estimate_of_means,
    observe,
    ordinary,
    warn_unless,
)
from atlas_jax.statistics.evolution import Evolution, followed_for, time_factors, with_earlier
from atlas_jax.statistics.recorded import counting_the_recording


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
        errors = errors_of(atlas, dynamics)
        result = _expectation(
            dynamics, errors, atlas.sample, forcing, resolution, observer, start, n_steps
        )
    warn_unless(result.converged, "expectation")
    return result


@compiled
def _at_the_start(observer: Observer, start: State) -> Estimate:
    means = joined(observer(start), 1).mean(0)
    return estimate_of_means(
        [means, means], 0 * means, observer.shapes, jnp.isfinite(start.x).all()
    )


@driver
def _expectation(
    team: Team,
    dynamics: Dynamics,
    errors: Errors,
    sample: Sample | None,
    forcing: Forcing | None,
    resolution: Resolution,
    observer: Observer,
    start: State,
    n_steps: int,
) -> Estimate:
    levels = Evolution.on_both_levels(team, dynamics, forcing, resolution, start)
    counts = with_earlier(np.array(n_steps)).clip(min(n_steps, 2))
    (fine, earlier), doubt = _laws_after(team, levels[0], counts, 2)
    (coarse,), _ = _laws_after(team, levels[1], counts, 1)
    probes = levels[0].grid.probes
    means, of_weights = means_of(team, dynamics, errors, observer, probes, [fine, coarse, earlier])
    missed = _missed(errors, means, of_weights, time_factors(counts, dynamics.drift.dtype))
    missed = with_decoding_error(missed, sample, observer, fine)
    return estimate_of_means(means[:2], missed, observer.shapes, _is_sure((fine, coarse), doubt))


def _laws_after(
    team: Team, level: Evolution, counts: Int[np.ndarray, "2"], n_wanted: int
) -> tuple[list[OnProbes], Float[Array, ""]]:
    last = level.dynamics_at(int(counts[0]) - 1)
    if counts[0] == 1:
        mass, doubt = _after_one_step(last, level.grid, level.start)
        return [mass] * n_wanted, doubt
    everyone = np.ones(level.start.shape, bool)
    stops = no_stops(level.grid.probes)
    laws, doubt = level.read_after(team, stops, everyone, Reader(None), counts - 1)  # type: ignore[arg-type]
    return [one_step_on(team, last, level.grid, a, a) for a in _parted(laws)[:n_wanted]], doubt


@compiled
def _missed(errors: Errors, means: list[Array], of_weights: Array, factor: Any) -> Array:
    return jnp.hypot(of_weights, factor * (means[0] - means[2]) * errors.time_error)


@compiled
def _after_one_step(dynamics: Dynamics, grid: Grid, start: State) -> tuple[OnProbes, Array]:
    mass = one_step_from(dynamics, grid, Origins.of(dynamics, start))
    return mass, jnp.zeros((), mass.dtype)


@compiled
def _parted(laws: Distributions) -> list[Float[Array, "charts nodes"]]:
    return list(laws.at_nodes[..., 0])


@compiled
def _is_sure(masses: tuple[OnProbes, OnProbes], doubt: Array) -> Array:
    misplaced = abs((masses[0] - masses[1]).sum((1, 2))).sum() / 2
    return (misplaced < MOST_DIFFERENCE) & (doubt <= MOST_STAGE_ERROR)
