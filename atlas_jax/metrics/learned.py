"""Slow coordinates as a metric. `learning/coordinates` fits them."""

import math
from collections.abc import Callable
from typing import Any, TypeGuard

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from atlas_jax._common import checks
from atlas_jax._common.arrays import einsum
from atlas_jax._common.trees import Form, OfTree, is_tree, raveled
from atlas_jax.metrics.base import Metric
from atlas_jax.metrics.flat import Euclidean
from atlas_jax.metrics.functions import Features, hashable

#: Printing shows so many inputs of each coordinate.
_SHOWN = 5


class Fit(eqx.Module):
    """The coordinates of a `Learned` metric are `weights @ (inputs - mean)`.

    Attributes:
        spread: The standard deviation of each input.
        memory: For the slowest modes, of which the coordinates are the first, the share of a
            displacement that was left after the time `lag`.
    """

    weights: Float[Array, "dim inputs"]
    mean: Float[Array, " inputs"]
    spread: Float[Array, " inputs"]
    memory: Float[Array, " modes"]
    lag: Float[Array, ""]

    @property
    def parts(self) -> Float[np.ndarray, "dim inputs"]:
        """How far each input moves each coordinate. The squares of a row add up to one."""
        parts = np.asarray(self.weights, float) * np.asarray(self.spread, float)
        return parts / np.linalg.norm(parts, axis=1, keepdims=True)


class Learned(Metric):
    """The Euclidean distance between slow coordinates, which learning fits to its bursts.

    The fitted metric is `atlas.metric`. Its `features(y)` are the coordinates of a state, and
    printing it shows what they are made of. Given to another call, it is used as it is.

    Args:
        features: A JAX function from a state to the inputs, of which the coordinates are linear
            combinations. This is the place for a symmetry or a nonlinearity. By default the
            inputs are the entries of the state.
        dim: The number of coordinates. By default it is that before the first gap in the spectrum.
    """

    function: Callable[[Array], Any] | None = eqx.field(static=True)
    dim: int | None = eqx.field(static=True)
    fit: Fit | None

    def __init__(
        self, features: Callable[[Array], Any] | None = None, dim: int | None = None
    ) -> None:
        if not (features is None or callable(features)):
            raise TypeError(f"features must be a function of a state, but is {features!r}.")
        self.function = None if features is None else hashable(features)
        self.dim = None if dim is None else checks.count("dim", dim)
        self.fit = None

    def with_fit(self, fit: Fit) -> "Learned":
        fitted = Learned(self.function, len(fit.weights))
        return eqx.tree_at(lambda metric: metric.fit, fitted, fit, is_leaf=lambda a: a is None)

    @property
    def on_inputs(self) -> Metric:
        """The metric whose features are the inputs."""
        return Euclidean() if self.function is None else Features(self.function)

    @property
    def time_left_out(self) -> float:
        """The slowest timescale of what the coordinates leave out, as their fit measured it."""
        assert self.fit is not None
        memory = float(np.max(np.asarray(self.fit.memory)[self.dim :], initial=0))
        return float(self.fit.lag) / -math.log(min(memory, 0.999)) if memory > 0 else 0.0

    def features(self, y: Array) -> Array:
        if self.fit is None:
            raise ValueError(
                "This Learned metric has no coordinates yet. They are fitted by learn, explore or "
                "learn_from_data, and are then in atlas.metric."
            )
        inputs = raveled(self.on_inputs.features(y if is_tree(y) else jnp.asarray(y)))
        if inputs.shape != self.fit.mean.shape:
            raise ValueError(
                f"The coordinates were learned from {self.fit.mean.size} inputs, but this state "
                f"gives {inputs.size}. Pass one state at a time, and the same features as then."
            )
        return einsum(
            "di,i->d", self.fit.weights, inputs.astype(self.fit.mean.dtype) - self.fit.mean
        )

    @property
    def base(self) -> Metric:
        return Euclidean()

    def distance(self, a: Array, b: Array) -> Float[Array, ""]:
        return self.base.distance(a, b)

    def _flattened(self, form: Form) -> Metric:
        flat = Learned(self.function and OfTree(self.function, form), self.dim)
        return flat if self.fit is None else flat.with_fit(self.fit)

    def __str__(self) -> str:
        if self.fit is None or not checks.is_readable(self.fit.lag) or self.fit.lag.ndim:
            return repr(self)
        name = "y" if self.function is None else "features"
        lines = [f"Learned from {self.fit.mean.size:,} inputs, at a lag of {self.fit.lag:.3g}:"]
        for k, (weights, parts) in enumerate(zip(self.fit.weights, self.fit.parts, strict=True)):
            largest = np.argsort(-abs(parts))[:_SHOWN]
            largest = largest[abs(parts[largest]) > abs(parts).max() / 10]
            terms = " ".join(f"{weights[i]:+.2g} {name}[{i}]" for i in largest)
            rest = 1 - np.sum(parts[largest] ** 2)
            others = f", and {rest:.0%} from other inputs" if rest >= 0.005 else ""
            lines.append(f"  coordinate {k}, with memory {self.fit.memory[k]:.2f}: {terms}{others}")
        left_out = ", ".join(f"{share:.2f}" for share in self.fit.memory[self.dim :][:_SHOWN])
        return "\n".join(lines + [f"  left out, with memory {left_out}"] * bool(left_out))


def is_unfitted(metric: Any) -> TypeGuard[Learned]:
    return isinstance(metric, Learned) and metric.fit is None
