"""The chances of a step, from the nodes or from any other states.

The move's Gaussian weighs the probes. These tell what share stops in a region, and where the rest
lands, walls included. The chances of the nodes are then `matched` to the moments of that rest.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from atlas_jax._common import checks
from atlas_jax._common.arrays import einsum, map_in_chunks, rows
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team
from atlas_jax._common.loops import map_rows
from atlas_jax._common.machine import on_cpu
from atlas_jax._common.polynomials import monomials, symmetric
from atlas_jax.markov.chain import N_EXITS, SparseChain
from atlas_jax.matrix.gaussians import at_least, product, whitened_points, whitening
from atlas_jax.matrix.grid import Grid, Nodes, Probes
from atlas_jax.matrix.matching import matched
from atlas_jax.model.dynamics import Dynamics, stepper_of
from atlas_jax.model.state import State
from atlas_jax.model.step import join, split

#: For the end of each probe, the first region that holds it, or -1.
Stops = Int[Array, "*charts layers probes"]

#: To reach the nodes around it, a move is widened by this many times their spacing, over all axes.
#: Less leaves too few to match the moments, and more gives needless negative chances.
_WIDENING = 1.15

#: Likewise for probes: a move is at least this many times as wide as their spacing in the plane.
_PROBE_WIDTH = 1.4

#: For `matched`, where the nodes cannot tell some moments apart.
_RIDGE = 0.005

#: At the edge of the net the nodes lie to one side of a narrow move. Matching would extrapolate,
#: which gives modes that grow. So it is held back there, by this times the fourth power of how far
#: to one side they lie. From 30 to 300 that removed such modes, and hardly moved the others.
_AT_THE_EDGE = 60.0

#: This share of a step counts as going on even if all of it stops, so that it has moments.
_LEAST_ALIVE = 1e-9


class Move(NamedTuple):
    """The Gaussian move of each chart.

    Attributes:
        for_probes: It whitens a Gaussian that is also wide enough to hold several probes.
        for_nodes: The same for nodes.
        narrowness: Near zero if the nodes resolve the move, and one if it falls between them.
    """

    shift: Float[Array, "*charts dim"]
    covariance: Float[Array, "*charts dim dim"]
    for_probes: Float[Array, "*charts dim dim"]
    for_nodes: Float[Array, "*charts dim dim"]
    narrowness: Float[Array, "*charts"]


@compiled
def moves_of(dynamics: Dynamics, grid: Grid) -> tuple[Move, Probes]:
    """And the probes, of which those that this level leaves out have no volume."""
    kick = dynamics.diffusion * (dynamics.dt**0.5 / dynamics.delta)
    covariance = product(kick, kick.mT)
    identity = jnp.eye(dynamics.dim, dtype=kick.dtype)[None]

    probe_spacing = grid.probes.free.shape[1] ** (-1 / min(dynamics.dim, 2))
    widening = (_WIDENING * grid.level.spacing) ** 2 / dynamics.dim
    widened = [at_least(covariance, _PROBE_WIDTH * probe_spacing), covariance + widening * identity]
    for_probes, for_nodes = whitening(jnp.stack(widened))
    narrowness = (widening * jnp.sum(for_nodes**2, (1, 2)) / dynamics.dim) ** 2
    shift = dynamics.drift * (dynamics.dt / dynamics.delta)

    log_volumes = jnp.where(grid.level.is_probe[None], grid.probes.log_volumes, -jnp.inf)
    move = Move(shift, covariance, for_probes, for_nodes, narrowness)
    return move, grid.probes._replace(log_volumes=log_volumes)


class Origins(NamedTuple):
    """States as a move finds them, after the switch and the damping."""

    x: Float[Array, "n dim"]
    chart: Int[Array, " n"]

    @classmethod
    def of(cls, dynamics: Dynamics, state: State) -> "Origins":
        stepper = stepper_of(without_derivative(dynamics))
        slot = stepper.choose(split(lax.stop_gradient(state.x)), state.chart)
        x, chart = stepper.switch(split(state.x), state.chart, slot)
        return cls(join(x) / dynamics.delta, chart)


def no_stops(probes: Probes) -> Stops:
    return (jnp if checks.is_staging() else np).full(probes.slots.shape, -1, np.int8)


def cost_of_rows(n_rows: int, grid: Grid) -> int:
    """For `map_rows`. A probe takes far less memory than a path, so a GPU can weigh many more."""
    n_weights = n_rows * grid.probes.free.shape[1]
    return n_weights if on_cpu() else math.ceil(n_weights / 32)


def matrix_of(team: Team, dynamics: Dynamics, grid: Grid, stops: Stops) -> SparseChain:
    return _matrix(team, dynamics, grid, moves_of(dynamics, grid), stops)


@compiled
def _matrix(
    team: Team, dynamics: Dynamics, grid: Grid, moves: tuple[Move, Probes], stops: Stops
) -> SparseChain:
    def of_chart(_: Array, move: Move, probes: Probes, nodes: Nodes, stops: Stops) -> Array:
        return jax.vmap(lambda x: _row(x, move, probes, nodes, stops))(nodes.origins)

    tables = *moves, grid.nodes, stops
    cost = cost_of_rows(grid.nodes.x.shape[1], grid)
    chances = map_rows(team, of_chart, *tables, cost=cost, n_used=dynamics.n_used)
    n_used = jnp.int32(dynamics.n_charts) if dynamics.n_used is None else dynamics.n_used
    n_nodes = jnp.sum(grid.level.is_node, dtype=jnp.int32)
    return SparseChain(chances, grid.neighbours, n_used, n_nodes)


def first_steps(
    dynamics: Dynamics, grid: Grid, stops: Stops, origins: Origins
) -> Float[Array, "n entries+exits"]:
    """The rows that these would have, if they were nodes."""
    tables = *moves_of(dynamics, grid), grid.nodes, jnp.asarray(stops)

    @jax.checkpoint
    def one(origin: Origins) -> Array:
        return _row(origin.x, *jax.tree.map(lambda a: rows(a, origin.chart), tables))

    return map_in_chunks(one, origins, origins.chart.shape, 64 * grid.probes.free.shape[1])


def landings_from(
    team: Team, dynamics: Dynamics, grid: Grid, origins: Float[Array, "charts n dim"]
) -> Float[Array, "charts n entries"]:
    """The chance that each entry is the nearest to the end of a real step. Nothing is matched."""

    def of_chart(_: Array, origins: Array, move: Move, probes: Probes, nodes: Nodes) -> Array:
        def one(origin: Array) -> Array:
            landings = nodes.landings[probes.sticky.layer(origin)]
            chances = probe_chances(origin, move, probes)
            return jax.ops.segment_sum(chances, landings, len(nodes.entries))

        return jax.vmap(one)(origins)

    tables = origins, *moves_of(dynamics, grid), grid.nodes
    cost = cost_of_rows(origins.shape[1], grid)
    return map_rows(team, of_chart, *tables, cost=cost, n_used=dynamics.n_used)


def probe_chances(
    origin: Float[Array, " dim"], move: Move, probes: Probes
) -> Float[Array, " probes"]:
    gaps = split(probes.free - (origin + move.shift)[None])
    squares = sum(z**2 for z in whitened_points(move.for_probes, gaps))
    return jax.nn.softmax(probes.log_volumes - squares / 2)


def _row(
    origin: Float[Array, " dim"], move: Move, probes: Probes, nodes: Nodes, stops: Stops
) -> Float[Array, " entries+exits"]:
    layer = probes.sticky.layer(origin) if len(stops) > 1 else 0
    chances = probe_chances(origin, move, probes)
    outcome = _Outcome.of(chances, origin, move, probes.free, probes.ends[layer], stops[layer])

    going_on = chances * _goes_on(stops[layer], chances.dtype)
    landed = jax.ops.segment_sum(going_on, nodes.landings[layer], len(nodes.entries))
    landed /= landed.sum()

    # A narrow move lands on one node. Matching its moments needs those around it too.
    z = join(whitened_points(move.for_nodes, split(nodes.entries - outcome.mean[None])))
    is_possible = nodes.n_holding >= probes.sticky.n_holding(origin)
    scores = nodes.log_volumes - jnp.sum(z**2, 1) / 2
    around = jax.nn.softmax(jnp.where(is_possible, scores, -jnp.inf))

    # Their share shrinks with the move, so that a short `dt` does not multiply the errors.
    size = jnp.trace(_whitened(move.covariance, move)) + jnp.sum(landed * jnp.sum(z**2, 1))
    size = jnp.tanh(size / len(origin))
    rough = landed + move.narrowness * size * (around - landed)

    # In many dimensions nearly every node is at an edge, and no such mode was seen.
    lopsidedness = jnp.sum(einsum("p,pi->i", around, z) ** 2) * (2 / len(origin)) ** 2
    ridge = size * (_RIDGE + _AT_THE_EDGE * move.narrowness * lopsidedness**2)
    onward = outcome.alive * matched(rough, z, _whitened(outcome.covariance, move), ridge)
    return jnp.concatenate([onward, outcome.stopped])


class _Outcome(NamedTuple):
    """Of one step: the shares that go on and that stop, and the moments of the first."""

    alive: Float[Array, ""]
    stopped: Float[Array, " exits"]
    mean: Float[Array, " dim"]
    covariance: Float[Array, "dim dim"]

    @classmethod
    def of(
        cls,
        chances: Float[Array, " probes"],
        origin: Float[Array, " dim"],
        move: Move,
        free: Float[Array, "probes dim"],
        ends: Float[Array, "probes dim"],
        stops: Int[Array, " probes"],
    ) -> "_Outcome":
        fates = jax.nn.one_hot(stops + 1, 1 + N_EXITS, dtype=chances.dtype)
        goes_on = _goes_on(stops, chances.dtype)[:, None]
        features = jnp.concatenate([fates, monomials(free), goes_on * monomials(ends)], 1)
        shares, sums = jnp.split(einsum("p,pf->f", chances, features), [1 + N_EXITS])
        of_free, of_ends = jnp.split(sums, 2)

        # What the probes get wrong of the free move is known, and is taken out.
        mean, covariance = _mean_and_covariance(of_ends, len(origin))
        free_mean, free_covariance = _mean_and_covariance(of_free, len(origin))
        mean += origin + move.shift - free_mean
        covariance += move.covariance - free_covariance
        return cls(shares[0], shares[1:], mean, covariance)


def _whitened(covariance: Float[Array, "dim dim"], move: Move) -> Float[Array, "dim dim"]:
    return product(product(move.for_nodes, covariance), move.for_nodes.T)


def _goes_on(stops: Int[Array, " probes"], dtype: np.dtype) -> Float[Array, " probes"]:
    return (stops < 0).astype(dtype) + _LEAST_ALIVE


def _mean_and_covariance(
    sums: Float[Array, " monomials"], dim: int
) -> tuple[Float[Array, " dim"], Float[Array, "dim dim"]]:
    mean = sums[1 : 1 + dim] / sums[0]
    return mean, symmetric(sums[1 + dim :] / sums[0]) - mean[:, None] * mean[None]
