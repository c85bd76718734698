"""All that the ensemble takes from an atlas's solve.

That is a rough Markov chain between the charts, and for timescales the shapes of the slow modes.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import sparse

from atlas_jax.chains import MarkovChain, real_parts, slowest
from atlas_jax.model.atlas import Atlas
from atlas_jax.statistics.chain import chart_features
from atlas_jax.statistics.generator import blocks_of, generator, polynomials_of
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
        polynomials, damping: For the right modes at any place.
    """

    rates: Complex[np.ndarray, " modes"]
    left: Float[np.ndarray, "charts modes"]
    right: Float[np.ndarray, "charts modes"]
    polynomials: Float[np.ndarray, "charts features modes"]
    damping: Float[np.ndarray, "charts dim dim"] | None

    @classmethod
    def of(cls, atlas: Atlas, solution: Solution, n: int) -> "SlowModes":
        """With `n` modes beside the law, if there are more charts than that."""
        n_charts = atlas.n_charts
        matrix = generator(atlas.charts.neighbours, blocks_of(solution.transfer))
        rates, left, right = slowest(matrix, min(n, n_charts - 1))
        left, right = (
            real_parts(a, rates).reshape(n_charts, -1, len(rates)) for a in (left, right)
        )
        trust = np.asarray(solution.transfer.trust, float)[:n_charts]
        mean = np.asarray(solution.basis.mean, float)[:n_charts]
        left[:, 0, 0] = solution.law.shares(n_charts)
        damping = jax.tree.map(np.asarray, atlas.charts.damping)
        polynomials = polynomials_of(right, trust, mean)
        return cls(rates / atlas.dt, left[:, 0], right[:, 0], polynomials, damping)

    def at(
        self, chart: Int[np.ndarray, " n"], x: Float[np.ndarray, "n dim"], modes: slice
    ) -> Float[np.ndarray, "n modes"]:
        """Some of the right modes, at coordinates in units of delta."""
        x = np.nan_to_num(x)
        x = x / np.maximum(1, np.linalg.norm(x, axis=1, keepdims=True) / _FURTHEST)
        if self.damping is not None:
            x = np.einsum("nij,nj->ni", self.damping[chart], x)
        return np.einsum("nf,nfm->nm", chart_features(x), self.polynomials[..., modes][chart])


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
