"""Relaxation timescales, and the chain on the charts as a Markov state model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy import sparse
from scipy.sparse.linalg import eigs

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import forbid_derivative
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.progress import task
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.state import State
from atlas_jax.paths.simulate import steps_in
from atlas_jax.statistics.chain import GROUPS, Chain, checked_effort
from atlas_jax.statistics.cloud import settle
from atlas_jax.statistics.estimate import ergodic, warn_unless
from atlas_jax.statistics.solution import stationary
from atlas_jax.statistics.transfer import Transfer

#: Up to this size all eigenvalues are computed, and beyond it those nearest to one.
_DENSE = 400


@task("timescales")
def timescales(
    atlas: Atlas, n: int, *, key: PRNGKeyArray, effort: float = 1.0
) -> Float[Array, " n"]:
    """The `n` slowest relaxation times, slowest first.

    An oscillating mode appears twice, with the time in which its amplitude decays. If the result
    has not converged there is a warning, or under `jit` it is NaN. It is not differentiable: the
    eigenvalues are found on the host. `effort` is as for `stationary_mean`.
    """
    dynamics = ergodic(atlas)
    n = checks.count("n", n)
    if n >= atlas.n_charts:
        raise ValueError(
            f"n={n}, but {atlas.n_charts} charts resolve at most {atlas.n_charts - 1} timescales."
        )
    blocks, converged = _blocks(dynamics, noise.seed_from(key), checked_effort(dynamics, effort))
    warn_unless(converged, "timescales")
    dt, dtype = atlas.dt, atlas.drift.dtype

    def on_host(neighbours: Array, blocks: Array) -> np.ndarray:
        return (dt * _slowest(_generator(np.asarray(neighbours), np.asarray(blocks)), n)).astype(
            dtype
        )

    if not checks.is_traced(blocks):
        return jnp.asarray(on_host(atlas.charts.neighbours, blocks))

    shape = jax.ShapeDtypeStruct((n,), dtype)
    found = jax.pure_callback(
        on_host, shape, atlas.charts.neighbours, blocks, vmap_method="sequential"
    )
    return jnp.where(converged, found, jnp.nan)


@driver
def _blocks(
    team: Team, dynamics: Dynamics, seed: noise.Seed, effort: float
) -> tuple[Float[Array, "charts slots coordinates coordinates"], Bool[Array, ""]]:
    message = "timescales is not differentiable. Differentiate aj.mean_passage_time."
    found = stationary(team, forbid_derivative(dynamics, message), seed, effort)[1]
    return _in_coordinates(found.transfer), found.converged


@compiled
def _in_coordinates(transfer: Transfer) -> Array:
    """What each coordinate of a neighbour's law gives to each of a chart's in one step."""
    arriving = transfer.links.arriving(transfer.flow.swapaxes(1, 2))
    tilts = jax.vmap(jax.vmap(transfer.tilts, 1, 1), 1, 1)(arriving)
    return jnp.concatenate([arriving[..., :1], tilts], -1)


def _generator(neighbours: Int[np.ndarray, "charts slots"], blocks: np.ndarray) -> sparse.csc_array:
    """One minus the step's matrix."""
    blocks = blocks[: len(neighbours), : neighbours.shape[1]].astype(float)
    n_charts, _, size, _ = blocks.shape
    # Mass is conserved to float64, or rounding would hide any timescale beyond a million steps.
    sent = np.zeros((n_charts, size))
    np.add.at(sent, neighbours, blocks[..., 0])
    blocks[:, 0, :, 0] += np.eye(size)[0] - sent
    chart, slot, row, column = np.indices(blocks.shape).reshape(4, -1)
    index = neighbours[chart, slot] * size + row, chart * size + column
    step = sparse.csc_array((blocks.ravel(), index), shape=(n_charts * size,) * 2)
    step.eliminate_zeros()
    return sparse.csc_array(sparse.eye_array(n_charts * size) - step)


def _slowest(generator: sparse.csc_array, n: int) -> Float[np.ndarray, " n"]:
    """In steps."""
    if not np.isfinite(generator.data).all():
        return np.full(n, np.nan)
    size, wanted = generator.shape[0], 2 * n + 24  # a slow oscillation can lie far from one
    if size <= max(_DENSE, wanted + 1):
        rates = np.linalg.eigvals(generator.toarray())
    else:
        rates = eigs(generator, wanted, sigma=-1e-6, v0=np.ones(size), return_eigenvectors=False)
    with np.errstate(divide="ignore"):
        decay = np.sort(-0.5 * np.log1p(abs(rates) ** 2 - 2 * rates.real))[1 : n + 1]
        return 1 / np.maximum(decay, 0)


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
