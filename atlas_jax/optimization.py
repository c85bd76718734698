"""Fit a simulator's parameters to a loss on its statistics."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import all_finite
from atlas_jax._common.programs import Program
from atlas_jax._common.progress import progress_bar, task
from atlas_jax.learning.refit import refitted
from atlas_jax.model.atlas import Atlas
from atlas_jax.simulators import Simulator
from atlas_jax.statistics.occupancy import MOST_OUTSIDE, share_outside


@dataclasses.dataclass(frozen=True)
class Optimization:
    """The result of `optimize`.

    Attributes:
        params: The last parameters.
        atlas: The model refitted at them.
        losses: The loss before each step.
        history: The parameters at which each loss was taken, with a leading axis of steps.
    """

    params: PyTree
    atlas: Atlas
    losses: Float[np.ndarray, " steps"] = dataclasses.field(repr=False)
    history: PyTree = dataclasses.field(repr=False)


@task("optimize")
def optimize(
    atlas: Atlas,
    simulator: Simulator,
    params: PyTree,
    loss: Callable[[Atlas, PyTree, PRNGKeyArray], Array],
    *,
    key: PRNGKeyArray,
    optimizer: Any,
    n_steps: int,
    n_bursts: int | None = None,
    gradient: str | None = None,
    progress: bool | None = None,
) -> Optimization:
    """Minimise `loss(model, params, key)`, where `model` is `atlas` refitted at `params`.

    Every step gets fresh keys. The charts stay where they are, so there is a warning if the
    stationary law moves to their edge. If the loss or its gradient stops being finite, there is a
    warning too, and the result holds the steps up to then.

    Args:
        atlas, simulator, n_bursts, gradient: As for `refit`.
        params: The starting point. All its floating-point leaves are fitted.
        loss: Returns one number, usually from `stationary_mean` or another statistic.
        key: A JAX random key.
        optimizer: An Optax optimiser, such as `sgd` or `adam`. Its `update` gets the gradient and
            the plain `params`, and may ask for `value`, `grad` and `value_fn`.
        n_steps: The number of updates.
        progress: As for `learn`.
    """
    import optax  # an extra, which whoever holds an optimiser has installed

    n_steps = checks.count("n_steps", n_steps)
    optimizer = optax.with_extra_args_support(optimizer)
    free, fixed = eqx.partition(checks.floats_as_arrays(params), eqx.is_inexact_array)
    if not jax.tree.leaves(free):
        raise ValueError("params holds no floating-point values to fit. Write 1.0 and not 1.")
    free = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), free)  # updates would end weak typing

    def model_at(atlas: Atlas, params: PyTree, key: PRNGKeyArray) -> Atlas:
        return refitted(atlas, simulator, params, key=key, n_bursts=n_bursts, gradient=gradient)

    @Program
    def update(atlas: Atlas, free: PyTree, state: PyTree, key: PRNGKeyArray) -> tuple:
        refit_key, loss_key = jax.random.split(key)

        def objective(free: PyTree) -> tuple[Array, Atlas]:
            params = eqx.combine(free, fixed)
            model = model_at(atlas, params, refit_key)
            return loss(model, params, loss_key), model

        (value, model), slopes = jax.value_and_grad(objective, has_aux=True)(free)
        changes, state = optimizer.update(
            slopes, state, free, value=value, grad=slopes, value_fn=lambda free: objective(free)[0]
        )
        finite = all_finite((value, slopes))
        return optax.apply_updates(free, changes), state, value, model, finite

    state = optimizer.init(free)
    losses = []
    history = []
    warned = False
    *keys, final_key, edge_key = noise.split(key, n_steps + 2)
    for step in progress_bar(range(n_steps), "optimize", progress):
        moved, state, value, model, finite = update(atlas, free, state, keys[step])
        losses.append(value)
        history.append(free)
        if not finite:
            checks.warn(f"optimize stopped at step {step}: the loss or its gradient is not finite.")
            break
        free = moved
        if step == n_steps - 1:
            model = model_at(atlas, eqx.combine(free, fixed), final_key)
        if not warned and (step % 10 == 0 or step == n_steps - 1):
            warned = _warn_of_edge(model, edge_key, step)
    stacked = jax.tree.map(lambda *a: np.stack(a), *history)
    return Optimization(eqx.combine(free, fixed), model, np.array(losses), stacked)


def _warn_of_edge(model: Atlas, key: PRNGKeyArray, step: int) -> bool:
    share = share_outside(model, key)
    if share > MOST_OUTSIDE:
        checks.warn(
            f"By step {step}, {share:.0%} of the stationary mass has moved past the edge of the "
            "net, so the loss no longer describes the simulator. Learn a new atlas from points "
            "that cover where the parameters lead, and continue from there."
        )
    return share > MOST_OUTSIDE
