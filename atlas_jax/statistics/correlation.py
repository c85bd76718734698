"""Covariances across a time lag, under the stationary law."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.loops import map_rows
from atlas_jax._common.memory import check_fits
from atlas_jax._common.progress import task
from atlas_jax.matrix.grid import Probes
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.powers import MOST_DOUBT, laws_after
from atlas_jax.matrix.seen import NEGLIGIBLE, OnProbes, n_outputs, observed, one_step_on
from atlas_jax.matrix.solves import arrivals
from atlas_jax.matrix.stepping import Law, Reader
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.embedding import Observable, Observer
from atlas_jax.statistics.estimate import Estimate, ergodic, estimate_of_means, observe, warn_unless
from atlas_jax.statistics.evolution import steps_at
from atlas_jax.statistics.recorded import counting_the_recording
from atlas_jax.statistics.solution import Solution, stationary

Values = Float[Array, "charts layers probes outputs"]


@task("correlation")
@counting_the_recording
def correlation(
    atlas: Atlas,
    observable: Observable,
    times: ArrayLike,
    *,
    key: PRNGKeyArray,
    other: Observable | None = None,
    effort: float = 1.0,
) -> Estimate:
    """The covariance of `observable` with `other` at each of the `times` later, when stationary.

    It is taken entry by entry, and the axes of `times` come first. Divide by its value at time zero
    for an autocorrelation that starts at one. The cost grows with the logarithm of the last time.

    Args:
        atlas: The model.
        observable, key, effort: As for `stationary_mean`.
        times: They are rounded to whole steps, and cannot be traced.
        other: By default `observable` itself. Its values must have the same shapes.
    """
    dynamics = ergodic(atlas)
    noise.checked(key)
    counts = steps_at(times, atlas.dt)
    resolution = Resolution.of(atlas, effort)
    earlier = observe(atlas, observable, resolution)
    later = earlier if other is None else observe(atlas, other, resolution)
    if later.shapes != earlier.shapes:
        first, second = (jax.tree.map(jnp.shape, a.shapes) for a in (earlier, later))
        raise ValueError(
            f"other must return the shapes that observable does, {first}, but returns {second}. "
            "Broadcast them against each other."
        )
    n_values = dynamics.n_charts * len(resolution.layout.lattice) * n_outputs(earlier)
    check_fits(
        "The observable's values on all charts",
        3 * n_values * atlas.drift.dtype.itemsize,
        "Observe fewer numbers at a time.",
    )

    lags = tuple(counts.ravel().tolist()), counts.shape
    result = _correlation(dynamics, resolution, earlier, later, *lags)
    warn_unless(result.converged, "correlation")
    return result


@driver
def _correlation(
    team: Team,
    dynamics: Dynamics,
    resolution: Resolution,
    earlier: Observer,
    later: Observer,
    counts: tuple[int, ...],
    shape: tuple[int, ...],
) -> Estimate:
    solved = stationary(team, dynamics, resolution)
    probes = solved.fine.grid.probes
    values = [_values(team, dynamics, a, probes, solved.on_probes[0]) for a in (earlier, later)]

    levels = [
        (dynamics, solved.fine, solved.on_probes[0], values),
        without_derivative((dynamics, solved.coarse, solved.on_probes[1], values)),
    ]
    parts = []
    for level in levels:
        at_once, law, read = _both_ends(team, *level)
        further = np.maximum(np.array(counts) - 1, 0)
        parts.append((at_once, *laws_after(level[1].matrix, law, read, further)))
    return _covariances(parts, np.reshape(counts, shape), earlier, solved.converged)


@compiled
def _values(
    team: Team, dynamics: Dynamics, observer: Observer, probes: Probes, mass: OnProbes
) -> Values:
    def of_chart(chart: Array, ends: Array) -> Array:
        return observed(observer, dynamics, chart, ends)

    values = map_rows(team, of_chart, probes.ends, cost=mass[0].size, n_used=dynamics.n_used)
    is_finite = jnp.isfinite(values)
    undefined = jnp.sum(jnp.where(is_finite, 0, abs(mass)[..., None]), (0, 1, 2), keepdims=True)
    return jnp.where(is_finite | (undefined > NEGLIGIBLE), values, 0)


@compiled
def _both_ends(
    team: Team, dynamics: Dynamics, solution: Solution, mass: OnProbes, values: list[Values]
) -> tuple[Float[Array, " outputs"], Law, Reader]:
    """The covariance at no lag, the law times the first observable, and the second's reader."""
    earlier, later = (a - einsum("klp,klpo->o", mass, a)[None, None, None] for a in values)
    weighted = mass[..., None] * earlier
    nodes = solution.grid.nodes

    def landed(weighted: Array, landings: Array) -> Array:
        flat = weighted.reshape(landings.size, -1)
        return jax.ops.segment_sum(flat, landings.ravel(), nodes.entries.shape[1])

    at_nodes = arrivals(solution.matrix, jax.vmap(landed)(weighted, nodes.landings))

    def step(law: Array) -> OnProbes:
        return one_step_on(team, dynamics, solution.grid, law, solution.law)

    back = jax.vjp(step, solution.law)[1]
    after_a_step = jax.vmap(lambda values: back(values)[0], 3, 2)(later)
    law = Law(at_nodes, jnp.zeros_like(at_nodes[0, 0]))
    return jnp.sum(weighted * later, (0, 1, 2)), law, Reader(after_a_step)


@compiled
def _covariances(
    parts: list[tuple[Array, Law, Array]],
    counts: Int[np.ndarray, "*times"],
    observer: Observer,
    converged: Bool[Array, ""],
) -> Estimate:
    levels = []
    for at_once, lagged, _ in parts:
        covariances = jnp.where(counts.reshape(-1, 1) > 0, lagged.at_nodes, at_once[None])
        levels.append(covariances.reshape(*counts.shape, -1))
    return estimate_of_means(levels, observer.shapes, converged & (parts[0][2] <= MOST_DOUBT))
