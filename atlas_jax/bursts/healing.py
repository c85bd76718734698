"""From rough guesses to states that the simulator itself would produce."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree, Shaped

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax._common.trees import as_flat, as_tree
from atlas_jax.bursts.flattening import form_of, on_flat_states
from atlas_jax.bursts.lost import is_lost
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.reactions import Reactions, as_counts
from atlas_jax.simulators import Simulator


@task("heal")
def heal(
    simulator: Simulator,
    points: ArrayLike,
    *,
    key: PRNGKeyArray,
    duration: float,
    params: PyTree = None,
    progress: bool | None = None,
) -> PyTree[Shaped[np.ndarray, "n ..."]]:
    """Run each of `points` once for `duration`, and return where it ended.

    Random guesses lie far from the states that a system visits, and each would get a chart of its
    own. Choose a `duration` in which their roughness decays, but which does not empty the barriers.
    A point that does not stay finite is left out, with a warning. The other arguments are as for
    `learn`.
    """
    noise.checked(key)
    form = form_of("points", points, simulator, params)
    points = checks.point_cloud("points", as_flat(form, points, "points"))
    if isinstance(simulator, Reactions):
        points = as_counts("points", points)
        form = form and form.with_wide_integers()
    simulator = on_flat_states(simulator, form)
    duration = checks.positive("duration", duration)
    source = Source(simulator, params, jnp.asarray(points[:1]), key, duration, points.dtype.name)
    ends = run_once(source, points, "points", progress)
    ends = ends.astype(points.dtype, copy=False) if points.dtype.kind == "f" else ends
    lost = is_lost(ends, 1)
    if lost.any():
        message = (
            f"simulator returned NaN or infinity from {lost.sum()} of {len(lost)} points, first "
            f"from points[{lost.argmax()}]."
        )
        remedy = "Shorten its time step, or make better guesses."
        checks.mostly_finite(lost.sum(), len(lost), message, remedy)
    return as_tree(form, ends[~lost] if lost.any() else ends)
