"""The law of paths from given starts at later times, with fixed tables or along a schedule."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common import checks
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team
from atlas_jax.markov.banded import Band
from atlas_jax.markov.chain import N_EXITS
from atlas_jax.markov.propagation import Distributions, Reader, propagate
from atlas_jax.matrix.grid import Grid
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.rows import Origins, Stops, first_steps, matrix_of
from atlas_jax.matrix.schedules import degrees_for, laws_along, matrices_in_box
from atlas_jax.matrix.solution import on_both_levels
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.forcing import Forcing, dynamics_at
from atlas_jax.model.state import State
from atlas_jax.paths.simulate import steps_in

#: So many steps along a schedule take minutes, and float32 still tells the times in a step apart.
_MOST_SCHEDULED = 2**22


class Evolution(NamedTuple):
    """On one level.

    Attributes:
        degree: Of the polynomial that mixes the matrices of a schedule.
    """

    dynamics: Dynamics
    forcing: Forcing | None
    degree: int
    grid: Grid
    band: Band
    start: State

    @classmethod
    def on_both_levels(
        cls,
        team: Team,
        dynamics: Dynamics,
        forcing: Forcing | None,
        resolution: Resolution,
        start: State,
    ) -> tuple["Evolution", "Evolution"]:
        degrees = (0, 0) if forcing is None else degrees_for(forcing.family)
        fine, coarse = (grid for _, grid in on_both_levels(team, dynamics, resolution))
        sparser = forcing and dataclasses.replace(forcing, n_times=forcing.n_times // 2)
        judge = cls(dynamics, sparser, degrees[1], coarse, resolution.band, start)
        own = cls(dynamics, forcing, degrees[0], fine, resolution.band, start)
        return own, without_derivative(judge)

    def dynamics_at(self, step: int) -> Dynamics:
        if self.forcing is None:
            return self.dynamics
        return _dynamics_at(self.dynamics, self.forcing, np.int32(step))

    def read_after(
        self,
        team: Team,
        stops: Stops,
        is_moving: Bool[Array, " starts"],
        read: Reader,
        counts: Int[np.ndarray, " times"],
    ) -> tuple[Distributions, Float[Array, ""]]:
        """After each number of steps, which is at least one. The second is as for `propagate`."""
        law = entered(self.dynamics_at(0), self.grid, stops, self.start, is_moving)
        further = counts - 1
        if self.forcing is None:
            matrix = matrix_of(team, self.dynamics, self.grid, stops)
            return propagate(matrix, self.band, law, read, further)
        family = self.forcing.family
        matrices = matrices_in_box(team, self.dynamics, family, self.degree, self.grid, stops)
        readings = laws_along(self.forcing, matrices, self.degree, law, read, further)
        return readings, np.zeros((), self.dynamics.drift.dtype)  # type: ignore[return-value]


@compiled
def entered(
    dynamics: Dynamics, grid: Grid, stops: Stops, start: State, is_moving: Bool[Array, " starts"]
) -> Distributions:
    """The law after one step from all starts alike. Those that are not moving have stopped."""
    origins = Origins.of(dynamics, start)
    chances = first_steps(dynamics, grid, stops, origins)
    chances = jnp.where(is_moving[:, None], chances, 0) / len(is_moving)
    by_slot = chances[:, :-N_EXITS].reshape(-1, grid.nodes.x.shape[1])
    at_nodes = jax.ops.segment_sum(
        by_slot, grid.neighbours[origins.chart].ravel(), dynamics.n_charts
    )
    stopped = chances[:, -N_EXITS:].sum() + jnp.mean(~is_moving, dtype=chances.dtype)
    is_lost = jnp.isnan(start.x).any()
    return Distributions(jnp.where(is_lost, jnp.nan, at_nodes)[..., None], stopped[None])


def followed_for(forcing: Forcing | None, n_steps: int) -> Forcing | None:
    """Any schedule, checked for a statistic after so many steps."""
    if forcing is not None and n_steps > _MOST_SCHEDULED:
        raise ValueError(
            f"This is {n_steps:.3g} steps of dt={float(forcing.dt):g}. Along a schedule each is "
            f"taken, and the limit is {_MOST_SCHEDULED:,}. Check the unit of the time. If the "
            "schedule is far slower than the system, put the question to models(params) at "
            "several fixed params, whose cost grows only with the logarithm of the time."
        )
    return forcing and forcing.for_run(0, n_steps)


def steps_at(times: object, dt: float) -> Int[np.ndarray, "*times"]:
    """The nearest whole numbers of steps."""
    if checks.is_traced(times):
        raise TypeError("times must be known, as they decide the work. Make them with NumPy.")
    times = checks.real("times", times)
    if not times.size:
        raise ValueError("times is empty. Give at least one time.")
    return np.reshape(
        [steps_in("times", time, dt, 62) for time in times.ravel().tolist()], times.shape
    )


def with_earlier(counts: Int[np.ndarray, "*times"]) -> Int[np.ndarray, "2 *times"]:
    """Beside each number of steps, one that is smaller by about an eighth."""
    return np.stack([counts, counts - (counts + 7) // 8])


def time_factors(
    counts: Int[np.ndarray, "2 *times"], dtype: np.dtype
) -> Float[np.ndarray, "*times"]:
    """Times these, a value's change from the earlier time is its derivative by `log(time)`."""
    return np.asarray(counts[0] / np.maximum(counts[0] - counts[1], 1), dtype)


@compiled
def _dynamics_at(dynamics: Dynamics, forcing: Forcing, step: ArrayLike) -> Dynamics:
    return dynamics_at(dynamics, forcing.family, forcing.places(step))
