"""The state of the ensemble, and its pure step.

A step moves the bins to the walkers and shares these out, runs a window of generations, counts them
in, solves the chain of the counts, and reweights the walkers by it.

Left alone, the walkers would settle as slowly as the system does. So each bin's walkers and counts
are multiplied by the factor that balances the counts (as in Warmflash, Bhimalapuram and Dinner,
2007), and only the distribution within a bin has to settle. The counts reach further back as the
walkers grow older, so these factors tend to one and leave no bias.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from atlas_jax._common import noise
from atlas_jax._common.compiling import compiled
from atlas_jax.ensemble.allocation import Allocation
from atlas_jax.ensemble.bins import Bins, Space
from atlas_jax.ensemble.estimator import (
    Chain,
    Counts,
    Misfit,
    Regression,
    Residuals,
    lightest,
    mode_residuals,
    ratio,
    squares_of,
    sums_of,
)
from atlas_jax.ensemble.generations import Ensemble, History, Labels, run_window
from atlas_jax.ensemble.guide import Guide
from atlas_jax.ensemble.questions import Occupancy, Question, Sums, Watched, n_followed
from atlas_jax.ensemble.samplers import States

T = TypeVar("T")

#: The walkers for each bin, on average.
_FOR_EACH_BIN = 8

#: The counts reach back over this share of the walkers' life, and the regression over the second.
_MEMORY = 0.2
_REGRESSION_MEMORY = 0.5

#: Walkers that a new call goes on from count as at most so many windows old in that.
_MEMORY_BETWEEN_CALLS = 40

#: The logarithm of a bin's factor is within this, over the number of windows that the counts reach
#: back. Where a few walkers have not yet left their bin, it could else get all weight at once.
_GROWTH = 15.0

#: A bin that is heavier than this is no discovery, however far its centre is from the others.
_LIGHT = 1e-3

#: A lost burst counts if its bin is so many times heavier than those that are just kept.
_RELEVANT = 1e4

#: With more rewards than this, walkers are shared out by so many random combinations of them.
_COMBINATIONS = 8

#: Slow modes are seen from ancestors so many bursts back. The stretch is seen from the third,
#: and its misfit from the next if a gradient follows bursts for several windows.
_LAGS = np.array([1, 4, 16, 48, 128])
_OF_THE_STRETCH = 2


class Walkers(NamedTuple):
    """All that the ensemble has learned. `aj.FreshBursts(walkers=...)` goes on from it.

    Attributes:
        ancestors: The bin in which each of the latest bursts of a walker's line began.
        moves: The typical displacement in the last window.
        has_earned: Whether every reward was earned in that window.
        modes: The last chain's slow left modes, by which each is known again in the next.
        memory: For how many windows the counts and the regression have been gathered.
        age: The generations so far.
        guide: With the choices of its pilot, if it needed one. Only the caller reads it.
    """

    y: States
    labels: Labels
    ancestors: Int[Array, "n bursts"]
    bins: Bins
    moves: Float[Array, " axes"]
    has_earned: Bool[Array, ""]
    counts: Counts
    regression: Regression
    misfit: Misfit
    modes: Complex[Array, "bins modes"]
    memory: Float[Array, ""]
    age: Int[Array, ""]
    guide: Guide | None = None

    def allocation(self) -> Allocation:
        return Allocation.of(self.counts, _held(self.labels, len(self.bins.marks)), self.has_earned)


class Window(NamedTuple):
    """What a step has seen.

    Attributes:
        stretch: As a gradient needs it.
        ancestors: Their bins, for each burst and each lag at which slow modes are seen.
        dependence: For each entry of the state, of its part that the bins do not tell: the
            variance, and the covariance with the residuals of a walker's descendants.
        n_lost: The bursts that were not finite, where that matters.
        is_spreading: Whether the walkers have lately found states that are worth a look.
    """

    sums: Sums
    chain: Chain
    stretch: Float[Array, " rewards"]
    history: History
    ancestors: Int[Array, "generations lags n"]
    dependence: Float[Array, "2 entries"]
    n_lost: Int[Array, ""]
    is_spreading: Bool[Array, ""]


def init(ensemble: Ensemble, y: States) -> Walkers:
    """From any states, whose number is a power of two."""
    return _init(ensemble.question, ensemble.space, y)._replace(y=y)


def resumed(walkers: Walkers) -> Walkers:
    """For a new call, at parameters that may have moved."""
    return walkers._replace(memory=jnp.minimum(walkers.memory, _MEMORY_BETWEEN_CALLS))


def advance(
    ensemble: Ensemble, walkers: Walkers, seed: noise.Seed, length: int, keeps_starts: bool = False
) -> tuple[Walkers, Window]:
    """One window of `length` generations. Its noise depends on `seed` and on the walkers' age."""
    question = ensemble.question
    wanted = question.wanted if isinstance(question, Occupancy) else None
    first = walkers.y  # it stays out of compiled code's results, which could round a host's states
    walkers, plan, neighbours = _prepared(ensemble.space, walkers, seed, length, wanted is None)
    y, labels, history = run_window(
        ensemble, walkers.bins, first, walkers.labels, plan, keeps_starts
    )
    is_watched = isinstance(question, Watched)
    is_resolved = ensemble.space.is_resolved
    shape = _Shape(question.n_groups, question.n_modes, is_watched, is_resolved)
    hidden = first if ensemble.space.may_hide else None
    walkers, window = _counted(
        walkers, labels, history._replace(start=None), neighbours, hidden, wanted, shape
    )
    return walkers._replace(y=y), window._replace(history=history)


class _Shape(NamedTuple):
    """All that counting needs of the user's functions, so that it is compiled once for many."""

    n_groups: int
    n_modes: int
    ends_with_time: bool
    is_resolved: bool


@compiled
def _init(question: Question, space: Space, y: States) -> Walkers:
    n = len(y)
    n_bins = max(n // _FOR_EACH_BIN, 4)
    zeros = jnp.zeros(n, jnp.int32)
    mark = question.first_marks(y) if isinstance(question, Watched) else zeros
    labels = Labels(jnp.full(n, 1 / n, float), zeros, mark, zeros)

    features = jax.vmap(space.features)(y)
    spread = space.typical_displacement(features, jnp.roll(features, n // 2, 0))
    first = zeros[:n_bins]
    bins = Bins(features[first], mark[first], spread, jnp.ones((2, n_bins)), jnp.zeros(n_bins))
    n_rewards = question.n_rewards
    counts = Counts(*map(jnp.zeros, [n_bins, (n_bins, n_bins), (n_bins, n_rewards), n_bins]))
    n_stretches = n_rewards if n_rewards <= _COMBINATIONS else 1
    regression = Regression(jnp.zeros((2, n_stretches)), jnp.zeros((2, 2, n_stretches)))
    ancestors = jnp.zeros((n, _LAGS[-1]), jnp.int16)
    return Walkers(
        None,
        labels,
        ancestors,
        bins,
        spread,
        jnp.asarray(False),
        counts,
        regression,
        Misfit(jnp.zeros(n_stretches), jnp.zeros(n_stretches)),
        jnp.zeros((n_bins, n_followed(question.n_modes)), complex),
        jnp.zeros(()),
        zeros[0],
    )


@compiled
def _prepared(
    space: Space, walkers: Walkers, seed: noise.Seed, length: int, searches: bool
) -> tuple[Walkers, tuple[Array, Array], Bool[Array, "bins bins"]]:
    """With the seed of each generation, the bins' shares of the walkers, and their neighbours."""
    walkers = _with_new_bins(space, walkers)
    ages = walkers.age + jnp.arange(length)
    seeds = jnp.stack(noise.threefry((seed[0], seed[1]), (ages, 0)), 1)
    neighbours = walkers.bins.are_neighbours(space)
    allocation = walkers.allocation()
    shares = allocation.shares()
    if searches:
        shares = allocation.with_frontier(walkers.bins.novelty, neighbours, walkers.age)
    return walkers, (seeds, shares), neighbours


def _with_new_bins(space: Space, walkers: Walkers) -> Walkers:
    labels = walkers.labels
    n_bins = len(walkers.bins.marks)
    features = jax.vmap(space.features)(walkers.y)
    old = walkers.bins.in_units_of(space, walkers.moves, features)

    # Bins are smallest where most walkers are wanted, with the power that k-means would give.
    held = _held(labels, n_bins)
    priority = jnp.sqrt(walkers.allocation().shares()) + 1e-4 * (walkers.counts.weights + held > 0)
    bins = old.following(space, features, labels.mark, labels.bin, priority)

    # An old bin is divided as its walkers are. If it has none, it goes where its centre does.
    bin_ = bins.of(space, features, labels.mark)
    successor = bins.of(space, old.centres, old.marks)
    overlap = jnp.zeros((n_bins, n_bins)).at[labels.bin, bin_].add(labels.weight / held[labels.bin])
    overlap = overlap.at[jnp.arange(n_bins), successor].add(1.0 * (held == 0))
    is_light = _held(labels._replace(bin=bin_), n_bins) < _LIGHT
    bins = bins._replace(novelty=bins.novelty * is_light)
    return walkers._replace(
        y=None,
        labels=labels._replace(bin=bin_),
        ancestors=successor.astype(jnp.int16)[walkers.ancestors],
        bins=bins,
        modes=walkers.modes[old.of(space, bins.centres, bins.marks)],
        counts=walkers.counts.moved(overlap, bins.are_neighbours(space), bins.novelty < 1),
    )


@compiled
def _counted(
    walkers: Walkers,
    last: Labels,
    history: History,
    neighbours: Array,
    first: States | None,
    wanted: Float[Array, "rewards sums"] | None,
    shape: _Shape,
) -> tuple[Walkers, Window]:
    """A window counts towards its own chain, or a move that the chain lacked could weigh 1e20.

    If only some sums of the rewards are `wanted`, nobody searches for one that is not earned.
    """
    weight = history.labels.weight
    memory = 1 + _MEMORY * walkers.memory
    counts = _running_mean(walkers.counts, Counts.of(history, walkers.counts.rewards.shape), memory)
    n_bursts = memory * jnp.zeros_like(counts.weights).at[history.labels.bin].add(1)
    # Bins that nobody looks at must not trap the chain.
    is_minor = (n_bursts == 0) | ~walkers.allocation().is_explored()
    may_return = neighbours | is_minor[:, None]
    marks = walkers.bins.marks
    chain = Chain.of(counts, n_bursts, may_return, marks, shape.n_modes)
    if chain.modes is not None:
        modes, left = chain.modes.following(walkers.modes, chain.stationary)
        chain = chain._replace(modes=modes)
        walkers = walkers._replace(modes=left)
    ancestors, lagged, origin = _descent(walkers.ancestors, history)

    long_memory = 1 + _REGRESSION_MEMORY * walkers.memory
    stretch = walkers.regression.stretch(2 * long_memory - 1)
    if shape.n_groups > 1:  # the groups' rewards must cancel the same `psi`
        stretch = jnp.ones_like(stretch)
    sums = sums_of(chain, stretch, history, lagged, shape.n_groups)

    mixing = _mixing(len(chain.mean), walkers.age, shape) if wanted is None else wanted
    parts = Residuals.of(chain, history, mixing)
    regression = walkers.regression.of_window(parts, weight, lagged[:, _OF_THE_STRETCH])
    lag = _OF_THE_STRETCH + (not shape.is_resolved)
    followed = walkers.regression.of_window(parts, weight, lagged[:, lag])
    misfit = walkers.misfit.after(followed, stretch, len(weight), long_memory)
    for_gradient = stretch * walkers.misfit.factor() if shape.n_groups == 1 else stretch
    residuals = parts.earned + stretch * parts.change
    residuals = jnp.concatenate([residuals, mode_residuals(chain, history, shape.n_modes)], -1)
    squares = squares_of(chain, history, residuals, neighbours[..., None] * parts.between)
    counts = counts._replace(squares=counts.squares + squares / memory)

    matters = Allocation.of(counts, counts.weights, jnp.asarray(True)).is_explored(_RELEVANT)
    n_lost = jnp.sum(history.outcome.lost & matters[history.labels.bin], dtype=jnp.int32)
    dependence = _dependence(walkers.labels, first, origin, weight * residuals.sum(-1))
    growth = ratio(chain.stationary, counts.weights)
    last, counts = _reweighted(last, counts, chain, memory)
    walkers = walkers._replace(
        labels=last,
        ancestors=ancestors,
        bins=walkers.bins.with_scales(history.labels.bin, history.outcome.lengths),
        moves=history.outcome.moves.mean(0),
        has_earned=(sums.magnitude.sum(0) != 0).all() | (wanted is not None),
        counts=counts,
        regression=_running_mean(walkers.regression, regression, long_memory),
        misfit=misfit,
        memory=walkers.memory + 1,
        age=walkers.age + len(weight),
    )
    is_spreading = walkers.allocation().is_spreading(walkers.bins.novelty, growth, walkers.age)
    seen = lagged, dependence, n_lost, is_spreading
    return walkers, Window(sums, chain, for_gradient, None, *seen)  # type: ignore[arg-type]


def _reweighted(
    labels: Labels, counts: Counts, chain: Chain, memory: Array
) -> tuple[Labels, Counts]:
    factors = jnp.where(counts.weights > 0, ratio(chain.stationary, counts.weights), 1)
    # Factors are highest just where heavy walkers have gone. Taken slowly, that averages out.
    factors = (factors ** (2 / (1 + memory))).clip(
        jnp.exp(-_GROWTH / memory), jnp.exp(_GROWTH / memory)
    )
    # A heavy walker that has only just come to a bin has raised its factor, and must not get it.
    room = 4 * ratio(chain.stationary, _held(labels, len(factors)))
    weight = labels.weight * jnp.minimum(factors, jnp.maximum(1, room))[labels.bin]
    weight = jnp.maximum(weight / weight.sum(), lightest())
    return labels._replace(weight=weight), counts.times(factors / (factors @ counts.weights))


def _descent(
    ancestors: Int[Array, "n bursts"], history: History
) -> tuple[Int[Array, "n bursts"], Int[Array, "generations lags n"], Int[Array, "generations n"]]:
    """The `ancestors` after a window, those of its `Window`, and each burst's first walker."""

    def descend(carry: tuple, generation: tuple[Array, Array]) -> tuple[tuple, tuple]:
        parent, bin_ = generation
        ancestors, origin = (a[parent] for a in carry)
        shifted = jnp.concatenate([bin_[:, None].astype(ancestors.dtype), ancestors[:, :-1]], 1)
        return (shifted, origin), (ancestors[:, _LAGS - 1].T.astype(jnp.int32), origin)

    first = ancestors, jnp.arange(len(ancestors), dtype=jnp.int32)
    (ancestors, _), (lagged, origin) = lax.scan(
        descend, first, (history.draw.parent, history.labels.bin)
    )
    return ancestors, lagged, origin


def _held(labels: Labels, n_bins: int) -> Float[Array, " bins"]:
    return jnp.zeros(n_bins).at[labels.bin].add(labels.weight)


def _running_mean(old: T, new: T, memory: Float[Array, ""]) -> T:
    return jax.tree.map(lambda old, new: old + (new - old) / memory, old, new)


def _mixing(n_rewards: int, age: Array, shape: _Shape) -> Float[Array, "rewards k"]:
    """Combinations whose squares add up to those of the rewards, on average. Time needs none."""
    if n_rewards <= _COMBINATIONS:
        return jnp.eye(n_rewards).at[-1].multiply(not shape.ends_with_time)
    key = jax.random.fold_in(jax.random.key(0), age)
    return jax.random.rademacher(key, (n_rewards, _COMBINATIONS), float)


def _dependence(
    labels: Labels, y: States | None, origin: Array, residuals: Float[Array, "generations n"]
) -> Float[Array, "2 entries"]:
    if y is None:
        return jnp.zeros((2, 0))
    y = y.reshape(len(y), -1).astype(float)
    y = y - y[0]
    share = (labels.weight / _held(labels, len(y))[labels.bin])[:, None]
    hidden = y - jnp.zeros_like(y).at[labels.bin].add(share * y)[labels.bin]
    late = len(origin) // 2
    to_come = jnp.zeros(len(y)).at[origin[late:]].add(residuals[late:])
    return jnp.stack([labels.weight @ hidden**2, to_come @ hidden])
