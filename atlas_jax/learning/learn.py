"""The learning phase (figure "Learning Phase" of the paper)."""

import dataclasses
from typing import Any

import jax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.checkpoint import Folder, keeping
from atlas_jax.learning.charts import (
    build_charts,
    candidates_among,
    link_neighbours,
    place_net,
    refuse_scattered,
    without_strays,
)
from atlas_jax.learning.landmarks import draw_landmarks, on_slow_manifold
from atlas_jax.learning.points import as_points
from atlas_jax.learning.scales.sizes import fresh_bursts
from atlas_jax.learning.scales.walls import checked_bounds
from atlas_jax.learning.settings import Options, choose_settings
from atlas_jax.learning.tables.fit import first_tables
from atlas_jax.learning.tables.moments import bursts_of, measure_bursts
from atlas_jax.learning.tables.pools import needs_pool, with_pool
from atlas_jax.learning.tables.slopes import affine_if_needed
from atlas_jax.metrics import as_metric
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import Origin
from atlas_jax.simulators import Simulator


@task("learn")
def learn(
    simulator: Simulator,
    points: ArrayLike,
    *,
    key: PRNGKeyArray,
    delta: float | None = None,
    t0: float | None = None,
    dim: int | None = None,
    params: PyTree = None,
    metric: Any = None,
    bounds: Any = None,
    n_bursts: int | None = None,
    dt: float | None = None,
    method: str = "calibrated",
    relax: float | None = None,
    n_landmarks: int | None = None,
    max_charts: int = 50_000,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> Atlas:
    """Learn a reduced model from short bursts of a simulator.

    Any of `delta`, `t0`, `dim` and `relax` that is left out is chosen by pilot bursts.
    `print(atlas.report)` then says why.

    Args:
        simulator: A JAX function `(key, y, duration, params)` that returns the end of one path,
            an `SDE`, or a `HostSimulator`.
        points: States, one a row, that cover the region of interest without holes of size
            `delta`. Their density does not matter, but what the metric does not see of them should
            be in equilibrium. The model is float64 if they are and JAX allows it.
        key: A JAX random key.
        delta: The spacing of the charts, in the metric's unit. Without it, each chart gets the
            size and the shape of its own bursts, if the metric compares at most 32 numbers.
        t0: The duration of a burst. A burst should travel about `delta`.
        dim: The dimension of the charts.
        params: Any pytree, passed on to the simulator.
        metric: One of `aj.metrics`, or a function of two states. Euclidean by default.
        bounds: Hard limits of the state, `(lower, upper)`, each a number or shaped like a state.
            No decoded state leaves them, and paths turn back at them, or stick if bursts do.
        n_bursts: Bursts from each chart: 10,000 by default, or without `delta` and `t0` enough for
            an error of about 2%, which on a line takes up to 200,000.
        dt: The model's time step, `t0 / 5` by default.
        method: `"calibrated"` chooses the coefficients so that the model itself reproduces the
            bursts' means and covariances. `"paper"` divides these by `t0`, which is biased.
        relax: How long a burst runs before its measurement starts. Whatever settles in this time
            stays out of the drift and the diffusion: fast variables, or the start's place on fine
            ridges. By default the paper's method has none.
        n_landmarks: Extra bursts from each chart whose ends are stored (the paper's m). They fix
            the coordinates and the decoder. By default `8 (dim + 2)`, or more with fast variables.
        max_charts: A net with more charts is refused before any burst runs.
        checkpoint: A folder in which every finished burst is kept. The same call then resumes an
            interrupted run, and gives the same atlas. Other settings are refused, but a change to
            the simulator's code cannot be noticed.
        progress: Whether to show progress bars. By default they appear for long work on a
            terminal or in a notebook.
    """
    checks.refuse_tracing("learn", key, points, params)
    options = Options(delta, t0, dim, n_bursts, dt, method, relax, n_landmarks)
    metric, max_charts = as_metric(metric), checks.count("max_charts", max_charts, 2)
    given = checks.point_cloud("points", points)
    points, bounds = as_points(given, simulator, metric), checked_bounds(bounds, given)
    landmark_key, table_key = noise.split(key, 2)
    burst_key, fit_key = noise.split(table_key, 2)
    pilot_key, mean_key = noise.split(jax.random.fold_in(key, 2), 2)
    size_key, named = jax.random.fold_in(key, 3), options.named() | {"bounds": bounds}

    origin = Origin.of(params)  # before a simulator can write to them

    with keeping(checkpoint, simulator, points, key, params, metric, call="learn", **named):
        # Scales
        settings = choose_settings(
            simulator, params, points, given.dtype, metric, bounds, options, pilot_key
        )
        source = settings.source(simulator, params, points[:1], key)
        # Net
        slow = on_slow_manifold(source, settings, points, mean_key, progress)
        candidates = candidates_among(fresh_bursts(source, size_key), settings, slow, max_charts)[0]
        net = place_net(candidates, max_charts)
        graph = link_neighbours(settings, net)
        if not settings.as_before:
            settings, net, graph = without_strays(settings, net, graph, slow)
        refuse_scattered(settings, graph)
        # Landmarks
        landmarks = draw_landmarks(source.at(net.centres, landmark_key), settings, graph, progress)
        # Charts
        atlas = build_charts(settings, net, landmarks, graph, points, progress)
        # Bursts
        if needs_pool(settings, net.centres):
            atlas = with_pool(atlas, points, None)
        atlas = measure_bursts(atlas, bursts_of(atlas, simulator, params, burst_key), progress)
        # Tables
        atlas = first_tables(affine_if_needed(atlas), fit_key)
    return dataclasses.replace(atlas, origin=origin)
