"""Metrics that run a function of the user's."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from atlas_jax._common.trees import Form, OfTree, is_tree, raveled
from atlas_jax.metrics.base import Metric, as_float
from atlas_jax.metrics.flat import Euclidean


class Features(Metric):
    """`metric` (Euclidean by default) between `function(a)` and `function(b)`.

    Features do not determine the state, so `decode` gives the nearest stored state.
    """

    function: Callable[[Array], Any] = eqx.field(static=True)
    metric: Metric

    def __init__(self, function: Callable[[Array], Any], metric: Any = None) -> None:
        self.function = hashable(function)
        self.metric = as_metric(metric)

    def features(self, y: Array) -> Array:
        return self.metric.features(_as_array(self.function(y)))

    @property
    def base(self) -> Metric:
        return self.metric.base

    def _flattened(self, form: Form) -> Metric:
        return Features(OfTree(self.function, form), self.metric)

    def distance(self, a: Array, b: Array) -> Float[Array, ""]:
        return self.base.distance(a, b)


class Custom(Metric):
    """Any `function(a, b)` that returns a distance. `learn` wraps a bare function in this.

    A function that JAX cannot trace is called on the host, pair by pair, which is far slower.
    """

    function: Callable[[Any, Any], Any] = eqx.field(static=True)

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self.function = hashable(function)

    def distance(self, a: Array, b: Array) -> Float[Array, ""]:
        try:
            result = as_float(jnp.asarray(self.function(a, b)))
        except jax.errors.JAXTypeError:
            return self._on_host(a, b)
        if result.size != 1:
            raise ValueError(f"metric must return one number, but returned shape {result.shape}.")
        return result.reshape(())

    def _flattened(self, form: Form) -> Metric:
        return Custom(OfTree(self.function, form, 2))

    def _on_host(self, a: Array, b: Array) -> Float[Array, ""]:
        dtype = as_float(a).dtype
        return jax.pure_callback(
            _PairByPair(self.function, a.ndim, dtype),
            jax.ShapeDtypeStruct((), dtype),
            a,
            b,
            vmap_method="expand_dims",
        )


@dataclasses.dataclass(frozen=True)
class _PairByPair:
    """Unlike a closure it equals the one of the last trace, so nothing is compiled again."""

    function: Callable[[Any, Any], Any]
    ndim: int
    dtype: np.dtype

    def __call__(self, a: Array, b: Array) -> np.ndarray:
        axes = ",".join(f"n{i}" for i in range(self.ndim))
        return np.vectorize(
            lambda u, v: np.asarray(self.function(u, v)).item(),
            otypes=[self.dtype],
            signature=f"({axes}),({axes})->()",
        )(np.asarray(a), np.asarray(b))


def as_metric(metric: Any) -> Metric:
    if metric is None:
        return Euclidean()
    if isinstance(metric, Metric):
        return metric
    if isinstance(metric, type) or not callable(metric):
        raise TypeError(
            f"metric must be an instance such as aj.metrics.Euclidean(), or a function of two "
            f"states, but is {metric!r}."
        )
    return Custom(metric)


def _as_array(features: Any) -> Array:
    return (
        jnp.asarray(raveled(features))
        if is_tree(features)
        else jnp.atleast_1d(jnp.asarray(features))
    )


def hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    """A callable that jit can compare by identity, whatever arrays it holds."""
    if not callable(function):
        raise TypeError(f"function must be callable, but is {function!r}.")
    return function if inspect.isfunction(function) else _ByIdentity(function)


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)
