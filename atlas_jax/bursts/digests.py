"""Short names for values, which are the same in every process."""

import hashlib
import pickle
import sys
import types
from typing import Any

import jax
import numpy as np


def digest(value: Any) -> str:
    """Of any Python object, by what it holds. The order in a set or a dict does not count."""
    return _Reader().read(value).hex()


def unreadable_parts(value: Any) -> list[str]:
    """The types inside `value` whose contents `digest` cannot see, such as handles to C code."""
    reader = _Reader()
    reader.read(value)
    return sorted(reader.unreadable)


def leaf_digest(*trees: Any) -> str:
    """Of the leaves of pytrees in their order. What the fields are called does not count."""
    total = hashlib.blake2b(digest_size=16)
    for leaf in jax.tree.leaves(trees):
        for part in leaf_bytes(leaf):
            total.update(part)
    return total.hexdigest()


def leaf_bytes(leaf: Any) -> list:
    """A function counts for nothing, since it may well have been mended since a run failed."""
    if _is_plain_array(leaf):
        return _array_bytes(leaf)
    if callable(leaf):
        return []
    return [_pickled(leaf) or type(leaf).__name__.encode()]


def skipped_leaves(tree: Any) -> list[str]:
    """The types of the leaves whose contents `leaf_bytes` does not see."""
    others = [leaf for leaf in jax.tree.leaves(tree) if not _is_plain_array(leaf)]
    return sorted({type(leaf).__name__ for leaf in others if callable(leaf) or not _pickled(leaf)})


class _Reader:
    """Takes objects apart as pickle does, but needs no class or function to be importable."""

    def __init__(self) -> None:
        self.unreadable = set[str]()
        self.seen = dict[int, tuple[Any, bytes]]()  # each object is held, so its id stays its own

    def read(self, value: Any) -> bytes:
        if id(value) not in self.seen:
            self.seen[id(value)] = value, b"cycle"
            total = hashlib.blake2b(digest_size=16)
            for part in self._parts(value):
                total.update(part)
            self.seen[id(value)] = value, total.digest()
        return self.seen[id(value)][1]

    def _parts(self, value: Any) -> list:
        if _is_plain_array(value):
            return _array_bytes(value)
        kind = type(value).__name__.encode()
        if type(value) in (type(None), bool, int, float, complex, str, bytes):
            return [kind, repr(value).encode()]
        if type(value) in (tuple, list):
            return [kind, *map(self.read, value)]
        if isinstance(value, set | frozenset):
            return [kind, *sorted(map(self.read, value))]
        if type(value) is dict:
            return [kind, *sorted(map(self.read, value.items()))]
        try:
            return [kind, self.read(_contents(value))]
        except Exception:  # an object's own methods may raise anything
            self.unreadable.add(type(value).__name__)
            return [kind, self.read(getattr(value, "__dict__", None))]


def _contents(value: Any) -> Any:
    if isinstance(value, types.FunctionType):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, closure, value.__defaults__, value.__kwdefaults__
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, types.ModuleType | type) or _is_importable(value):
        return value.__name__
    if callable(value) and hasattr(value, "__wrapped__"):  # as by jit, whose caches do not count
        return value.__wrapped__
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return reduced
    # The last parts are iterators over any items, and the first only says how to rebuild it.
    maker = getattr(reduced[0], "__name__", "")
    return maker, reduced[1:3], [list(items or ()) for items in reduced[3:5]]


def _is_importable(value: Any) -> bool:
    module = sys.modules.get(getattr(value, "__module__", ""))
    return getattr(module, getattr(value, "__name__", ""), None) is value


def _is_plain_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object


def _array_bytes(array: Any) -> list:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    values = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
    return [f"{array.dtype}{array.shape}".encode(), values]


def _pickled(value: Any) -> bytes | None:
    try:
        return pickle.dumps(value, protocol=5)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
