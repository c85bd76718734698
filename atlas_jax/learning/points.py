"""The user's points, in the forms that the metric and the simulator need."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.metrics import FlatMetric, Metric
from atlas_jax.simulators import SDE, Simulator


def as_points(
    points: ArrayLike, simulator: Simulator, metric: Metric, name: str = "points"
) -> np.ndarray:
    """`points` checked. Whole numbers become floats, unless the states may really be discrete."""
    points = checks.point_cloud(name, points)
    if points.dtype.kind != "f" and (isinstance(metric, FlatMetric) or isinstance(simulator, SDE)):
        return points.astype(float)
    return points


def accepted_dtype(
    simulator: Simulator,
    params: PyTree,
    points: np.ndarray,
    given: np.dtype,
    t0: float | None,
    key: PRNGKeyArray,
) -> str:
    """That of `points`, unless these were `given` as whole numbers and the simulator needs that."""

    def accepts(dtype: np.dtype, duration: float) -> bool:
        starts = points[:: 1 + len(points) // 4]
        source = Source(simulator, params, jnp.asarray(starts), key, duration, dtype.name)
        try:
            run_once(source, starts, "the pilot starts", False)
        except Exception:  # if nothing is accepted, the first real burst raises this again
            return False
        return True

    tried = itertools.product([t0] if t0 else [1e-6, 1e-3, 1.0], (points.dtype, given))
    accepted = (
        dtype for duration, dtype in tried if given != points.dtype and accepts(dtype, duration)
    )
    return next(accepted, points.dtype).name
