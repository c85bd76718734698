"""How answers from the host take part in JAX's derivatives, and in the error of a gradient.

Outside `jit`, a value that is being differentiated is still known. So the bursts run with the plain
values, and give the whole Jacobian, which any mode of differentiation then only has to multiply.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from atlas_jax._common import checks
from atlas_jax._common.arrays import einsum
from atlas_jax._common.derivatives import first_order_only
from atlas_jax.statistics.correction.answers import Answer
from atlas_jax.statistics.estimate import Estimate


class NotEagerError(TypeError):
    """`correct=` was traced. Whoever did that for speed alone can call it again, eagerly."""

    def __init__(self) -> None:
        super().__init__(
            "correct= decides on the host how many bursts to run, so it cannot be used under jit "
            "or vmap, or in a loop of lax. Call it, or jax.grad of it, outside these. Under jit, "
            "use aj.refit or a family."
        )


def known_values(tree: PyTree) -> tuple[PyTree, tuple[int, ...]]:
    """`tree` as plain values, and the places of the leaves that are being differentiated."""
    leaves, structure = jax.tree.flatten(tree)
    places = tuple(i for i, leaf in enumerate(leaves) if checks.is_traced(leaf))
    for i in places:
        leaves[i] = leaves[i].to_concrete_value()
        if leaves[i] is None:
            raise NotEagerError
    return jax.tree.unflatten(structure, leaves), places


def refuse_other_slopes(*trees: Any) -> None:
    """A slope by anything but the simulator's parameters would silently be zero."""
    if checks.is_traced(trees):
        raise TypeError(
            "correct= has slopes by the params of aj.FreshBursts only, and cannot be used under "
            "vmap. Here a slope is also wanted by the atlas, the start, or something that the "
            "simulator, the observable or a region closes over. Let the simulator read its "
            "parameters from params, apply any others to the result, and give starts unencoded."
        )


def first_order_change(
    slopes: Float[np.ndarray, "outputs numbers"], params: PyTree, places: tuple[int, ...]
) -> Float[Array, " outputs"]:
    """Zeros, with these slopes by the leaves in these `places`."""
    leaves = [jax.tree.leaves(params)[i] for i in places]
    dtype = jnp.result_type(*(leaf.dtype for leaf in leaves), float)
    theta = jnp.concatenate([leaf.ravel().astype(dtype) for leaf in leaves])

    @jax.custom_jvp
    def change(theta: Array) -> Array:
        return jnp.zeros(len(slopes), dtype)

    @change.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        return change(lax.stop_gradient(*primals)), einsum("on,n->o", matrix, *tangents)

    matrix = slopes.astype(dtype)
    return change(first_order_only(theta, "correct="))


class Entry(NamedTuple):
    """The atlas's estimate of a statistic, and the simulator's answer."""

    plain: Estimate
    answer: Answer


class Tape:
    """The answers that a function got, to give it again as they might have been by chance."""

    def __init__(self) -> None:
        self.entries = list[Entry]()
        self._replayed: Iterator[Entry] | None = None

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        token = _tape.set(self)
        try:
            yield
        finally:
            _tape.reset(token)

    @contextlib.contextmanager
    def replaying(self, replica: int) -> Iterator[None]:
        """Each value and slope is moved by about its error, in the direction of this replica."""
        self._replayed = (Entry(plain, _moved(answer, replica)) for plain, answer in self.entries)
        with self.recording():
            yield

    def entry(self, run: Callable[[], Entry]) -> Entry:
        if self._replayed is None:
            self.entries.append(run())
            return self.entries[-1]
        entry = next(self._replayed, None)
        return run() if entry is None else entry


_tape = ContextVar[Tape | None]("tape", default=None)


def taped(run: Callable[[], Entry]) -> Entry:
    """`run()`, unless a tape has its result."""
    tape = _tape.get()
    return run() if tape is None else tape.entry(run)


def _moved(answer: Answer, replica: int) -> Answer:
    values, slopes = (
        part._replace(value=part.value + part.deviations()[replica])
        for part in (answer.values, answer.slopes)
    )
    return answer._replace(values=values, slopes=slopes)
