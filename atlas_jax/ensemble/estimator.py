"""The chain between the bins, and the sums of a window.

Let `psi` solve the Poisson equation of the reward `f`, whose mean is `m`. A burst's residual

    residual = f - m + psi(end) - psi(start)

then has the mean zero from every start. So the weighted mean of `f + psi(end) - psi(start)` is `m`
whatever the wells weigh, and with the walkers' true distribution it is `m` whatever `psi` is. The
error of the estimate is the product of the errors of the two, and the chain supplies both.

A chain on bins relaxes too fast, so its `psi` has the right shape but is too small. It is stretched
until the residual does not depend on the `psi` of a walker's ancestor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from atlas_jax._common.arrays import einsum
from atlas_jax.ensemble.generations import History
from atlas_jax.ensemble.questions import RESTARTING, Sums, n_followed, scales_of
from atlas_jax.markov.elimination import Elimination
from atlas_jax.markov.modes import Modes, slowest_modes

#: The limits of the factor by which a chain counts as too fast.
_STRETCHES = (0.5, 16.0)

#: Of a stretch, only what lies beyond so many of its standard errors is believed.
_BELIEVED = 1.5

#: And only if the ancestors explain the rewards by so many of that sum's standard errors.
_REMAINING = 4.0

#: Where less of a mode is left than this, `psi` adds little to a gradient and its misfit is noise.
_LEAST_REMAINING = 0.25


def lightest() -> float:
    """No walker is lighter than this, which leaves room to split it and to invert its weight."""
    return max(float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.8, 1e-100)


class Counts(NamedTuple):
    """Weighted means over the latest bursts, by the bin of their start.

    Attributes:
        weights: Of the bursts.
        flux, rewards: To each bin, and of what is earned. A new bin may lack a part of these.
        squares: Of the residuals, each relative to its mean.
    """

    weights: Float[Array, " bins"]
    flux: Float[Array, "bins bins"]
    rewards: Float[Array, "bins rewards"]
    squares: Float[Array, " bins"]

    @classmethod
    def of(cls, history: History, shape: tuple[int, ...]) -> "Counts":
        """Of one window, with rewards of this `shape`. Its squares need the chain."""
        start = history.labels.bin
        weight = history.labels.weight / history.labels.weight.sum()
        flux = jnp.zeros((shape[0], shape[0])).at[start, history.outcome.next_bin[:, 0]].add(weight)
        rewards = _rewards_by(start, shape, weight, history)
        return cls(flux.sum(1), flux, rewards, jnp.zeros(shape[0]))

    def times(self, factors: Float[Array, " bins"]) -> "Counts":
        """As if the bursts from each bin had weighed so many times more."""
        return jax.tree.map(lambda a: (a.T * factors).T, self)

    def moved(
        self,
        overlap: Float[Array, "old new"],
        are_near: Bool[Array, "new new"],
        is_known: Bool[Array, " new"],
    ) -> "Counts":
        """To new bins, given the share of each old one in each of them.

        That keeps the balance of the flux, but a wide bin that is cut up would become a shortcut
        between its parts. So what stayed in it passes only to neighbours, and a bin that was not
        known before waits for moves of its own.
        """
        weights, squares = (a @ overlap for a in (self.weights, self.squares))
        stayed = jnp.diag(jnp.diag(self.flux))
        within, between = (overlap.T @ a @ overlap for a in (stayed, self.flux - stayed))
        flux = is_known[:, None] * (are_near * within + between)
        kept = ratio(flux.sum(1), (within + between).sum(1))
        return Counts(weights, flux, kept[:, None] * (overlap.T @ self.rewards), squares)


class Chain(NamedTuple):
    """What the counts say.

    Attributes:
        scale: What the error of each mean is relative to. It is zero if none was ever earned.
        increments: Of `psi` over that scale, on the `basis` of `Elimination`.
        source: Of the Poisson equation, over that scale too.
        is_split: Whether walkers that matter have never crossed between two parts of the bins.
    """

    steps: Float[Array, "bins bins"]
    stationary: Float[Array, " bins"]
    mean: Float[Array, " rewards"]
    scale: Float[Array, " rewards"]
    basis: Float[Array, "bins branches"]
    increments: Float[Array, "branches rewards"]
    source: Float[Array, "bins rewards"]
    modes: Modes | None
    is_split: Bool[Array, ""]

    @classmethod
    def of(
        cls,
        counts: Counts,
        n_bursts: Float[Array, " bins"],
        may_return: Bool[Array, "bins bins"],
        marks: Int[Array, " bins"],
        n_modes: int,
    ) -> "Chain":
        """The counts of a bin that has always been there stand for these `n_bursts`.

        A way back that has not been seen yet would take all weight from where it leads to. So up to
        one burst is assumed for it, where it `may_return`, and wherever it leads to a heavier bin.
        """
        totals = counts.flux.sum(1, keepdims=True)
        has_left = totals[:, 0] > 0
        flux = counts.weights[:, None] * ratio(counts.flux, totals)
        n_seen = jnp.maximum(n_bursts * ratio(totals[:, 0], counts.weights), 1)
        one_burst = jnp.where(has_left, counts.weights / n_seen, jnp.inf)
        may_return |= (counts.weights[:, None] < counts.weights) | ~has_left[:, None]
        unseen = may_return * (flux.T - flux).clip(0)
        flux = flux + unseen * ratio(one_burst, unseen.sum(1)).clip(max=1)[:, None]
        weights = jnp.where(has_left, counts.weights, flux.sum(1))
        steps = ratio(flux, weights[:, None])
        # With this, what no path from the starts comes to loses its weight, even if none leaves it.
        restarts = 100 * lightest() * ((marks == RESTARTING) & has_left)
        chain = Elimination.of(steps + restarts, weights, lightest())
        stationary = chain.stationary
        is_split = ((chain.escape < 1000 * lightest()) & (stationary > 1e-6)).any()

        rewards = ratio(counts.rewards, totals)
        mean = stationary @ rewards
        scale = scales_of(mean, stationary @ abs(rewards))
        source = _finite(ratio(rewards - mean, scale) * has_left[:, None])
        increments = _finite(chain.poisson(source))
        modes = slowest_modes(chain, n_followed(n_modes)) if n_modes else None
        return cls(steps, stationary, mean, scale, chain.basis, increments, source, modes, is_split)


class Residuals(NamedTuple):
    """The two parts of each burst's residual, for a few combinations of the rewards.

    Each reward counts relative to its scale.

    Attributes:
        instrument: `psi` in each bin, centred, and of the size at which its regression is one.
        between: Its change from each bin to each bin.
    """

    earned: Float[Array, "generations n k"]
    change: Float[Array, "generations n k"]
    instrument: Float[Array, "bins k"]
    between: Float[Array, "bins bins k"]

    @classmethod
    def of(cls, chain: Chain, history: History, mixing: Float[Array, "rewards k"]) -> "Residuals":
        relative = _finite(ratio(mixing, chain.scale[:, None]))
        reward = _finite(history.outcome.reward[:, 0])
        column = history.outcome.column
        earned = reward @ relative if column is None else reward * relative[column]
        earned = earned - _finite(chain.mean) @ relative

        increments = chain.increments @ mixing
        psi = chain.basis @ increments
        psi = psi - chain.stationary @ psi
        norm = jnp.sum(chain.stationary[:, None] * psi * (chain.source @ mixing), 0)
        between = _between(chain, increments)
        change = between[history.labels.bin, history.outcome.next_bin[:, 0]]
        return cls(earned, change, _finite(ratio(psi, norm)), between)


class Regression(NamedTuple):
    """Running means of two sums whose ratio is the stretch, and of their squares for its error.

    A few rewards each have their own. Many share one.
    """

    means: Float[Array, "2 #rewards"]
    products: Float[Array, "2 2 #rewards"]

    def of_window(
        self, residuals: Residuals, weight: Array, ancestor: Int[Array, "generations n"]
    ) -> "Regression":
        """Each `ancestor` is equally far back, so that most noise cancels along a line."""
        instrument = weight[..., None] * residuals.instrument[ancestor]
        both = jnp.stack([residuals.earned, -residuals.change])
        both = _finite(jnp.sum(instrument * both, (1, 2)))
        # A window with a poor chain may give any size, and must not outvote the others.
        both = both / jnp.maximum(1, abs(both).max(0) / (8 * len(ancestor)))
        both = both if both.shape == self.means.shape else both.mean(1, keepdims=True)
        return Regression(both, both[:, None] * both)

    def stretch(self, n_windows: Float[Array, ""]) -> Float[Array, " rewards"]:
        """It is one unless so many windows show otherwise."""
        explained, decay = self.means
        pace = jnp.where(explained > 0, ratio(decay, explained), 1)
        combination = jnp.stack([pace, -jnp.ones_like(pace)])
        scatter = einsum("ar,abr,br->r", combination, self.products, combination)
        size = jnp.maximum(n_windows - 1, 1e-3) * explained**2
        variance = ratio(scatter, size)
        believed = (1 - _BELIEVED**2 * ratio(variance, (pace - 1) ** 2)).clip(0)
        # A mode that is gone within the lag leaves nothing but noise to regress on.
        believed *= size > _REMAINING**2 * (self.products[0, 0] - explained**2)
        return 1 / (1 + believed * (pace - 1)).clip(1 / _STRETCHES[1], 1 / _STRETCHES[0])


class Misfit(NamedTuple):
    """Of the stretch, for a gradient, which unlike a value is off by the same share as `psi`.

    It is seen from ancestors as far back as a gradient follows a burst. With the last window's
    misfit added, the stretch has no bias, and its noise shows in the scatter between windows.

    Attributes:
        residual: That window's regression of the residuals on the ancestors.
        remaining: A running mean of the rewards' own, which is one for a very slow mode.
    """

    residual: Float[Array, " #rewards"]
    remaining: Float[Array, " #rewards"]

    def after(self, window: Regression, stretch: Array, length: int, memory: Array) -> "Misfit":
        explained, decay = window.means / length
        remaining = self.remaining + (explained - self.remaining) / memory
        return Misfit(explained - stretch * decay, remaining)

    def factor(self) -> Float[Array, " #rewards"]:
        return 1 + (self.residual / jnp.maximum(self.remaining, _LEAST_REMAINING)).clip(-1, 1)


def sums_of(
    chain: Chain,
    stretch: Float[Array, " rewards"],
    history: History,
    ancestors: Int[Array, "generations lags n"],
    n_groups: int,
) -> Sums:
    """For each generation of a window. They are linear in the walkers' weights."""
    labels = history.labels
    weight = labels.weight
    reward = history.outcome.reward
    next_bin = history.outcome.next_bin
    n_generations, n_looks, _ = next_bin.shape
    generation = jnp.arange(n_generations)[:, None]
    size = stretch * chain.scale
    entering = weight * (labels.mark == RESTARTING)

    if history.outcome.column is None:
        plain = einsum("gn,glnr->glr", weight, reward)
        magnitude = einsum("gn,gnr->gr", weight, abs(reward[:, 0]))
    else:
        magnitude = _rewards_by(generation, (n_generations, len(size)), weight, history)
        plain = magnitude[:, None]
    if n_groups == 1:
        flux = jnp.zeros((n_generations, n_looks, *chain.basis.shape))
        index = generation[..., None], jnp.arange(n_looks)[:, None], labels.bin[:, None], next_bin
        gain = _crossings(chain, flux.at[index].add(weight[:, None])) @ chain.increments
        rewards = (plain + size * gain)[:, :, None]
        entered = entering.sum(1, keepdims=True)
    else:
        each = weight[:, None, :, None] * (
            reward + size * _changes(chain, history, chain.increments)
        )
        rewards = jnp.zeros((n_generations, n_groups, n_looks, len(size)))
        rewards = rewards.at[generation, labels.group].add(each.swapaxes(1, 2)).swapaxes(1, 2)
        entered = jnp.zeros((n_generations, n_groups)).at[generation, labels.group].add(entering)

    modes = jnp.zeros((n_generations, 2, ancestors.shape[1], 0, 0), complex)
    has_mode = jnp.zeros(0, bool)
    if chain.modes is not None:
        has_mode = jnp.isfinite(chain.modes.decay)
        right = chain.modes.increments
        both = jnp.stack([(chain.basis @ right)[labels.bin], _changes(chain, history, right)[:, 0]])
        left = weight[:, None, :, None] * chain.modes.left[ancestors]
        modes = einsum("glni,agnj->galij", left, both)

    total = weight.sum(1)
    expected = total[:, None] * chain.mean
    return Sums(total, rewards, expected, magnitude, entered, modes, total[:, None] * has_mode)


def mode_residuals(
    chain: Chain, history: History, n_wanted: int
) -> Float[Array, "generations n modes"]:
    """What each burst adds to the noise of each slow mode's rate, relative to that."""
    if chain.modes is None:
        return jnp.zeros((*history.labels.bin.shape, 0))
    change = _changes(chain, history, chain.modes.increments)[:, 0]
    decay = chain.modes.decay
    last_wanted = jnp.sort(decay)[n_wanted - 1]
    relative = (last_wanted / decay).clip(max=1) ** 2 / decay
    return _finite(abs(change * chain.modes.left[history.labels.bin]) * relative)


def squares_of(
    chain: Chain,
    history: History,
    residuals: Float[Array, "generations n k"],
    between: Float[Array, "bins bins k"],
) -> Float[Array, " bins"]:
    """For `Counts`: the window's own, plus what the chain expects from these changes of `psi`.

    Only the chain knows of a bottleneck that no walker has just passed. They are scaled so that a
    window with a poor chain cannot outvote the rest.
    """
    labels = history.labels
    seen = jnp.sqrt(labels.weight / len(residuals))[..., None] * residuals
    expected = (
        jnp.sqrt(chain.stationary[:, None, None]) * jnp.sqrt(chain.steps)[..., None] * between
    )
    size = jnp.maximum(abs(seen).max(), abs(expected).max())
    squares = jnp.sum(ratio(expected, size) ** 2, (1, 2))
    squares = squares.at[labels.bin].add(jnp.sum(ratio(seen, size) ** 2, -1))
    total = jnp.sum(jnp.sqrt(chain.stationary) * jnp.sqrt(squares))
    return _finite(ratio(ratio(squares, total), total))


def ratio(a: Array, b: Array) -> Array:
    """Zero where `b` is."""
    return jnp.where(b != 0, a / jnp.where(b != 0, b, 1), 0)


def _finite(a: Array) -> Array:
    """What is not finite in one reward must not spoil the others."""
    return jnp.nan_to_num(a, posinf=0, neginf=0)


def _between(
    chain: Chain, increments: Inexact[Array, "branches k"]
) -> Inexact[Array, "bins bins k"]:
    """The change of a few functions in a move: the branches entered, less those left."""
    entered = einsum("ib,bk,jb->ijk", 1 - chain.basis, increments, chain.basis)
    return entered - entered.swapaxes(0, 1)


def _changes(
    chain: Chain, history: History, increments: Inexact[Array, "branches k"]
) -> Inexact[Array, "generations looks n k"]:
    return _between(chain, increments)[history.labels.bin[:, None], history.outcome.next_bin]


def _crossings(
    chain: Chain, flux: Float[Array, "*batch bins bins"]
) -> Float[Array, "*batch branches"]:
    """The net flux into each branch. Times a function's increments, it gives its whole change."""
    net = flux - flux.mT
    return jnp.sum((1 - chain.basis) * (net @ chain.basis), -2)


def _rewards_by(
    row: Int[Array, "generations #n"], shape: tuple[int, ...], weight: Array, history: History
) -> Float[Array, "rows rewards"]:
    weighted = weight[..., None] * history.outcome.reward[:, 0]
    column = history.outcome.column
    if column is None:
        return jnp.zeros(shape).at[row].add(weighted)
    return jnp.zeros(shape).at[row, column].add(weighted[..., 0])
