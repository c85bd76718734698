"""Solves that keep their accuracy however long a path stays in a well.

An iteration loses a digit for each factor of ten in a path's length, and so does any difference
within a well. So each deep well gets an *anchor*, a node at which paths are cut, and the pieces are
short. The small chain from anchor to anchor is solved without a subtraction. With the `outcomes`
`h` of the pieces and the `returns` `G` of that chain,

    total = own + h G (rewards + P own)[anchors],

where `own` is the total until the piece ends. Visits are the transpose of this.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common.loops import do_while
from atlas_jax.markov.banded import Band, Banded, visits_between
from atlas_jax.markov.chain import AtNodes, Generator, OnEdges, along_edges, net_inflow
from atlas_jax.markov.iteration import Iteration, rough_equilibrium

#: Paths of this many steps leave six digits.
_LONGEST = 1e9

#: Each anchor costs a factorisation. Wells beyond so many get none.
_MOST_ANCHORS = 24

#: Where paths gather in so many steps is usually often visited. That saves an elimination.
_GATHERING = 24


class Anchored(NamedTuple):
    """The solves of a chain. The *ends* of its pieces are the exit, and then the anchors.

    Attributes:
        pieces: The solves of the chain that ends in the anchors.
        anchors: The flat index of each end's node. The exit and the spare ends have -1.
        moves: Those of the anchors.
        outcomes: For each end, the probability that the piece from each node goes there.
        returns: The visits to each anchor from each.
        home: If the chain was closed, the heaviest anchor. It has been given an exit.
    """

    pieces: Banded | Iteration
    neighbours: Int[Array, "blocks slots"]
    anchors: Int[Array, " ends"]
    moves: Float[Array, "ends slots nodes"]
    outcomes: Float[Array, "ends blocks nodes"]
    returns: Float[Array, "ends ends"]
    home: Int[Array, ""]

    @classmethod
    def of(
        cls, generator: Generator, band: Band, is_closed: Bool[Array, ""], eliminates: bool
    ) -> "Anchored":
        """A chain `is_closed` if it has no exit."""
        pieces, anchors = _cut(generator, band, is_closed, eliminates)
        is_anchor = anchors >= 0
        n_anchors = is_anchor.sum(dtype=jnp.int32)
        exits = jnp.where(is_among(generator.loss, anchors), 0, generator.loss)

        def add_outcome(end: Array, outcomes: Array) -> Array:
            ending = jnp.where(end == 0, exits, is_among(exits, anchors[end]))
            has_failed = jnp.isnan(outcomes).any()  # then further solves end at once
            return outcomes.at[end].set(pieces.solve(jnp.where(has_failed, jnp.nan, ending), False))

        # Where there is only one way to end, nothing needs to be solved.
        is_sole = jnp.arange(len(anchors)) == is_closed
        outcomes = is_sole[:, None, None] * jnp.ones_like(exits)
        n_unknown = jnp.where(n_anchors == is_closed, 0, n_anchors + 1)
        outcomes = lax.fori_loop(0, n_unknown, add_outcome, outcomes)

        moves = generator.moves.reshape(-1, *generator.moves.shape[2:])[anchors]
        moves = jnp.where(is_anchor[:, None, None], moves, 0)
        onward = _ahead(generator.neighbours, anchors, moves, outcomes).T
        loss = jnp.where(is_anchor, onward[:, 0] + generator.loss.ravel()[anchors], 1)
        onward = onward.at[:, 0].set(0)

        def with_home(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            """The first pass has no home, and so shows which anchor is the heaviest."""
            returns, _ = carry
            is_heaviest = jnp.arange(len(loss)) == returns.sum(0).argmax()
            is_home = is_closed & returns.any() & is_heaviest
            return is_anchor * visits_between(onward, loss + is_home), anchors[is_home.argmax()]

        returns, home = lax.fori_loop(0, 2, with_home, (jnp.zeros_like(onward), anchors[0]))
        return cls(pieces, generator.neighbours, anchors, moves, outcomes, returns, home)

    def visits(self, source: AtNodes, flux: OnEdges | None = None) -> AtNodes:
        """The expected visits to each node, by what enters, with any `flux` carried along edges.

        Rounding the flux moves mass, and makes none.
        """

        def add_carried(end: Array, arriving: Array) -> Array:
            assert flux is not None
            return arriving.at[end].add(jnp.sum(self._change(end) * flux))

        arriving = jnp.sum(self.outcomes * source, (1, 2))
        if flux is not None:
            arriving = lax.fori_loop(1, self._n_ends, add_carried, arriving)
            source += net_inflow(self.neighbours, flux.astype(float))

        at_anchors = arriving @ self.returns
        around = self.neighbours[self.anchors // source.shape[1]]
        source = source.at[around].add(at_anchors[:, None, None] * self.moves)
        visits = self.pieces.solve(source, True)
        return _with_anchors(visits, self.anchors, at_anchors)

    def total(self, rewards: AtNodes) -> tuple[AtNodes, OnEdges]:
        """The expected sum of `rewards` along a path from each node: `(I - P) total = rewards`.

        With how it changes along each edge, which in a well is far below its own rounding.
        """
        own = self.pieces.solve(jnp.where(is_among(rewards, self.anchors), 0, rewards), False)
        ahead = _ahead(self.neighbours, self.anchors, self.moves, own[None])[0]
        of_anchors = self.returns @ (rewards.ravel()[self.anchors] + ahead)

        def add_end(end: Array, changes: OnEdges) -> OnEdges:
            return changes + of_anchors[end] * self._change(end)

        changes = lax.fori_loop(1, self._n_ends, add_end, along_edges(self.neighbours, own))
        return own + jnp.tensordot(of_anchors, self.outcomes, 1), changes

    @property
    def _n_ends(self) -> Int[Array, ""]:
        return 1 + jnp.sum(self.anchors >= 0)

    def _change(self, end: Int[Array, ""]) -> OnEdges:
        """Of an anchor's outcome. Where it is nearly sure, that is told from the other ends'."""
        own = self.outcomes[end]
        others = self.outcomes.sum(0, where=(jnp.arange(len(self.anchors)) != end)[:, None, None])
        from_others = -along_edges(self.neighbours, others, in_exits=1)
        return jnp.where((own > others)[..., None], from_others, along_edges(self.neighbours, own))


def _cut(
    generator: Generator, band: Band, is_closed: Bool[Array, ""], eliminates: bool
) -> tuple[Banded | Iteration, Int[Array, " ends"]]:
    """The most visited node becomes an anchor, until paths are short."""
    guess = _gathered(generator) if eliminates else rough_equilibrium(generator, band)

    def attempt(anchors: Array) -> tuple[Array, Banded | Iteration, Array]:
        cut = generator.ending_in(is_among(generator.loss, anchors))
        pieces = Banded.of(cut, band) if eliminates else Iteration.of(cut, band, guess)
        visits = abs(pieces.rough_visits(generator.anywhere))
        end = 1 + jnp.sum(anchors >= 0)
        goes_on = (visits.sum() > _LONGEST) & (end <= _MOST_ANCHORS)
        is_new = goes_on & (jnp.arange(len(anchors)) == end)
        return jnp.where(is_new, visits.argmax(), anchors), pieces, goes_on

    anchors = jnp.where(is_closed & (jnp.arange(1 + _MOST_ANCHORS) == 1), guess.argmax(), -1)
    anchors, pieces = do_while(attempt, anchors)
    return pieces, anchors


def _gathered(generator: Generator) -> AtNodes:
    staying = 1 - generator.moves.sum((2, 3))

    def step(_: Array, distribution: AtNodes) -> AtNodes:
        return staying * distribution + generator.moved(distribution, True)

    return lax.fori_loop(0, _GATHERING, step, generator.anywhere)


def _is_at(like: AtNodes, indices: Int[Array, "*k"]) -> Bool[Array, "blocks nodes k"]:
    """Whether each node has each of these flat indices."""
    return jnp.arange(like.size).reshape(*like.shape, 1) == indices


def is_among(like: AtNodes, indices: Int[Array, "*k"]) -> Bool[Array, "blocks nodes"]:
    return _is_at(like, indices).any(2)


def _with_anchors(values: AtNodes, anchors: Array, at_anchors: Float[Array, " ends"]) -> AtNodes:
    is_anchor = _is_at(values, anchors)
    return jnp.where(is_anchor.any(2), jnp.sum(is_anchor * at_anchors, 2), values)


def _ahead(
    neighbours: Array, anchors: Array, moves: Array, functions: Float[Array, "k blocks nodes"]
) -> Float[Array, "k ends"]:
    """`moves @ function`, in the anchors alone."""
    return jnp.sum(moves * functions[:, neighbours[anchors // moves.shape[2]]], (2, 3))
