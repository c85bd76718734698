"""The score of a burst: the slope of its log-likelihood by the parameters.

The slope of any mean over bursts is the mean of the score times it, however the function jumps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Integer, PyTree, Shaped

from atlas_jax._common import noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.traced_functions import TracedFunction, trace_now
from atlas_jax._common.traces import dependence
from atlas_jax.metrics.base import as_float
from atlas_jax.reactions import Reactions
from atlas_jax.simulators import SDE, Bursts, Steps

Theta = Float[Array, " numbers"]

#: Each step adds as much noise to the score of the diffusion, however short it is. With more steps
#: than this in a burst, differences are cheaper, for a leaf of at most so many numbers.
_FEW_STEPS = 32
_FEW_NUMBERS = 8

#: The noise must undo all but this share of what the parameters do to a step.
_LEFT_OVER = 1e-3

#: A coefficient jumps if a difference over this share of the parameters misses its slope by the
#: second share. So large a step takes some of a few thousand states across any jump.
_STEP = 0.01
_MISS = 0.05


class Scoring(NamedTuple):
    """The places, among the leaves of `params`, of those that bursts get scores by."""

    leaves: tuple[int, ...]

    def n_numbers(self, params: PyTree) -> int:
        leaves = jax.tree.leaves(params)
        return sum(np.size(leaves[i]) for i in self.leaves)

    def parted(self, params: PyTree) -> tuple[Theta, Callable[[Theta], PyTree]]:
        """Those leaves as one vector, and what makes `params` of such a vector."""
        leaves, structure = jax.tree.flatten(params)
        theta, unravel = ravel_pytree([leaves[i] for i in self.leaves])

        def params_at(theta: Theta) -> PyTree:
            moved = dict(zip(self.leaves, unravel(theta), strict=True))
            return jax.tree.unflatten(structure, [moved.get(i, a) for i, a in enumerate(leaves)])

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
        example = y[..., 0]

        def draw(i: Any) -> Array:
            return noise.packed(seed, i, index, n_noises, y.dtype)

        def advance(i: Array, carry: tuple[Array, Array], xi: Array) -> tuple[Array, Array]:
            y, score = carry
            sizes = steps.sizes.astype(y.dtype)
            dt, root, _ = (jnp.where(i < steps.n - 1, a, b) for a, b in sizes.T)

            def step(theta: Theta, y: Array, xi: Array) -> tuple[Array, Array]:
                held = simulator.held_euler(example, params_at(theta), carries=False)
                end, _, log_ratio = held(dt, root, y, xi)
                return log_ratio, end

            gain, end = jax.vmap(jax.grad(step, has_aux=True), (None, -1, -1), -1)(theta, y, xi)
            return end, score + gain

        carry = y, jnp.zeros((len(theta), len(index)), theta.dtype)
        body = noise.one_ahead(advance, draw, n_noises)
        ends, score = lax.fori_loop(0, steps.n, body, (carry, draw(0)))[0]
        return Bursts(jnp.moveaxis(ends, -1, 0), score=score.T)


def leaves_with_scores(
    simulator: Any,
    params: PyTree,
    leaves: tuple[int, ...],
    states: Shaped[Any, "n *shape"],
    duration: float,
) -> tuple[int, ...]:
    """Those of `leaves` whose score shows all that they do in these `states`, and shows it well."""
    if not leaves or not isinstance(simulator, SDE | Reactions):
        return ()
    scoring = Scoring(leaves)
    theta = np.asarray(scoring.parted(params)[0])
    sizes = np.array([Scoring((leaf,)).n_numbers(params) for leaf in leaves])
    random = np.random.default_rng(0)
    factors = random.uniform(0.5, 1.5, len(theta)) * random.choice([-1, 1], len(theta))
    is_own = np.repeat(np.eye(len(leaves)), sizes, 1)
    directions = (is_own * factors * np.where(theta != 0, theta, 1)).astype(theta.dtype)

    if isinstance(simulator, Reactions):
        counts = simulator.counts_of(states)
        held = trace_now((simulator, params), lambda a, y: a[0].rates_at(y, a[1]), counts[0])
        is_good = ~np.asarray(_hides_slopes(held, scoring, counts, directions))
    else:
        states = as_float(jnp.asarray(states))
        sde = trace_now((simulator, params), lambda a, y: a[0].coefficients(y, a[1]), states[0])
        effects = jax.tree.map(np.asarray, _effects(sde, scoring, states, directions))
        is_noisy = effects.moves_noise & (duration > _FEW_STEPS * simulator.dt)
        is_good = effects.is_undone & ~effects.moves_a_jump & ~(is_noisy & (sizes <= _FEW_NUMBERS))
    return tuple(np.array(leaves)[is_good].tolist())


def _rates_of(network: Reactions, params_at: Callable[[Theta], PyTree]) -> Callable:
    return lambda counts, theta: network.rates_at(counts, params_at(theta))


@compiled
def _hides_slopes(
    held: TracedFunction[tuple[Reactions, PyTree]],
    scoring: Scoring,
    counts: Integer[Array, "n species"],
    directions: Float[Array, "directions numbers"],
) -> Bool[Array, " directions"]:
    network, params = held.tree
    theta, params_at = scoring.parted(params)
    hides_slope = partial(network.hides_slope, _rates_of(network, params_at), theta, counts)
    return jax.vmap(hides_slope)(directions)


class _Effects(NamedTuple):
    """Of a change of the parameters in each of some directions, on the step of an SDE."""

    is_undone: Bool[Any, " directions"]  # by a change of the noise
    moves_noise: Bool[Any, " directions"]
    moves_a_jump: Bool[Any, " directions"]


@compiled
def _effects(
    held: TracedFunction[tuple[SDE, PyTree]],
    scoring: Scoring,
    states: Float[Array, "n *shape"],
    directions: Float[Array, "directions numbers"],
) -> _Effects:
    sde, params = held.tree
    theta, params_at = scoring.parted(params)
    n_noises = len(sde.noise_directions(states[0], params))
    draws = np.random.default_rng(0).normal(size=(len(states), n_noises))
    dt, root = jnp.array([sde.dt, sde.dt**0.5], states.dtype)

    def ends(theta: Theta, y: Array, xi: Array) -> Float[Array, "3 entries"]:
        """Of a step that is held, and of the drift and the noise by themselves."""
        params = params_at(theta)
        whole = sde.held_euler(y, params, carries=False)(dt, root, y, xi)[0]
        drift = sde.coefficients(y, params)[0]
        kick = sde.euler(params, 0 * dt, root, y, xi)[0]
        return jnp.stack([whole.ravel(), dt * drift.ravel(), kick.ravel()])

    def coefficients(theta: Theta, y: Array) -> Array:
        return ravel_pytree(sde.coefficients(y, params_at(theta)))[0]

    def all_ends(theta: Theta) -> Array:
        return jax.vmap(ends, (None, 0, 0))(theta, states, jnp.asarray(draws, states.dtype))

    all_coefficients = jax.vmap(coefficients, (None, 0))
    may_jump = dependence(partial(coefficients, y=states[0]), theta)[1]

    def moves_a_jump(direction: Theta) -> Array:
        moves = np.array([[_STEP], [-_STEP]], theta.dtype) * direction[None]
        above, below = jax.vmap(all_coefficients, (0, None))(theta[None] + moves, states)
        difference = (above - below) / (2 * _STEP)
        slope = jax.jvp(lambda theta: all_coefficients(theta, states), (theta,), (direction,))[1]
        return (_total(difference - slope) > _MISS * _total(difference)).any()

    def along(direction: Theta) -> _Effects:
        left_over, of_drift, of_kick = _total(jax.jvp(all_ends, (theta,), (direction,))[1])
        return _Effects(
            (left_over <= _LEFT_OVER * (of_drift + of_kick)).all(),
            (of_kick > 0).any(),
            moves_a_jump(direction) if may_jump else jnp.asarray(False),
        )

    return lax.map(along, directions)


def _total(changes: Float[Array, "n *rest"]) -> Float[Array, "*rest"]:
    return jnp.nansum(abs(changes), 0)
