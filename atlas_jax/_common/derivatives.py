"""Guards that turn a derivative that would be wrong into an error or a NaN."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Int

from atlas_jax._common import checks
from atlas_jax._common.traces import uses

T = TypeVar("T")

#: The numbers of an array this small are checked one by one, so that none hides behind another.
_FEW = 8


def is_zero(tangent: object) -> bool:
    return isinstance(tangent, SymbolicZero)


def is_live(tangent: Any) -> bool:
    """Whether the input with this tangent is being differentiated."""
    return not is_zero(tangent) and jax.typeof(tangent).dtype != jax.dtypes.float0


def differentiated(inputs: list, tangents: list) -> tuple[Array, Array, Callable[[Array], list]]:
    """The live inputs as one vector, its tangent, and the map from such a vector to all inputs."""
    live = [i for i, tangent in enumerate(tangents) if is_live(tangent)]
    theta, unravel = ravel_pytree([inputs[i] for i in live])
    change = ravel_pytree([tangents[i] for i in live])[0].astype(theta.dtype)

    def inputs_at(theta: Array) -> list:
        replaced = dict(zip(live, unravel(theta), strict=True))
        return [replaced.get(i, a) for i, a in enumerate(inputs)]

    return theta, change, inputs_at


def probing_directions(tangents: list) -> Int[np.ndarray, "directions numbers"]:
    """To check a derivative along: each number of a small array, and all of a large one at once."""
    sizes = [np.size(tangent) for tangent in tangents if is_live(tangent)]
    groups = [np.arange(size) if size <= _FEW else np.zeros(size, int) for size in sizes]
    firsts = np.cumsum([0, *(len(set(own)) for own in groups)])
    group = np.concatenate([first + own for first, own in zip(firsts, groups, strict=False)])
    signs = np.random.default_rng(0).choice([-1, 1], len(group))
    return signs * (group == np.arange(firsts[-1])[:, None])


def without_derivative(tree: T) -> T:
    """`lax.stop_gradient`, for a tree that may hold more than arrays."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if checks.is_traced(a) else a, tree)


def forbid_derivative(tree: T, message: str) -> T:
    """The identity, except that differentiating through it raises a TypeError."""
    return opaque(lambda tree: tree, tree, message)


def opaque(function: Callable[[Any], T], tree: Any, message: str) -> T:
    """`function(tree)`, which autodiff does not look into. Its derivative raises a TypeError.

    Reverse mode would else trace all of it again, even in a rule where it is a constant.
    """
    if not checks.is_traced(tree):
        return function(tree)
    traced, rest = eqx.partition(tree, checks.is_traced)

    @jax.custom_jvp
    def call(traced: Any) -> T:
        return function(eqx.combine(traced, rest))

    def refuse(primals: tuple, tangents: tuple) -> tuple[T, T]:
        if not all(map(is_zero, jax.tree.leaves(tangents))):
            raise TypeError(message)
        result = call(*primals)
        return result, zero_tangents(result)

    call.defjvp(refuse, symbolic_zeros=True)
    return call(traced)


def zero_tangents(tree: T) -> T:
    return jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), tree)


def first_order_only(tree: T, name: str) -> T:
    """The identity, with a first derivative and no second."""

    @jax.custom_jvp
    def identity(tree: T) -> T:
        return tree

    @identity.defjvp
    def once(primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
        return forbid_derivative(primals[0], f"{name} has first derivatives only."), tangents[0]

    return identity(tree)


@jax.custom_jvp
def spoil_derivative_unless(valid: Bool[Array, ""], value: Array) -> Array:
    """`value`, whose derivative is NaN unless `valid`."""
    return value


@spoil_derivative_unless.defjvp
def _spoil(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    valid, value = primals
    factor = jnp.where(valid, 1, jnp.nan).astype(value.dtype)
    return spoil_derivative_unless(valid, value), tangents[1] * factor


def has_slope(function: Callable[[Array], Any], x: Array) -> bool:
    """Whether autodiff finds any way from `x` to the result."""
    found = list[bool]()

    def rule(primals: tuple, tangents: tuple) -> tuple:
        found.extend(not is_zero(t) for t in jax.tree.leaves(tangents))
        return primals[0], tangents[0]

    spy = jax.custom_jvp(lambda tree: tree)
    spy.defjvp(rule, symbolic_zeros=True)
    jax.eval_shape(lambda x: jax.jvp(lambda x: spy(function(x)), (x,), (x,)), x)
    return any(found)


def has_reverse_mode(function: Callable[[Array], Array], x: Array) -> bool:
    try:
        jax.eval_shape(jax.grad(lambda x: function(x).sum()), x)
    except ValueError:
        return False
    return True


def forwards_for_one_number(compute: Callable[[], T]) -> T:
    """`compute()`. If only one number that it closes over varies, its slope is taken forwards.

    A gradient then neither stores nor repeats any loop, which takes less than half the time.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def evaluate(inputs: list) -> list:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs)

    def rule(primals: tuple[list], tangents: tuple[list]) -> tuple[list, list]:
        live = {i: change for i, change in enumerate(tangents[0]) if not is_zero(change)}

        def along(changes: dict) -> tuple[list, list]:
            inputs = dict(enumerate(primals[0]))
            varied = {i: inputs[i] for i in changes}
            return jax.jvp(lambda own: evaluate([*(inputs | own).values()]), (varied,), (changes,))

        if [change.size for change in live.values()] != [1]:
            return along(live)
        (change,) = live.values()
        values, slopes = along({i: jnp.ones_like(primals[0][i]) for i in live})
        return values, [slope * change.sum().astype(slope.dtype) for slope in slopes]

    if uses(traced.jaxpr, "custom_vjp_call"):  # which has no forward mode
        outputs = evaluate(traced.consts)
    else:
        function = jax.custom_jvp(evaluate)
        function.defjvp(rule, symbolic_zeros=True)
        outputs = function(list(traced.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def watching_slopes(compute: Callable[[], T], message: str) -> T:
    """`compute()`. Outside jit, a derivative of it that is not finite gives a warning."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    inputs = [_watched(a, message) for a in traced.consts]  # for reverse mode
    outputs = [_watched(a, message) for a in jax.core.eval_jaxpr(traced.jaxpr, inputs)]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _watched(a: Array, message: str) -> Array:
    if not (checks.is_traced(a) and jnp.issubdtype(a.dtype, jnp.floating)):
        return a
    identity = jax.custom_jvp(lambda a: a)
    identity.defjvp(lambda a, slope: (a[0], _watch.bind(slope[0], message=message)))
    return identity(a)


def _look(slope: Array, message: str) -> Array:
    if not jnp.isfinite(slope).all():
        checks.warn(message, checks.GradientWarning)
    return slope


# The identity. No public tool sees a slope in both modes, and compiles to nothing.
_watch = Primitive("watch")
_watch.def_impl(_look)
_watch.def_abstract_eval(lambda slope, message: slope)
ad.deflinear2(_watch, lambda slope, _, message: [_watch.bind(slope, message=message)])
batching.defvectorized(_watch)
mlir.register_lowering(_watch, lambda _, slope, message: [slope])
