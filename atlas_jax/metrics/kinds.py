"""What learning and files need to know of any metric."""

import math
from typing import Any

import numpy as np

from atlas_jax._common.trees import Form
from atlas_jax.metrics.base import Metric
from atlas_jax.metrics.flat import RMSD, ByLeaf, Euclidean, FlatMetric, Periodic
from atlas_jax.metrics.functions import Features
from atlas_jax.metrics.hamming import Hamming, Mismatches
from atlas_jax.metrics.learned import Learned


def is_built_in(metric: Metric) -> bool:
    """Whether it runs no code of the user's."""
    return type(metric) in (Euclidean, Periodic, RMSD, Hamming, Mismatches)


def may_hide(metric: Metric, n_features: int, n_entries: int) -> bool:
    """Whether states that differ may be at distance zero."""
    if isinstance(metric, Features | Learned):
        return n_features < n_entries or not is_built_in(metric.base)
    return not (is_built_in(metric) or isinstance(metric, FlatMetric))


def describe(metric: Metric) -> dict[str, Any]:
    """Everything about `metric` except a function of the user's."""
    if isinstance(metric, Features):
        return {"kind": "Features", "metric": describe(metric.metric)}
    if isinstance(metric, Learned):
        return {"kind": "Learned", "has_features": metric.function is not None, "dim": metric.dim}
    if isinstance(metric, Periodic):
        period = [p if math.isfinite(p) else None for p in metric.period]
        return {"kind": "Periodic", "scale": np.array(metric.scale).tolist(), "period": period}
    if isinstance(metric, Euclidean | Hamming | RMSD):
        return {"kind": type(metric).__name__, "scale": np.array(metric.scale).tolist()}
    return {"kind": "Custom"}


def for_flat_states(metric: Metric, form: Form | None) -> Metric:
    """`metric`, whose states have this `form`."""
    if form is not None:
        return metric._flattened(form)
    if any(isinstance(value, ByLeaf) for value in vars(metric).values()):
        raise TypeError("The metric's scale or period is a pytree, but the states are arrays.")
    return metric


def refuse_unnamed_entries(metric: Metric, form: Form | None) -> None:
    """A scale or a period for each entry of a state must say which entry it is for."""
    if form is None or not isinstance(metric, Euclidean | Periodic):
        return
    for name, value in vars(metric).items():
        if not isinstance(value, ByLeaf) and np.size(value) > 1:
            form.refuse_unnamed(name)
