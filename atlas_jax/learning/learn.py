"""The learning phase (figure "Learning Phase" of the paper)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.polynomials import n_monomials
from atlas_jax.geometry.build import build_geometry
from atlas_jax.geometry.distances import features_of
from atlas_jax.geometry.net import delta_net, neighbour_graph
from atlas_jax.learning.bursts import Source
from atlas_jax.learning.landmarks import default_count, draw_landmarks, on_slow_manifold
from atlas_jax.learning.refit import refit
from atlas_jax.learning.scales import as_points, choose_scales
from atlas_jax.metrics import FlatMetric, Metric, as_metric
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.embedding import Embedding
from atlas_jax.model.records import Moments, Recipe
from atlas_jax.simulators import Simulator

METHODS = ("calibrated", "paper")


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
    n_bursts: int = 10_000,
    dt: float | None = None,
    method: str = "calibrated",
    relax: float | None = None,
    n_landmarks: int | None = None,
    max_charts: int = 50_000,
    progress: bool | None = None,
) -> Atlas:
    """Learn a reduced model from short bursts of a simulator.

    Any of `delta`, `t0`, `dim` and `relax` that is left out is chosen by pilot bursts.
    `print(atlas.scales)` then says why.

    Args:
        simulator: A JAX function `(key, y, duration, params)` that returns the end of one path,
            an `SDE`, or a `HostSimulator`.
        points: States, one a row, that cover the region of interest without holes of size
            `delta`. Their density does not matter. The model is float64 if they are and JAX
            allows it.
        key: A JAX random key.
        delta: The spacing of the charts, in the metric's unit.
        t0: The duration of a burst. A burst should travel about `delta`.
        dim: The dimension of the charts.
        params: Any pytree, passed on to the simulator.
        metric: One of `aj.metrics`, or a function of two states. Euclidean by default.
        n_bursts: Bursts from each chart.
        dt: The model's time step, `t0 / 5` by default.
        method: `"calibrated"` chooses the coefficients so that the model itself reproduces the
            bursts' means and covariances. `"paper"` divides these by `t0`, which is biased.
        relax: How long a burst runs before its measurement starts. Whatever settles in this time
            stays out of the drift and the diffusion: fast variables, or the start's place on fine
            ridges. By default the paper's method has none.
        n_landmarks: Extra bursts from each chart whose ends are stored (the paper's m). They fix
            the coordinates and the decoder. By default `8 (dim + 2)`, or more with fast variables.
        max_charts: A net with more charts is refused before any burst runs.
        progress: Whether to show progress bars. By default they appear for long work on a
            terminal or in a notebook.
    """
    if checks.is_traced(points, params, key, jnp.zeros(())):
        raise TypeError(
            "learn builds the charts on the host, so it cannot run under jit, grad or vmap. "
            "Learn once, then call aj.refit there."
        )
    method, metric = checks.one_of("method", method, METHODS), as_metric(metric)
    points = as_points(points, simulator, metric)
    n_bursts, max_charts = (
        checks.count("n_bursts", n_bursts),
        checks.count("max_charts", max_charts, 2),
    )
    _check_effort(dim, t0, dt, n_bursts, n_landmarks)
    noise.seed_from(key)
    landmark_key, burst_key = jax.random.split(key)
    pilot_key, mean_key = jax.random.split(jax.random.fold_in(key, 1))
    scales = choose_scales(
        simulator,
        points,
        key=pilot_key,
        delta=delta,
        t0=t0,
        dim=dim,
        relax=0.0 if relax is None and method == "paper" else relax,
        params=params,
        metric=metric,
        n_bursts=min(max(n_bursts, 128), 512),
    )
    delta, t0, dim = scales.delta, scales.t0, scales.dim
    _check_effort(dim, t0, dt, n_bursts, n_landmarks)
    dt = t0 / 5 if dt is None else float(dt)
    recipe = Recipe(method, n_bursts, scales.relax, points.dtype.name, scales.reasons)
    dtype = _model_dtype(points, metric, delta)

    def bursts_from(starts: np.ndarray, key: PRNGKeyArray) -> Source:
        return Source(simulator, params, jnp.asarray(starts), key, t0, recipe.state_dtype)

    candidates = points
    if scales.thickness and isinstance(metric, FlatMetric):
        candidates = on_slow_manifold(bursts_from(points, mean_key), metric, scales, progress)
    features = features_of(metric, candidates)
    net = delta_net(metric.base, features, delta, max_charts)
    if len(net) == 1:
        raise ValueError(
            f"delta={delta:g} gives a single chart, as all points lie within it of the first. "
            "Lower delta, or give points that cover the state space."
        )
    # On a curve, the paper's 2 delta just misses the next chart but one, where a step can land.
    reach = 2.5 if dim == 1 and method != "paper" else 2.0
    graph = neighbour_graph(metric.base, features[net], delta, reach)

    source = bursts_from(candidates[net], landmark_key)
    run_on = scales.thickness > 0 or (method == "calibrated" and dim > 1)
    landmarks = draw_landmarks(source, int(n_landmarks or default_count(scales)), run_on, progress)
    charts, frames, decoder, overlaps = build_geometry(
        metric,
        landmarks,
        graph,
        delta=delta,
        dim=dim,
        thickness=scales.thickness,
        step_share=dt / t0,
        points=points,
        dtype=dtype,
        calibrated=method == "calibrated",
        progress=progress,
    )
    if len(charts.parts) > 1:
        checks.warn(charts.describe_parts(source.starts))

    def blank(*shape: int) -> Array:
        return jnp.asarray(np.zeros((len(net), *shape), dtype))

    n_moments = n_monomials(dim) - 1
    moments = Moments(blank(dim), blank(n_moments), blank(n_moments, n_moments))
    embedding = Embedding(frames, decoder, overlaps)
    empty = Atlas(blank(dim), blank(dim, dim), charts, embedding, moments, t0, dt, recipe)
    return refit(empty, simulator, params, key=burst_key, progress=progress)


def _check_effort(
    dim: int | None, t0: float | None, dt: float | None, n_bursts: int, n_landmarks: int | None
) -> None:
    """As far as the scales are known."""
    if dt is not None:
        dt = checks.positive("dt", dt)
        if t0 is not None and dt > checks.positive("t0", t0) * (1 + 1e-6):
            raise ValueError(f"dt={dt:g} is longer than t0={t0:g}. Leave dt out to get t0 / 5.")
    dim = 1 if dim is None else checks.count("dim", dim)
    checks.count("n_bursts", n_bursts, dim + 2, f" to give a covariance in dim {dim}")
    if n_landmarks is not None:
        checks.count("n_landmarks", n_landmarks, dim, f" to span dim {dim}")


def _model_dtype(points: np.ndarray, metric: Metric, delta: float) -> np.dtype:
    """Float32 or float64, checked to resolve the charts."""
    wide = points.dtype.kind != "f" or points.dtype.itemsize >= 8
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))
    if isinstance(metric, FlatMetric):
        largest = max(abs(float(points.min())), abs(float(points.max())))
        if metric.scale * largest * np.finfo(dtype).eps > delta / 100:
            raise ValueError(
                f"points reach {largest:.3g}, where {dtype} cannot resolve delta={delta:g}. "
                "Subtract their mean, or use float64 points with jax_enable_x64."
            )
    return dtype
