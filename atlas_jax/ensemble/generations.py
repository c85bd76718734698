"""A window of generations. In each, the walkers are resampled, run one burst and find their bins.

For a JAX simulator a window is one compiled loop. For a `HostSimulator`, Python runs it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from atlas_jax._common import noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team, together
from atlas_jax.ensemble.bins import Bins, Features, Space
from atlas_jax.ensemble.questions import RESTARTING, Histogram, Means, Occupancy, Question, Watched
from atlas_jax.ensemble.resampling import resample
from atlas_jax.ensemble.samplers import HostSampler, Sampler, States
from atlas_jax.simulators import Bursts


class Ensemble(eqx.Module):
    """What stays the same from window to window."""

    sampler: Sampler
    question: Question
    space: Space

    @property
    def on_host(self) -> bool:
        return isinstance(self.sampler, HostSampler)


class Labels(NamedTuple):
    """Of each walker, beside its state."""

    weight: Float[Array, "*generations n"]
    bin: Int[Array, "*generations n"]
    mark: Int[Array, "*generations n"]
    group: Int[Array, "*generations n"]


class Draw(NamedTuple):
    """The walkers of a generation, as they set out. Replaying these gives common random numbers."""

    seed: UInt32[Array, "*generations 2"]
    parent: Int[Array, "*generations n"]
    weight: Float[Array, "*generations n"]


class Outcome(NamedTuple):
    """Of each burst.

    Attributes:
        column: For a histogram, the one reward that is earned.
        lost: Whether the end or its features were not finite. The walker then stayed where it was.
        fault: Any of `Reactions`, or -1. It comes with the state in which the first one showed.
        moves: The typical displacement of the features.
        lengths: In the bins' units, of the move, and to the end of a sibling's or else NaN.
        moments: The weighted sums of each entry of the state, of its change, and of the size
            and the square of that. They are kept only if the metric may hide something.
    """

    next_bin: Int[Array, "*generations looks n"]
    reward: Float[Array, "*generations looks n rewards"]
    column: Int[Array, "*generations n"] | None
    lost: Bool[Array, "*generations n"]
    fault: tuple[Int[Array, "*generations"], Array] | None
    moves: Float[Array, "*generations axes"]
    lengths: Float[Array, "*generations 2 n"]
    moments: Float[Array, "*generations 4 entries"]


class History(NamedTuple):
    """Of a window. `labels` are those before each burst, and its `start` is kept for gradients."""

    draw: Draw
    labels: Labels
    start: States | None
    outcome: Outcome


def run_window(
    ensemble: Ensemble,
    bins: Bins,
    y: States,
    labels: Labels,
    plan: Draw | tuple[Array, Array],
    keeps_starts: bool,
) -> tuple[States, Labels, History]:
    """`plan` has the seed of each generation with the bins' shares, or else draws to replay."""
    run = _window if ensemble.on_host else _compiled_window
    return run(ensemble, bins, y, labels, plan, keeps_starts)


def python_scan(function: Callable, carry: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
    """`lax.scan`, for a function that cannot be traced."""
    inputs = jax.tree.map(np.asarray, inputs)
    outputs = []
    for i in range(len(jax.tree.leaves(inputs)[0])):
        carry, output = function(carry, jax.tree.map(lambda a, i=i: a[i], inputs))
        outputs.append(output)
    return carry, jax.tree.map(lambda *a: np.stack(a), *outputs)


def one_fault(faults: Int[Array, " n"], y: States) -> tuple[Int[Array, ""], Array]:
    """Of `Reactions`, or -1 if there is none, with the state in which it showed."""
    return faults.max(), y[faults.argmax()]


def _window(
    ensemble: Ensemble,
    bins: Bins,
    y: States,
    labels: Labels,
    plan: Draw | tuple[Array, Array],
    keeps_starts: bool,
) -> tuple[States, Labels, History]:
    question = ensemble.question

    def generation(carry: tuple[States, Labels], given: Any) -> tuple[tuple, History]:
        y, labels = carry
        draw = given if isinstance(plan, Draw) else _resampled(given, plan[1], labels)
        labels, fresh = _inherited(question, draw, labels)
        previous = y[draw.parent]
        start = previous if fresh is None else _chosen(labels.mark == RESTARTING, fresh, previous)
        bursts = _bursts(ensemble, draw.seed, start, labels.mark)
        states = previous, start, bursts.ends
        after, outcome, stays = _observed(
            question, ensemble.space, bins, labels, draw.parent, states, bursts
        )
        end = _chosen(stays, start, bursts.ends)
        return (end, after), History(draw, labels, start if keeps_starts else None, outcome)

    scan = python_scan if ensemble.on_host else lax.scan
    (y, labels), history = scan(
        generation, (y, labels), plan if isinstance(plan, Draw) else plan[0]
    )
    return y, labels, history


_compiled_window = compiled(_window)


@compiled
def _resampled(seed: noise.Seed, shares: Float[Array, " bins"], labels: Labels) -> Draw:
    uniform = noise.uniform(noise.branch(seed, 0), 0, jnp.arange(len(shares) + 1), shares.dtype)
    return Draw(seed, *resample(shares, labels.bin, labels.weight, uniform))


@compiled
def _inherited(question: Question, draw: Draw, labels: Labels) -> tuple[Labels, States | None]:
    """With a fresh start for each walker, which those that start again will take."""
    labels = Labels(draw.weight, *(a[draw.parent] for a in labels[1:]))
    uniform = noise.uniform(noise.branch(draw.seed, 1), 0, jnp.arange(2), draw.weight.dtype)
    drawn = question.draw_starts(len(draw.parent), uniform)
    if drawn is None:
        return labels, None
    fresh, group = drawn
    return labels._replace(group=jnp.where(labels.mark == RESTARTING, group, labels.group)), fresh


def _bursts(ensemble: Ensemble, seed: noise.Seed, y: States, mark: Array) -> Bursts:
    question = ensemble.question if isinstance(ensemble.question, Watched) else None
    index = np.arange(len(y), dtype=np.int32)
    if ensemble.on_host:
        return _shared(Team(), ensemble.sampler, question, seed, (index, y, mark))
    return together(_shared, (ensemble.sampler, question, seed, (jnp.asarray(index), y, mark)))


def _shared(
    team: Team, sampler: Sampler, question: Watched | None, seed: noise.Seed, rows: tuple
) -> Bursts:
    """The devices share the bursts, with the walkers along the first axis of the notes too."""

    def share(rows: tuple) -> Bursts:
        index, y, mark = rows
        bursts = sampler.bursts(seed, index, y, question, mark.clip(0))
        notes = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), bursts.notes)
        return Bursts(bursts.ends, notes=notes, fault=bursts.fault)

    return team.map(share, rows)


@compiled
def _observed(
    question: Question,
    space: Space,
    bins: Bins,
    labels: Labels,
    parent: Int[Array, " n"],
    states: tuple[States, States, States],
    bursts: Bursts,
) -> tuple[Labels, Outcome, Bool[Array, " n"]]:
    """The labels after the bursts, and which walkers stay where they were."""
    previous, start, end = states
    before, after = (jax.vmap(space.features)(y) for y in (start, end))
    is_finite = _is_finite(end) & _is_finite(after)
    end = _chosen(is_finite, end, start)
    after = _chosen(is_finite, after, before)

    marks = labels.mark[None]
    column = None
    stays = ~is_finite
    if isinstance(question, Means):
        reward = jax.vmap(question.observable)(end)[None]
    elif isinstance(question, Histogram):
        column = jax.vmap(question.index)(end)
        is_counted = column < question.size
        if isinstance(question, Occupancy):
            is_refused = column < 0
            stays |= is_refused
            after = _chosen(stays, before, after)
            column = jnp.maximum(column, ~column)
            has_arrived = column == question.size - 1
            is_counted = has_arrived | ~is_refused
            marks = jnp.where(has_arrived, RESTARTING, 0 * marks)
        reward = is_counted.astype(float)[None, :, None]
        column = column.clip(max=question.size - 1)
    else:
        marks, reward = (jnp.moveaxis(a, 0, 1) for a in bursts.notes)
    next_bin = jax.vmap(lambda marks: bins.of(space, after, marks))(marks)

    # What happens to a path after it has arrived does not matter.
    counts = marks[0] != RESTARTING
    fault = None
    if bursts.fault is not None:
        fault = one_fault(jnp.where(counts, bursts.fault, -1), end)
    after = _chosen(counts, after, before)
    moves = space.typical_displacement(before, after)
    has_sibling = (parent == jnp.roll(parent, 1)) & counts & jnp.roll(counts, 1)
    has_sibling &= labels.mark != RESTARTING
    apart = jnp.where(has_sibling, bins.lengths(space, jnp.roll(after, 1, 0), after), jnp.nan)
    lengths = jnp.stack([bins.lengths(space, before, after), apart])
    y, earlier = (a.reshape(len(a), -1).astype(float) for a in (end, previous))
    moments = jnp.stack(
        [labels.weight @ a for a in (y, y - earlier, abs(y - earlier), (y - earlier) ** 2)]
    )
    moments = moments if space.may_hide else moments[:, :0]
    outcome = Outcome(next_bin, reward, column, ~is_finite, fault, moves, lengths, moments)
    return labels._replace(bin=next_bin[0], mark=marks[0]), outcome, stays


def _is_finite(values: Features) -> Bool[Array, " n"]:
    return jnp.isfinite(values).reshape(len(values), -1).all(1)


def _chosen(is_first: Any, first: Any, second: Any) -> Any:
    """For each state one of two, on the host if the `second` is there."""
    xp = second.__array_namespace__()
    is_first = xp.asarray(is_first).reshape(-1, *(1,) * (second.ndim - 1))
    return xp.where(is_first, xp.asarray(first, dtype=second.dtype), second)
