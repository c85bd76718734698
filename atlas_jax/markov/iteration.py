"""Solves with `I - P` for a chain that is too large to eliminate.

The method is GMRES on two levels. Each block is solved by itself, and the chain between the blocks
is eliminated (Takahashi's aggregation). Paths must end soon enough for float64.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from atlas_jax._common.loops import do_while
from atlas_jax.markov.banded import Band, Banded, visits_between
from atlas_jax.markov.chain import LEAST_LOSS, AtNodes, Generator
from atlas_jax.markov.krylov import gmres

#: A round of aggregation takes so many steps of the chain. Rounds end when no block's weight
#: changes by more than this factor. The error that they leave is lost from the tails' accuracy.
_STEPS = 3
_SETTLED = 3.0
_MOST_ROUNDS = 40

#: No weight or size counts as smaller.
_TINY = 1e-200

#: An iteration of GMRES solves each block so many times, and takes this share of the change.
_SWEEPS = 2
_DAMPING = 0.9

#: GMRES ends at this error, relative to the rough size of the solution. Where that size was far too
#: large it goes on to the second, relative to the solution itself, if rounding allows. The third
#: is the rounding that each step of a path adds.
_TOLERANCE = 1e-8
_ACCURACY = 1e-6
_ROUNDING = 1e-15
_MOST_ROUNDING = 1e-4

#: It keeps so many directions, and restarts so often. A late restart must leave under this share.
_DIRECTIONS = 32
_RESTARTS = 40
_STALLED = 0.8


def rough_equilibrium(generator: Generator, band: Band) -> AtNodes:
    """The stationary distribution if all that is lost moved on instead, by repeated aggregation.

    The lumped chain needs these weights. With those of any one flow, it would climb too fast
    wherever that flow descends, and by a factor that grows with each block.
    """
    moves = generator.moves.clip(0)
    moving = moves.sum((2, 3), dtype=float)
    jumps = (moves / jnp.where(moving > 0, moving, 1)[..., None, None]).astype(moves.dtype)
    jumping = generator._replace(moves=jumps, loss=(moving == 0) + LEAST_LOSS)

    def step(_: Array, weights: AtNodes) -> AtNodes:
        return (weights + 4 * jumping.moved(weights, True)) / 5

    def improve(carry: tuple[AtNodes, Array]) -> tuple[tuple, None, Array]:
        earlier, n_rounds = carry
        weights = lax.fori_loop(0, _STEPS, step, earlier)
        weights = Lumped.of(jumping, band, weights).solve(weights, True)
        weights = weights / weights.sum() + _TINY
        change = abs(jnp.log(weights.sum(1) / earlier.sum(1))).max()
        goes_on = (change > jnp.log(_SETTLED)) & (n_rounds < _MOST_ROUNDS)
        return (weights, n_rounds + 1), None, goes_on

    (weights, _), _ = do_while(improve, (generator.anywhere + _TINY, 1))
    return weights / (moving + generator.loss)


class Lumped(NamedTuple):
    """The chain between the blocks, from the moves that are positive.

    Attributes:
        weights: The distribution within each block.
    """

    weights: AtNodes
    factors: Banded

    @classmethod
    def of(cls, generator: Generator, band: Band, distribution: AtNodes) -> "Lumped":
        is_padding = ~generator.is_used[:, :1]  # such a block needs weights too
        weights = jnp.where(generator.is_used | is_padding, distribution, 0)
        weights /= weights.sum(1, keepdims=True)
        moves = jnp.sum(weights[..., None, None] * generator.moves.clip(0), (1, 3), keepdims=True)
        loss = jnp.sum(weights * generator.loss, 1, keepdims=True)
        between = Generator(moves, generator.neighbours, loss, ~is_padding)
        return cls(weights, Banded.of(between, band))

    def solve(self, right: AtNodes, transposed: bool) -> AtNodes:
        if transposed:
            return self.weights * self.factors.solve(right.sum(1, keepdims=True), True)
        of_blocks = self.factors.solve(jnp.sum(self.weights * right, 1, keepdims=True), False)
        return jnp.broadcast_to(of_blocks, right.shape)


class Iteration(NamedTuple):
    """It has the methods of `Banded`.

    Attributes:
        leaving: The diagonal of `I - P`.
        inverses: Of its squares on the diagonal, one for each block.
    """

    generator: Generator
    lumped: Lumped
    leaving: AtNodes
    inverses: Float[Array, "blocks nodes nodes"]

    @classmethod
    def of(cls, generator: Generator, band: Band, equilibrium: AtNodes) -> "Iteration":
        within = generator.moves[:, :, 0].astype(float)
        outwards = generator.moves[:, :, 1:].sum((2, 3), dtype=float) + generator.loss
        inverses = jax.vmap(visits_between)(within, outwards)
        lumped = Lumped.of(generator, band, equilibrium)
        return cls(generator, lumped, within.sum(2) + outwards, inverses)

    def rough_visits(self, source: AtNodes) -> AtNodes:
        return self.lumped.solve(source, True)

    def solve(self, right: AtNodes, transposed: bool) -> AtNodes:
        """It is NaN if it fails."""
        rounding = _ROUNDING * self.rough_visits(self.generator.anywhere).sum()

        def tolerance_for(unknowns: AtNodes) -> Float[Array, ""]:
            sizes = abs(unknowns).max(1)
            least = (sizes / sizes.max()).min(where=sizes > 0, initial=1)
            return jnp.maximum(jnp.minimum(_TOLERANCE, _ACCURACY * least), rounding)

        def restart(carry: tuple) -> tuple[tuple, Array, Array]:
            """The unknowns are relative to their rough size, so rare states are as accurate."""
            x, scale, n_restarts = carry

            def operator(unknowns: AtNodes) -> AtNodes:
                return self._roughly(self._times(scale * unknowns, transposed), transposed) / scale

            residual = self._roughly(right - self._times(x, transposed), transposed) / scale
            size = jnp.linalg.norm(jnp.where(n_restarts > 0, x / scale, residual))
            goal = tolerance_for(x / scale) * size
            change, left = gmres(operator, residual, goal, _DIRECTIONS)
            x = x + scale * change
            is_accurate = left <= 2 * tolerance_for(x / scale) * size
            # A size that is far too small gives a huge unknown, beside which no other error counts.
            is_done = is_accurate & ~(abs(x) > 1e3 * scale).any()
            gains = is_accurate | (left < _STALLED * jnp.linalg.norm(residual)) | (n_restarts < 2)
            goes_on = ~is_done & gains & (n_restarts < _RESTARTS)
            # What has only stalled in the tails is still good.
            is_close = left <= 2 * jnp.maximum(_TOLERANCE, rounding) * size
            is_good = jnp.where(is_accurate, is_done, is_close)
            return (x, jnp.maximum(scale, abs(x)), n_restarts + 1), is_good, goes_on

        first = jnp.zeros_like(right), self._rough_size(right, transposed), 0
        (x, _, _), is_good = do_while(restart, first)
        return jnp.where(is_good & (rounding < _MOST_ROUNDING), x, jnp.nan)

    def _times(self, x: AtNodes, transposed: bool) -> AtNodes:
        """By `I - P`."""
        return self.leaving * x - self.generator.moved(x, transposed)

    def _roughly(self, right: AtNodes, transposed: bool) -> AtNodes:
        """An approximate solve: between the blocks, and then within them."""
        inverses = self.inverses.mT if transposed else self.inverses

        def sweep(_: Array, x: AtNodes) -> AtNodes:
            residual = right - self._times(x, transposed)
            return x + _DAMPING * jnp.sum(inverses * residual[:, None], 2)

        return lax.fori_loop(0, _SWEEPS, sweep, self.lumped.solve(right, transposed))

    def _rough_size(self, right: AtNodes, transposed: bool) -> AtNodes:
        """With what a node gets from its neighbours, which its block may not show."""
        of_blocks = self.lumped.solve(abs(right), transposed)
        sizes = self.generator._replace(moves=abs(self.generator.moves))
        size = of_blocks + (abs(right) + sizes.moved(of_blocks, transposed)) / abs(self.leaving)
        return jnp.maximum(size, 1e-100 * size.max() + _TINY)
