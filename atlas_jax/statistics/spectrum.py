"""Relaxation timescales, and the chain on the charts as a Markov state model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy import sparse
from scipy.sparse.linalg import eigs

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import map_over_charts
from atlas_jax._common.derivatives import forbid_derivative
from atlas_jax._common.devices import Team, team_jit
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.state import State
from atlas_jax.paths.simulate import steps_in
from atlas_jax.statistics.chain import Chain
from atlas_jax.statistics.cloud import settle
from atlas_jax.statistics.estimate import connected, warn_unless
from atlas_jax.statistics.transfer import Solution, Transfer

#: Up to this size all eigenvalues are computed, and beyond it those nearest to one.
_DENSE = 400


def timescales(
    atlas: Atlas, n: int, *, key: PRNGKeyArray, effort: float = 1.0
) -> Float[Array, " n"]:
    """The `n` slowest relaxation times, slowest first.

    An oscillating mode appears twice, with the time in which its amplitude decays. If the result
    has not converged there is a warning, or under `jit` it is NaN. It is not differentiable: the
    eigenvalues are found on the host. `effort` is as for `stationary_mean`.
    """
    atlas = connected(atlas)
    n = checks.count("n", n)
    if n >= atlas.n_charts:
        raise ValueError(
            f"n={n}, but {atlas.n_charts} charts resolve at most {atlas.n_charts - 1} timescales."
        )
    # There is no standard error to warn of noise here, so the samples are doubled.
    transfer, converged = _transfer(atlas, key, 2 * checks.positive("effort", effort))
    warn_unless(converged, "timescales")
    dt, dtype = atlas.dt, atlas.drift.dtype

    def solve(neighbours: Array, transfer: Transfer) -> np.ndarray:
        return (dt * _slowest(_generator(np.asarray(neighbours), transfer), n)).astype(dtype)

    if not checks.is_traced(transfer):
        return jnp.asarray(solve(atlas.charts.neighbours, transfer))

    shape = jax.ShapeDtypeStruct((n,), dtype)
    found = jax.pure_callback(
        solve, shape, atlas.charts.neighbours, transfer, vmap_method="sequential"
    )
    return jnp.where(converged, found, jnp.nan)


@team_jit
def _transfer(
    team: Team, atlas: Atlas, key: PRNGKeyArray, effort: float
) -> tuple[Transfer, Bool[Array, ""]]:
    solution = Solution(Chain(team, atlas, effort), key)
    message = "timescales is not differentiable. Differentiate aj.mean_passage_time."
    return forbid_derivative(solution.transfer, message), solution.converged


def _generator(neighbours: Int[np.ndarray, "charts slots"], transfer: Transfer) -> sparse.csc_array:
    """One minus the step's matrix, on each chart's mass and its mass times its change of shape."""
    mean, base, slope = (
        np.asarray(a, float) for a in (transfer.mean, transfer.base, transfer.slope)
    )
    blocks = np.concatenate([base[:, :, None], slope], axis=2)
    n_charts, _, size, _ = blocks.shape
    # Mass is conserved to float64, or rounding would hide any timescale beyond a million steps.
    blocks[:, 0, :, 0] += np.eye(size)[0] - blocks[..., 0].sum(1)
    blocks[..., 1:] -= blocks[..., :1] * mean[neighbours][:, :, None]
    chart, slot, row, column = np.indices(blocks.shape).reshape(4, -1)
    index = chart * size + row, neighbours[chart, slot] * size + column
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


def transition_matrix(
    atlas: Atlas, *, key: PRNGKeyArray, lag: float | None = None, effort: float = 1.0
) -> sparse.csr_matrix:
    """The chance of being nearest to each centre after `lag`, from each chart at stationarity.

    The rows sum to one, and deeptime's `MarkovStateModel` takes the result as it is. `lag` is
    `t0` by default, rounded to whole steps. Such a model forgets where in a chart a path is, so
    its timescales are too short unless `lag` is long; `timescales` has no such bias.
    """
    atlas = connected(atlas)
    n_steps = max(
        1, steps_in("lag", atlas.t0 if lag is None else checks.positive("lag", lag), atlas.dt, 31)
    )
    ends = np.asarray(_ends(atlas, key, n_steps, checks.positive("effort", effort)))
    index = np.indices(ends.shape)[0].ravel(), ends.ravel()
    return sparse.csr_matrix((np.ones(ends.size), index), (atlas.n_charts,) * 2) / ends.shape[1]


@team_jit
def _ends(
    team: Team, atlas: Atlas, key: PRNGKeyArray, n_steps: int, effort: float
) -> Int[Array, "charts paths"]:
    chain = Chain(team, atlas, effort)
    cloud_seed, seed = map(noise.seed_from, noise.split(key, 2))
    stepper = chain.stepper

    def one(chart: Array, points: Array) -> Array:
        x = jnp.tile(points, (chain.n_draws // 2, 1))
        path = chart * len(x) + jnp.arange(len(x))
        start = State(x, jnp.full(len(x), chart))
        end = stepper.run(stepper.begin(start, seed, path), n_steps)
        return chain.charts.neighbours[end.chart, stepper.choose(end.x, end.chart)]

    return map_over_charts(
        team, one, settle(chain, cloud_seed), cost=chain.n_points * chain.n_draws // 2
    )
