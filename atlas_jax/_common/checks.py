"""Checks of arguments, and the warnings that the package gives."""

import contextlib
import math
import operator
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np


class AtlasWarning(UserWarning):
    """A result was produced, but there is a stated reason to doubt it."""


class ConvergenceWarning(AtlasWarning):
    """An estimate has not converged."""


class GradientWarning(AtlasWarning):
    """A derivative is unreliable."""


class TooManyDimensionsError(ValueError):
    """Charts cannot cover the states as the metric sees them."""


Held = list[tuple[str, type[AtlasWarning]]]

_held = ContextVar[Held | None]("held", default=None)


@contextlib.contextmanager
def holding_warnings() -> Iterator[Held]:
    """For work whose result may not be used. The arguments of each `warn` are collected."""
    held = Held()
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[AtlasWarning] = AtlasWarning) -> None:
    """As if from the innermost line that is not the package's own."""
    held = _held.get()
    if held is not None:
        held.append((message, category))
        return
    package = __name__.partition(".")[0] + "."
    names = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    level = next((i for i, name in enumerate(names, 1) if not name.startswith(package)), 1)
    warnings.warn(message, category, stacklevel=level)


def shown(state: Any) -> str:
    """A state, short enough for a message."""
    return np.array2string(np.ravel(np.asarray(state)), precision=3, threshold=6)


def is_traced(*trees: Any) -> bool:
    """Whether jit, grad or vmap hides any of these values."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_number(leaf: Any) -> bool:
    kind = leaf.dtype if eqx.is_array(leaf) else type(leaf)
    return eqx.is_array_like(leaf) and any(
        jnp.issubdtype(kind, real) for real in (jnp.floating, jnp.integer)
    )


def is_readable(array: Any) -> bool:
    """Whether NumPy can see its values: it is not traced, and no other process holds a part."""
    return not is_traced(array) and (array.is_fully_addressable or array.is_fully_replicated)


def is_known_false(flag: Any) -> bool:
    return (
        isinstance(flag, jax.Array | np.ndarray | np.generic)
        and not is_traced(flag)
        and not np.all(np.asarray(flag))
    )


def is_staging() -> bool:
    """Whether this code runs under jit or in a loop's body, where even constants are traced."""
    return is_traced(jnp.zeros(()))


def is_transformed(*trees: Any) -> bool:
    return is_traced(trees) or is_staging()


def floats_as_arrays(tree: Any) -> Any:
    """As arrays, Python floats can be differentiated, and their new values compile nothing."""
    return jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, float) else a, tree)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if is_traced(value):
        raise TypeError(f"{name} must be a plain number, not a traced value. Close over it.")
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, but is {value!r}.") from None
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        bound = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {bound}, but is {number}.")
    return number


def count(name: str, value: Any, minimum: int = 1, reason: str = "") -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, but is {value!r}.") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}{reason}, but is {number}.")
    return number


def one_of(name: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, but is {value!r}.")
    return value


def real(name: str, value: Any) -> np.ndarray:
    """A NumPy array of numbers, also from nested lists, or a data frame with mixed columns."""
    if is_table(value):
        value = _numbers_in_table(name, value)
    try:
        array = np.asarray(
            np.ma.filled(value.astype(float), np.nan)
            if isinstance(value, np.ma.MaskedArray)
            else value
        )
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of numbers, with rows of one shape: {error}"
        ) from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but has dtype {array.dtype}.")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def is_table(value: Any) -> bool:
    """Whether it is a data frame or a column of pandas, which need not be installed."""
    return hasattr(value, "iloc")


def _numbers_in_table(name: str, table: Any) -> np.ndarray:
    """Whatever stands for a missing value becomes NaN."""
    columns = []
    for label, column in table.items() if table.ndim == 2 else [(table.name, table)]:
        if column.dtype.kind in "mM":
            raise TypeError(
                f"Column {label!r} of {name} holds times. Leave it out, or pass times={label!r}."
            )
        try:
            is_plain = column.dtype.kind in "biuf" and not column.isna().any()
            columns.append(
                column.to_numpy() if is_plain else column.to_numpy(float, na_value=np.nan)
            )
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"Column {label!r} of {name} does not hold numbers: {error}. Leave it out."
            ) from None
    return np.stack(columns, 1) if table.ndim == 2 else columns[0]


def mostly_finite(n_lost: int, n: int, message: str, remedy: str = "") -> None:
    """Losses are an error if they are most, and are otherwise left out with a warning."""
    if 2 * n_lost > n:
        raise ValueError(f"{message} That is too many to leave out. {remedy}".strip())
    warn(f"{message} They are left out, which can bias the result. {remedy}".strip())


def report_lost_bursts(n_lost: int, n: int) -> None:
    """Of walkers, which stay where they were."""
    if n_lost:
        message = (
            f"simulator returned NaN or infinity, or the metric did on its output, in {n_lost} of "
            f"{n} bursts."
        )
        mostly_finite(n_lost, n, message, "Shorten its time step.")


def point_cloud(name: str, value: Any) -> np.ndarray:
    """An array with one finite state in each row. A flat array holds states of length one."""
    points = real(name, value)
    if points.dtype == np.float16:
        points = points.astype(np.float32)
    if points.ndim == 0 or points.size == 0:
        raise ValueError(f"{name} is empty: its shape is {points.shape}. Give one state a row.")
    points = points[:, None] if points.ndim == 1 else points
    if points.dtype.kind == "f":
        finite = np.isfinite(points).reshape(len(points), -1).all(1)
        if not finite.all():
            raise ValueError(
                f"{name}[{finite.argmin()}] is not finite. Remove such rows before learning."
            )
    return points


def refuse_tracing(name: str, *inputs: Any) -> None:
    if is_transformed(inputs):
        raise TypeError(
            f"{name} builds the charts on the host, so it cannot run under jit, grad or vmap. "
            "Learn once, then call aj.refit there."
        )


def warn_of_faulty_compiler() -> None:
    if jaxlib.__version__ == "0.10.2":
        warn(
            "jaxlib 0.10.2 gives wrong values for some batched matrix products on a CPU, and "
            "nothing shows it (jax issue 39103). Run: pip install jax==0.10.1 jaxlib==0.10.1"
        )
