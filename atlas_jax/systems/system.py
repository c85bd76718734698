"""A simulator together with everything needed to learn it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree, Shaped

from atlas_jax.learning.learn import learn
from atlas_jax.metrics import Metric
from atlas_jax.model.atlas import Atlas
from atlas_jax.simulators import Simulator


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """The arguments of `learn` for one system, and its metastable `regions`.

    Each region is a function that says whether one state lies in it.
    """

    simulator: Simulator
    params: PyTree
    points: Shaped[np.ndarray, "n *shape"] = dataclasses.field(repr=False)
    metric: Metric
    delta: float
    t0: float
    dim: int
    regions: tuple[Callable[[Array], Bool[Array, ""]], ...]

    def learn(self, *, key: PRNGKeyArray, **overrides: Any) -> Atlas:
        """`aj.learn` with this system's settings. Any of its arguments may be overridden."""
        settings = {name: value for name, value in vars(self).items() if name != "regions"}
        return learn(key=key, **(settings | overrides))
