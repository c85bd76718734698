"""Fresh bursts against the model, and what their differences point to."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax.bursts.lost import mended
from atlas_jax.bursts.runner import end_points
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import distances, features_of
from atlas_jax.geometry.frames import Frames
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.motion import burst_motion, with_motion
from atlas_jax.model.state import State
from atlas_jax.paths.simulate import simulate
from atlas_jax.simulators import Simulator
from atlas_jax.statistics.occupancy import OUTSIDE, occupancy
from atlas_jax.validation.report import Report

_MULTIPLES = (1, 2, 4)


def validate(
    atlas: Atlas,
    simulator: Simulator,
    *,
    key: PRNGKeyArray,
    params: PyTree = None,
    n_starts: int = 24,
    n_bursts: int = 1000,
    progress: bool | None = None,
) -> Report:
    """Try fresh bursts of `t0`, `2 t0` and `4 t0`, and say whether to trust the model.

    Passing is evidence and no proof: short bursts cannot reveal a region that none of them reach.

    Args:
        atlas: The model.
        simulator, params, progress: As for `learn`.
        key: A JAX random key.
        n_starts: How many charts to try. Those that the model visits most are preferred.
        n_bursts: Bursts from each, for each duration.
    """
    n_starts, n_bursts = checks.count("n_starts", n_starts), checks.count("n_bursts", n_bursts, 100)
    law_key, noise_key, real_key, model_key = noise.split(key, 4)
    law = occupancy(atlas, law_key)
    mass = np.asarray(law.mass, float)
    # The root of the mass also reaches the barriers, which decide the slow dynamics.
    interest = np.sqrt(mass) / np.sqrt(mass).sum()
    charts = np.searchsorted(np.cumsum(interest), (np.arange(n_starts) + 0.5) / n_starts)
    weight = interest[charts] / interest[charts].sum()  # makes the choice one by mass

    frames, real, model, unseen = atlas.embedding.frames, [], [], []
    homes = np.repeat(charts, n_bursts).astype(np.int32)
    centres = State(jnp.zeros((len(homes), atlas.dim), atlas.drift.dtype), jnp.asarray(homes))
    for i, multiple in enumerate(_MULTIPLES):
        duration = atlas.recipe.relax + multiple * atlas.t0
        source = Source(
            simulator,
            params,
            atlas.net[charts],
            jax.random.fold_in(real_key, i),
            duration,
            atlas.recipe.state_dtype,
        )
        ends = mended(end_points(source, n_bursts, progress), "start")
        x, residual = map(np.asarray, _measure(frames, charts, ends))
        real.append(x)
        unseen.append(residual)
        final = simulate(atlas, centres, key=model_key, duration=duration).final
        model.append(_measure(frames, charts, atlas.decode(final).reshape(ends.shape))[0])
        if multiple == 2:
            outside, enclosed = _leaves_net(atlas, ends[:, :250])

    x, y = np.array(real, float), np.array(model, float)  # (multiples, starts, bursts, dim)
    spread, model_spread = (a.var(2).sum(-1) @ weight for a in (x, y))
    squared_error = np.sum((x.mean(2) - y.mean(2)) ** 2, axis=-1) @ weight - 2 * spread / n_bursts
    mean_error, spread_ratio = (
        np.sqrt(np.maximum(squared_error, 0) / spread),
        np.sqrt(spread / model_spread),
    )
    # What relaxing keeps out of the model is still in these bursts, so only growth is compared.
    lost_growth = np.mean(unseen[1] - unseen[0])
    growth = np.mean(x[1].var(1).sum(-1) - x[0].var(1).sum(-1))
    in_holes = _leaves_net(atlas, np.asarray(frames.landmarks[:, 1:]))[1]
    relaxed = atlas.recipe.relax > atlas.t0 / 16
    measured = {
        "dim": lost_growth / max(lost_growth + growth, 0.25 * spread[0]),
        "holes": in_holes.mean(1) @ interest,
        "edge": (outside & ~enclosed).mean(1) @ weight,
        "wall": law.wall,
        "t0": abs(spread[-1] - spread[0] - model_spread[-1] + model_spread[0]) / model_spread[-1],
        "agreement": max(mean_error.max(), 0 if relaxed else abs(spread_ratio[0] - 1)),
    }
    connected = len(atlas.charts.parts) == 1
    if connected:
        measured |= {"bursts": _law_noise(atlas, noise_key), "convergence": ~law.converged}
    note = "" if connected else atlas.charts.describe_parts(atlas.net)
    return Report(
        {name: float(v) for name, v in measured.items()}, _MULTIPLES, mean_error, spread_ratio, note
    )


@eqx.filter_jit
def _measure(
    frames: Frames, charts: Int[np.ndarray, " starts"], ends: Array | np.ndarray
) -> tuple[Float[Array, "starts bursts dim"], Float[Array, " starts"]]:
    """The ends in their start's chart, and the variance that it misses, in units of delta."""

    def one(row: tuple[Array, Array]) -> tuple[Array, Array]:
        chart, y = row
        x = frames.coordinates(chart, y) / frames.delta
        apart = jax.vmap(frames.metric)(y[1:], y[:-1]) / frames.delta
        return x, jnp.mean(apart**2 - jnp.sum((x[1:] - x[:-1]) ** 2, axis=1)) / 2

    return jax.lax.map(one, (charts, ends))


def _leaves_net(
    atlas: Atlas, ends: np.ndarray
) -> tuple[Bool[np.ndarray, "starts bursts"], Bool[np.ndarray, "starts bursts"]]:
    """Which ends the net does not cover, and which of those have more of it straight ahead."""
    state = atlas.embedding.encode(jnp.asarray(ends))[0]
    radius = np.linalg.norm(np.asarray(state.x) / atlas.delta, axis=-1)
    outside, enclosed = radius > OUTSIDE, np.zeros(radius.shape, bool)
    metric = atlas.embedding.frames.metric
    centres, nearest = features_of(metric, np.asarray(atlas.net)), np.asarray(state.chart)
    found = np.argwhere(outside)
    for first in range(0, len(found), 1024):
        index = tuple(found[first : first + 1024].T)
        from_end = distances(metric.base, features_of(metric, ends[index]), centres) / atlas.delta
        from_centre = distances(metric.base, centres[nearest[index]], centres) / atlas.delta
        ahead = from_centre - from_end > 0.9 * radius[index][:, None]
        enclosed[index] = (ahead & (from_end < 8)).any(1)
    return outside, enclosed


def _law_noise(atlas: Atlas, key: PRNGKeyArray, n_repeats: int = 6) -> float:
    """How far the charts' weights move, in L1, when the bursts' moments move by their own error."""
    moments = atlas.moments
    values, vectors = np.linalg.eigh(np.asarray(moments.burst_error, float))
    draws = np.asarray(jax.random.normal(key, (n_repeats, *values.shape))) * np.sqrt(abs(values))

    def mass(change: np.ndarray) -> np.ndarray:
        moved = dataclasses.replace(
            moments, burst_change=moments.burst_change + change.astype(atlas.drift.dtype)
        )
        return np.asarray(occupancy(with_motion(atlas, burst_motion(moved)), key).mass)

    base = mass(np.zeros(values.shape))
    return float(
        np.mean(
            [abs(mass(change) - base).sum() for change in np.einsum("kab,rkb->rka", vectors, draws)]
        )
    )
