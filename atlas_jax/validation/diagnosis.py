"""Fresh bursts against the model, and what their differences point to."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import padded
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import driver, readable
from atlas_jax._common.progress import task
from atlas_jax._common.traced_functions import TracedFunction
from atlas_jax.geometry.distances import features_of
from atlas_jax.geometry.frames import Frames, frames_for_jit
from atlas_jax.matrix.grid import OUTSIDE
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.solution import law_on, stationary_solution
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.motion import plain_tables, units_of
from atlas_jax.model.padding import padded_frames
from atlas_jax.model.setting import Setting
from atlas_jax.paths.simulate import simulate
from atlas_jax.simulators import Simulator
from atlas_jax.statistics.estimate import has_law, ordinary
from atlas_jax.statistics.occupancy import whereabouts
from atlas_jax.validation.comparisons import source_for
from atlas_jax.validation.errors import Findings, findings_of
from atlas_jax.validation.recorded import validate_on_data
from atlas_jax.validation.report import DESCENT, LARGE, LIFETIME, TIMESCALE, DataReport, Report
from atlas_jax.validation.unseen import free_direction, fresh_starts, run_on

_MULTIPLES = (1, 2, 4)

#: How often the law is found again from moments with fresh noise.
_REPEATS = 5

#: The walkers run at most `n_bursts` times the larger of these, for each start or for each chart.
_FOR_EACH_START = 48
_FOR_EACH_CHART = 12


@task("validate")
def validate(
    atlas: Atlas,
    simulator: Simulator | Any,
    *,
    key: PRNGKeyArray,
    params: PyTree = None,
    frame_time: Any = None,
    times: Any = None,
    n_starts: int = 24,
    n_bursts: int = 1000,
    progress: bool | None = None,
) -> Report | DataReport:
    """Say whether to trust the model, from fresh bursts of a simulator or from stored data.

    With data, its law, autocorrelation and transitions are compared with the model's at many lags.
    Data that the model was not learned from makes the better test.

    With a simulator, new walkers are compared with the model as at the end of learning: in the
    slowest timescale and the weights of the wells, or in the time until an absorbing wall. They
    stop once these errors are surely small or one is surely large, and run at most
    `n_bursts * max(48 * n_starts, 12 * atlas.n_charts)` bursts. A model whose error may be over 15%
    is not trusted. Bursts of `t0`, `2 t0` and `4 t0` name the cause, and look for what the net
    leaves out.
    Passing is evidence and no proof: short bursts cannot reveal a region that none of them reach.

    Args:
        atlas: The model.
        simulator: As for `learn`. Or else trajectories, as for `learn_from_data`.
        params, progress: As for `learn`.
        frame_time, times: As for `learn_from_data`.
        key: A JAX random key.
        n_starts: How many charts to try. Those that the model visits most are preferred.
        n_bursts: Bursts from each, for each duration.
    """
    is_stored = isinstance(simulator, tuple | list) or hasattr(simulator, "__array__")
    if is_stored or frame_time is not None or times is not None:
        return validate_on_data(as_atlas(atlas), simulator, frame_time, times, noise.checked(key))
    n_starts = checks.count("n_starts", n_starts)
    n_bursts = checks.count("n_bursts", n_bursts, 100)
    noise_key, real_key, model_key = (jax.random.fold_in(noise.checked(key), i) for i in range(3))
    ordinary(atlas)
    place = whereabouts(atlas)
    n_charts = atlas.n_charts
    mass = place.law if has_law(atlas) else np.full(n_charts, 1 / n_charts)
    # The root of the mass also reaches the barriers, which decide the slow dynamics.
    interest = np.sqrt(mass) / np.sqrt(mass).sum()
    charts = np.searchsorted(np.cumsum(interest), (np.arange(n_starts) + 0.5) / n_starts)
    weight = interest[charts] / interest[charts].sum()  # makes the choice one by mass

    frames = atlas.embedding.frames
    real = []
    model = []
    unseen = []
    all_ends = []
    source = source_for(atlas, simulator, params, real_key)
    starts = fresh_starts(atlas, source, charts, n_bursts, progress)
    begun = jax.device_put(atlas.embedding.encode_in_blocks(starts)[0])
    held = frames_for_jit(padded_frames(frames))
    for i, multiple in enumerate(_MULTIPLES):
        duration = atlas.recipe.relax + multiple * atlas.t0
        ends = run_on(source, starts, n_bursts, duration, i, progress)
        x, residual = map(np.asarray, _measure(held, charts, ends))
        real.append(x)
        unseen.append(residual)
        all_ends += [ends] * (multiple <= 2)
        final = simulate(atlas, begun, key=model_key, duration=duration).final
        decoded = np.asarray(readable(atlas.embedding.decode(final)))
        model.append(_measure(held, charts, decoded.reshape(ends.shape))[0])
    outside, enclosed = _leaves_net(atlas, all_ends[1][:, :250])

    x, y = np.array(real, float), np.array(model, float)  # (multiples, starts, bursts, dim)
    spread, model_spread = (a.var(2).sum(-1) @ weight for a in (x, y))
    squared_error = np.sum((x.mean(2) - y.mean(2)) ** 2, axis=-1) @ weight - 2 * spread / n_bursts
    mean_error = np.sqrt(np.maximum(squared_error, 0) / spread)
    spread_ratio = np.sqrt(spread / model_spread)
    # What relaxing keeps out of the model is still in these bursts, so only growth is compared.
    lost_growth = np.mean(unseen[1] - unseen[0])
    growth = np.mean(x[1].var(1).sum(-1) - x[0].var(1).sum(-1))
    in_holes = _leaves_net(atlas, np.asarray(frames.landmarks)[:, 1:])[1]
    relaxed = atlas.recipe.relax > atlas.t0 / 16
    measured = {
        "jumps": _kurtosis(x[0], weight) - _kurtosis(y[0], weight),
        "dim": max(
            lost_growth / max(lost_growth + growth, 0.25 * spread[0]),
            free_direction(atlas, all_ends, real[:2]) / 2,
        ),
        "holes": in_holes.mean(1) @ interest,
        "edge": (outside & ~enclosed).mean(1) @ weight,
        "wall": place.wall,
        "t0": abs(spread[-1] - spread[0] - model_spread[-1] + model_spread[0]) / model_spread[-1],
        "agreement": max(mean_error.max(), 0 if relaxed else abs(spread_ratio[0] - 1)),
    }
    if has_law(atlas):
        measured |= {
            "bursts": _law_noise(atlas, noise_key),
            "convergence": not place.converged,
        }
    walkers_key = jax.random.fold_in(real_key, 300)
    most = n_bursts * max(_FOR_EACH_START * n_starts, _FOR_EACH_CHART * n_charts)
    errors = findings_of(atlas, Setting.of(atlas, simulator, params), walkers_key, most)
    if errors.ends is not None:
        measured["holes"] = max(measured["holes"], _leaves_net(atlas, errors.ends)[1].mean())
    measured |= _judged(errors, frames.may_hide())
    note = "" if len(atlas.charts.parts) == 1 else atlas.charts.describe_parts(atlas.flat_net)
    measured = {name: float(v) for name, v in measured.items()}
    return Report(measured, _MULTIPLES, mean_error, spread_ratio, note, errors.compared)


def _judged(errors: Findings, may_hide: bool) -> dict[str, float]:
    """The figures of the checks. An error counts if it is surely small, or seems to be large."""
    measured = {"law": errors.misplaced}
    unknown = 0.0 if errors.compared else np.inf
    for name, one in errors.compared.items():
        if one.largest_error <= LARGE or abs(one.error) > max(LARGE, 3 * one.stderr):
            check = "timescale" if name in (TIMESCALE, LIFETIME, DESCENT) else "weights"
            measured[check] = max(abs(one.error), measured.get(check, 0))
        else:
            unknown = max(unknown, one.largest_error)

    if may_hide:
        measured["memory"] = measured.get("timescale", 0.0)
    # The walkers stop at the first large error, and then leave the others open.
    if max(measured.get("timescale", 0), measured.get("weights", 0)) <= LARGE:
        measured["unknown"] = unknown
    return measured


_law_on = driver(law_on)


@compiled
def _measure(
    held: TracedFunction[Frames], charts: Int[np.ndarray, " starts"], ends: Array | np.ndarray
) -> tuple[Float[Array, "starts bursts dim"], Float[Array, " starts"]]:
    """The ends in their start's chart, and the variance that it misses, in units of delta."""
    frames = held.tree

    def one(row: tuple[Array, Array]) -> tuple[Array, Array]:
        chart, y = row
        x = frames.coordinates(chart, y) / frames.delta
        seen = jax.vmap(frames.metric.features)(y)
        apart = jax.vmap(frames.distance, (None, 0, 0))(chart, seen[1:], seen[:-1]) / frames.delta
        return x, jnp.mean(apart**2 - jnp.sum((x[1:] - x[:-1]) ** 2, axis=1)) / 2

    return jax.lax.map(one, (charts, ends))


def _kurtosis(
    ends: Float[np.ndarray, "starts n dim"], weights: Float[np.ndarray, " starts"]
) -> float:
    """Of the bursts from each start, along the coordinate where it is largest: the weighted median.

    Bursts that do not spread count as Gaussian.
    """
    centred = ends - ends.mean(1, keepdims=True)
    variance = np.mean(centred**2, 1)
    spreads = variance > 1e-6 * variance.max()
    own = np.where(spreads, np.mean(centred**4, 1) / np.where(spreads, variance, 1) ** 2, 3).max(1)
    order = np.argsort(own)
    middle = np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)
    return float(own[order[middle]])


def _leaves_net(
    atlas: Atlas, ends: np.ndarray
) -> tuple[Bool[np.ndarray, "starts bursts"], Bool[np.ndarray, "starts bursts"]]:
    """Which ends the net does not cover, and which of those have more of it straight ahead."""
    state = atlas.embedding.encode_in_blocks(ends.reshape(-1, *ends.shape[2:]))[0]
    state = jax.tree.map(lambda a: a.reshape(*ends.shape[:2], *a.shape[1:]), state)
    radius = np.linalg.norm(state.x / atlas.delta, axis=-1)
    outside = radius > OUTSIDE
    enclosed = np.zeros(radius.shape, bool)
    metric = atlas.embedding.frames.metric
    cells = atlas.embedding.frames.cells()
    found = np.argwhere(outside)
    for first in range(0, len(found), 1024):
        index = tuple(found[first : first + 1024].T)
        from_end = cells.distances(features_of(metric, ends[index])) / atlas.delta
        from_centre = cells.distances(cells.features[state.chart[index]]) / atlas.delta
        ahead = from_centre - from_end > 0.9 * radius[index][:, None]
        enclosed[index] = (ahead & (from_end < 8)).any(1)
    return outside, enclosed


def _law_noise(atlas: Atlas, key: PRNGKeyArray) -> float:
    """How far the charts' weights move, in L1, when the bursts' moments move by their own error."""
    dynamics = ordinary(atlas)
    resolution = Resolution.of(atlas, 1.0)
    grid = stationary_solution(dynamics, resolution).coarse.grid
    moments = jax.tree.map(np.asarray, atlas.moments)
    values, vectors = np.linalg.eigh(moments.burst_error.astype(float))
    generator = np.random.default_rng(np.asarray(noise.seed_from(key)))
    draws = generator.normal(size=(_REPEATS, *values.shape)) * np.sqrt(abs(values))

    def shares(change: np.ndarray) -> np.ndarray:
        changed = (moments.burst_change + change).astype(atlas.drift.dtype)
        moved = jax.tree.map(
            lambda a: padded(a, dynamics.n_charts),
            dataclasses.replace(moments, burst_change=changed),
        )
        drift, diffusion = plain_tables(moved, units_of(atlas))
        other = dataclasses.replace(dynamics, drift=drift, diffusion=diffusion)
        return _law_on(other, grid, resolution.band).shares()

    found = [shares(change) for change in np.einsum("kab,rkb->rka", vectors, draws)]
    # Two such laws lie the root of two as far apart as each does from the true one.
    return float(np.mean([abs(a - b).sum() for a, b in itertools.combinations(found, 2)]) / 2**0.5)
