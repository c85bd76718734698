"""All that the ensemble takes from an atlas's solve.

That is a rough Markov chain between the charts, and for timescales the shapes of the slow modes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import sparse

from atlas_jax._common.polynomials import monomials
from atlas_jax.chains.chain import MarkovChain
from atlas_jax.chains.modes import real_parts
from atlas_jax.matrix.host import host_matrix
from atlas_jax.matrix.modes import polynomials_of
from atlas_jax.matrix.rows import N_EXITS
from atlas_jax.model.atlas import Atlas
from atlas_jax.statistics.solution import Solution

#: The chance that every link between two charts has at least, so that the chain holds together.
_LEAST_CHANCE = 1e-6

#: A chart's polynomials are followed to this many delta from its centre, and are level beyond.
_FURTHEST = 2.0


class SlowModes(NamedTuple):
    """An atlas's stationary law and its slowest modes. A conjugate pair is a cosine and a sine.

    Attributes:
        rates: For a unit of time.
        left, right: In each chart, the left mode's mass and the right mode's mean.
        polynomials: For the right modes at any place.
    """

    rates: Complex[np.ndarray, " modes"]
    left: Float[np.ndarray, "charts modes"]
    right: Float[np.ndarray, "charts modes"]
    polynomials: Float[np.ndarray, "charts features modes"]

    @classmethod
    def of(cls, atlas: Atlas, solution: Solution, n: int) -> "SlowModes":
        """With `n` modes beside the law, if there are more charts than that."""
        host = host_matrix(solution.matrix)
        modes = host.modes(min(n, atlas.n_charts - 1))
        by_chart = atlas.n_charts, host.n_nodes, -1
        left, right = (
            real_parts(a, modes.rates).reshape(by_chart) for a in (modes.left, modes.right)
        )
        masses = left.sum(1)
        masses[:, 0] = solution.shares()
        means = np.einsum("kn,knm->km", solution.weights_within(), right)
        polynomials = polynomials_of(host.trimmed(solution.grid.nodes.x).reshape(by_chart), right)
        return cls(modes.rates / atlas.dt, masses, means, polynomials)

    def at(
        self, chart: Int[np.ndarray, " n"], x: Float[np.ndarray, "n dim"], modes: slice
    ) -> Float[np.ndarray, "n modes"]:
        """Some of the right modes, at coordinates in units of delta."""
        x = np.nan_to_num(x)
        x = x / np.maximum(1, np.linalg.norm(x, axis=1, keepdims=True) / _FURTHEST)
        return np.einsum("nf,nfm->nm", monomials(x), self.polynomials[..., modes][chart])


def chain_of_charts(atlas: Atlas, solution: Solution, n_regions: int) -> MarkovChain:
    """For about one burst. Its exits are the regions in which the solution's paths stop."""
    n = atlas.n_charts
    neighbours = np.asarray(atlas.charts.neighbours)
    weights = solution.weights_within()
    chances = np.nan_to_num(np.asarray(solution.matrix.chances)[:n])
    of_a_step = np.einsum("kn,kne->ke", weights, chances)
    by_slot = of_a_step[:, :-N_EXITS].reshape(n, -1, weights.shape[1]).sum(2).clip(0)
    to_charts = by_slot[:, : neighbours.shape[1]] + _LEAST_CHANCE
    to_charts[neighbours == np.arange(n)[:, None]] = 0
    leaving = np.c_[to_charts, of_a_step[:, -N_EXITS:][:, :n_regions]]

    # What crosses a border grows as the root of the time.
    leaving *= min((atlas.t0 / atlas.dt) ** 0.5, 1 / leaving.sum(1).max())
    chances = np.c_[1 - leaving.sum(1), leaving]
    columns = np.c_[np.arange(n), neighbours, np.tile(n + np.arange(n_regions), (n, 1))]
    rows = np.repeat(np.arange(n), columns.shape[1])
    matrix = sparse.csr_array((chances.ravel(), (rows, columns.ravel())), (n, n + n_regions))
    return MarkovChain(matrix, int(solution.shares().argmax()))
