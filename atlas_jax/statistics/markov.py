"""The chain on the charts as a Markov state model."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray
from scipy import sparse

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.progress import task
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.state import State
from atlas_jax.paths.simulate import steps_in
from atlas_jax.statistics.chain import GROUPS, Chain, checked_effort
from atlas_jax.statistics.cloud import settle
from atlas_jax.statistics.estimate import ergodic


@task("transition_matrix")
def transition_matrix(
    atlas: Atlas, *, key: PRNGKeyArray, lag: float | None = None, effort: float = 1.0
) -> sparse.csr_matrix:
    """The chance of being nearest to each centre after `lag`, from each chart at stationarity.

    The rows sum to one, and deeptime's `MarkovStateModel` takes the result as it is. `lag` is
    `t0` by default, rounded to whole steps. Such a model forgets where in a chart a path is, so
    its timescales are too short unless `lag` is long; `timescales` has no such bias.
    """
    dynamics = ergodic(atlas)
    n_steps = max(
        1, steps_in("lag", atlas.t0 if lag is None else checks.positive("lag", lag), atlas.dt, 31)
    )
    ends = np.asarray(
        _ends(dynamics, noise.seed_from(key), np.int32(n_steps), checked_effort(dynamics, effort))
    )[: atlas.n_charts]
    index = np.indices(ends.shape)[0].ravel(), ends.ravel()
    return sparse.csr_matrix((np.ones(ends.size), index), (atlas.n_charts,) * 2) / ends.shape[1]


@driver
def _ends(
    team: Team, dynamics: Dynamics, seed: noise.Seed, n_steps: Array, effort: float
) -> Int[Array, "charts paths"]:
    chain = Chain.of(dynamics, effort)
    points = settle(team, chain, noise.branch(seed, 0)).points
    return _run_on(team, chain, points, noise.branch(seed, 1), n_steps)


@compiled
def _run_on(team: Team, chain: Chain, points: Array, seed: noise.Seed, n_steps: Array) -> Array:
    stepper, n = chain.stepper, GROUPS * chain.n_points * chain.n_draws // 2

    def one(chart: Array, points: Array) -> Array:
        start = State(jnp.resize(points, (n, points.shape[-1])), jnp.full(n, chart))
        path = chart * n + jnp.arange(n, dtype=jnp.int32)
        end = stepper.run(stepper.begin(start, seed, path), n_steps)
        return chain.dynamics.charts.neighbours[end.chart, stepper.choose(end.x, end.chart)]

    return chain.map(team, one, points, cost=n)
