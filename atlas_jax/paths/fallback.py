"""Two ways to compute one result, between which JAX's transformations choose.

Under `jit`, code cannot see that `vmap` or `jax.export` will follow. So both ways are traced, and
the choice waits in a primitive until it is known.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from atlas_jax._common import checks

T = TypeVar("T")


def with_fallback(preferred: Callable[[], T], general: Callable[[], T]) -> T:
    """`preferred()`, but `general()` under `vmap`, a derivative or `jax.export`."""
    if not checks.is_staging():
        return general()  # without jit, only vmap or a derivative leads here
    first = jax.make_jaxpr(preferred)()
    second, shapes = jax.make_jaxpr(general, return_shape=True)()
    leaves = _either.bind(
        *first.consts, *second.consts, preferred=first.jaxpr, general=second.jaxpr
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _run_preferred(*inputs: Any, preferred: Jaxpr, general: Jaxpr) -> list:
    return jax.core.eval_jaxpr(preferred, inputs[: len(preferred.constvars)])


def _run_general(*inputs: Any, preferred: Jaxpr, general: Jaxpr) -> list:
    return jax.core.eval_jaxpr(general, inputs[len(preferred.constvars) :])


def _lowered(context: Any, *inputs: Any, **ways: Jaxpr) -> Any:
    is_exported = context.module_context.lowering_parameters.for_export
    run = _run_general if is_exported else _run_preferred
    return mlir.lower_fun(run)(context, *inputs, **ways)


def _batched(inputs: tuple, axes: tuple, **ways: Jaxpr) -> tuple[list, list]:
    outputs = jax.vmap(lambda *inputs: _run_general(*inputs, **ways), tuple(axes))(*inputs)
    return outputs, [0] * len(outputs)


def _differentiated(inputs: tuple, tangents: tuple, **ways: Jaxpr) -> tuple[list, list]:
    live = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def run(*values: Any) -> list:
        replaced = dict(zip(live, values, strict=True))
        return _run_general(*(replaced.get(i, a) for i, a in enumerate(inputs)), **ways)

    return jax.jvp(run, [inputs[i] for i in live], [tangents[i] for i in live])


_either = Primitive("with_fallback")
_either.multiple_results = True
_either.def_impl(_run_preferred)
_either.def_abstract_eval(lambda *_, preferred, general: [v.aval for v in general.outvars])
mlir.register_lowering(_either, _lowered)
batching.primitive_batchers[_either] = _batched
ad.primitive_jvps[_either] = _differentiated
