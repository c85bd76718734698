"""From rough guesses to states that the simulator itself would produce."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree, Shaped

from atlas_jax._common import checks, noise
from atlas_jax.learning.bursts import Source, run_once
from atlas_jax.simulators import Simulator


def heal(
    simulator: Simulator,
    points: ArrayLike,
    *,
    key: PRNGKeyArray,
    duration: float,
    params: PyTree = None,
    progress: bool | None = None,
) -> Shaped[np.ndarray, "n *shape"]:
    """Run each of `points` once for `duration`, and return where it ended.

    Random guesses lie far from the states that a system visits, and each would get a chart of its
    own. Choose a `duration` in which their roughness decays, but which does not empty the barriers.
    The other arguments are as for `learn`.
    """
    noise.seed_from(key)
    points, duration = checks.point_cloud("points", points), checks.positive("duration", duration)
    source = Source(simulator, params, jnp.asarray(points), key, duration, points.dtype.name)
    ends = run_once(source, "healing", progress)
    lost = np.flatnonzero(~np.isfinite(ends).reshape(len(ends), -1).all(1))
    if len(lost):
        raise ValueError(
            f"simulator returned NaN or infinity from points[{lost[0]}], and from {len(lost)} "
            "points in all. Shorten its time step, or leave out points where it is unstable."
        )
    return ends
