"""What the trace of a user's function tells about its derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params
from jaxtyping import Array

from atlas_jax._common import checks

#: These make real numbers that may jump, or hide a slope. So does whatever makes no real number.
_MAY_JUMP = {
    *("sign", "floor", "ceil", "round", "rem", "atan2", "reduce_precision", "stop_gradient"),
    *("eig", "eigh", "svd", "qr", "while", "custom_vjp_call", "pure_callback", "ffi_call"),
}

_ROOTS = ("sqrt", "cbrt", "pow")
_VOUCHED = "known_to_be_continuous"


def uses(jaxpr: Jaxpr, primitive: str) -> bool:
    return any(
        equation.primitive.name == primitive
        or any(uses(inner, primitive) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def continuous(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Marks a function that is continuous although it rounds or branches."""

    def known_to_be_continuous(x: Array) -> Array:
        return function(x)

    return jax.jit(known_to_be_continuous, inline=False)


def dependence(function: Callable[[Array], Array], x: Array) -> tuple[bool, bool]:
    """Whether `function` may change with `x`, and whether it may do so by jumps."""
    jaxpr = jax.make_jaxpr(lambda x: function(x))(x).jaxpr
    return _dependence(jaxpr, jaxpr.invars, _MAY_JUMP)


def is_smooth_in_closure(function: Callable[[Array], Any], x: Array) -> bool:
    """Whether no traced value that `function` closes over reaches a jump or a root."""
    traced = jax.make_jaxpr(lambda x: function(x))(x)
    pairs = zip(traced.jaxpr.constvars, traced.consts, strict=True)
    inputs = [variable for variable, value in pairs if checks.is_traced(value)]
    return not _dependence(traced.jaxpr, inputs, _MAY_JUMP | {*_ROOTS})[1]


def _dependence(jaxpr: Jaxpr, inputs: Any, doubtful: set[str]) -> tuple[bool, bool]:
    """Whether `inputs` reach the result, and whether they reach a `doubtful` primitive."""
    reached = set(filter(_is_real, inputs))
    jumps = False

    def is_reached(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in reached

    def jumps_inside(equation: Any, inner: Jaxpr) -> bool:
        inputs = inner.invars
        if equation.primitive.name == "jit":  # in a loop, any input may reach any other
            pairs = zip(inputs, equation.invars, strict=True)
            inputs = [own for own, outer in pairs if is_reached(outer)]
        return _dependence(inner, inputs, doubtful)[1]

    for equation in jaxpr.eqns:
        if any(map(is_reached, equation.invars)):
            reached.update(equation.outvars)
            jumps |= equation.params.get("name") != _VOUCHED and (
                equation.primitive.name in doubtful
                or not all(map(_is_real, equation.outvars))
                or any(jumps_inside(equation, j) for j in jaxprs_in_params(equation.params))
            )
    return any(map(is_reached, jaxpr.outvars)), jumps


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def with_tame_roots(function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)`, in which a root of zero has the slope zero, and a clip its slope from inside.

    The root's infinite one would turn `sqrt(maximum(x, 0))` into NaN wherever `x` is not positive.
    At `p = 0`, JAX gives `maximum(p, 0)` half the slope that it has for any `p` that it lets pass,
    and `relu` none.
    """
    traced = jax.make_jaxpr(lambda x: function(x))(x)
    return _tamed(traced.jaxpr, traced.consts, [x])[0]


def _tamed(jaxpr: Jaxpr, consts: Any, arguments: list) -> list:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def read(atoms: Any) -> list:
        return [a.val if isinstance(a, Literal) else values[a] for a in atoms]

    for equation in jaxpr.eqns:
        inputs = read(equation.invars)
        name = equation.primitive.name
        if name == "jit":
            inner = equation.params["jaxpr"]
            outputs = _tamed(inner.jaxpr, inner.consts, inputs)
        elif name == "custom_jvp_call" and _only_clips(equation.params["call_jaxpr"].jaxpr):
            inner = equation.params["call_jaxpr"]
            outputs = _tamed(inner.jaxpr, inner.consts, inputs)
        elif name in _CLIPS and _is_real(equation.outvars[0]):
            outputs = [_CLIPS[name](*inputs)]
        elif name in _ROOTS:
            outputs = [_tame_root(equation, *inputs)]
        else:
            params = equation.primitive.get_bind_params(equation.params)
            found = equation.primitive.bind(*inputs, **params)
            outputs = found if equation.primitive.multiple_results else [found]
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _tame_root(equation: Any, x: Array, *exponent: Array) -> Array:
    def root(*inputs: Array) -> Array:
        return equation.primitive.bind(*inputs, **equation.params)

    fixed = root(*lax.stop_gradient((x, *exponent)))
    is_steep = (x == 0) | jnp.isnan(fixed)
    return jnp.where(is_steep, fixed, root(jnp.where(is_steep, 1, x), *exponent))


def _only_clips(jaxpr: Jaxpr) -> bool:
    return bool(jaxpr.eqns) and all(
        _only_clips(equation.params["jaxpr"].jaxpr)
        if equation.primitive.name == "jit"
        else equation.primitive.name in _CLIPS
        for equation in jaxpr.eqns
    )


def _from_inside(choose: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """`lax.max` or `lax.min`. In a tie with a constant, the other one has its whole derivative."""

    def rule(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        varied = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        if len(varied) == 2:
            return jax.jvp(choose, primals, tangents)
        value = clip(*primals)
        return value, jnp.where(primals[varied[0]] == value, tangents[varied[0]], 0)

    clip = jax.custom_jvp(lambda a, b: choose(a, b))
    clip.defjvp(rule, symbolic_zeros=True)
    return clip


_maximum, _minimum = _from_inside(lax.max), _from_inside(lax.min)
_CLIPS: dict[str, Callable[..., Array]] = {
    "max": _maximum,
    "min": _minimum,
    "clamp": lambda lower, x, upper: _minimum(_maximum(x, lower), upper),
}
