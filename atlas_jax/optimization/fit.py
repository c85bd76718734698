"""The steps of a fit, on a net that follows the stationary law."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.faults import Fault, plainly
from atlas_jax._common.progress import progress_bar, task
from atlas_jax.bursts.checkpoint import Folder
from atlas_jax.bursts.replays import (
    ROUNDING_OF_SUMS,
    ChangedError,
    Replay,
    refuse_unless_repeated,
)
from atlas_jax.learning.exploring.following import followed
from atlas_jax.learning.refit import refitted
from atlas_jax.matrix.solution import MOST_OUTSIDE
from atlas_jax.model.atlas import Atlas, as_atlas, with_recipe
from atlas_jax.model.records import Origin
from atlas_jax.optimization.objective import Loss, Objective, Step
from atlas_jax.optimization.saving import Fit, Saved
from atlas_jax.simulators import Simulator, check_simulator
from atlas_jax.statistics.occupancy import Whereabouts, whereabouts

#: The net is renewed when this share of the law is beyond its edge, well before that does harm.
_AT_THE_EDGE = MOST_OUTSIDE / 2
_MOST_RENEWALS = 3

#: With this share beyond it, the gradient that led there knew too little of where it led. The step
#: is then halved, at most so many times.
_TOO_FAR = 0.3
_MOST_HALVINGS = 6

#: A chart is left behind if it holds less than this share of an average chart's law and of its
#: effect on the loss, and has lost this factor of its law since it was made.
_NEGLIGIBLE = 1e-3
_FADED = 3.0

#: On resuming, a loss below this share of the largest is compared as if it were so large.
_LOSS_FLOOR = 0.01


@dataclasses.dataclass(frozen=True)
class Optimization:
    """The result of `optimize`.

    Attributes:
        params: The last parameters.
        atlas: The model refitted at them, on the last net.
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
    loss: Loss,
    *,
    key: PRNGKeyArray,
    optimizer: Any,
    n_steps: int,
    n_bursts: int | None = None,
    gradient: str | None = None,
    follow: bool = True,
    callback: Callable[[Optimization], Any] | None = None,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> Optimization:
    """Minimise `loss(model, params, key)`, where `model` is `atlas` refitted at `params`.

    Every step gets fresh keys. When the stationary law reaches the edge of the net, the net grows
    there and drops what is left behind. A step that goes far beyond the net, or to where the loss
    or its gradient is not finite, is halved. If that does not help there is a warning, and the
    result holds the steps up to then.

    Args:
        atlas, simulator, n_bursts, gradient: As for `refit`.
        params: The starting point. All its floating-point leaves are fitted.
        loss: Returns one number, usually from `stationary_mean` or another statistic. These may
            all take `correct=`. If it starts paths from any states, no chart is dropped, and the
            states of `atlas` stay valid.
        key: A JAX random key.
        optimizer: An Optax optimiser, such as `sgd` or `adam`. Its `update` gets the gradient and
            the plain `params`, and may ask for `value`, `grad` and `value_fn`.
        n_steps: The number of updates.
        follow: If False the charts stay as they are, with a warning when the law leaves them.
        callback: After each loss it gets the fit so far, up to the parameters of that loss. If it
            returns True, that is the result.
        checkpoint: A folder that keeps the fit after every step. The same call then resumes, also
            with more steps. It is refused if the last step's loss does not come out as before.
        progress: As for `learn`.
    """
    import optax  # an extra, which whoever holds an optimiser has installed

    atlas = as_atlas(atlas)
    check_simulator(simulator)
    n_steps = checks.count("n_steps", n_steps)
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of an aj.Optimization, but is {callback!r}.")
    free, fixed = eqx.partition(checks.floats_as_arrays(params), eqx.is_inexact_array)
    if not jax.tree.leaves(free):
        raise ValueError("params holds no floating-point values to fit. Write 1.0 and not 1.")
    free = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), free)  # updates would end weak typing

    def refit(atlas: Atlas, params: PyTree, key: PRNGKeyArray) -> Atlas:
        return refitted(atlas, simulator, params, key=key, n_bursts=n_bursts, gradient=gradient)

    objective = Objective(atlas, loss, refit, fixed, optax.with_extra_args_support(optimizer))
    stepper = _Stepper(objective, simulator, follow)
    no_history = jax.tree.map(lambda a: np.zeros((0, *a.shape), a.dtype), free)
    no_losses = np.zeros(0, atlas.drift.dtype)
    fit = Fit(atlas, 0, _AT_THE_EDGE, free, optimizer.init(free), no_losses, no_history)

    saved = None
    if checkpoint is not None:
        given = {
            "atlas": [atlas.flat_net],
            "key": [key],
            "params": [params],
            "simulator": simulator,
        }
        options = {"call": "optimize", "n_bursts": n_bursts, "gradient": gradient, "follow": follow}
        saved = Saved(checkpoint, options | given | {"optimizer": [fit.state]})
        fit = saved.resumed(fit)
        if len(fit.losses) > n_steps:
            raise ValueError(
                f"n_steps={n_steps}, but checkpoint {checkpoint} holds {len(fit.losses)} steps."
            )
        if len(fit.losses):
            last = fit
            if not saved.is_by_this_release():  # 0.3 looked for a region after each `dt`
                last = fit._replace(atlas=with_recipe(fit.atlas, own_step=fit.atlas.dt))
            _refuse_if_changed(stepper.last_loss(last, key), objective, fit.atlas, saved)

    for _ in progress_bar(range(len(fit.losses), n_steps), "optimize", progress):
        fit, step = stepper.settle(fit, key)
        fit = fit._replace(
            losses=np.append(fit.losses, step.loss),
            history=jax.tree.map(lambda a, b: np.r_[a, np.asarray(b)[None]], fit.history, fit.free),
        )
        so_far = stepper.result(fit, step.model)
        if not step.is_finite:
            checks.warn(
                f"optimize stopped at step {len(fit.losses) - 1}: the loss or its gradient is not "
                "finite."
            )
            return so_far
        fit = fit._replace(free=step.moved, state=step.state)
        if saved is not None:
            saved.keep(fit)
        if callback is not None and _is_true(callback(so_far)):
            return so_far

    fit, step = stepper.settle(fit, key)
    return stepper.result(fit, step.model)


class _Stepper:
    """Brings the net and the parameters that an optimiser proposes together."""

    def __init__(self, objective: Objective, simulator: Simulator, follow: bool) -> None:
        self.objective = objective
        self.simulator = simulator
        self.follow = follow
        self.has_warned = False

    def settle(self, fit: Fit, key: PRNGKeyArray) -> tuple[Fit, Step]:
        """The fit with a shorter step or another net, if it needs either, and the loss there."""
        step_key, net_key = _keys_of_step(key, len(fit.losses))
        n_halvings = 0 if len(fit.losses) else _MOST_HALVINGS  # the first point is the user's
        n_renewals = 0
        while True:
            may_halve = n_halvings < _MOST_HALVINGS and not n_renewals
            step = self._tried(fit, step_key, may_halve)
            where = None if step is None else whereabouts(step.model)
            if step is None or where is None or (may_halve and self._is_too_far(fit, step, where)):
                fit = fit._replace(free=_halfway_back(fit))
                n_halvings += 1
            elif self.follow and where.outside > fit.tolerated and n_renewals < _MOST_RENEWALS:
                fit = self._renewed(fit, step, where, jax.random.fold_in(net_key, n_renewals))
                n_renewals += 1
            else:
                break

        if n_renewals:  # what is still outside is more than a net can catch
            fit = fit._replace(tolerated=max(_AT_THE_EDGE, 2 * where.outside))
        self._warn_of_edge(where, len(fit.losses))
        return fit, step

    def last_loss(self, fit: Fit, key: PRNGKeyArray) -> Replay:
        """Beside it stands the largest, since rounding may be all there is to a loss near zero."""
        free = jax.tree.map(lambda a: jnp.asarray(a[-1]), fit.history)
        step_key, _ = _keys_of_step(key, len(fit.losses) - 1)
        offset = _LOSS_FLOOR * abs(fit.losses).max()

        def again() -> list[np.ndarray]:
            loss = self.objective.step(fit.atlas, free, fit.state, step_key).loss
            return [np.array([loss, offset], fit.losses.dtype)]

        kept = np.array([fit.losses[-1], offset], fit.losses.dtype)
        return Replay([kept], again, ROUNDING_OF_SUMS)

    def result(self, fit: Fit, model: Atlas) -> Optimization:
        params = eqx.combine(fit.free, self.objective.fixed)
        model = dataclasses.replace(model, origin=Origin.of(params))
        return Optimization(params, model, fit.losses, fit.history)

    def _tried(self, fit: Fit, key: PRNGKeyArray, may_fail: bool) -> Step | None:
        try:
            with plainly():
                return self.objective.step(fit.atlas, fit.free, fit.state, key)
        except Fault:  # as at a negative rate
            if may_fail:
                return None
            raise

    def _is_too_far(self, fit: Fit, step: Step, where: Whereabouts) -> bool:
        has_left = self.follow and where.outside > max(_TOO_FAR, fit.tolerated)
        return has_left or not step.is_finite

    def _renewed(self, fit: Fit, step: Step, where: Whereabouts, key: PRNGKeyArray) -> Fit:
        is_needed = None
        if not self.objective.has_starts:
            needs = np.nan_to_num(np.asarray(step.needs, float), nan=1.0)
            is_needed = (
                (where.law >= _NEGLIGIBLE * where.law.mean())
                | (needs > _NEGLIGIBLE * needs.mean())
                | (where.law > whereabouts(fit.atlas).law / _FADED)
            )
        params = eqx.combine(fit.free, self.objective.fixed)
        atlas = followed(fit.atlas, self.simulator, params, where.law, is_needed, key)
        return fit._replace(atlas=atlas, n_nets=fit.n_nets + 1)

    def _warn_of_edge(self, where: Whereabouts, number: int) -> None:
        if where.outside > MOST_OUTSIDE and not self.has_warned:
            self.has_warned = True
            checks.warn(
                f"By step {number}, {where.outside:.0%} of the stationary mass has moved past the "
                "edge of the net, so the loss no longer describes the simulator. Learn a new atlas "
                "from points that cover where the parameters lead, and continue from there."
            )


def _refuse_if_changed(last_loss: Replay, objective: Objective, atlas: Atlas, saved: Saved) -> None:
    """A loss that comes out otherwise is the user's doing, unless the library has changed it.

    It may differ from an earlier release's if it has `correct=`, or its atlas is now matched.
    """
    try:
        refuse_unless_repeated(last_loss, "loss or simulator", saved.path)
    except ChangedError:
        may_differ = objective.is_eager or atlas.correction is not None  # the replay sets the first
        if saved.is_by_this_release() or not may_differ:
            raise
        checks.warn(
            f"checkpoint {saved.path} cannot tell whether the loss has changed, since an earlier "
            "release had other walkers. The fit resumes. If the loss has changed, use a new folder."
        )


def _keys_of_step(key: PRNGKeyArray, number: int) -> PRNGKeyArray:
    """For the loss, and for any new net."""
    return noise.split(jax.random.fold_in(noise.checked(key), number), 2)


def _halfway_back(fit: Fit) -> PyTree:
    return jax.tree.map(lambda now, before: (now + before[-1]) / 2, fit.free, fit.history)


def _is_true(answer: Any) -> bool:
    """A callback that only logs may return anything."""
    return (
        eqx.is_array_like(answer) and np.asarray(answer).dtype.kind == "b" and bool(np.all(answer))
    )
