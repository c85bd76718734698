"""Expected visits and expected sums, with derivatives of any order.

    visits (I - P) = source,        (I - P) total = rewards.

A change `dP` carries the flux `visits[i] dP[i, j]` along each edge. What that leaves at a node is a
small difference, whose rounding the time in a deep well would multiply. So the solves are given the
flux of each edge. In reverse mode they likewise give back how a function changes along each edge.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common.arrays import times_power
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.float64 import Packed, in_float64
from atlas_jax.markov.anchors import Anchored, is_among
from atlas_jax.markov.banded import Band
from atlas_jax.markov.chain import N_EXITS, AtNodes, Generator, OnEdges, SparseChain, arrivals

#: Of two, as the unit of each block's numbers.
Powers = Int[Array, " blocks"]

#: For each node a number of its own, and then one for each of its edges.
WithEdges = Float[Array, "blocks nodes 1+entries+exits"]

#: Float64 holds such a unit and its inverse, with room for the length of a path.
_MOST_POWER = 900

#: A solve by iteration costs as much for each edge as this many products of an elimination.
_ITERATION_COST = 2000

#: So many numbers are a gigabyte.
_MOST_FACTORS = 2**27


class Solver(NamedTuple):
    """A chain with its factors, which all its solves and their derivatives share."""

    chain: SparseChain
    factors: Packed[Anchored]

    @classmethod
    def of(cls, chain: SparseChain, band: Band, n_solves: int = 2) -> "Solver":
        """For a chain whose paths end, and about so many solves."""
        eliminates = _eliminates(chain, band, n_solves)
        return cls(chain, _factorised(without_derivative(chain), band, np.False_, eliminates)[0])

    def visits(self, source: AtNodes) -> AtNodes:
        """The expected visits to each node before the exit, by what enters."""
        return _visits(self, source, np.False_)[0]

    def total(self, rewards: AtNodes) -> AtNodes:
        """The expected sum of `rewards` along a path from each node."""
        return _total(self, rewards)


def stationary_distribution(chain: SparseChain, band: Band) -> tuple[AtNodes, Powers]:
    """Of a chain without exits, as `scaled * 2**powers`, which never underflows.

    It is in proportion to the visits between two to a home node.
    """
    factors, home = _factorised(
        without_derivative(chain), band, np.True_, _eliminates(chain, band, 2)
    )
    solver = Solver(chain.with_exit(home), factors)
    return _normalised(*_visits(solver, home, np.True_))


def _eliminates(chain: SparseChain, band: Band, n_solves: int) -> bool:
    """Whether that is faster than to iterate, and fits."""
    n_blocks, n_nodes, n_entries = chain.probabilities.shape
    n_front = band.width * n_nodes
    is_faster = n_front**2 <= _ITERATION_COST * n_solves * n_entries
    return is_faster and 2 * n_blocks * n_nodes * n_front <= _MOST_FACTORS


@compiled
def _normalised(visits: AtNodes, powers: Powers) -> tuple[AtNodes, Powers]:
    powers -= powers.max()
    return visits / times_power(visits, powers).sum(), powers


@in_float64
def _factorised(
    chain: SparseChain, band: Band, is_closed: Any, eliminates: bool
) -> tuple[Packed[Anchored], AtNodes]:
    factors = Anchored.of(Generator.of(chain), band.for_chain(chain), is_closed, eliminates)
    home = is_among(chain.is_used, factors.home)
    return Packed(factors), home.astype(chain.probabilities.dtype)


@jax.custom_jvp
@in_float64
def _visits(solver: Solver, source: AtNodes, is_scaled: Bool[Array, ""]) -> tuple[AtNodes, Powers]:
    visits = solver.factors.opened().visits(_widened(solver.chain, source))
    largest = jnp.nan_to_num(abs(visits).max(1)).clip(2.0**-_MOST_POWER, 2.0**_MOST_POWER)
    powers = jnp.where(is_scaled, jnp.frexp(largest)[1], 0).astype(jnp.int32)
    return times_power(visits, -powers).astype(source.dtype), powers


@_visits.defjvp
def _visits_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    visits, powers = _visits(*primals)
    flux = visits[..., None] * tangents[0].chain.probabilities
    change = _balanced(primals[0], powers, _joined(times_power(tangents[1], -powers), flux))[..., 0]
    return (visits, powers), (change, np.zeros(powers.shape, jax.dtypes.float0))


@jax.custom_jvp
@in_float64
def _total(solver: Solver, rewards: AtNodes) -> AtNodes:
    total, _ = solver.factors.opened().total(_widened(solver.chain, rewards))
    return total.astype(rewards.dtype)


@_total.defjvp
def _total_jvp(primals: tuple, tangents: tuple) -> tuple[AtNodes, AtNodes]:
    solver, rewards = primals
    no_powers = jnp.zeros(len(rewards), jnp.int32)
    no_flux = jnp.zeros_like(solver.chain.probabilities)

    def total_and_changes(rewards: AtNodes) -> tuple[AtNodes, OnEdges]:
        right = _joined(rewards, no_flux)
        return _parted(*jax.linear_transpose(partial(_balanced, solver, no_powers), right)(right))

    total, changes = total_and_changes(rewards)
    gained = jnp.sum(tangents[0].chain.probabilities * changes, 2)
    return total, total_and_changes(tangents[1] + gained)[0]


def _balanced(solver: Solver, powers: Powers, entering: WithEdges) -> WithEdges:
    """The visits and the flux that follow from a source and from a further flux, in these units."""
    chain = solver.chain
    ratios = powers[:, None] - powers[chain.neighbours]

    def equations(unknowns: WithEdges) -> WithEdges:
        visits, flux = _parted(unknowns)
        sent = times_power(flux[..., :-N_EXITS].sum(1).reshape(*ratios.shape, -1), ratios)
        net_outflow = flux.sum(-1) - arrivals(chain.neighbours, sent.reshape(len(sent), -1))
        return _joined(net_outflow, flux - visits[..., None] * chain.probabilities)

    fixed = without_derivative(solver)
    return lax.custom_linear_solve(
        equations,
        entering,
        lambda _, right: _joined(*_forwards(fixed, powers, *_parted(right))),
        lambda _, right: _joined(*_backwards(fixed, powers, *_parted(right))),
    )


@in_float64
def _forwards(
    solver: Solver, powers: Powers, source: AtNodes, flux: OnEdges
) -> tuple[AtNodes, OnEdges]:
    entering = (times_power(_widened(solver.chain, a), powers) for a in (source, flux))
    visits = times_power(solver.factors.opened().visits(*entering), -powers).astype(source.dtype)
    return visits, flux + visits[..., None] * solver.chain.probabilities


@in_float64
def _backwards(
    solver: Solver, powers: Powers, at_nodes: AtNodes, on_edges: OnEdges
) -> tuple[AtNodes, OnEdges]:
    rewards = at_nodes + jnp.sum(solver.chain.probabilities * on_edges, 2)
    rewards = times_power(_widened(solver.chain, rewards), -powers)
    found = solver.factors.opened().total(rewards)
    total, changes = (times_power(_widened(solver.chain, a), powers) for a in found)
    return total.astype(at_nodes.dtype), on_edges + changes.astype(on_edges.dtype)


def _joined(at_nodes: AtNodes, on_edges: OnEdges) -> WithEdges:
    """JAX transposes a solve only if each of its arrays has a derivative, so there is just one."""
    return jnp.concatenate([at_nodes[..., None], on_edges], 2)


def _parted(both: WithEdges) -> tuple[AtNodes, OnEdges]:
    return both[..., 0], both[..., 1:]


def _widened(chain: SparseChain, values: Float[Array, "blocks nodes *entries"]) -> Array:
    """In float64, and zero in the padding."""
    is_used = jnp.expand_dims(chain.is_used, range(2, values.ndim))
    return jnp.where(is_used, values.astype(float), 0)
