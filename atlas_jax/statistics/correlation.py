"""Covariances across a time lag, under the stationary law."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import einsum, times_power
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import spoil_derivative_unless, without_derivative
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.loops import map_rows
from atlas_jax._common.memory import check_fits
from atlas_jax._common.progress import task
from atlas_jax.markov.chain import AtNodes, arrivals
from atlas_jax.markov.propagation import MOST_STAGE_ERROR, Distributions, Reader, propagate
from atlas_jax.matrix.grid import Probes
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.seen import NEGLIGIBLE, OnProbes, n_outputs, observed, one_step_on
from atlas_jax.matrix.solution import Solution, stationary
from atlas_jax.model.agreement import Errors
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.embedding import Observable, Observer
from atlas_jax.statistics.estimate import (
    Estimate,
    ergodic,
    errors_of,
    estimate_of_means,
    observe,
    parted,
    warn_unless,
)
from atlas_jax.statistics.evolution import steps_at, time_factors, with_earlier
from atlas_jax.statistics.recorded import with_recording_error

Values = Float[Array, "charts layers probes outputs"]


@task("correlation")
def correlation(
    atlas: Atlas,
    observable: Observable,
    times: ArrayLike,
    *,
    key: PRNGKeyArray | None = None,
    other: Observable | None = None,
    effort: float = 1.0,
) -> Estimate:
    """The covariance of `observable` with `other` at each of the `times` later, when stationary.

    It is taken entry by entry, and the axes of `times` come first. Divide by its value at time zero
    for an autocorrelation that starts at one. The cost grows with the logarithm of the last time.
    Covariances that float32 cannot hold, as of energies in joules, come as NumPy's float64. Under
    a transformation they are NaN instead, and count as not converged.

    Args:
        atlas: The model.
        observable, key, effort: As for `stationary_mean`.
        times: They are rounded to whole steps, and cannot be traced.
        other: By default `observable` itself. Its values must have the same shapes.
    """
    dynamics = ergodic(atlas)
    noise.checked_if_given(key)
    counts = with_earlier(steps_at(times, atlas.dt))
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
    errors = errors_of(atlas, dynamics)
    scaled, powers = _correlation(dynamics, errors, resolution, earlier, later, *lags)

    def in_same_units(own: Atlas) -> Estimate:
        if own is atlas:
            return scaled
        found, own_powers = _correlation(ergodic(own), errors, resolution, earlier, later, *lags)
        return _rescaled(found, jax.tree.map(jnp.subtract, own_powers, powers))[0]

    result = _in_own_unit(with_recording_error(atlas, in_same_units), powers)
    warn_unless(result.converged, "correlation")
    return result


@driver
def _correlation(
    team: Team,
    dynamics: Dynamics,
    errors: Errors,
    resolution: Resolution,
    earlier: Observer,
    later: Observer,
    counts: tuple[int, ...],
    shape: tuple[int, ...],
) -> tuple[Estimate, PyTree[Int[Array, "..."]]]:
    """The covariances in units that are powers of two, and those powers."""
    solved = stationary(team, dynamics, resolution)
    probes = solved.fine.grid.probes
    scaled = [_values(team, dynamics, a, probes, solved.on_probes[0]) for a in (earlier, later)]
    values, powers = map(list, zip(*scaled, strict=True))

    levels = [
        (dynamics, solved.fine, solved.on_probes[0], values),
        without_derivative((dynamics, solved.coarse, solved.on_probes[1], values)),
    ]
    parts = []
    for level in levels:
        at_once, law, read = _both_ends(team, *level)
        further = np.maximum(np.array(counts) - 1, 0)
        parts.append((at_once, *propagate(level[1].matrix, resolution.band, law, read, further)))
    lags = np.reshape(counts, shape)
    judged = errors, solved.fine.law, time_factors(lags, dynamics.drift.dtype)
    return _covariances(parts, lags > 0, *judged, powers, earlier, solved.converged)


@compiled
def _values(
    team: Team, dynamics: Dynamics, observer: Observer, probes: Probes, mass: OnProbes
) -> tuple[Values, Int[Array, " outputs"]]:
    """Less their mean, and over a power of two near their spread. So no product loses digits."""

    def of_chart(chart: Array, ends: Array) -> Array:
        return observed(observer, dynamics, chart, ends)

    values = map_rows(team, of_chart, probes.ends, cost=mass[0].size, n_used=dynamics.n_used)
    is_finite = jnp.isfinite(values)
    undefined = jnp.sum(jnp.where(is_finite, 0, abs(mass)[..., None]), (0, 1, 2), keepdims=True)
    is_dropped = ~is_finite & (undefined <= NEGLIGIBLE)
    values = jnp.where(is_dropped, 0, values)
    values -= lax.stop_gradient(_mean(mass, values))
    values = jnp.where(is_dropped, 0, values)
    power = jnp.frexp(lax.stop_gradient(_mean(abs(mass), abs(values))))[1]
    return times_power(values, -power), power.ravel()


def _mean(mass: OnProbes, values: Values) -> Float[Array, "1 1 1 outputs"]:
    return einsum("klp,klpo->o", mass, values)[None, None, None] / mass.sum()


@compiled
def _both_ends(
    team: Team, dynamics: Dynamics, solution: Solution, mass: OnProbes, values: list[Values]
) -> tuple[Float[Array, " outputs"], Distributions, Reader]:
    """The covariance at no lag, the law times the first observable, and the second's reader."""
    earlier, later = (a - _mean(mass, a) for a in values)
    weighted = mass[..., None] * earlier
    nodes = solution.grid.nodes

    def landed(weighted: Array, landings: Array) -> Array:
        flat = weighted.reshape(landings.size, -1)
        return jax.ops.segment_sum(flat, landings.ravel(), nodes.entries.shape[1])

    at_nodes = arrivals(solution.matrix.neighbours, jax.vmap(landed)(weighted, nodes.landings))

    def step(law: Array) -> OnProbes:
        return one_step_on(team, dynamics, solution.grid, law, solution.law)

    back = jax.vjp(step, solution.law)[1]
    after_a_step = jax.vmap(lambda values: back(values)[0], 3, 2)(later)
    law = Distributions(at_nodes, jnp.zeros_like(at_nodes[0, 0]))
    return jnp.sum(weighted * later, (0, 1, 2)), law, Reader(after_a_step)


@compiled
def _covariances(
    parts: list[tuple[Array, Distributions, Array]],
    is_lagged: Bool[np.ndarray, "2 *times"],
    errors: Errors,
    law: AtNodes,
    factors: Float[np.ndarray, "*times"],
    powers: list[Int[Array, " outputs"]],
    observer: Observer,
    converged: Bool[Array, ""],
) -> tuple[Estimate, PyTree[Int[Array, "..."]]]:
    levels = []
    for at_once, lagged, _ in parts:
        covariances = jnp.where(is_lagged.reshape(-1, 1), lagged.at_nodes, at_once[None])
        levels.append(covariances.reshape(*is_lagged.shape, -1))
    (fine, sooner), (coarse, _) = levels
    of_times = factors[..., None] * (fine - sooner) * errors.time_error
    missed = jnp.hypot(of_times, fine * jnp.sum(abs(law) * errors.of_charts[:, None]))
    converged &= parts[0][2] <= MOST_STAGE_ERROR
    result = estimate_of_means([fine, coarse], missed, observer.shapes, converged)
    power = jnp.broadcast_to(powers[0] + powers[1], fine.shape)
    return result, parted(power, observer.shapes)


def _in_own_unit(scaled: Estimate, powers: PyTree[Int[Array, "..."]]) -> Estimate:
    result, is_held = _rescaled(scaled, powers)
    if checks.is_traced(result) or is_held:
        return result

    def widened(a: Array, power: Array) -> np.ndarray:
        return np.ldexp(np.asarray(a, np.float64), np.asarray(power))

    value, stderr = (jax.tree.map(widened, a, powers) for a in (scaled.value, scaled.stderr))
    return dataclasses.replace(scaled, value=value, stderr=stderr)


@compiled
def _rescaled(scaled: Estimate, powers: PyTree[Int[Array, "..."]]) -> tuple[Estimate, Array]:
    """And whether the dtype holds all the digits of covariances in these units."""

    def fits(a: Array, power: Array) -> Array:
        limits = jnp.finfo(a.dtype)
        return (limits.minexp + limits.nmant // 2 < power) & (power < limits.maxexp - 8)

    def times_unit(a: Array, power: Array, fill: float) -> Array:
        return jnp.where(fits(a, power), times_power(a, power), fill)

    value = jax.tree.map(partial(times_unit, fill=jnp.nan), scaled.value, powers)
    stderr = jax.tree.map(partial(times_unit, fill=jnp.inf), scaled.stderr, powers)
    is_held = jnp.stack([a.all() for a in jax.tree.leaves(jax.tree.map(fits, value, powers))]).all()
    value = jax.tree.map(partial(spoil_derivative_unless, is_held), value)
    converged = scaled.converged & is_held
    return dataclasses.replace(scaled, value=value, stderr=stderr, converged=converged), is_held
