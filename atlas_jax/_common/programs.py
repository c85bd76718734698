"""Compiled programs, which are let go again when the user's functions in them are long unused.

`jit` keeps a program for as long as its Python function lives, and ours live for ever. Each holds
hundreds of memory maps, so a loop that makes a new closure in every round would end at the system's
limit. Here each version of the user's code gets a Python function of its own, which can be dropped.
"""

import threading
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from atlas_jax._common import checks
from atlas_jax._common.traced_functions import fingerprints, this_call

#: A version is dropped once so many of the user's calls have brought new ones and not used it. One
#: call may bring many, as a pilot does with its durations.
_CALLS = 8


class Program:
    """`function` under `jit`, with all that is no array held static, as by `eqx.filter_jit`."""

    def __init__(self, function: Callable, options: dict[str, Any] | None = None) -> None:
        self.function = function
        self.options = options
        self._versions = dict[Hashable, tuple[Any, int]]()  # with `_n_calls` at their last use
        self._n_calls = 0
        self._last_call: object = None
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        arrays, rest = _parted(arguments)
        return _joined(self._jitted_for(fingerprints(arguments))(arrays, rest))

    def compiled_for(self, *examples: Any) -> Callable:
        """For arguments that differ from these only in their arrays' values. It traces nothing."""
        jitted = self._jitted_for(fingerprints(examples))
        executable = jitted.lower(*_parted(examples)).compile()
        return lambda *arguments: _joined(executable(_parted(arguments)[0]))

    def _jitted_for(self, version: Hashable) -> Any:
        with self._lock:
            if version in self._versions:
                jitted = self._versions[version][0]
            else:
                self._drop_old_versions()
                jitted = self._jitted_anew()
            self._versions[version] = jitted, self._n_calls
        return jitted

    def _drop_old_versions(self) -> None:
        call = this_call()
        if call is self._last_call:
            return
        self._last_call = call
        self._n_calls += 1
        oldest = self._n_calls - _CALLS
        self._versions = {key: kept for key, kept in self._versions.items() if kept[1] > oldest}

    def _jitted_anew(self) -> Any:
        def run(arrays: list, rest: _Rest) -> tuple[list, _Rest]:
            return _parted(self.function(*rest.with_arrays(arrays)))

        run.__name__ = run.__qualname__ = self.function.__name__
        return jax.jit(run, static_argnums=1, compiler_options=self.options)


@jax.tree_util.register_static
class _Rest(tuple):
    """A tree's structure, and its leaves with None in place of each array."""

    def with_arrays(self, arrays: list) -> PyTree:
        structure, *others = self
        pairs = zip(arrays, others, strict=True)
        return structure.unflatten(other if array is None else array for array, other in pairs)


def _parted(tree: PyTree) -> tuple[list, _Rest]:
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
    return arrays, _Rest([structure, *others])


def _joined(result: tuple[list, _Rest]) -> PyTree:
    """It waits for the values, so that an error is raised by the call that caused it."""
    arrays, rest = result
    return rest.with_arrays(arrays if checks.is_traced(arrays) else jax.block_until_ready(arrays))
