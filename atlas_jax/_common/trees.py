"""States that are pytrees. They are flattened at the edge, so the inside sees only arrays."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree, Shaped

from atlas_jax._common import checks

#: Stands for the dtype of a leaf that is a random key.
KEY = "key"

#: float32 holds whole numbers exactly up to here.
_MOST_EXACT = 2**24


def is_tree(value: Any) -> bool:
    """Lists and plain tuples that spell out one array are that array."""
    if type(value) in (list, tuple):
        try:
            return any(map(is_tree, value)) or len({np.shape(part) for part in value}) > 1
        except ValueError:
            return True
    return value is not None and not jax.tree_util.all_leaves([value])


class Leaf(NamedTuple):
    """Of one state."""

    shape: tuple[int, ...]
    dtype: str

    @property
    def size(self) -> int:
        """A simulator gets its noise from its own key, so one in a state takes no room."""
        return 0 if self.dtype == KEY else math.prod(self.shape)


@dataclasses.dataclass(frozen=True)
class Form:
    """How a state's leaves lie in one flat array. Both ways leave alone what has that form already.

    Attributes:
        structure: None after loading, if the tree has nodes of the user's and was not given.
    """

    structure: Any
    leaves: tuple[Leaf, ...]

    @classmethod
    def of_state(cls, state: PyTree, n_batch_axes: int = 0) -> "Form":
        values, structure = jax.tree.flatten(state, _is_numbers)
        leaves = (Leaf(np.shape(a)[n_batch_axes:], _dtype_name(a)) for a in values)
        return cls(structure, tuple(leaves))

    @classmethod
    def of_rows(cls, name: str, rows: PyTree) -> "Form":
        named = jax.tree.leaves_with_path(rows, _is_numbers)
        lengths = {name + jax.tree_util.keystr(path): np.shape(a)[:1] for path, a in named}
        if len(set(lengths.values())) != 1 or () in lengths.values():
            shown = ", ".join(f"{path}: {n[0] if n else 'none'}" for path, n in lengths.items())
            raise ValueError(
                f"Each leaf of {name} needs one leading axis with a row for each state, but their "
                f"lengths are: {shown or 'no leaves'}."
            )
        for path, (_, leaf) in zip(lengths, named, strict=True):
            values = np.zeros(1) if _dtype_name(leaf) == KEY else checks.real(path, leaf)
            if values.dtype.kind in "iu" and abs(values).max(initial=0) > _MOST_EXACT:
                raise ValueError(
                    f"{path} holds whole numbers above 2**24, which would be rounded. If it is a "
                    "random key, make it by jax.random.key, or replace it by None."
                )
        return cls.of_state(rows, 1)

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in self.leaves)

    @property
    def has_sorted_keys(self) -> bool:
        """Whether JAX may have put the leaves in another order than the user wrote them in."""
        return _has_sorted_keys(self.structure)

    def of_dtype(self, dtype: DTypeLike) -> "Form":
        name = np.dtype(dtype).name
        return Form(self.structure, tuple(leaf._replace(dtype=name) for leaf in self.leaves))

    def with_wide_integers(self) -> "Form":
        """For counts, which may outgrow the dtype that they came in."""
        wide = (a._replace(dtype="int64") if "int" in a.dtype else a for a in self.leaves)
        return Form(self.structure, tuple(wide))

    def flat(self, tree: PyTree, name: str = "y", fill: float = 0.0) -> Shaped[Any, "*batch size"]:
        """The leaves' batch shapes are broadcast. A leaf that is None becomes `fill`."""
        if not self._holds(tree):
            return tree
        values = self.parts(tree, name)
        pairs = [(a, leaf) for a, leaf in zip(values, self.leaves, strict=True) if leaf.size]
        xp: Any = jnp if any(isinstance(a, jax.Array) for a in jax.tree.leaves(pairs)) else np
        arrays = [xp.asarray(fill if a is None else a) for a, _ in pairs]
        leaves = [leaf for _, leaf in pairs]
        floats = [a.dtype for a in arrays if a.dtype.kind == "f"]
        dtype = np.result_type(*(floats or [a.dtype for a in arrays]))

        try:
            batch = np.broadcast_shapes(*map(_batch_shape, arrays, leaves))
            parts = [
                xp.broadcast_to(a.astype(dtype), batch + leaf.shape).reshape(*batch, leaf.size)
                for a, leaf in zip(arrays, leaves, strict=True)
            ]
        except (ValueError, TypeError):
            raise ValueError(
                f"The leaves of {name} have the shapes {[a.shape for a in arrays]}, but must end "
                f"in those of a state, {[leaf.shape for leaf in leaves]}, after the same batch."
            ) from None
        return xp.concatenate(parts, -1)

    def parts(self, tree: PyTree, name: str) -> list:
        """What `tree` holds in the place of each leaf of a state."""
        try:
            return self._known_structure().flatten_up_to(tree)
        except ValueError:
            raise ValueError(
                f"{name} must be shaped like a state, {self.structure}, but is "
                f"{jax.tree.structure(tree)}."
            ) from None

    def named(self, tree: PyTree, name: str, fill: float = 0.0) -> Shaped[Any, "*batch size"]:
        """`flat`, for a value of the user's, which must say which entry is which."""
        if not self._holds(tree) and np.ndim(tree):
            self.refuse_unnamed(name)
        return self.flat(tree, name, fill)

    def refuse_unnamed(self, name: str) -> None:
        """For one array in place of a tree. The order of a dict's entries cannot be known."""
        if self.has_sorted_keys:
            raise ValueError(
                f"It is unclear which entry of {name} is which: it is one array, but a state is "
                f"{self.structure}, and JAX sorts the keys of a dict. Give it the keys of a state."
            )

    def tree(self, flat: Shaped[Any, "*batch size"]) -> PyTree:
        """Leaves of whole numbers or of truth values are rounded."""
        if self._holds(flat):
            return flat
        structure = self._known_structure()
        ends = itertools.accumulate(leaf.size for leaf in self.leaves)
        parts = (
            flat[..., end - leaf.size : end] for end, leaf in zip(ends, self.leaves, strict=True)
        )
        return structure.unflatten(map(_as_leaf, parts, self.leaves))

    def _holds(self, value: Any) -> bool:
        """A list of numbers is a tree only if a state is a list or a tuple."""
        if type(value) in (list, tuple):
            return self._known_structure().node_data()[0] in (list, tuple) or is_tree(value)
        return is_tree(value)

    def _known_structure(self) -> Any:
        if self.structure is None:
            raise ValueError(
                "The states of this atlas have nodes that a file cannot hold. Pass any one such "
                "state to load: aj.load(path, state=...)."
            )
        return self.structure


def as_flat(form: Form | None, states: PyTree, name: str) -> Any:
    if form is None and is_tree(states) and not isinstance(states, list | tuple):
        raise TypeError(f"{name} is a {type(states).__name__}, but this atlas's states are arrays.")
    if form is None:
        return states
    return form.flat(states, name) if eqx.is_array(states) else form.named(states, name)


def as_tree(form: Form | None, flat: Any) -> PyTree:
    return flat if form is None else form.tree(flat)


class OfTree(eqx.Module):
    """A function of the user's whose first `n_states` arguments are states, on flat ones."""

    function: Callable[..., Any]
    form: Form = eqx.field(static=True)
    n_states: int = eqx.field(static=True, default=1)

    def __call__(self, *arguments: Any) -> Any:
        states = map(self.form.tree, arguments[: self.n_states])
        return self.function(*states, *arguments[self.n_states :])


def raveled(state: PyTree) -> Any:
    """The entries of one state, whatever it is."""
    return Form.of_state(state).flat(state) if is_tree(state) else jnp.ravel(jnp.asarray(state))


def _has_sorted_keys(structure: Any) -> bool:
    if structure is None or structure.node_data() is None:
        return False
    children = structure.children()
    is_sorted = structure.node_data()[0] in (dict, collections.defaultdict) and len(children) > 1
    return is_sorted or any(map(_has_sorted_keys, children))


def _is_numbers(value: Any) -> bool:
    """A list of plain numbers, as in `{"x": [0.0]}`, stands for an array."""
    is_plain = (isinstance(a, int | float) and not eqx.is_array(a) for a in jax.tree.leaves(value))
    return type(value) is list and len(value) > 0 and all(is_plain) and not is_tree(value)


def _dtype_name(leaf: Any) -> str:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    return KEY if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) else np.dtype(dtype).name


def _batch_shape(array: Any, leaf: Leaf) -> tuple[int, ...]:
    return array.shape[: max(0, array.ndim - len(leaf.shape))]


def _as_leaf(part: Any, leaf: Leaf) -> Any:
    shape = part.shape[:-1] + leaf.shape
    if leaf.dtype == KEY:
        return jnp.broadcast_to(jax.random.key(0), shape)
    part = part.reshape(shape)
    dtype = np.dtype(leaf.dtype)
    if dtype.kind == "f":
        return part
    if not isinstance(part, np.ndarray):
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    if part.dtype.kind == "f":
        part = part > 0.5 if dtype.kind == "b" else part.round()
    return part.astype(dtype)
