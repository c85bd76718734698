"""The stationary law on both levels, which most statistics are read off."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common import checks
from atlas_jax._common.arrays import times_power
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.memory import bytes_of
from atlas_jax.markov.banded import Band
from atlas_jax.markov.chain import AtNodes, SparseChain
from atlas_jax.markov.solver import Powers, stationary_distribution
from atlas_jax.matrix.grid import OUTSIDE, Grid, Probes, probes_of
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.rows import Stops, matrix_of, no_stops
from atlas_jax.matrix.seen import OnProbes, one_step_on
from atlas_jax.model.dynamics import Dynamics

#: The share of stationary time outside the net at which its statistics become doubtful. As a
#: well moves off the net, the slope of its mean is right up to this share, and 10% off at twice it.
MOST_OUTSIDE = 0.01

#: If the levels differ by this share of a law or of a time, that no longer tells the error.
MOST_DIFFERENCE = 0.25

#: The latest solution is kept if it is no larger than this.
_KEPT_BYTES = 2**28

_latest = dict[tuple, tuple]()

_times_power = compiled(times_power)


class Solution(NamedTuple):
    """On one level.

    Attributes:
        law: The stationary law, or the visits of paths before they stop.
        scaled, powers: The stationary law again as `scaled * 2**powers`, which never underflows.
    """

    grid: Grid
    matrix: SparseChain
    law: AtNodes
    scaled: Any = None
    powers: Any = None

    def within(self, members: Bool[Array, "charts nodes"]) -> tuple[AtNodes, Int[Array, ""]]:
        """The stationary law in some nodes, in the unit of a power of two that suits them."""
        return _within(self.scaled, self.powers, members)

    def shares(self) -> Float[np.ndarray, " charts"]:
        """Of the charts that are not padding. If the solve has failed, they are all alike."""
        mass = self.masses().clip(0)
        mass = mass if np.isfinite(mass).all() and mass.any() else np.ones_like(mass)
        return mass / mass.sum()

    def masses(self) -> Float[np.ndarray, " charts"]:
        return np.asarray(self.law, float)[: int(self.matrix.n_used)].sum(1)

    def weights_within(self) -> Float[np.ndarray, "charts nodes"]:
        """The law within each chart, without padding. It is even in one that holds nothing."""
        law = np.nan_to_num(self.matrix.trimmed(self.scaled)).clip(1e-300)
        return law / law.sum(1, keepdims=True)


class Stationary(NamedTuple):
    """Only the fine level carries derivatives.

    Attributes:
        on_probes: The law of each level.
    """

    fine: Solution
    coarse: Solution
    on_probes: list[OnProbes]
    converged: Bool[Array, ""]


def on_both_levels(
    team: Team, dynamics: Dynamics, resolution: Resolution
) -> list[tuple[Dynamics, Grid]]:
    """The tables and the grid of each. The coarse level only judges, so it has no derivatives."""
    probes = probes_of(team, dynamics, resolution.layout)
    fine, coarse = (
        Grid.of(team, dynamics, resolution.layout, probes, level) for level in resolution.levels
    )
    return [(dynamics, fine), (without_derivative(dynamics), coarse)]


def law_on(team: Team, dynamics: Dynamics, grid: Grid, band: Band) -> Solution:
    matrix = matrix_of(team, dynamics, grid, no_stops(grid.probes))
    scaled, powers = stationary_distribution(matrix, band)
    return Solution(grid, matrix, _times_power(scaled, powers), scaled, powers)


def stationary(team: Team, dynamics: Dynamics, resolution: Resolution) -> Stationary:
    """The latest is kept unless it is large, so further statistics only read it."""
    if checks.is_staging():
        return _solved(team, dynamics, resolution)
    # JAX's arrays never change, and they are kept too, so their identities will do.
    leaves = jax.tree.leaves((dynamics, resolution))
    name = tuple(id(a) if isinstance(a, jax.Array) else a.tobytes() for a in leaves)
    kept = _latest.get(name)
    if kept is None:
        _latest.clear()
        kept = _solved(team, dynamics, resolution), dynamics
        if bytes_of(kept[0]) < _KEPT_BYTES:
            _latest[name] = kept
    return kept[0]


stationary_solution = driver(stationary)


def share_beyond_the_net(probes: Probes, mass: OnProbes) -> Float[Array, ""]:
    return jnp.sum(mass, where=probes.radii > OUTSIDE) / mass.sum()


def is_covered(dynamics: Dynamics, probes: Probes, mass: OnProbes) -> Bool[Array, ""]:
    """False if the law has left the net, and nobody could be warned of that."""
    return ~dynamics.cover_unchecked | (share_beyond_the_net(probes, mass) <= MOST_OUTSIDE)


def _solved(team: Team, dynamics: Dynamics, resolution: Resolution) -> Stationary:
    solutions = []
    on_probes = []
    for tables, grid in on_both_levels(team, dynamics, resolution):
        solutions.append(law_on(team, tables, grid, resolution.band))
        on_probes.append(one_step_on(team, tables, grid, solutions[-1].law, solutions[-1].law))
    fine, coarse = solutions
    judged = dynamics, fine.grid.probes, on_probes[0], fine.law, coarse.law
    return Stationary(fine, coarse, on_probes, _is_sure(*without_derivative(judged)))


@compiled
def _within(scaled: AtNodes, powers: Powers, members: Array) -> tuple[AtNodes, Int[Array, ""]]:
    power = powers.max(where=members.any(1), initial=powers.min())
    return jnp.where(members, times_power(scaled, (powers - power).clip(max=0)), 0), power


@compiled
def _is_sure(
    dynamics: Dynamics, probes: Probes, mass: OnProbes, fine: AtNodes, coarse: AtNodes
) -> Bool[Array, ""]:
    misplaced = abs(fine.sum(1) - coarse.sum(1)).sum() / 2
    is_a_law = abs(fine).sum() < 1 + MOST_DIFFERENCE
    return (misplaced < MOST_DIFFERENCE) & is_a_law & is_covered(dynamics, probes, mass)


@compiled
def meets_the_net(dynamics: Dynamics, probes: Probes, stops: Stops, n_regions: int) -> Array:
    """Whether each region holds a state that the net covers. Beyond it the model knows nothing."""
    is_covered = probes.radii <= OUTSIDE
    if dynamics.n_used is not None:
        is_covered &= (jnp.arange(dynamics.n_charts, dtype=jnp.int32) < dynamics.n_used)[
            :, None, None
        ]
    return jnp.stack([(is_covered & (stops == i)).any() for i in range(n_regions)]).all()
