"""The chain on the charts as a Markov state model."""

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import sparse

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.matrix.host import host_matrix
from atlas_jax.matrix.levels import Resolution
from atlas_jax.model.atlas import Atlas
from atlas_jax.paths.simulate import steps_in
from atlas_jax.statistics.estimate import ergodic, warn_unless
from atlas_jax.statistics.solution import stationary_solution

#: So many charts are followed at a time, as a dense array once that is this full.
_TOGETHER = 128
_DENSE = 0.1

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

    host = host_matrix(solved.fine.matrix)
    step = host.chain.chances[:, : host.size]
    index = np.arange(host.size) // host.n_nodes, np.arange(host.size)
    starts = sparse.csr_array((solved.fine.weights_within().ravel(), index))
    members = sparse.csr_array((np.ones(host.size), index)).T

    blocks = []
    for first in range(0, host.n_charts, _TOGETHER):
        laws = starts[first : first + _TOGETHER]
        for _ in range(n_steps):
            if sparse.issparse(laws) and laws.nnz > _DENSE * np.prod(laws.shape):
                laws = laws.toarray()
            laws = laws @ step
        blocks.append(sparse.csr_array(laws @ members))
    chances = sparse.vstack(blocks, "csr")
    chances.data[chances.data < _LEAST] = 0
    chances.eliminate_zeros()
    return sparse.csr_matrix(sparse.diags_array(1 / chances.sum(1)) @ chances)
