"""The score of a burst: the slope of its log-likelihood by the parameters.

The slope of any mean over bursts is the mean of the score times it, however the function jumps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Integer, PyTree, Shaped

from atlas_jax._common import noise
from atlas_jax._common.traces import dependence
from atlas_jax.metrics import as_float
from atlas_jax.reactions import Reactions
from atlas_jax.simulators import SDE, Bursts, Steps

Theta = Float[Array, " numbers"]

#: Changes are carried for at most this many numbers, since each then costs a pass of its own.
_MOST_CARRIED = 8

#: The noise must undo all but this share of what the parameters do to a step.
_LEFT_OVER = 1e-3

#: A coefficient jumps if a difference over this share of the parameters misses its slope by the
#: second share. So large a step takes some of a few thousand states across any jump.
_STEP = 0.01
_MISS = 0.05


class Scoring(NamedTuple):
    """How bursts get their scores.

    Attributes:
        leaves: The places, among the leaves of `params`, of those that slopes are taken by.
        carries: Whether an SDE's changes run along its path for a few steps, as `girsanov_step`
            describes. That needs noise in every direction, which can undo them in the last step.
    """

    leaves: tuple[int, ...]
    carries: bool = False

    def n_numbers(self, params: PyTree) -> int:
        leaves = jax.tree.leaves(params)
        return sum(np.size(leaves[i]) for i in self.leaves)

    def parted(self, params: PyTree) -> tuple[Theta, Callable[[Theta], PyTree]]:
        """Those leaves as one vector, and what makes `params` of such a vector."""
        leaves, structure = jax.tree.flatten(params)
        theta, unravel = ravel_pytree([leaves[i] for i in self.leaves])

        def params_at(theta: Theta) -> PyTree:
            moved = dict(zip(self.leaves, unravel(theta), strict=True))
            return structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(leaves))

        return theta, params_at

    def bursts(
        self,
        simulator: Any,
        seed: noise.Seed,
        index: Integer[Array, " n"],
        starts: Shaped[Array, "n *shape"],
        duration: Any,
        params: PyTree,
    ) -> Bursts:
        theta, params_at = self.parted(params)
        if isinstance(simulator, Reactions):
            rates_at = _rates_of(simulator, params_at)
            return simulator.scored(seed, index, starts, duration, rates_at, theta)

        y = jnp.moveaxis(as_float(starts), 0, -1)
        steps = duration if isinstance(duration, Steps) else Steps.of(duration, simulator.dt)
        n_noises = len(simulator.noise_directions(y[..., 0], params))
        step = _step_of(simulator, params_at, y[..., 0])
        scored_step = _carrying(step, theta) if self.carries else _undoing(step, theta)

        def draw(i: Any) -> Array:
            return noise.packed(seed, i, index, n_noises, y.dtype)

        def advance(i: Array, carry: tuple, xi: Array) -> tuple:
            y, changes, score = carry
            is_last = i == steps.n - 1
            dt, root, _ = (jnp.where(is_last, b, a) for a, b in steps.sizes.astype(y.dtype).T)
            of_all = jax.vmap(scored_step, (None, None, None, -1, -1, -1), -1)
            y, changes, gain = of_all(dt, root, is_last, y, changes, xi)
            return y, changes, score + gain.astype(score.dtype)

        changes = jnp.zeros((len(theta) * self.carries, *y.shape), y.dtype)
        carry = y, changes, jnp.zeros((len(theta), len(index)), theta.dtype)
        body = noise.one_ahead(advance, draw, n_noises)
        y, _, score = lax.fori_loop(0, steps.n, body, (carry, draw(0)))[0]
        return Bursts(jnp.moveaxis(y, -1, 0), score=score.T)


def scoring_for(
    simulator: Any, params: PyTree, leaves: tuple[int, ...], states: Shaped[Any, "n *shape"]
) -> Scoring | None:
    """None if a score would miss some of what the parameters do in these `states`."""
    scoring = Scoring(leaves)
    theta, params_at = scoring.parted(params)
    if isinstance(simulator, Reactions):
        rates_at = _rates_of(simulator, params_at)
        hides = jax.jit(lambda theta, states: simulator.hides_slope(rates_at, theta, states))
        return None if hides(theta, states) else scoring
    if not isinstance(simulator, SDE):
        return None

    states = as_float(jnp.asarray(states))
    random = np.random.default_rng(0)
    direction = (np.where(theta != 0, theta, 1) * random.normal(size=len(theta))).astype(
        theta.dtype
    )

    def coefficients(y: Array, theta: Theta) -> tuple[Array, Array]:
        return simulator.coefficients(y, params_at(theta))

    may_jump = dependence(lambda theta: ravel_pytree(coefficients(states[0], theta))[0], theta)[1]
    if may_jump and _moves_a_jump(coefficients, states, theta, direction):
        return None

    step = _step_of(simulator, params_at, states[0])
    xi = random.normal(size=(len(states), len(simulator.noise_directions(states[0], params))))
    probe = simulator.dt, states, xi.astype(states.dtype), theta
    if not _is_undone(step, *probe, np.zeros_like(states), direction):
        return None
    moves_noise = dependence(lambda theta: coefficients(states[0], theta)[1], theta)[0]
    if not moves_noise or len(theta) > _MOST_CARRIED:
        return scoring
    any_change = random.normal(size=states.shape).astype(states.dtype) * np.std(states, 0)
    return Scoring(leaves, _is_undone(step, *probe, any_change, 0 * direction))


def _rates_of(network: Reactions, params_at: Callable[[Theta], PyTree]) -> Callable:
    return lambda counts, theta: network.rates_at(counts, params_at(theta))


def _step_of(sde: SDE, params_at: Callable[[Theta], PyTree], example: Array) -> Callable:
    """It gives the end and the log-likelihood ratio. Unless `is_held`, the latter is zero."""

    def step(
        dt: Any, root: Any, y: Array, xi: Array, theta: Theta, carries: Any, is_held: bool = True
    ) -> tuple[Array, Array]:
        params = params_at(theta)
        if is_held:
            end, _, log_ratio = sde.held_euler(example, params)(dt, root, y, xi, carries)
        else:
            end, _, log_ratio = sde.euler(params, dt, root, y, xi)
        return end, log_ratio

    return step


def _undoing(step: Callable, theta: Theta) -> Callable:
    """A step whose changes are undone at once. One backward pass gives the whole score."""

    def scored(dt: Array, root: Array, _: Array, y: Array, changes: Array, xi: Array) -> tuple:
        def log_ratio(theta: Theta) -> tuple[Array, Array]:
            return step(dt, root, y, xi, theta, False)[::-1]

        score, end = jax.grad(log_ratio, has_aux=True)(theta)
        return end, changes, score

    return scored


def _carrying(step: Callable, theta: Theta) -> Callable:
    """A step that passes on some of each number's change of the state, unless it is the last."""

    def scored(
        dt: Array, root: Array, is_last: Array, y: Array, changes: Array, xi: Array
    ) -> tuple:
        def moved(y: Array, theta: Theta) -> tuple[Array, Array]:
            return step(dt, root, y, xi, theta, ~is_last)

        (end, _), linear = jax.linearize(moved, y, theta)
        return end, *jax.vmap(linear)(changes, jnp.eye(len(theta), dtype=theta.dtype))

    return scored


def _is_undone(
    step: Callable,
    dt: float,
    states: Array,
    xi: Any,
    theta: Theta,
    changes: Any,
    direction: Any,
) -> bool:
    """Whether the noise can cancel these `changes` of the states, and this one of `theta`."""

    def change_of_end(y: Array, xi: Array, change: Array) -> Array:
        def end(y: Array, theta: Theta) -> Array:
            both = (step(dt, dt**0.5, y, xi, theta, False, held)[0] for held in (True, False))
            return jnp.stack(list(both))

        return jax.jvp(end, (y, theta), (change, direction))[1]

    both = np.asarray(jax.jit(jax.vmap(change_of_end))(states, xi, changes))
    left, whole = np.nansum(abs(both), 0)
    return bool((left <= _LEFT_OVER * whole).all())


def _moves_a_jump(coefficients: Callable, states: Array, theta: Theta, direction: Any) -> bool:
    def slopes(y: Array) -> tuple[PyTree, PyTree]:
        above, below = (coefficients(y, theta + move * direction) for move in (_STEP, -_STEP))
        difference = jax.tree.map(lambda a, b: (a - b) / (2 * _STEP), above, below)
        return difference, jax.jvp(lambda theta: coefficients(y, theta), (theta,), (direction,))[1]

    pairs = zip(*jax.tree.map(np.asarray, jax.jit(jax.vmap(slopes))(states)), strict=True)
    return any(np.nansum(abs(a - b)) > _MISS * np.nansum(abs(a)) for a, b in pairs)
