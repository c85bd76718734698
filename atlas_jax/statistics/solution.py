"""The one solve, which every statistic but `expectation` is read off."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import root_mean_square
from atlas_jax._common.compiling import compiled, driven_map
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.memory import bytes_of
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.embedding import Observer
from atlas_jax.statistics.chain import GROUPS, Chain, is_used
from atlas_jax.statistics.cloud import Cloud, settle
from atlas_jax.statistics.elimination import LEAK, Factors, eliminate, visits
from atlas_jax.statistics.occupancy import is_covered
from atlas_jax.statistics.sampling import Basis, Deviation, Entrance, Sums, sample
from atlas_jax.statistics.transfer import Law, Transfer

#: Student's t with GROUPS - 1 degrees of freedom needs this much more than two standard errors
#: to cover what a normal variable does with two.
_STUDENT = 2.181 / 2

#: The masses may depend by this share on what the samples cannot tell.
_DOUBT = 0.05

_KEPT_BYTES, _latest = 2**28, dict[tuple, tuple]()


class Solution(NamedTuple):
    """The law of a chain, or its visits before it stops, with the means to judge it.

    Attributes:
        law: It carries the derivative by the tables, as `sums` does.
    """

    cloud: Cloud
    basis: Basis
    transfer: Transfer
    sums: Sums
    deviations: Deviation
    law: Law
    converged: Bool[Array, ""]

    def by_group(self, function: Callable[[Sums, Deviation], PyTree]) -> PyTree:
        """To first order, by how much `function(sums, deviation)` would differ in each group."""
        sums, deviations = lax.stop_gradient((self.sums, self.deviations))
        none = jax.tree.map(lambda a: jnp.zeros_like(a[:, 0]), deviations)
        return jax.vmap(lambda d: jax.jvp(partial(function, sums), (none,), (d,))[1], 1)(deviations)


def solve(
    team: Team,
    chain: Chain,
    seed: noise.Seed,
    regions: Observer | None = None,
    entrance: Entrance | None = None,
    every_row: bool = False,
) -> Solution:
    """For the chain that runs for ever, or else from `entrance` until it stops in `regions`.

    `every_row` is for the `Deviation`.
    """
    cloud = settle(team, chain, noise.branch(seed, 0), regions, entrance and entrance.arrivals)
    return solve_on(team, chain, cloud, seed, regions, entrance, every_row)


def solve_on(
    team: Team,
    chain: Chain,
    cloud: Cloud,
    seed: noise.Seed,
    regions: Observer | None = None,
    entrance: Entrance | None = None,
    every_row: bool = False,
) -> Solution:
    """The same on a given cloud, which may be that of slightly other tables."""
    seed = noise.branch(seed, 1)
    regions = without_derivative(regions)
    fixed = without_derivative(chain)
    stops = fixed.stops(team, regions, cloud.points, seed, 0, chain.n_draws)
    basis, flow, other_flows, held = sample(team, chain, cloud.points, stops, seed, every_row)
    entering = entrance and entrance.source
    sums, other_sources, chances, sources = _equations(fixed, cloud.mass, basis, flow, entering)

    def weigh(chances: Array) -> tuple[Factors, Array]:
        factors = eliminate(fixed.dynamics.charts, chances)
        return factors, visits(factors, sources)

    (factors, masses), (_, doubted) = driven_map(weigh, chances)
    transfer, law, settled = _converge(fixed, basis, without_derivative(sums), factors, masses)
    converged = _is_sure(settled, masses, doubted, entrance is not None)
    if not every_row:  # a committor's paths enter everywhere, and so at the edge too
        converged &= is_covered(fixed, cloud, seed)
    if checks.is_traced(sums):
        law = transfer.law_at(law, sums)
    return Solution(
        cloud, basis, transfer, sums, Deviation(other_flows, held, other_sources), law, converged
    )


def stationary(
    team: Team, dynamics: Dynamics, seed: noise.Seed, effort: float
) -> tuple[Chain, Solution, Callable[[], Array]]:
    """The chain that runs for ever, its solution, and what gives `law_by_group`.

    The latest is kept unless it is large, so further statistics with the same key only read it.
    """

    def afresh() -> tuple[Chain, Solution, Callable[[], Array]]:
        chain = Chain.of(dynamics, effort)
        found = solve(team, chain, seed)
        return chain, found, cache(partial(law_by_group, found))

    if checks.is_staging():
        return afresh()
    # JAX's arrays never change, and the kept chain holds them, so their identities will do.
    name = [id(a) if isinstance(a, jax.Array) else a.tobytes() for a in jax.tree.leaves(dynamics)]
    key = tuple(name), np.asarray(seed).tobytes(), effort
    if (kept := _latest.get(key)) is None:
        _latest.clear()
        if bytes_of((kept := afresh())[1]) < _KEPT_BYTES:
            _latest[key] = kept
    return kept


@driver
def stationary_solution(
    team: Team, dynamics: Dynamics, seed: noise.Seed, effort: float
) -> Solution:
    return stationary(team, dynamics, seed, effort)[1]


def law_by_group(solution: Solution) -> Float[Array, "groups charts coordinates"]:
    """`by_group` for the coordinates of the law."""
    return _law_by_group(without_derivative(solution))


def standard_error(by_group: Float[Array, "groups ..."], value: Array) -> Float[Array, "..."]:
    """Of `value`, from how it would differ with each group alone."""
    scatter = root_mean_square(by_group) / (GROUPS - 1) ** 0.5
    return _STUDENT * scatter + 2 * jnp.finfo(value.dtype).eps * abs(lax.stop_gradient(value))


@compiled
def _law_by_group(solution: Solution) -> Array:
    return solution.by_group(
        lambda *sums: solution.transfer.law_at(solution.law, *sums).coordinates
    )


@compiled
def _equations(
    chain: Chain, mass: Array, basis: Basis, flow: Array, entering: Array | None
) -> tuple[Sums, Array, list[Float[Array, "charts exits"]], Float[Array, "2 charts"]]:
    """The sums, the groups' deviations in the source, and what elimination is to be given.

    That is the chances without and with doubt, and the source beside one that is spread evenly.
    """
    if entering is None:
        # The stationary law is that of the visits between two to the heaviest chart.
        heaviest = (jnp.arange(len(mass)) == jnp.argmax(mass)).astype(mass.dtype)[:, None]
        flow += jnp.pad(
            heaviest[..., None, None],
            [(0, 0), (0, flow.shape[1] - 1), (chain.n_exits - 1, 0), (0, flow.shape[3] - 1)],
        )
        source = heaviest * jnp.concatenate([heaviest, basis.mean], 1)
        entering = jnp.broadcast_to(source, (GROUPS, *source.shape))
    else:
        source = entering.mean(0)
    chances = lax.stop_gradient(flow[:, 0, :, 0])
    # In doubt, each edge that no sample took gets the chance that it may still have.
    unseen = jnp.pad(chain.links.used, ((0, 0), (0, chain.n_exits - chain.n_slots))) & (
        chances == 0
    )
    doubted = jnp.where(unseen, 0.1 / (GROUPS * chain.n_points * chain.n_draws), chances)
    sums = Sums(flow, source)
    used = is_used(chain.dynamics).astype(chain.dtype)
    sources = jnp.stack([lax.stop_gradient(source[:, 0]), used / used.sum()])
    return sums, (entering - source[None]).swapaxes(0, 1), [chances, doubted], sources


@compiled
def _converge(
    chain: Chain, basis: Basis, sums: Sums, factors: Factors, masses: Array
) -> tuple[Transfer, Law, Bool[Array, ""]]:
    least = jnp.clip(chain.n_rounds // 3, 8, 64)
    transfer = Transfer.of(chain.links, basis, sums, factors, masses[0], masses[1].sum(), least)
    return transfer.converge(sums.source, masses[0])


@compiled
def _is_sure(
    settled: Array, masses: Float[Array, "2 charts"], doubted: Array, started: bool
) -> Bool[Array, ""]:
    """The masses must depend neither on edges too rare to sample, nor on what the solver leaks."""
    (mass, from_anywhere), other = masses, doubted[0]
    if started:
        return (
            settled
            & (abs(mass - other).sum() < _DOUBT * (1 + mass.sum()))
            & (LEAK * mass.sum() < 1e-3)
        )
    doubt = abs(mass / mass.sum() - other / other.sum()).sum()
    return settled & (doubt < _DOUBT) & (LEAK * from_anywhere.sum() < _DOUBT / 2)
