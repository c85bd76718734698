"""The gradient of the values by the simulator's parameters, one window at a time.

A change of the parameters in one burst changes the residuals of that walker's descendants, and
`psi` stands for all that comes later. With the score, the gradient of a burst's log-likelihood,

    gradient = sum over bursts of score * (the weighted residuals of the burst and its descendants).

So the residuals are added up backwards along the lines of descent, and one pass of autodiff through
the bursts gives the gradient by any number of parameters. Where bins do not resolve the state,
descendants are followed for several windows, since `psi` knows nothing of what the bins hide.

Without a score, the same walkers run again at nearby parameters, with the same noise and the same
parents, and the values are differenced.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from atlas_jax._common import checks
from atlas_jax._common.arrays import root_mean_square
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team, team_jit
from atlas_jax._common.traced_functions import Closed
from atlas_jax._common.traces import uses
from atlas_jax.bursts.scores import Theta, has_scores, surely_has_scores
from atlas_jax.bursts.stencils import Probe, find_stencil
from atlas_jax.ensemble.bins import Bins
from atlas_jax.ensemble.estimator import ratio, sums_of
from atlas_jax.ensemble.generations import Draw, Ensemble, History, Labels, python_scan, run_window
from atlas_jax.ensemble.questions import Question
from atlas_jax.ensemble.readings import Reading, blended
from atlas_jax.ensemble.samplers import EquationSampler, Sampler, ScoredSampler, States
from atlas_jax.ensemble.walkers import Window

Jacobian = Float[Array, "values parameters"]

#: The most values that may be differentiated, the most parameters that may need differences, and
#: the most entries of a Jacobian.
_MOST_VALUES = 1024
_MOST_DIFFERENCED = 1024
_MOST_ENTRIES = 2**21

#: `psi` is a step function, so that differences need longer steps than those of smooth moments.
_REACH = 2.0

#: So many bursts show how long a step may be.
_PROBED = 256


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The places, among the leaves of a sampler, of those that are differentiated."""

    places: tuple[int, ...]

    def sizes(self, sampler: Sampler) -> tuple[int, ...]:
        leaves = jax.tree.leaves(sampler)
        return tuple(leaves[i].size for i in self.places)

    def parted(self, sampler: Any) -> tuple[Theta, Callable[[Theta], Any]]:
        """Those leaves as one vector, and what makes a sampler of such a vector."""
        leaves, structure = jax.tree.flatten(sampler)
        theta, unravel = ravel_pytree([leaves[i] for i in self.places])

        def sampler_at(theta: Theta) -> Sampler:
            moved = dict(zip(self.places, unravel(theta), strict=True))
            return jax.tree.unflatten(structure, [moved.get(i, a) for i, a in enumerate(leaves)])

        return theta, sampler_at

    def refuse_too_many(self, sampler: Sampler, n_values: int) -> None:
        n = sum(self.sizes(sampler))
        if n_values > _MOST_VALUES or n_values * n > _MOST_ENTRIES:
            raise ValueError(
                f"correct= has derivatives of at most {_MOST_VALUES:,} values and "
                f"{_MOST_ENTRIES:,} entries in all, but this statistic has {n_values:,} values and "
                f"{n:,} parameters. Ask only for the combinations of values that the loss needs."
            )
        if not isinstance(sampler, ScoredSampler) and n > _MOST_DIFFERENCED:
            raise ValueError(
                f"This simulator needs two more runs for each parameter, so at most "
                f"{_MOST_DIFFERENCED:,} can be differentiated, not {n:,}. Write it as an aj.SDE or "
                "as aj.Reactions, whose gradients cost the same for any number."
            )


class Trail(NamedTuple):
    """The generations of the latest windows.

    Attributes:
        influence: Of each burst on each value: its weighted residual.
        is_differenced: Whether a parameter has been found to have no score.
    """

    draw: Draw
    labels: Labels
    start: States
    influence: Float[Array, "generations n values"]
    is_differenced: Bool[Array, " parameters"]


def extended(
    trail: Trail | None,
    ensemble: Ensemble,
    parameters: Parameters,
    window: Window,
    reading: Reading,
    n_windows: int,
) -> Trail:
    """With one more window, in place of the oldest. The first stands in for all earlier ones."""
    history = window.history
    sampler = ensemble.sampler
    influence = history.labels.weight[..., None][..., :0]
    is_differenced = jnp.full(
        sum(parameters.sizes(sampler)), not isinstance(sampler, ScoredSampler)
    )
    if isinstance(sampler, ScoredSampler):
        influence = _influence(ensemble.question, _without_starts(window), reading)
    if isinstance(sampler, EquationSampler):
        is_differenced = _lacks_scores(sampler, parameters, history.start[-1])  # type: ignore[index]
    new = history.draw, history.labels, history.start, influence
    if trail is None:
        return Trail._make((*jax.tree.map(lambda a: _joined([a] * n_windows), new), is_differenced))
    kept = jax.tree.map(lambda old, a: _joined([old[len(a) :], a]), trail[:4], new)
    return Trail._make((*kept, trail.is_differenced | is_differenced))


def jacobian_of(
    ensemble: Ensemble,
    parameters: Parameters,
    trail: Trail,
    bins: Bins,
    window: Window,
    reading: Reading,
) -> Jacobian:
    """One window's estimate."""
    sampler = ensemble.sampler
    length = len(window.sums.weight)
    window = _without_starts(window)
    if ensemble.on_host:
        columns = range(len(trail.is_differenced))
        return jnp.stack(
            [_difference(ensemble, parameters, trail, bins, window, reading, i) for i in columns], 1
        )
    jacobian = jnp.zeros((len(reading.value), len(trail.is_differenced)))
    if isinstance(sampler, ScoredSampler):
        jacobian = _by_scores(sampler, parameters, trail, length)
        if not isinstance(sampler, EquationSampler) or checks.is_known_false(
            trail.is_differenced.any()
        ):
            return jacobian
    return _with_differences(ensemble, parameters, trail, bins, window, reading, jacobian)


def _without_starts(window: Window) -> Window:
    return window._replace(history=window.history._replace(start=None))


def _joined(parts: list) -> Any:
    return parts[0].__array_namespace__().concatenate(parts)


def _change(question: Question, window: Window, reading: Reading, history: History) -> Array:
    """The values, to first order in the sums of a window with this `history`."""
    sums = sums_of(window.chain, window.stretch, history, window.ancestors, question.n_groups)
    mean = jax.tree.map(lambda a, like: a.mean(0).astype(like.dtype), sums, reading.sums)
    return blended(reading.blend, jax.jvp(question.read, (reading.sums,), (mean,))[1])


@compiled
def _influence(question: Question, window: Window, reading: Reading) -> Array:
    history = window.history

    def values(factors: Array) -> Array:
        labels = history.labels._replace(weight=factors * history.labels.weight)
        return _change(question, window, reading, history._replace(labels=labels))

    return jnp.moveaxis(jax.jacrev(values)(jnp.ones_like(history.labels.weight)), 0, -1)


@team_jit
def _by_scores(
    team: Team, sampler: ScoredSampler, parameters: Parameters, trail: Trail, length: int
) -> Jacobian:
    """Of the oldest window's bursts."""

    def ascend(from_children: Array, generation: tuple[Array, Array]) -> tuple[Array, Array]:
        influence, parent = generation
        total = influence + from_children
        return jnp.zeros_like(total).at[parent].add(total), total

    generations = trail.influence, trail.draw.parent
    to_come = lax.scan(ascend, jnp.zeros_like(trail.influence[0]), generations, reverse=True)[1]

    theta, sampler_at = parameters.parted(sampler)
    n_values = to_come.shape[-1]
    codes = jax.tree.leaves(sampler, lambda node: isinstance(node, Closed))
    has_forward_mode = not any(
        isinstance(a, Closed) and uses(a.jaxpr, "custom_vjp_call") for a in codes
    )
    differentiate = jax.jacfwd if has_forward_mode and len(theta) <= n_values else jax.jacrev

    def add(total: Jacobian, generation: tuple[Array, States, Array]) -> tuple[Jacobian, None]:
        seed, y, to_come = generation

        def share(rows: tuple[Array, States, Array], is_used: Array) -> Jacobian:
            index, y, to_come = rows

            def values(theta: Theta) -> Array:
                return (is_used * sampler_at(theta).log_likelihood(seed, index, y)) @ to_come

            return differentiate(values)(theta).astype(total.dtype)

        return total + team.sum(share, (jnp.arange(len(y), dtype=jnp.int32), y, to_come)), None

    oldest = trail.draw.seed[:length], trail.start[:length], to_come[:length]
    return lax.scan(add, jnp.zeros((n_values, len(theta))), oldest)[0]


def _lacks_scores(sampler: EquationSampler, parameters: Parameters, y: States) -> Any:
    if _surely_has_scores(sampler, parameters, y):
        return np.zeros(sum(parameters.sizes(sampler)), bool)
    return _lacks_scores_in(sampler, parameters, y)


@compiled
def _surely_has_scores(sampler: EquationSampler, parameters: Parameters, y: States) -> bool:
    theta, sampler_at = parameters.parted(sampler)
    return surely_has_scores(sampler.sde, sampler_at, theta, y[0])


@compiled
def _lacks_scores_in(sampler: EquationSampler, parameters: Parameters, y: States) -> Array:
    theta, sampler_at = parameters.parted(sampler)
    sizes = parameters.sizes(sampler)
    return ~has_scores(sampler.sde, sampler_at, theta, sizes, y, sampler.pieces.time)


@compiled
def _with_differences(
    ensemble: Ensemble,
    parameters: Parameters,
    trail: Trail,
    bins: Bins,
    window: Window,
    reading: Reading,
    jacobian: Jacobian,
) -> Jacobian:
    order = jnp.argsort(~trail.is_differenced)
    n = trail.is_differenced.sum()

    def replace(i: Array, jacobian: Jacobian) -> Jacobian:
        column = _difference(ensemble, parameters, trail, bins, window, reading, order[i])
        return jacobian.at[:, order[i]].set(column.astype(jacobian.dtype))

    jacobian = jnp.where(trail.is_differenced, jnp.nan, jacobian)
    if not isinstance(ensemble.sampler, ScoredSampler):
        return lax.fori_loop(0, len(order), replace, jacobian)
    return lax.fori_loop(0, jnp.where(n <= _MOST_DIFFERENCED, n, 0), replace, jacobian)


def _difference(
    ensemble: Ensemble,
    parameters: Parameters,
    trail: Trail,
    bins: Bins,
    window: Window,
    reading: Reading,
    i: Any,
) -> Float[Array, " values"]:
    """By parameter `i`: the whole trail runs again, and its last window counts."""
    theta, sampler_at = parameters.parted(ensemble.sampler)
    direction = jnp.zeros_like(theta).at[i].set(1)
    n = trail.draw.parent.shape[1]
    draw = trail.draw._replace(
        parent=jnp.asarray(trail.draw.parent).at[0].set(jnp.arange(n, dtype=jnp.int32))
    )
    first = jax.tree.map(lambda a: a[0], trail.labels)

    def values(theta: Theta) -> Array:
        moved = dataclasses.replace(ensemble, sampler=sampler_at(theta))
        history = run_window(moved, bins, trail.start[0], first, draw, False)[2]
        return _change_in_the_last(ensemble.question, window, reading, history)

    def probe(theta: Theta) -> Probe:
        y = trail.start[-1][:: max(1, n // _PROBED)]
        ends = sampler_at(theta).bursts(draw.seed[-1], jnp.arange(len(y), dtype=jnp.int32), y).ends
        return _moments(y, ends, sizes)

    sizes = _typical_change(trail.start[-2:], draw.parent[-1])
    with jax.disable_jit(ensemble.on_host):
        stencil = find_stencil(probe, theta, direction, _REACH)
    if checks.is_known_false(jnp.isfinite(stencil.moves)):
        return jnp.full_like(reading.value, jnp.nan)
    return stencil.slope(values, theta, direction, _python_map if ensemble.on_host else lax.map)


@compiled
def _change_in_the_last(
    question: Question, window: Window, reading: Reading, history: History
) -> Array:
    length = len(window.sums.weight)
    return _change(question, window, reading, jax.tree.map(lambda a: a[-length:], history))


def _python_map(function: Callable, inputs: Array) -> Any:
    return python_scan(lambda _, a: (None, function(a)), None, inputs)[1]


def _typical_change(starts: States, parent: Array) -> Float[Array, " entries"]:
    """Of each entry of the state in one burst."""
    change = jnp.asarray(starts[-1], float) - jnp.asarray(starts[0], float)[parent]
    return root_mean_square(change.reshape(len(change), -1))


def _moments(y: States, ends: States, sizes: Float[Array, " entries"]) -> Probe:
    """The moves of a few groups of bursts, and their squares."""
    moves = ratio((jnp.asarray(ends, float) - jnp.asarray(y, float)).reshape(len(y), -1), sizes)
    return jnp.concatenate([moves, moves**2 / 2], 1).reshape(4, len(y) // 4, -1)
