"""The chain on the charts as a Markov state model."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy import sparse

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import padded
from atlas_jax._common.compiling import compiled
from atlas_jax._common.progress import task
from atlas_jax.markov.chain import SparseChain
from atlas_jax.markov.powers import StepCount, advanced
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.solution import stationary_solution
from atlas_jax.model.atlas import Atlas
from atlas_jax.paths.simulate import steps_in
from atlas_jax.statistics.estimate import ergodic, warn_unless

#: The charts that are followed together fill so many numbers in a step.
_TOGETHER = 2**26

#: Smaller chances are dropped, which keeps the result sparse.
_LEAST = 1e-12


@task("transition_matrix")
def transition_matrix(
    atlas: Atlas, *, key: PRNGKeyArray | None = None, lag: float | None = None, effort: float = 1.0
) -> sparse.csr_matrix:
    """The chance of being nearest to each centre after `lag`, from each chart at stationarity.

    The rows sum to one, and deeptime's `MarkovStateModel` takes the result as it is. `lag` is
    `t0` by default, rounded to whole steps. Such a model forgets where in a chart a path is, so
    its timescales are too short unless `lag` is long; `timescales` has no such bias.
    """
    dynamics = ergodic(atlas)
    noise.checked_if_given(key)
    lag = atlas.t0 if lag is None else checks.positive("lag", lag)
    n_steps = max(1, steps_in("lag", lag, atlas.dt, 31))
    solved = stationary_solution(dynamics, Resolution.of(atlas, effort))
    warn_unless(solved.converged, "transition_matrix")

    matrix = solved.fine.matrix
    within = padded(solved.fine.weights_within(), len(matrix.neighbours)).astype(atlas.drift.dtype)
    n_together = min(atlas.n_charts, max(1, _TOGETHER // matrix.probabilities[:, 0].size))
    blocks = []
    for first in range(0, atlas.n_charts, n_together):
        charts = np.arange(first, first + n_together, dtype=np.int32)
        rows = np.asarray(_rows_of(matrix, within, charts, StepCount.of(n_steps)), np.float64)
        rows = rows[: atlas.n_charts - first, : atlas.n_charts]
        blocks.append(sparse.csr_array(np.where(rows < _LEAST, 0, rows)))
    chances = sparse.vstack(blocks, "csr")
    return sparse.csr_matrix(sparse.diags_array(1 / chances.sum(1)) @ chances)


@compiled
def _rows_of(
    matrix: SparseChain, within: np.ndarray, charts: Int[np.ndarray, " n"], count: StepCount
) -> Float[Array, "n charts"]:
    is_start = jnp.arange(len(within), dtype=jnp.int32)[:, None, None] == charts[None, None]
    return advanced(matrix, jnp.where(is_start, within[..., None], 0), count).sum(1).T
