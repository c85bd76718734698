"""The pilot of a `Guide`: it chooses `t0`, and the coordinates in which bins are drawn."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from atlas_jax._common import checks
from atlas_jax._common.arrays import einsum
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.progress import task
from atlas_jax.bursts.clock import check_clock
from atlas_jax.bursts.flattening import on_flat_states
from atlas_jax.bursts.source import Source
from atlas_jax.ensemble.answers import NotEagerError
from atlas_jax.ensemble.guide import Guide, with_choices
from atlas_jax.geometry.spectra import principal_axes
from atlas_jax.learning.coordinates.fresh import with_rough_coordinates
from atlas_jax.learning.coordinates.lags import Runs, burst_duration
from atlas_jax.learning.fresh.problem import Problem
from atlas_jax.learning.plan import Points
from atlas_jax.learning.scales.duration import MOST_DIM
from atlas_jax.metrics import Features, Learned
from atlas_jax.metrics.learned import is_unfitted
from atlas_jax.simulators import Simulator

#: Slow coordinates are learned where they at least halve the number of entries.
_MOST_ENTRIES = 2 * MOST_DIM

#: After so many bursts, so many copies of each of the pilot's starts show the shape of their well.
_SETTLING = 32
_COPIES = 16

#: Of the states that the pilot has found, a guide keeps so many.
_KEPT = 1024

_TRACED = (
    "A Guide without t0, or with coordinates to learn, first runs a pilot. That needs the values "
    "of params and the points, but here they are traced, or the simulator closes over a traced "
    "value. Make one call outside, with FreshBursts(..., n_bursts=0), and use its walkers.guide."
)


@task("pilot")
def completed(guide: Guide, simulator: Simulator, params: PyTree) -> Guide:
    """Its noise is fixed, so that calls with other keys share their programs."""
    guide, simulator, params = without_derivative((guide, simulator, params))
    if checks.is_traced(guide, simulator, params):
        raise NotEagerError(needs_python=True, message=_TRACED)

    with jax.core.eval_context():  # under jit, constants can still be run
        key = jax.random.key(0)
        problem = Problem.of(
            on_flat_states(simulator, guide.form), params, guide.metric, guide.points
        )
        first = jnp.asarray(problem.points[:1])
        if Source(problem.simulator, params, first, key, guide.t0 or 1.0, "").is_traced():
            raise NotEagerError(needs_python=True, message=_TRACED)

        n_entries = problem.points[0].size
        if guide.may_learn_metric and n_entries > _MOST_ENTRIES:
            problem = problem._replace(metric=Learned())
        runs = Runs(problem, guide.t0, key)
        points = guide.points
        if is_unfitted(problem.metric):
            problem, t0 = with_rough_coordinates(problem, guide.t0, runs)
            points = _some_of(problem.points, points.dtype)
        else:
            t0 = burst_duration(runs, problem.metric, problem.points)
        if guide.may_learn_metric and 2 < n_entries <= _MOST_ENTRIES:
            settled = runs.ends(np.repeat(runs.starts, _COPIES, axis=0), _SETTLING * t0)
            problem = problem._replace(metric=_with_radius(settled))
        t0 = guide.t0 or t0
        check_clock(dataclasses.replace(runs.source, duration=t0))
    return with_choices(guide, points, problem.metric, t0)


def _with_radius(settled: Points) -> Features:
    """The entries of a state, and its Mahalanobis distance from the `settled` ones.

    Beyond the plane, a hundred round bins are so wide that the weight falls steeply within each.
    It falls with that distance, which therefore counts twice as much as all entries together. So
    bins are thin shells, and a tail in four dimensions takes about a third of the bursts.
    """
    flat = settled.reshape(len(settled), -1).astype(float)
    mean = flat.mean(0)
    unit = np.where(flat.std(0) > 0, flat.std(0), np.inf)
    variances, axes = principal_axes(flat / unit)
    varies = variances > 1e-6  # a conserved quantity does not
    whitening = axes[varies].T / np.sqrt(variances[varies]) / unit[:, None]

    def features(y: Array) -> Array:
        y = y.ravel().astype(float)
        radius = jnp.linalg.norm(einsum("i,ij->j", y - mean, jnp.asarray(whitening, y.dtype)))
        return jnp.concatenate([y, jnp.full(2 * len(y), radius)])

    return Features(features)


def _some_of(points: Points, dtype: np.dtype) -> Points:
    """In the `dtype` that the user gave, unless that cannot hold them."""
    points = points[:: -(-len(points) // _KEPT)]
    converted = points.astype(dtype)
    return converted if dtype.kind == "f" or (converted == points).all() else points
