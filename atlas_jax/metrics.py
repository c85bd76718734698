"""Distances between states.

A metric is called on two states. Learning needs nothing else, but two kinds of structure make it
faster or better. `features` is the part of the work that is done once for each state. A *flat*
metric is the length of a displacement vector, so its charts are linear maps.
"""

import abc
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from atlas_jax._common import checks
from atlas_jax._common.alignment import aligned_difference
from atlas_jax._common.arrays import einsum, length
from atlas_jax._common.trees import Form, OfTree, is_tree, raveled

__all__ = ["RMSD", "Custom", "Euclidean", "Features", "Hamming", "Learned", "Metric", "Periodic"]

A = TypeVar("A", Array, np.ndarray)

_BITS = np.arange(32, dtype=np.uint32)[:, None]

#: Printing a `Learned` metric shows so many inputs of each coordinate.
_SHOWN = 5


class Metric(eqx.Module):
    """A distance between two states: `metric(a, b)`."""

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Float[Array, ""]:
        if is_tree(a):
            form = Form.of_state(a)
            return for_flat_states(self, form)(form.flat(a), form.flat(b))
        return self.base.distance(self.features(jnp.asarray(a)), self.features(jnp.asarray(b)))

    def features(self, y: Array) -> Array:
        """What the distance looks at in one state."""
        return y

    @property
    def base(self) -> "Metric":
        """The metric that compares features."""
        return self

    @abc.abstractmethod
    def distance(self, a: Array, b: Array) -> Float[Array, ""]:
        """The distance between the features of two states."""


class FlatMetric(Metric):
    """The length of a displacement vector."""

    scale: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def difference(self, a: A, b: A) -> A:
        """The shortest `b - a`, in the states' own units. Leading axes broadcast."""

    def unit(self, size: int) -> float | Float[np.ndarray, "1 size"]:
        """The distance that a displacement of length one makes, for states with `size` entries."""
        if not isinstance(self.scale, tuple):
            return self.scale
        if np.size(self.scale) != size:
            raise ValueError(
                f"scale has shape {np.shape(self.scale)}, but a state has {size} entries. Give one "
                "number, or one for each entry."
            )
        return np.reshape(self.scale, (1, size))

    def measure(self, a: A, b: A, per: Any = 1.0) -> A:
        """For states in rows, flat displacements whose lengths are the distances over `per`."""
        change = self.difference(a, b)
        change = change.reshape(len(change), math.prod(change.shape[1:]))
        unit = self.unit(change.shape[1])
        return change * (
            (unit.astype(change.dtype) if isinstance(unit, np.ndarray) else unit) / per
        )

    def distance(self, a: Array, b: Array) -> Float[Array, ""]:
        dtype = max((as_float(a).dtype, as_float(b).dtype), key=lambda dtype: dtype.itemsize)
        return length(self.measure(a.astype(dtype)[None], b.astype(dtype)[None]))


class Euclidean(FlatMetric):
    """The Euclidean distance, with each entry times `scale`: a number, or shaped like a state."""

    scale: Any = eqx.field(static=True)

    def __init__(self, scale: Any = 1.0) -> None:
        self.scale = _scales(scale)

    def difference(self, a: A, b: A) -> A:
        return b - a


class Periodic(FlatMetric):
    """The Euclidean distance on a torus, with `scale` as for `Euclidean`.

    `period` is one number, or one for each entry of the state's last axis. `None` or `inf` marks
    an entry that is not periodic. For states that are pytrees, it may be such a tree.
    """

    period: Any = eqx.field(static=True)
    scale: Any = eqx.field(static=True)

    def __init__(self, period: Any = 2 * math.pi, scale: Any = 1.0) -> None:
        self.period = _ByLeaf.of(period) if is_tree(period) else _periods(period)
        self.scale = _scales(scale)

    def difference(self, a: A, b: A) -> A:
        change = b - a
        period, inverse = self._periods(change)
        return change - period * (change * inverse).round()

    def wrap(self, y: Array, lower: Array) -> Array:
        """The image of `y` in the box that starts at `lower`."""
        period, inverse = self._periods(y)
        return y - period * jnp.floor((y - lower) * inverse)

    def _periods(self, y: Array | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each period and its inverse, both zero where there is none, to broadcast with `y`."""
        if len(self.period) not in (1, y.shape[-1] if y.ndim else 1):
            raise ValueError(
                f"period has {len(self.period)} entries, but the last axis of a state has "
                f"{y.shape[-1] if y.ndim else 1}. Give one period, or one for each entry."
            )
        period = np.array(self.period, y.dtype).reshape(
            (1,) * (y.ndim - 1) + (-1,) * min(y.ndim, 1)
        )
        return np.where(np.isinf(period), 0, period), 1 / period


class RMSD(FlatMetric):
    """`scale` times the root mean square distance of the atoms, after the best rigid alignment.

    A state has shape `(atoms, 3)`, or is that flattened. Mirror images are not aligned. `decode`
    gives a structure placed and turned like the centre of its chart.
    """

    scale: float = eqx.field(static=True)

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = checks.positive("scale", scale)

    def unit(self, size: int) -> float:
        return self.scale * math.sqrt(3 / size)

    def difference(self, a: A, b: A) -> A:
        if a.ndim == 0 or a.shape[-1] % 3 or a.size < 6:
            raise ValueError(
                f"RMSD needs states of shape (atoms, 3) or (3 * atoms,), not {a.shape}."
            )
        if a.shape[-1] == 3:
            return aligned_difference(a, b)
        change = aligned_difference(*(v.reshape(*v.shape[:-1], -1, 3) for v in (a, b)))
        return change.reshape(*change.shape[:-2], -1)


class Hamming(Metric):
    """`scale` times the number of entries that differ. It is fastest on states of dtype bool."""

    scale: float = eqx.field(static=True)

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = checks.positive("scale", scale)

    def features(self, y: Array) -> Array:
        """The entries in 32 rows, which for truth values become the bits of one."""
        y, block = y.ravel(), 32 * _lanes(y.size // 32)
        whole = y.size - y.size % block  # padding is slow, so only the last block gets any
        parts = [
            a.reshape(32, len(a) // 32)
            for a in (y[:whole], jnp.pad(y[whole:], (0, -y.size % block)))
        ]
        if y.dtype == bool:
            parts = [jnp.sum(a.astype(jnp.uint32) << _BITS, 0, jnp.uint32) for a in parts]
        return jnp.concatenate(parts, -1)

    @property
    def base(self) -> Metric:
        return _Mismatches(self.scale)

    def distance(self, a: Array, b: Array) -> Float[Array, ""]:
        return self.base.distance(a, b)


class _Mismatches(Metric):
    scale: float = eqx.field(static=True)

    def distance(self, a: Array, b: Array) -> Float[Array, ""]:
        # The rows are added one by one. XLA would store every comparison before reducing them.
        if a.ndim == b.ndim == 1:
            a, b = (v.reshape(-1, _lanes(len(v))) for v in (a, b))
            pairs = zip(a, b, strict=True) if len(a) <= 32 else [(a, b)]
            parts = [jax.lax.population_count(u ^ v) for u, v in pairs]
        else:
            a, b = (v if v.ndim == 2 else (v[None] >> _BITS) & 1 for v in (a, b))
            a, b = (a, b) if a.dtype == b.dtype else (a.astype(float), b.astype(float))
            parts = [(u != v).astype(jnp.uint8) for u, v in zip(a, b, strict=True)]
        return self.scale * jnp.sum(functools.reduce(jnp.add, parts), dtype=jnp.int32).astype(float)


def _lanes(n_words: int) -> int:
    return 32 if n_words >= 32 else 1


class Features(Metric):
    """`metric` (Euclidean by default) between `function(a)` and `function(b)`.

    Features do not determine the state, so `decode` gives the nearest stored state.
    """

    function: Callable[[Array], Any] = eqx.field(static=True)
    metric: Metric

    def __init__(self, function: Callable[[Array], Any], metric: Any = None) -> None:
        self.function = _hashable(function)
        self.metric = as_metric(metric)

    def features(self, y: Array) -> Array:
        return self.metric.features(_as_array(self.function(y)))

    @property
    def base(self) -> Metric:
        return self.metric.base

    def distance(self, a: Array, b: Array) -> Float[Array, ""]:
        return self.base.distance(a, b)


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
        self.function = None if features is None else _hashable(features)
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
        memory = float(np.max(self.fit.memory[self.dim :], initial=0))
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


class Custom(Metric):
    """Any `function(a, b)` that returns a distance. `learn` wraps a bare function in this.

    A function that JAX cannot trace is called on the host, pair by pair, which is far slower.
    """

    function: Callable[[Any, Any], Any] = eqx.field(static=True)

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self.function = _hashable(function)

    def distance(self, a: Array, b: Array) -> Float[Array, ""]:
        try:
            result = as_float(jnp.asarray(self.function(a, b)))
        except jax.errors.JAXTypeError:
            return self._on_host(a, b)
        if result.size != 1:
            raise ValueError(f"metric must return one number, but returned shape {result.shape}.")
        return result.reshape(())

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


def is_built_in(metric: Metric) -> bool:
    """Whether it runs no code of the user's."""
    return type(metric) in (Euclidean, Periodic, RMSD, Hamming, _Mismatches)


def is_unfitted(metric: Any) -> TypeGuard[Learned]:
    return isinstance(metric, Learned) and metric.fit is None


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


def as_float(y: Array) -> Array:
    return y if jnp.issubdtype(y.dtype, jnp.floating) else y.astype(float)


def may_hide(metric: Metric, n_features: int, n_entries: int) -> bool:
    """Whether states that differ may be at distance zero."""
    if isinstance(metric, Features | Learned):
        return n_features < n_entries or not is_built_in(metric.base)
    return not (is_built_in(metric) or isinstance(metric, FlatMetric))


def for_flat_states(metric: Metric, form: Form | None) -> Metric:
    """`metric`, whose states have this `form`."""
    if form is None:
        if any(isinstance(value, _ByLeaf) for value in vars(metric).values()):
            raise TypeError("The metric's scale or period is a pytree, but the states are arrays.")
        return metric

    def by_entry(name: str, fill: float) -> Any:
        value = getattr(metric, name)
        if isinstance(value, _ByLeaf):
            return form.flat(value.tree(), name, fill)
        is_by_leaf = np.shape(value) == (len(form.leaves),) != (form.size,)
        return form.flat(form.structure.unflatten(value), name) if is_by_leaf else value

    if isinstance(metric, Periodic):
        return Periodic(by_entry("period", math.inf), by_entry("scale", 1.0))
    if isinstance(metric, Euclidean):
        return Euclidean(by_entry("scale", 1.0))
    if isinstance(metric, Features):
        return Features(OfTree(metric.function, form), metric.metric)
    if isinstance(metric, Learned):
        flat = Learned(metric.function and OfTree(metric.function, form), metric.dim)
        return flat if metric.fit is None else flat.with_fit(metric.fit)
    if isinstance(metric, Custom):
        return Custom(OfTree(metric.function, form, 2))
    return metric if is_built_in(metric) else Custom(OfTree(_Between(metric), form, 2))


class _Between(eqx.Module):
    metric: Metric

    def __call__(self, a: Any, b: Any) -> Array:
        return self.metric.base.distance(self.metric.features(a), self.metric.features(b))


@dataclasses.dataclass(frozen=True)
class _ByLeaf:
    """Numbers for the leaves of a state, whose shapes are not yet known."""

    structure: Any
    values: tuple

    @classmethod
    def of(cls, tree: Any) -> "_ByLeaf":
        values, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((np.shape(a), tuple(np.ravel(a).tolist())) for a in values))

    def tree(self) -> Any:
        return self.structure.unflatten(np.reshape(a, shape) for shape, a in self.values)


def _periods(period: Any) -> tuple[float, ...]:
    return tuple(
        math.inf if p is None or p == math.inf else checks.positive("period", p)
        for p in np.ravel(period)
    )


def _scales(scale: Any) -> Any:
    """Arrays become nested tuples, which `jit` can compare."""
    if is_tree(scale):
        return _ByLeaf.of(scale)
    if checks.is_traced(scale) or np.ndim(scale) == 0:
        return checks.positive("scale", scale)
    return tuple(map(_scales, np.asarray(scale)))


def _as_array(features: Any) -> Array:
    return (
        jnp.asarray(raveled(features))
        if is_tree(features)
        else jnp.atleast_1d(jnp.asarray(features))
    )


def _hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    """A callable that jit can compare by identity, whatever arrays it holds."""
    if not callable(function):
        raise TypeError(f"function must be callable, but is {function!r}.")
    return function if inspect.isfunction(function) else _ByIdentity(function)


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)
