"""Metrics that are the length of a displacement, and so have linear charts."""

import abc
import dataclasses
import math
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from atlas_jax._common import checks
from atlas_jax._common.alignment import aligned_difference
from atlas_jax._common.arrays import length
from atlas_jax._common.trees import Form, is_tree
from atlas_jax.metrics.base import Metric, as_float

A = TypeVar("A", Array, np.ndarray)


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

    def _flattened(self, form: Form) -> Metric:
        return Euclidean(_by_entry("scale", self.scale, form, 1.0))


class Periodic(FlatMetric):
    """The Euclidean distance on a torus, with `scale` as for `Euclidean`.

    `period` is one number, or one for each entry of the state's last axis. `None` or `inf` marks
    an entry that is not periodic. For states that are pytrees, it may be such a tree.
    """

    period: Any = eqx.field(static=True)
    scale: Any = eqx.field(static=True)

    def __init__(self, period: Any = 2 * math.pi, scale: Any = 1.0) -> None:
        self.period = ByLeaf.of(period) if is_tree(period) else _periods(period)
        self.scale = _scales(scale)

    def difference(self, a: A, b: A) -> A:
        change = b - a
        period, inverse = self._periods(change)
        return change - period * (change * inverse).round()

    def wrap(self, y: Array, lower: Array) -> Array:
        """The image of `y` in the box that starts at `lower`."""
        period, inverse = self._periods(y)
        return y - period * jnp.floor((y - lower) * inverse)

    def _flattened(self, form: Form) -> Metric:
        period = _by_entry("period", self.period, form, math.inf)
        return Periodic(period, _by_entry("scale", self.scale, form, 1.0))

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

    def _flattened(self, form: Form) -> Metric:
        return self


@dataclasses.dataclass(frozen=True)
class ByLeaf:
    """Numbers for the leaves of a state, whose shapes are not yet known."""

    structure: Any
    values: tuple

    @classmethod
    def of(cls, tree: Any) -> "ByLeaf":
        values, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((np.shape(a), tuple(np.ravel(a).tolist())) for a in values))

    def tree(self) -> Any:
        return self.structure.unflatten(np.reshape(a, shape) for shape, a in self.values)


def _by_entry(name: str, value: Any, form: Form, fill: float) -> Any:
    """A scale or a period for the flat states. A tuple may have a number for each leaf."""
    if isinstance(value, ByLeaf):
        return form.flat(value.tree(), name, fill)
    is_by_leaf = np.shape(value) == (len(form.leaves),) != (form.size,)
    return form.flat(form.structure.unflatten(value), name) if is_by_leaf else value


def _periods(period: Any) -> tuple[float, ...]:
    return tuple(
        math.inf if p is None or p == math.inf else checks.positive("period", p)
        for p in np.ravel(period)
    )


def _scales(scale: Any) -> Any:
    """Arrays become nested tuples, which `jit` can compare."""
    if is_tree(scale):
        return ByLeaf.of(scale)
    if checks.is_traced(scale) or np.ndim(scale) == 0:
        return checks.positive("scale", scale)
    return tuple(map(_scales, np.asarray(scale)))
