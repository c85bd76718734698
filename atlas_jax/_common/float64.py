"""Work in float64 within any program, whatever JAX's own setting is.

The work is one primitive. So no transformation meets a type that the user's setting forbids, and
none traces the work again.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jaxtyping import Array

from atlas_jax._common.compiling import compiled

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def in_float64(function: F) -> F:
    """`function`, `compiled` with 64-bit types allowed. It has no derivative.

    It must return types that the user's setting allows, or else a `Packed` tree.
    """

    @functools.wraps(function)
    def bound(*arguments: Any) -> Any:
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        with _wide_types():
            traced, shapes = jax.make_jaxpr(
                lambda arrays: function(*eqx.combine(arrays, rest)), return_shape=True
            )(arrays)
        results = _primitive.bind(*jax.tree.leaves(arrays), traced=traced)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return compiled(bound)  # type: ignore[return-value]


class Packed(eqx.Module, Generic[T]):
    """A tree on its way between two such functions. Each 64-bit number is two 32-bit words."""

    _tree: Any
    _dtypes: tuple = eqx.field(static=True)

    def __init__(self, tree: T) -> None:
        def split(a: Array) -> Array:
            return lax.bitcast_convert_type(a, jnp.uint32) if a.dtype.itemsize == 8 else a

        self._tree = jax.tree.map(split, tree)
        self._dtypes = tuple(a.dtype for a in jax.tree.leaves(tree))

    def opened(self) -> T:
        leaves, structure = jax.tree.flatten(self._tree)
        pairs = zip(leaves, self._dtypes, strict=True)
        joined = [a if a.dtype == own else lax.bitcast_convert_type(a, own) for a, own in pairs]
        return jax.tree.unflatten(structure, joined)


@contextlib.contextmanager
def _wide_types() -> Iterator[None]:
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def _batched(arrays: list, axes: list, traced: ClosedJaxpr) -> tuple[list, list]:
    with _wide_types():
        traced = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(traced), tuple(axes)))(*arrays)
    results = _primitive.bind(*arrays, traced=traced)
    return results, [0] * len(results)


def _evaluated(*arrays: Array, traced: ClosedJaxpr) -> list[Array]:
    with _wide_types():
        return jaxpr_as_fun(traced)(*arrays)


def _lowered(context: Any, *arrays: Any, traced: ClosedJaxpr) -> Any:
    with _wide_types():
        return mlir.lower_fun(jaxpr_as_fun(traced))(context, *arrays)


_primitive = Primitive("in_float64")
_primitive.multiple_results = True
# From 0.12 on, JAX would expand the work first, outside the wide types. `_lowered` does that.
_primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_primitive.def_impl(_evaluated)
_primitive.def_abstract_eval(lambda *_, traced: traced.out_avals)
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, _lowered)
