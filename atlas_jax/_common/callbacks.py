"""Calling NumPy code from a compiled program, with large arrays."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import PyTree


def call_host(function: Callable[..., PyTree], shapes: PyTree, *arguments: PyTree) -> Any:
    """Like `jax.pure_callback`. `function` gets NumPy arrays, which it must not keep.

    On a CPU, `pure_callback` has XLA's threads copy each large array, and waits for that in one of
    them. Once as many callbacks run as there are threads, they all wait for ever. So there the
    program's own buffers are read.
    """

    def on_numpy(*arguments: PyTree) -> PyTree:
        return function(*jax.tree.map(np.asarray, arguments))

    def into_buffers(_: object, outputs: PyTree, *arguments: PyTree) -> None:
        results = jax.tree.leaves(on_numpy(*arguments))
        for output, result in zip(jax.tree.leaves(outputs), results, strict=True):
            np.asarray(output)[...] = result

    return lax.platform_dependent(
        *arguments,
        cpu=buffer_callback(into_buffers, shapes, vmap_method="sequential"),
        default=lambda *a: jax.pure_callback(on_numpy, shapes, *a, vmap_method="sequential"),
    )
