"""A simulator whose states are pytrees, as one of flat arrays."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from atlas_jax._common.trees import Form, OfTree, is_tree
from atlas_jax.simulators import (
    SDE,
    BatchSimulator,
    HostSimulator,
    Perturbed,
    Simulator,
    check_simulator,
    run_perturbed,
)

#: A longer list of arrays of one shape is surely a list of states.
_MOST_LEAVES = 64


def on_flat_states(simulator: Simulator, form: Form | None) -> Simulator:
    """`simulator`, whose states have this `form`."""
    if form is None or _is_flat(simulator):
        return simulator
    check_simulator(simulator)
    if isinstance(simulator, Perturbed):
        return Perturbed(on_flat_states(simulator.simulator, form), simulator.size)  # type: ignore[arg-type]
    if isinstance(simulator, BatchSimulator):
        return simulator._flattened(form)
    if not isinstance(simulator, HostSimulator):
        return _FlatRun(simulator, form)
    if isinstance(simulator.run, partial) and simulator.run.func is run_perturbed:
        run, size = simulator.run.args
        return dataclasses.replace(simulator, run=partial(run_perturbed, _FlatRun(run, form), size))
    return dataclasses.replace(simulator, run=_FlatRun(simulator.run, form))


def _is_flat(simulator: Simulator) -> bool:
    """Whether `on_flat_states` has made it."""
    wrappers = _FlatRun, OfTree
    parts = jax.tree.leaves(simulator, lambda part: isinstance(part, wrappers))
    parts += [a for part in parts if isinstance(part, partial) for a in part.args]
    return any(isinstance(part, wrappers) for part in parts)


class _FlatRun(eqx.Module):
    """For a JAX function, or the `run` of a `HostSimulator`."""

    run: Callable
    form: Form = eqx.field(static=True)

    def __call__(self, seed: Any, y: Any, duration: float, params: PyTree) -> Any:
        ends = self.run(seed, self.form.tree(y), duration, params)
        return self.form.named(ends, "what simulator returned")


def form_of(name: str, points: Any, simulator: Simulator, params: PyTree) -> Form | None:
    """None if the states are arrays."""
    is_pytree = is_tree(points) or _takes_as_tree(simulator, points, params)
    is_ragged_rows = type(points) is list and not any(map(eqx.is_array, jax.tree.leaves(points)))
    return Form.of_rows(name, points) if is_pytree and not is_ragged_rows else None


def _takes_as_tree(simulator: Simulator, points: Any, params: PyTree) -> bool:
    """A few arrays of one shape may be as many states, or the leaves of many. It alone can tell."""
    if type(points) not in (list, tuple) or not 0 < len(points) <= _MOST_LEAVES:
        return False
    if not all(eqx.is_array(a) and a.ndim and len(a) != len(points) for a in points):
        return False
    state = type(points)(jnp.asarray(a[0]) for a in points)
    try:
        if isinstance(simulator, SDE):
            end = jax.eval_shape(lambda y: simulator.drift(y, params), state)
        else:
            end = jax.eval_shape(lambda y: simulator(jax.random.key(0), y, 1.0, params), state)  # type: ignore[operator]
    except Exception:  # code for arrays may raise anything
        return False
    return type(end) is type(state) and len(end) == len(state)
