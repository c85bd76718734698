"""The settings of learning: as the user gives them, and in full."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree, Shaped

from atlas_jax._common import checks
from atlas_jax._common.memory import check_fits
from atlas_jax._common.polynomials import n_monomials
from atlas_jax.bursts import checkpoint
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import has_few_entries, largest_entry
from atlas_jax.geometry.limits import Limits
from atlas_jax.learning.points import accepted_dtype
from atlas_jax.learning.scales.choose import pilot_scales
from atlas_jax.learning.scales.walls import Bounds, find_limits
from atlas_jax.learning.screening import outliers_among
from atlas_jax.metrics import FlatMetric, Metric
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import METHODS, Gauge, Recipe, Scales, step_for
from atlas_jax.simulators import SDE, Simulator

Points = Shaped[np.ndarray, "n *shape"]

N_BURSTS = 10_000

#: Among charts of one size, walls are looked for if the metric compares at most so many numbers.
_MOST_SEARCHED = 8


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `learn` that shape the model, checked as far as they are given."""

    delta: float | None
    t0: float | None
    dim: int | None
    n_bursts: int | None
    dt: float | None
    method: str
    relax: float | None
    n_landmarks: int | None

    def __post_init__(self) -> None:
        checks.one_of("method", self.method, METHODS)
        step_for(self.dt, np.inf if self.t0 is None else checks.positive("t0", self.t0))
        dim = 1 if self.dim is None else checked_dim(self.dim)
        if self.n_bursts is not None:
            checked_bursts(self.n_bursts, dim)
        if self.n_landmarks is not None:
            checks.count("n_landmarks", self.n_landmarks, dim, f" to span dim {dim}")

    def named(self) -> dict[str, Any]:
        """As a checkpoint records them."""
        return vars(self) | {"n_bursts": self.n_bursts or N_BURSTS}


class Settings(NamedTuple):
    """Everything that is decided before the first chart is placed."""

    metric: Metric
    scales: Scales
    dt: float
    recipe: Recipe
    n_landmarks: int
    dtype: np.dtype
    gauge: Gauge | None = None
    limits: Limits | None = None
    as_before: bool = False  # a checkpoint of release 0.1 fixes the bursts, and no others may run

    def noting(self, *notes: str) -> "Settings":
        recipe = dataclasses.replace(
            self.recipe, notes=tuple(dict.fromkeys(self.recipe.notes + notes))
        )
        return self._replace(recipe=recipe)

    def source(
        self, simulator: Simulator, params: PyTree, starts: Any, key: PRNGKeyArray
    ) -> Source:
        """Bursts of `t0`, which do not relax."""
        t0, dtype = self.scales.t0, self.recipe.state_dtype
        source = Source(simulator, params, jnp.asarray(starts), key, t0, dtype, noun="chart")
        return dataclasses.replace(source, outliers=partial(outliers_among, self.metric))


def choose_settings(
    simulator: Simulator,
    params: PyTree,
    points: Points,
    given_dtype: np.dtype,
    metric: Metric,
    bounds: Bounds | None,
    options: Options,
    key: PRNGKeyArray,
    may_shape: bool = True,
) -> Settings:
    """`options`, with what they leave out chosen by pilot bursts."""
    given = options.delta, options.t0, options.dim, options.relax
    state_dtype, wall_key = points.dtype.name, jax.random.fold_in(key, 2**20)
    if not (as_before := None not in given and checkpoint.form() == 1):
        state_dtype = accepted_dtype(simulator, params, points, given_dtype, options.t0, key)
    # Finding the slow modes takes a full pilot, however few bursts the charts will get.
    fewest = 512 if None in given[:3] else 128
    n_pilot = min(max(int(options.n_bursts or N_BURSTS), fewest), 512)
    scales, survey = pilot_scales(
        simulator,
        params,
        points,
        state_dtype,
        metric,
        n_pilot,
        key,
        *given,
        options.method,
        may_shape,
    )
    is_free = survey is not None and options.t0 is None
    options = dataclasses.replace(options, t0=scales.t0, dim=scales.dim)  # which checks again
    n_bursts = int(
        options.n_bursts or (enough_bursts(simulator, scales.dim) if is_free else N_BURSTS)
    )
    dtype = model_dtype(points, metric, None if survey else scales.delta)
    settings = Settings(
        metric,
        scales,
        step_for(options.dt, scales.t0),
        Recipe(options.method, n_bursts, scales.relax, state_dtype, scales.reasons),
        int(options.n_landmarks or default_landmarks(scales)),
        dtype,
        survey and Gauge(jnp.asarray(survey.axes, dtype), jnp.asarray(survey.floor, dtype)),
        as_before=as_before,
    )
    source = settings.source(simulator, params, points[:1], wall_key)
    return with_limits(settings, None if as_before else source, points, bounds)


def with_limits(
    settings: Settings, source: Source | None, points: Points, bounds: Bounds | None
) -> Settings:
    """`settings` with the `bounds`, and with any walls that the bursts of `source` show."""
    metric = settings.metric
    is_small = settings.gauge is not None or has_few_entries(metric, points, _MOST_SEARCHED)
    searched = source if is_small and settings.recipe.method != "paper" else None
    dim, gauge = settings.scales.dim, settings.gauge
    axes = None if gauge is None else np.asarray(gauge.axes, float)
    limits, notes = find_limits(searched, metric, points, bounds, dim, axes, settings.dtype)
    return settings._replace(limits=limits).noting(*notes)


def settings_of(atlas: Atlas) -> Settings:
    frames, dtype = atlas.embedding.frames, atlas.drift.dtype
    n_landmarks, sizing = frames.landmarks.shape[1] - 1, (atlas.gauge, atlas.embedding.limits)
    return Settings(
        frames.metric, atlas.scales, atlas.dt, atlas.recipe, n_landmarks, dtype, *sizing
    )


def enough_bursts(simulator: Simulator, dim: int) -> int:
    """For an error of about 2% in the stationary law, with the cells that a survey gives.

    On a line the errors of the charts add up. In the plane paths go round them, and ever more so in
    higher dimensions. An `SDE`'s own Brownian motion takes most of the noise out.
    """
    factor = (20, 3, 1)[min(dim, 3) - 1] / (4 if isinstance(simulator, SDE) else 1)
    return round(N_BURSTS * max(factor, 1))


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


def model_dtype(points: np.ndarray, metric: Metric, delta: float | None) -> np.dtype:
    """Float32 or float64, checked to resolve charts that all have the size `delta`."""
    wide = points.dtype.kind != "f" or points.dtype.itemsize >= 8
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))
    largest = largest_entry(metric, points) if isinstance(metric, FlatMetric) else 0
    if delta and largest * np.finfo(dtype).eps > delta / 100:
        raise ValueError(
            f"points reach {largest:.3g}, where {dtype} cannot resolve delta={delta:g}. "
            "Subtract their mean, or use float64 points with jax_enable_x64."
        )
    return dtype
