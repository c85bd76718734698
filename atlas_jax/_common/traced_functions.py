"""A user's functions as they are now.

`jit` knows a function by its identity. So it compiles a new `lambda` again, and, far worse, keeps
the old code when a function reads a global that has changed. Here every call traces the function,
which is quick, and `jit` knows it by what it computes.
"""

import contextlib
import dataclasses
import hashlib
import os
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, PyTree

from atlas_jax._common import checks

T = TypeVar("T")

#: Custom derivatives in these packages stay as they are.
_LIBRARIES = tuple(os.path.dirname(p) + os.sep for p in (jax.__file__, os.path.dirname(__file__)))


@dataclasses.dataclass(frozen=True)
class _Code:
    fingerprint: Hashable
    functions: PyTree = dataclasses.field(compare=False)


class TracedFunction(eqx.Module, Generic[T]):
    """A pytree that holds functions of the user's, in the form in which `jit` may be given it.

    Attributes:
        closed_over: Any traced values that the functions close over.
        result: The shapes and dtypes that the probe returned, as leaves and a tree.
    """

    data: PyTree
    closed_over: list[Array]
    code: _Code = eqx.field(static=True)
    result: tuple[tuple[jax.ShapeDtypeStruct, ...], Any] = eqx.field(static=True)

    @property
    def tree(self) -> T:
        return eqx.combine(self.data, self.code.functions)

    def with_values(self, tree: T) -> "TracedFunction[T]":
        """The same code, for a tree with the same functions and other values."""
        functions, data = eqx.partition(tree, callable)
        return TracedFunction(
            data, self.closed_over, _Code(self.code.fingerprint, functions), self.result
        )


def trace_now(tree: T, probe: Callable[..., PyTree], *examples: PyTree) -> TracedFunction[T]:
    """`tree`, known by the trace of `probe(tree, *examples)`, which must call all its functions."""
    arrays, rest = eqx.partition((tree, *examples), _has_shape)
    traced, shapes = jax.make_jaxpr(lambda a: probe(*eqx.combine(a, rest)), return_shape=True)(
        jax.tree.map(lambda a: a if eqx.is_array(a) else _like(a), arrays)
    )
    closed_over = [a for a in traced.consts if checks.is_traced(a)]
    code, has_own_rules = _describe(traced.jaxpr)
    # Neither a traced value can be compared, nor a custom derivative, which is traced only later.
    if closed_over or (has_own_rules and (checks.is_traced(arrays) or checks.is_staging())):
        fingerprint: Hashable = object()
    else:
        fingerprint = code, tuple(map(_contents, traced.consts))
    functions, data = eqx.partition(tree, callable)
    leaves, structure = jax.tree.flatten(shapes)
    return TracedFunction(
        data, closed_over, _Code(fingerprint, functions), (tuple(map(_like, leaves)), structure)
    )


class Closed(eqx.Module):
    """A function of the user's as its trace, with all that it closes over as leaves.

    So it can go through a custom derivative, whose rule may not close over traced values.
    """

    closed_over: list[Array]
    code: _Code = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[..., PyTree], *examples: PyTree) -> "Closed":
        """The `examples` are arrays, or their shapes. Later arguments get the same dtypes."""
        trace = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)
        traced, shapes = trace(*examples)
        # A trace that remembers its mesh cannot run inside a `shard_map`. Only arrays that are
        # placed on the mesh need it.
        mesh = jax.sharding.get_abstract_mesh()
        is_placed = any(jax.typeof(a).sharding.mesh.explicit_axes for a in traced.consts)
        if not (mesh.empty or mesh.manual_axes or is_placed):
            with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
                traced, shapes = trace(*jax.tree.map(_like, examples))
        code, has_own_rules = _describe(traced.jaxpr)
        is_unknown = has_own_rules and checks.is_transformed(examples, traced.consts)
        fingerprint = object() if is_unknown else (code, jax.tree.structure(shapes))
        return cls(list(traced.consts), _Code(fingerprint, (traced.jaxpr, shapes)))

    @property
    def jaxpr(self) -> Jaxpr:
        return self.code.functions[0]

    @property
    def shapes(self) -> PyTree:
        """Of the result."""
        return self.code.functions[1]

    def __call__(self, *arguments: PyTree) -> PyTree:
        pairs = zip(jax.tree.leaves(arguments), self.jaxpr.invars, strict=True)
        inputs = [_as_dtype(a, variable.aval.dtype) for a, variable in pairs]  # type: ignore[attr-defined]
        outputs = jax.core.eval_jaxpr(self.jaxpr, self.closed_over, *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)


def _as_dtype(value: Any, dtype: Any) -> Any:
    return value if value.dtype == dtype else value.astype(dtype)


def fingerprints(tree: PyTree) -> tuple[Hashable, ...]:
    """Of all the user's code in `tree`."""
    kinds = TracedFunction, Closed
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kinds))
    return tuple(node.code.fingerprint for node in nodes if isinstance(node, kinds))


def unchanging(tree: T) -> TracedFunction[T]:
    """For a tree with no function of the user's."""
    return TracedFunction(tree, [], _Code(None, jax.tree.map(lambda _: None, tree)), ((), None))


_seen = ContextVar[dict | None]("seen", default=None)


@contextlib.contextmanager
def one_call() -> Iterator[None]:
    """Inside this, the user's functions do not change, so `once_a_call` need not look again."""
    token = _seen.set({} if _seen.get() is None else _seen.get())
    try:
        yield
    finally:
        _seen.reset(token)


def this_call() -> object:
    """The same object throughout `one_call`, and a new one anywhere else."""
    return once_a_call(None, "identity", object)


def once_a_call(owner: object, name: Hashable, look: Callable[[], T]) -> T:
    seen = _seen.get()
    if seen is None:
        return look()
    if (id(owner), name) not in seen:
        seen[id(owner), name] = owner, look()  # held, so that its id is not used again
    return seen[id(owner), name][1]


def _has_shape(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _like(a: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(a.shape, a.dtype)


_described = weakref.WeakKeyDictionary[Jaxpr, tuple[Hashable, bool]]()


def _describe(jaxpr: Jaxpr) -> tuple[Hashable, bool]:
    """Equal for equal programs. And whether it has a custom derivative of the user's."""
    if jaxpr in _described:
        return _described[jaxpr]
    numbers = dict[Any, int]()
    objects = list[Hashable]()
    own_rules = list[bool]()

    def text(value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner, has_rules = _describe(value if isinstance(value, Jaxpr) else value.jaxpr)
            objects.append(inner)
            own_rules.append(has_rules)
            return [_contents(a) for a in getattr(value, "consts", ())]
        if isinstance(value, tuple | list):
            return [text(part) for part in value]
        if isinstance(value, str | int | float | np.dtype | None):
            return value
        if eqx.is_array(value):
            return _contents(value)
        objects.append(value if _is_hashable(value) else object())
        return "object"

    def name(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return _contents(atom.val), str(atom.aval)
        return (
            numbers[atom]
            if atom in numbers
            else (numbers.setdefault(atom, len(numbers)), str(atom.aval))
        )

    lines = [[name(v) for v in (*jaxpr.constvars, *jaxpr.invars)]]
    for equation in jaxpr.eqns:
        kind = equation.primitive.name
        params = equation.params
        if kind in ("custom_jvp_call", "custom_vjp_call"):
            params = {"call_jaxpr": params["call_jaxpr"]}
            place = params["call_jaxpr"].jaxpr.debug_info.func_filename or ""
            own_rules.append(not place.startswith(_LIBRARIES))
        atoms = [name(v) for v in (*equation.invars, *equation.outvars)]
        lines.append([kind, atoms, text(sorted(params.items()))])
    lines.append([name(v) for v in jaxpr.outvars])
    digest = hashlib.blake2b(repr(lines).encode(), digest_size=16).digest()
    _described[jaxpr] = (digest, tuple(objects)), any(own_rules)
    return _described[jaxpr]


def _contents(value: Any) -> Hashable:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.ascontiguousarray(value)
    return hashlib.blake2b(array.reshape(-1).view(np.uint8).data, digest_size=16).digest()


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
