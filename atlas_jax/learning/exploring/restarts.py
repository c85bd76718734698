"""The weights of the cells, from a chain that was counted and may fall into parts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.linalg import splu


class Restarts(NamedTuple):
    """A return to the first `charts`, too rare to matter. It gives weights to separate parts."""

    chance: float
    charts: Int[np.ndarray, " first"]

    def stationary(
        self, chain: sparse.csr_array, per_chart: int = 1
    ) -> Float[np.ndarray, " cells"]:
        """By SciPy, since a chain that grows in every round would be compiled for each."""
        moves = chain - sparse.diags_array(chain.diagonal())
        generator = sparse.diags_array(moves.sum(1) + self.chance) - moves
        source = np.bincount(per_chart * self.charts, minlength=chain.shape[0]).astype(float)
        factors = splu(sparse.csc_array(generator.T), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        visits = abs(factors.solve(source))
        return visits / visits.sum()
