"""Errors that only compiled code can find, where no NaN could stand for them."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Shaped

from atlas_jax._common import checks


class Fault(ValueError):
    """The user's function is wrong in some state."""


def refuse(
    states: Shaped[Array, "n *shape"], is_faulty: Bool[Array, " n"], message: str
) -> Shaped[Array, "n *shape"]:
    """`states`, unless any is faulty. The `message` then gets the first of those as its `state`."""

    def check(states: Any, is_faulty: Any) -> Any:
        if np.any(is_faulty):
            first = np.asarray(states)[np.asarray(is_faulty)][0]
            raise Fault(message.format(state=checks.shown(first)))
        return states

    def ask_host() -> Array:
        return jax.pure_callback(check, states, states, is_faulty, vmap_method="broadcast_all")

    if not checks.is_transformed(states, is_faulty):
        return check(states, is_faulty)
    # Under `vmap` an ordinary condition would run both branches, and so always wait for the host.
    return lax.cond(unvmap_any(jnp.any(is_faulty)), ask_host, lambda: states)


@contextlib.contextmanager
def plainly() -> Iterator[None]:
    """XLA hands a fault back as the text of an error of its own. This makes it a fault again."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        quoted = re.search(rf"\b{Fault.__name__}: (.*)", str(error))
        if quoted is None:
            raise
        raise Fault(quoted[1]) from None
