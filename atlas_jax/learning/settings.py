"""The settings of learning: as the user gives them, and in full."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree, Shaped

from atlas_jax._common import checks
from atlas_jax._common.memory import check_fits
from atlas_jax._common.polynomials import n_monomials
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import largest_entry
from atlas_jax.learning.scales.choose import pilot_scales
from atlas_jax.metrics import FlatMetric, Metric
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import METHODS, Recipe, Scales, step_for
from atlas_jax.simulators import Simulator

Points = Shaped[np.ndarray, "n *shape"]


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `learn` that shape the model, checked as far as they are given."""

    delta: float | None
    t0: float | None
    dim: int | None
    n_bursts: int
    dt: float | None
    method: str
    relax: float | None
    n_landmarks: int | None

    def __post_init__(self) -> None:
        checks.one_of("method", self.method, METHODS)
        step_for(self.dt, np.inf if self.t0 is None else checks.positive("t0", self.t0))
        dim = 1 if self.dim is None else checked_dim(self.dim)
        checked_bursts(self.n_bursts, dim)
        if self.n_landmarks is not None:
            checks.count("n_landmarks", self.n_landmarks, dim, f" to span dim {dim}")


class Settings(NamedTuple):
    """Everything that is decided before the first chart is placed."""

    metric: Metric
    scales: Scales
    dt: float
    recipe: Recipe
    n_landmarks: int
    dtype: np.dtype

    def source(
        self, simulator: Simulator, params: PyTree, starts: Any, key: PRNGKeyArray
    ) -> Source:
        """Bursts of `t0`, which do not relax."""
        t0, dtype = self.scales.t0, self.recipe.state_dtype
        return Source(simulator, params, jnp.asarray(starts), key, t0, dtype, noun="chart")


def choose_settings(
    simulator: Simulator,
    params: PyTree,
    points: Points,
    metric: Metric,
    options: Options,
    key: PRNGKeyArray,
) -> Settings:
    """`options`, with what they leave out chosen by pilot bursts."""
    given = {name: getattr(options, name) for name in ("delta", "t0", "dim", "relax", "method")}
    # Finding the slow modes takes a full pilot, however few bursts the charts will get.
    fewest, n_bursts = 512 if None in (options.t0, options.dim) else 128, int(options.n_bursts)
    n_pilot = min(max(n_bursts, fewest), 512)
    scales = pilot_scales(simulator, params, points, metric, n_pilot, key, **given)
    options = dataclasses.replace(options, t0=scales.t0, dim=scales.dim)  # which checks again
    return Settings(
        metric,
        scales,
        step_for(options.dt, scales.t0),
        Recipe(options.method, n_bursts, scales.relax, points.dtype.name, scales.reasons),
        int(options.n_landmarks or default_landmarks(scales)),
        model_dtype(points, metric, scales.delta),
    )


def settings_of(atlas: Atlas) -> Settings:
    frames, dtype = atlas.embedding.frames, atlas.drift.dtype
    n_landmarks = frames.landmarks.shape[1] - 1
    return Settings(frames.metric, atlas.scales, atlas.dt, atlas.recipe, n_landmarks, dtype)


def checked_dim(dim: Any) -> int:
    dim = checks.count("dim", dim)
    check_fits(
        f"With dim={dim}, the moments of even {dim + 1} charts",
        (dim + 1) * n_monomials(dim) ** 2 * 4,
        "dim counts the slow directions, of which charts can cover about five.",
    )
    return dim


def checked_bursts(n_bursts: Any, dim: int) -> int:
    n_bursts = checks.count("n_bursts", n_bursts, dim + 2, f" to give a covariance in dim {dim}")
    if n_bursts > 2**30:
        raise ValueError(f"n_bursts={n_bursts:,} is for each chart, and the limit is 2**30.")
    return n_bursts


def default_landmarks(scales: Scales) -> int:
    """Fast fluctuations are noise in every fit to the landmarks, so they call for more."""
    factor = np.clip(4 * (scales.thickness / scales.delta) ** 2, 1, 40)
    return round(8 * (scales.dim + 2) * factor)


def model_dtype(points: np.ndarray, metric: Metric, delta: float) -> np.dtype:
    """Float32 or float64, checked to resolve the charts."""
    wide = points.dtype.kind != "f" or points.dtype.itemsize >= 8
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))
    if isinstance(metric, FlatMetric):
        largest = largest_entry(points)
        if metric.unit(points[0].size) * largest * np.finfo(dtype).eps > delta / 100:
            raise ValueError(
                f"points reach {largest:.3g}, where {dtype} cannot resolve delta={delta:g}. "
                "Subtract their mean, or use float64 points with jax_enable_x64."
            )
    return dtype
