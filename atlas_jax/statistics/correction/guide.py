"""All that the ensemble takes from an atlas's solve: a rough Markov chain between the charts."""

import numpy as np
from jaxtyping import Int
from scipy import sparse

from atlas_jax.chains import MarkovChain
from atlas_jax.ensemble.blocks import N_LAYERS
from atlas_jax.model.atlas import Atlas
from atlas_jax.statistics.solution import Solution

#: The chance that every link between two charts has at least, so that the chain holds together.
_LEAST_CHANCE = 1e-6


def chain_of_charts(atlas: Atlas, solution: Solution, n_regions: int) -> MarkovChain:
    """For about one burst. Its exits are the regions in which the solution's paths stop."""
    n = atlas.n_charts
    neighbours = np.asarray(atlas.charts.neighbours)
    of_a_step = np.nan_to_num(np.asarray(solution.transfer.leaving, float)[:n, 0]).clip(0)
    n_slots = solution.transfer.links.used.shape[1]
    to_charts = of_a_step[:, : neighbours.shape[1]] + _LEAST_CHANCE
    to_charts[neighbours == np.arange(n)[:, None]] = 0
    leaving = np.c_[to_charts, of_a_step[:, n_slots : n_slots + n_regions]]

    # What crosses a border grows as the root of the time.
    leaving *= min((atlas.t0 / atlas.dt) ** 0.5, 1 / leaving.sum(1).max())
    chances = np.c_[1 - leaving.sum(1), leaving]
    columns = np.c_[np.arange(n), neighbours, np.tile(n + np.arange(n_regions), (n, 1))]
    rows = np.repeat(np.arange(n), columns.shape[1])
    matrix = sparse.csr_array((chances.ravel(), (rows, columns.ravel())), (n, n + n_regions))
    return MarkovChain(matrix, int(solution.law.shares(n).argmax()))


def chain_of_cells(charts: MarkovChain, start_charts: Int[np.ndarray, " starts"]) -> MarkovChain:
    """The same on the ensemble's cells, with one more for each start. Each moves as its chart."""
    n_charts, n_columns = charts.chances.shape
    chart = np.r_[np.repeat(np.arange(n_charts), N_LAYERS), start_charts]
    n_exits = n_columns - n_charts
    column = np.r_[N_LAYERS * np.arange(n_charts), len(chart) + np.arange(n_exits)]
    rows = charts.chances[chart]
    shape = len(chart), len(chart) + n_exits
    chances = sparse.csr_array((rows.data, column[rows.indices], rows.indptr), shape)
    return MarkovChain(chances, N_LAYERS * charts.home)
