"""What the walkers need to begin, for users who want a number and no model."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree, Shaped

from atlas_jax._common import checks
from atlas_jax._common.trees import Form, is_tree
from atlas_jax.metrics import Metric
from atlas_jax.metrics.functions import as_metric
from atlas_jax.metrics.kinds import for_flat_states, refuse_unnamed_entries
from atlas_jax.metrics.learned import is_unfitted


class Guide(eqx.Module):
    """Stands for an atlas in any call that has `correct=`. It learns no model.

    Args:
        points: States of the simulator, one in each row, from which the walkers set out. One is
            enough. More save time, and show the walkers any well behind a high barrier.
        metric: As for `learn`. Bins are drawn by it, so it should see the slow variables, and few
            others. By default it is Euclidean. If `t0` is left out too, the pilot adapts it, and
            learns slow coordinates for a state with more than ten entries.
        t0: The duration of a burst. By default a pilot chooses about a tenth of the time in which
            the simulator relaxes within a well.

    A pilot runs at the start of a call, and needs `params` that `jit` does not trace. The guide
    with its choices is then `estimate.walkers.guide`, which needs no pilot.
    """

    points: Shaped[Any, "n *shape"]
    metric: Metric
    t0: float | None = eqx.field(static=True)
    may_learn_metric: bool = eqx.field(static=True)
    form: Form | None = eqx.field(static=True)

    def __init__(self, points: PyTree, metric: Any = None, t0: float | None = None) -> None:
        self.t0 = None if t0 is None else checks.positive("t0", t0)
        self.may_learn_metric = metric is None and t0 is None
        self.form = Form.of_rows("points", points) if is_tree(points) else None
        points = points if self.form is None else self.form.flat(points, "points")
        if checks.is_traced(points):
            points = jnp.asarray(points)
            self.points = points[:, None] if points.ndim == 1 else points
        else:
            self.points = checks.point_cloud("points", points)

        metric = as_metric(metric)
        refuse_unnamed_entries(metric, self.form)
        self.metric = for_flat_states(metric, self.form)


def needs_pilot(guide: Guide) -> bool:
    return guide.t0 is None or is_unfitted(guide.metric)


def with_choices(guide: Guide, points: Shaped[Any, "n *shape"], metric: Metric, t0: float) -> Guide:
    """For flat `points`, and a `metric` of such."""
    chosen = Guide(points, metric, t0)
    object.__setattr__(chosen, "form", guide.form)
    return chosen
