"""Visits and expected sums, with derivatives of any order.

A change of the chances carries some flux along each edge. What that leaves at a node is a small
difference, whose rounding the time in a deep well would multiply. So the host is given the flux of
each edge. In reverse mode it likewise gives back how a function changes along each edge.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from atlas_jax._common import checks
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax.chains.solvers import solver_for
from atlas_jax.matrix.host import HostMatrix, on_host, shape_of
from atlas_jax.matrix.rows import N_EXITS, Matrix

AtNodes = Float[Array, "charts nodes"]

#: Of two, as the unit of each chart's numbers.
Powers = Int[Array, " charts"]

#: Float64 holds the inverse of such a unit, with room for the length of a path.
_LEAST_POWER = -900

#: For each node a number of its own, and then one for each of its edges.
WithEdges = Float[Array, "charts nodes 1+entries+exits"]

#: The home of a chain is where paths of about this many steps spend most time.
_SETTLING = 1e8


def visits(matrix: Matrix, source: AtNodes) -> AtNodes:
    """The expected visits to each node before the exit, by what enters."""
    return _visits(matrix, source, False)[0]


def scaled_visits(matrix: Matrix, source: AtNodes) -> tuple[AtNodes, Powers]:
    """The same, with each chart's in a unit of its own, so that none underflows."""
    return _visits(matrix, source, True)


def times_power(values: Array, powers: Int[Array, "..."]) -> Array:
    """`values * 2**powers`, which have the same leading axes. The factor is kept finite."""
    powers = jnp.minimum(powers, jnp.finfo(values.dtype).maxexp - 1)
    factors = jnp.ldexp(jnp.ones_like(powers, values.dtype), powers)
    return values * factors.reshape(factors.shape + (1,) * (values.ndim - factors.ndim))


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _visits(matrix: Matrix, source: AtNodes, is_scaled: bool) -> tuple[AtNodes, Powers]:
    def solve(host: HostMatrix, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts = host.padded(host.chain.solves.visits(host.trimmed(source)))
        largest = np.nan_to_num(abs(counts).max(1)).clip(np.finfo(float).tiny)
        powers = is_scaled * np.frexp(largest)[1].clip(_LEAST_POWER, 0)
        return np.ldexp(counts, -powers[:, None]), powers

    # As floats, the powers can be NaN if a solve fails.
    shapes = shape_of(source), jax.ShapeDtypeStruct(source.shape[:1], source.dtype)
    counts, powers = on_host(solve, shapes, matrix, source)
    xp = powers.__array_namespace__()
    return counts, xp.nan_to_num(powers).astype(np.int32)


@_visits.defjvp
def _visits_jvp(is_scaled: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    matrix = primals[0]
    value, powers = _visits(*primals, is_scaled)
    flux = value[..., None] * tangents[0].chances
    source = times_power(tangents[1], -powers)
    change = _balanced(matrix, powers, jnp.concatenate([source[..., None], flux], -1))
    return (value, powers), (change[..., 0], np.zeros(powers.shape, jax.dtypes.float0))


def total(matrix: Matrix, rewards: AtNodes) -> AtNodes:
    """The expected sum of `rewards` along a path from each node."""

    def solve(host: HostMatrix, rewards: np.ndarray) -> np.ndarray:
        return host.padded(host.chain.total(host.trimmed(rewards)))

    def visits_from(source: AtNodes) -> AtNodes:
        no_flux = jnp.zeros_like(matrix.chances)
        entering = jnp.concatenate([source[..., None], no_flux], -1)
        return _balanced(matrix, jnp.zeros(len(source), jnp.int32), entering)[..., 0]

    if not checks.is_traced(matrix, rewards):
        return on_host(solve, shape_of(rewards), matrix, rewards)
    return jax.linear_transpose(visits_from, rewards)(rewards)[0]


@compiled
def with_exit(matrix: Matrix, chance: AtNodes) -> Matrix:
    """With a further way out, beside all that a step does."""
    n_before = matrix.chances.shape[2] - 1
    return matrix.with_chances(
        matrix.chances + jnp.pad(chance[..., None], [(0, 0), (0, 0), (n_before, 0)])
    )


def home_of(matrix: Matrix) -> AtNodes:
    """One at a node that is often visited, and zero at all others."""

    def find(host: HostMatrix) -> np.ndarray:
        loss = np.full(host.size, 1 / _SETTLING)
        typical = solver_for(host.chain.moves, loss, host.chain.groups).typical_visits
        return host.padded(np.arange(host.size) == typical.argmax())

    shape = jax.ShapeDtypeStruct(matrix.chances.shape[:2], matrix.chances.dtype)
    return on_host(find, shape, without_derivative(matrix))


def arrivals(
    matrix: Matrix, sent: Float[Array, "charts entries *k"]
) -> Float[Array, "charts nodes *k"]:
    """What reaches each node, of what each chart sends to its entries."""
    n_charts, n_slots = matrix.neighbours.shape
    by_slot = sent.reshape(n_charts * n_slots, -1, *sent.shape[2:])
    return jax.ops.segment_sum(by_slot, matrix.neighbours.ravel(), n_charts)


def _balanced(matrix: Matrix, powers: Powers, entering: WithEdges) -> WithEdges:
    """The visits and the flux that follow from a source and from a further flux, in these units."""
    ratios = powers[:, None] - powers[matrix.neighbours]

    def equations(unknowns: WithEdges) -> WithEdges:
        flux = unknowns[..., 1:]
        sent = flux[..., :-N_EXITS].sum(1).reshape(*ratios.shape, -1)
        net_outflow = flux.sum(-1) - arrivals(
            matrix, times_power(sent, ratios).reshape(len(sent), -1)
        )
        return jnp.concatenate(
            [net_outflow[..., None], flux - unknowns[..., :1] * matrix.chances], -1
        )

    fixed = without_derivative(matrix)
    return lax.custom_linear_solve(
        equations,
        entering,
        lambda _, right: on_host(_forwards, shape_of(right), fixed, powers, right),
        lambda _, right: on_host(_backwards, shape_of(right), fixed, powers, right),
    )


def _forwards(host: HostMatrix, powers: np.ndarray, right: np.ndarray) -> np.ndarray:
    unit = np.ldexp(1.0, powers)[:, None, None]
    source, flux = np.split(host.trimmed(right * unit), [1], 1)
    counts = host.chain.solves.visits_with_flux(source[:, 0], host.edges, flux.ravel())[:, None]
    return host.padded(np.c_[counts, flux + counts * host.trimmed(host.matrix.chances)]) / unit


def _backwards(host: HostMatrix, powers: np.ndarray, right: np.ndarray) -> np.ndarray:
    unit = np.ldexp(1.0, powers)[:, None, None]
    at_nodes, on_edges = np.split(host.trimmed(right / unit), [1], 1)
    rewards = at_nodes[:, 0] + np.sum(host.trimmed(host.matrix.chances) * on_edges, 1)
    totals, gains = host.chain.solves.total_with_gains(rewards, host.edges)
    return host.padded(np.c_[totals, on_edges + gains.reshape(on_edges.shape)]) * unit
