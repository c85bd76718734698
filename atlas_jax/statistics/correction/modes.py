"""Timescales and frequencies, from walkers that run for ever.

Take a left mode `u` at a walker's ancestor, and a right mode `v` before and after its burst. Once
the ancestor is so far back that only slow modes are left, the mean of `u v` shrinks in that burst
by the simulator's own factor. The better the shapes of `u` and `v`, the sooner that is. Modes of
similar rates mix, so the whole matrix between them is measured, and diagonalised.

Two sets of shapes are tried. The atlas's are smooth, but only as good as the atlas. Those of the
walkers' own chain are always roughly right, but its cells blur any motion that drift dominates.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

from atlas_jax.chains.chain import MarkovChain
from atlas_jax.chains.modes import rates_of, real_parts, slowest_first
from atlas_jax.ensemble.bins import ratio
from atlas_jax.ensemble.blocks import N_LAYERS, History
from atlas_jax.ensemble.ladder import Measured, Outputs, excess, settled
from atlas_jax.ensemble.tally import Ancestors, Tally, applied, of_parents
from atlas_jax.ensemble.walkers import N_REPLICAS
from atlas_jax.ensemble.windows import Scores
from atlas_jax.statistics.correction.guide import SlowModes
from atlas_jax.statistics.correction.question import (
    Linearised,
    Question,
    Record,
    SlopeSums,
    as_times,
)

#: Modes that decay within this factor of a wanted one may mix with it.
_MIXING = 4.0

#: Those within this factor may turn out to be the slower ones. Others that seem so are noise.
_CLOSE = 1.5

#: Sums of each left mode times each function: of its value before a burst, and of its change.
Products = Float[np.ndarray, "replicas delays 2 modes modes+sets"]
Sums = Float[np.ndarray, "replicas shapes delays 2 modes modes+sets"]


class _Shapes(NamedTuple):
    """On the cells. The first mode is the constant, and after the modes come the sets."""

    left: Float[np.ndarray, "cells modes"]
    right: Float[np.ndarray, "cells modes+sets"]

    def products(self, tally: Tally, n_delays: int) -> Products:
        def projected(sums: np.ndarray) -> np.ndarray:
            return self.left.T @ applied(sums, self.right)

        pairs = zip(tally.before[:n_delays], tally.after, strict=False)
        products = [[projected(before), projected(after - before)] for before, after in pairs]
        return np.moveaxis(np.array(products), 2, 0)


class Rates(Question):
    """Its outputs are `n` decay rates, `n` frequencies, and the weights of any `sets` of charts.

    Attributes:
        n_modes: The constant, the wanted ones, and those that may mix with them.
        by_delay: The latest outputs for each delay, which differ if the simulator has memory.
    """

    def __init__(
        self,
        guide: MarkovChain,
        modes: SlowModes,
        n: int,
        t0: float,
        sets: Float[np.ndarray, "charts sets"] | None = None,
    ) -> None:
        self.guide = guide
        self.modes = modes
        self.n = n
        self.t0 = t0
        self.sets = np.repeat(np.zeros((guide.size, 0)) if sets is None else sets, N_LAYERS, 0)
        self.by_delay = list[Measured]()

        decay = modes.rates.real
        n_slow = np.sum(decay <= _MIXING * decay[n])
        if n_slow and modes.rates[n_slow - 1].imag < 0:  # its conjugate has been cut off
            n_slow -= 1
        self.n_modes = max(n + 1, int(n_slow), self.sets.shape[1])
        self.n_close = max(n, int(np.sum(decay[1 : self.n_modes] <= _CLOSE * decay[n])))
        self._atlas_left = np.repeat(_over_law(modes.left[:, : self.n_modes]), N_LAYERS, 0)
        self._latest: np.ndarray | None = None  # the functions at the end of the last generation

    def observed(self, history: History, ancestors: Ancestors) -> tuple[Products]:
        """With the atlas's shapes."""
        cell = history.next_cell.ravel()
        x = history.x.reshape(len(cell), -1)
        modes = self.modes.at(cell // N_LAYERS, x, slice(1, self.n_modes))
        functions = np.c_[np.ones(len(cell)), modes, self.sets[cell]]
        at_ends = functions.T.reshape(-1, *history.weight.shape)

        products = 0.0
        for i, (parent, weight) in enumerate(zip(history.parent, history.weight, strict=True)):
            after = at_ends[:, i]
            before = after if self._latest is None else of_parents(self._latest, parent)
            self._latest = after
            both = (weight * np.stack([before, after - before])).transpose(2, 0, 3, 1)
            left = self._atlas_left[ancestors[:, i]].transpose(1, 0, 3, 2)
            products = products + left[:, :, None] @ both[:, None]
        return (np.asarray(products),)

    def fit(self, chain: MarkovChain, record: Record | None, n_delays: int) -> None:
        modes = chain.modes(self.n_modes - 1)
        rates = modes.rates
        left = modes.left
        right = modes.right
        self.law = chain.law
        self.n_delays = n_delays
        laws = np.c_[self.law, real_parts(left, rates)[:, 1:]]
        functions = np.c_[np.ones(chain.size), real_parts(right, rates)[:, 1:], self.sets]
        self._own = _Shapes(_over_law(laws), functions)

        wanted = slice(1, self.n + 1)
        effects = abs(left[:, wanted]) * chain.spreads(right[:, wanted])
        self.needs = ratio(effects, rates[wanted].real)
        if self.sets.size:
            of_sets = self.law[:, None] * chain.spreads(chain.total(self.sets))
            self.needs = np.c_[self.needs, ratio(of_sets, self.law @ self.sets)]

    def sums(self, record: Record) -> Sums:
        own = self._own.products(record.tally, self.n_delays)
        return np.stack([record.observed[0][:, : self.n_delays], own], 1)

    def measure(self, sums: Sums) -> Measured:
        """With the shapes that give the lower bound on the rates, as poor ones decay too fast."""

        def read(totals: np.ndarray) -> np.ndarray:
            return np.stack([self._outputs(*total) for total in totals])

        ladders = [[Measured.of(read, a) for a in own] for own in np.moveaxis(sums, 0, 2)]
        candidates = [settled(ladder) for ladder in ladders]
        bounds = [np.sum((abs(one.value) + 2 * one.error)[: self.n]) for one in candidates]
        best = int(np.argmin(np.nan_to_num(bounds, nan=np.inf)))
        self.by_delay = ladders[best]
        return candidates[best]

    def linearised(self) -> Linearised:
        shapes = _Shapes(self._own.left, self._own.right[:, : self.n_modes])
        return _Perturbation(shapes, self.n, self.n_close, self.t0)

    def change_with_delay(self) -> float:
        """The share by which the slowest rate surely changes."""
        first, *later = self.by_delay
        return float(excess(first, later)[0] / abs(first.value[0]))

    def scales(self, values: Outputs) -> Outputs:
        """No accuracy is asked of a frequency."""
        return np.where(np.arange(len(values)) // self.n == 1, np.inf, abs(values))

    def shown(self, values: Outputs, errors: Outputs) -> tuple[Outputs, Outputs]:
        times, slack = as_times(values[: self.n], errors[: self.n])
        return np.r_[times, values[self.n :]], np.r_[slack, errors[self.n :]]

    def _outputs(self, before: np.ndarray, change: np.ndarray) -> Outputs:
        n_modes = self.n_modes
        try:
            # The first mode is the constant, which no burst changes.
            step = np.linalg.solve(before[:, :n_modes], np.c_[change[:, :n_modes], before])
            within = step[1:, 1:n_modes]
            rates = rates_of(_first_eigenpairs(within, self.n_close)[0]) / self.t0
            # The stationary means of the modes are those that a burst leaves as they are.
            means = np.r_[1, -np.linalg.solve(within.T, step[0, 1:n_modes])]
        except (np.linalg.LinAlgError, ValueError):  # singular, or not finite
            return np.full(2 * self.n + self.sets.shape[1], np.nan)
        rates = rates[slowest_first(rates)[: self.n]]
        return np.r_[rates.real, abs(rates.imag), means @ step[:, 2 * n_modes :]]


@dataclasses.dataclass(frozen=True)
class _Perturbation(Linearised):
    """The scores change the products, and those change the eigenvalues to first order."""

    shapes: _Shapes
    n: int
    n_close: int
    t0: float

    def observed(
        self, history: History, ancestors: Ancestors, scores: Scores
    ) -> tuple[Float[np.ndarray, "replicas delays 2 modes modes numbers"]]:
        before = self.shapes.right[history.cell]
        both = np.stack([before, self.shapes.right[history.next_cell] - before], -2)
        both *= history.weight[..., None, None]
        by_delay = [
            np.einsum(
                "grnl,grnbm,grnp->rblmp", self.shapes.left[ancestor], both, score, optimize=True
            )
            for ancestor, score in zip(ancestors, scores, strict=True)
        ]
        return (np.stack(by_delay, 1),)

    def sums(self, tally: Tally, observed: tuple[np.ndarray, ...]) -> SlopeSums:
        products = self.shapes.products(tally, len(tally.before))
        sums = np.concatenate([products[..., None], observed[0]], -1)

        def read(totals: np.ndarray) -> np.ndarray:
            return np.stack([self._slopes(*total) for total in totals])

        parts = []
        for at_delay in np.moveaxis(sums, 1, 0):
            # These add up as a linear estimate's would, with the same jackknife.
            value, left_out, _ = Measured.of(read, at_delay)
            parts.append(value + (N_REPLICAS - 1) * (left_out.mean(0) - left_out))
        length = float(tally.n_generations)
        return SlopeSums(np.full((N_REPLICAS, 1, 1, 1), length), length * np.stack(parts, 1))

    def _slopes(self, before: np.ndarray, change: np.ndarray) -> Float[np.ndarray, "2*n numbers"]:
        """Along their last axis, the products come before their slopes."""
        try:
            inverse = np.linalg.inv(before[..., 0])
            step = inverse @ change[..., 0]
            values, left, right = _first_eigenpairs(step[1:, 1:], self.n_close)
        except (np.linalg.LinAlgError, ValueError):  # singular, or not finite
            return np.zeros((2 * self.n, before.shape[-1] - 1))
        upset = change[..., 1:] - np.einsum("ijp,jk->ikp", before[..., 1:], step)
        moves = np.einsum("mi,ijp,jm->mp", left @ inverse[1:], upset[:, 1:], right)
        order = slowest_first(rates_of(values))[: self.n]
        rates = rates_of(values)[order, None] / self.t0
        slopes = -(moves / (1 + values[:, None]))[order] / self.t0
        return np.r_[-ratio(slopes.real, rates.real**2), np.sign(rates.imag) * slopes.imag]


def _over_law(left: Float[np.ndarray, "cells modes"]) -> Float[np.ndarray, "cells modes"]:
    """Left modes as functions of the cell. The first is the law."""
    return ratio(left, left[:, :1])


def _first_eigenpairs(matrix: Float[np.ndarray, "modes modes"], n: int) -> tuple[np.ndarray, ...]:
    """Those that consist most of the first `n` modes: the values, left rows and right columns."""
    values, right = np.linalg.eig(matrix)
    left = np.linalg.inv(right)
    chosen = optimize.linear_sum_assignment(abs(right * left.T), maximize=True)[1][:n]
    return values[chosen], left[chosen], right[:, chosen]
