"""A simulator together with everything needed to learn it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree, Shaped

from atlas_jax.learning.learn import learn
from atlas_jax.metrics import Metric
from atlas_jax.model.atlas import Atlas
from atlas_jax.simulators import Simulator

Params = dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """The arguments of `learn` for one system, and its metastable `regions`.

    Each region is a function that says whether one state lies in it. `options` holds further
    keywords of `learn`, such as `relax`. A name that is left out of `params` keeps its default.
    """

    simulator: Simulator
    params: PyTree
    points: Shaped[np.ndarray, "n *shape"] = dataclasses.field(repr=False)
    metric: Metric
    delta: float
    t0: float
    dim: int
    regions: tuple[Callable[[Array], Bool[Array, ""]], ...]
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def learn(self, *, key: PRNGKeyArray, **overrides: Any) -> Atlas:
        """`aj.learn` with this system's settings. Any of its arguments may be overridden."""
        own = {name: v for name, v in vars(self).items() if name not in ("regions", "options")}
        return learn(key=key, **(own | dict(self.options) | overrides))


def as_arrays(defaults: Params) -> Params:
    return {name: jnp.asarray(value) for name, value in defaults.items()}


def complete(params: Params | None, defaults: Params) -> Params:
    unknown = set(params or {}) - set(defaults)
    if unknown:
        raise ValueError(f"params has the unknown names {sorted(unknown)}. Use {list(defaults)}.")
    return defaults | (params or {})
