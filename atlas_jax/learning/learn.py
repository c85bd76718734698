"""The learning phase (figure "Learning Phase" of the paper)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray, PyTree, Shaped

from atlas_jax._common import checks, noise
from atlas_jax._common.polynomials import n_monomials
from atlas_jax.geometry.build import build_geometry
from atlas_jax.geometry.distances import features_of
from atlas_jax.geometry.net import delta_net, neighbour_graph
from atlas_jax.geometry.overlaps import fit_overlaps
from atlas_jax.learning.bursts import Source, end_points
from atlas_jax.learning.moments import refuse_lost_ends
from atlas_jax.learning.refit import refit
from atlas_jax.metrics import FlatMetric, Metric, as_metric
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.embedding import Embedding
from atlas_jax.model.records import Moments, Recipe
from atlas_jax.simulators import SDE, Simulator, whole_steps

METHODS = ("calibrated", "paper")


def learn(
    simulator: Simulator,
    points: ArrayLike,
    *,
    key: PRNGKeyArray,
    delta: float,
    t0: float,
    dim: int,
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
        relax: How long a burst runs before its measurement starts. Whatever settles in this time,
            such as the start's place on fine ridges, stays out of the drift and the diffusion.
            By default it is zero, except that calibration gives an `SDE` the whole steps that
            fit in `t0 / 32`.
        n_landmarks: Extra bursts from each chart whose ends are stored (the paper's m). They fix
            the coordinates and the decoder. By default `8 (dim + 2)`.
        max_charts: A net with more charts is refused before any burst runs.
        progress: Whether to show progress bars. By default they appear for long work on a
            terminal or in a notebook.
    """
    if checks.is_traced(points, params, key, jnp.zeros(())):
        raise TypeError(
            "learn builds the charts on the host, so it cannot run under jit, grad or vmap. "
            "Learn once, then call aj.refit there."
        )
    noise.seed_from(key)
    delta, t0 = checks.positive("delta", delta), checks.positive("t0", t0)
    dt = t0 / 5 if dt is None else checks.positive("dt", dt)
    if dt > t0 * (1 + 1e-6):
        raise ValueError(f"dt={dt:g} is longer than t0={t0:g}. Leave dt out to get t0 / 5.")
    dim = checks.count("dim", dim)
    n_bursts = checks.count("n_bursts", n_bursts, dim + 2, f" to give a covariance in dim {dim}")
    n_landmarks = 8 * (dim + 2) if n_landmarks is None else n_landmarks
    n_landmarks = checks.count("n_landmarks", n_landmarks, dim, f" to span dim {dim}")
    method, metric = checks.one_of("method", method, METHODS), as_metric(metric)
    points = checks.point_cloud("points", points)
    if points.dtype.kind != "f" and (isinstance(metric, FlatMetric) or isinstance(simulator, SDE)):
        points = points.astype(float)
    if isinstance(metric, FlatMetric) and dim > points[0].size:
        raise ValueError(f"dim={dim}, but a state has only {points[0].size} entries. Lower dim.")
    if relax is None and method == "calibrated" and isinstance(simulator, SDE):
        relax = whole_steps(t0 / 32, simulator.dt)[0] * simulator.dt
    relax = checks.positive("relax", relax or 0.0, or_zero=True)
    recipe = Recipe(method, n_bursts, relax, points.dtype.name)
    dtype = _model_dtype(points, metric, delta)

    features = features_of(metric, points)
    net = delta_net(metric.base, features, delta, checks.count("max_charts", max_charts, 2))
    if len(net) == 1:
        raise ValueError(
            f"delta={delta:g} gives a single chart, as all points lie within it of the first. "
            "Lower delta, or give points that cover the state space."
        )
    # On a curve, the paper's 2 delta just misses the next chart but one, where a step can land.
    reach = 2.5 if dim == 1 and method != "paper" else 2.0
    graph = neighbour_graph(metric.base, features[net], delta, reach)

    landmark_key, burst_key = jax.random.split(key)
    centres = jnp.asarray(points[net])
    source = Source(simulator, params, centres, landmark_key, t0, recipe.state_dtype)
    landmarks = _landmarks(source, n_landmarks, progress)
    charts, frames, decoder = build_geometry(
        metric, points, landmarks, graph, delta, dim, dtype, progress
    )

    if len(charts.parts) > 1:
        checks.warn(charts.describe_parts(centres))
    overlaps = fit_overlaps(frames, graph, progress) if method == "calibrated" else None

    def blank(*shape: int) -> Array:
        return jnp.asarray(np.zeros((len(net), *shape), dtype))

    n_moments = n_monomials(dim) - 1
    moments = Moments(blank(dim), blank(n_moments), blank(n_moments, n_moments))
    embedding = Embedding(frames, decoder, overlaps)
    empty = Atlas(blank(dim), blank(dim, dim), charts, embedding, moments, t0, dt, recipe)
    return refit(empty, simulator, params, key=burst_key, progress=progress)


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


def _landmarks(
    source: Source, n: int, progress: bool | None
) -> Shaped[np.ndarray, "charts landmarks ..."]:
    """Each centre, followed by the ends of `n` bursts from it."""
    centres, ends = np.asarray(source.starts), end_points(source, n, progress)
    refuse_lost_ends(ends)
    if n > 1 and (ends == ends[:, :1]).all():
        raise ValueError(
            "simulator has no randomness: all bursts from a start ended at the same point. "
            "It must draw its noise from the key or seed that it is given."
        )
    if centres.dtype.kind == "f" or np.array_equal(ends, ends.astype(centres.dtype)):
        ends = ends.astype(centres.dtype)
    return np.concatenate([centres[:, None].astype(ends.dtype), ends], axis=1)
