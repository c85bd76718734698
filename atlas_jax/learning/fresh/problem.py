"""The simulator and the points, in the forms that the metric and the simulator need."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks
from atlas_jax._common.trees import Form, as_flat
from atlas_jax.bursts.flattening import form_of, on_flat_states
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.learning.options import Bounds, checked_bounds, refuse_points_beyond
from atlas_jax.learning.plan import Points
from atlas_jax.metrics import Metric
from atlas_jax.metrics.flat import FlatMetric
from atlas_jax.metrics.functions import as_metric
from atlas_jax.metrics.kinds import for_flat_states, refuse_unnamed_entries
from atlas_jax.reactions import Reactions, as_counts
from atlas_jax.simulators import SDE, Simulator

#: If `t0` is not known, one of these durations should suit a simulator in any unit of time.
_TRIAL_DURATIONS = (1e-6, 1e-3, 1.0)


class Problem(NamedTuple):
    """What the user brings, checked.

    Attributes:
        points: Whole numbers have become floats, unless the states may really be discrete.
        form: If the user's states are pytrees. The other fields are then for flat ones.
        given_dtype: That of the points before this.
        may_learn_metric: Whether the user gave none, so that a `Learned` one may take its place.
        why_learned: For the report, if the metric was fitted in this call.
    """

    simulator: Simulator
    params: PyTree
    metric: Metric
    points: Points
    given_dtype: np.dtype
    bounds: Bounds | None
    may_learn_metric: bool
    form: Form | None
    why_learned: str | None = None

    @classmethod
    def of(
        cls,
        simulator: Simulator,
        params: PyTree,
        metric: object,
        points: ArrayLike,
        bounds: object = None,
        name: str = "points",
    ) -> "Problem":
        may_learn_metric = metric is None
        form = form_of(name, points, simulator, params)
        simulator = on_flat_states(simulator, form)
        metric = as_metric(metric)
        refuse_unnamed_entries(metric, form)
        metric = for_flat_states(metric, form)
        given = checks.point_cloud(name, as_flat(form, points, name))
        if isinstance(simulator, Reactions):
            given = as_counts(name, given)
            form = form and form.with_wide_integers()
        checked = checked_bounds(_flat_bounds(bounds, form), given.shape[1:])
        refuse_points_beyond(checked, given, name)
        needs_floats = isinstance(metric, FlatMetric) or isinstance(simulator, SDE)
        states = given.astype(float) if needs_floats and given.dtype.kind != "f" else given
        return cls(simulator, params, metric, states, given.dtype, checked, may_learn_metric, form)

    def accepted_dtype(self, t0: float | None, key: PRNGKeyArray) -> str:
        """That of the points, unless they came as whole numbers and the simulator needs those."""
        if isinstance(self.simulator, Reactions):
            return self.given_dtype.name
        if self.given_dtype != self.points.dtype:
            for duration in [t0] if t0 else _TRIAL_DURATIONS:
                for dtype in (self.points.dtype, self.given_dtype):
                    if self._accepts(dtype, duration, key):
                        return dtype.name
        return self.points.dtype.name

    def _accepts(self, dtype: np.dtype, duration: float, key: PRNGKeyArray) -> bool:
        starts = self.points[:: 1 + len(self.points) // 4]
        source = Source(self.simulator, self.params, jnp.asarray(starts), key, duration, dtype.name)
        try:
            run_once(source, starts, "the pilot starts", False)
        except Exception:  # if nothing is accepted, the first real burst raises this again
            return False
        return True


def _flat_bounds(bounds: Any, form: Form | None) -> Any:
    if form is None or not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return bounds
    return form.named(bounds[0], "bounds[0]", -np.inf), form.named(bounds[1], "bounds[1]", np.inf)
