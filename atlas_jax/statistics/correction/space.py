"""The solve's polynomials in each chart, as laws and as functions of a state."""

from typing import Any

import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy import sparse

from atlas_jax.model.atlas import Atlas
from atlas_jax.model.state import State
from atlas_jax.statistics.chain import chart_features
from atlas_jax.statistics.generator import blocks_of, factorised, generator
from atlas_jax.statistics.solution import Solution

Vectors = Inexact[np.ndarray, "unknowns k"]

#: The model's steps end within this many delta of a centre, so it knows no function beyond.
KNOWN = 2.0


class Space:
    """A solution on the host. A vector has a row for each coordinate of each chart.

    Attributes:
        matrix: `I - Q` for one step.
        exits: The mass that each coordinate sends into each region in one step.
        points: The cloud.
        n_steps: In `t0`, which need not be a whole number.
    """

    def __init__(self, atlas: Atlas, found: Solution, stops: bool) -> None:
        def own(array: Any) -> np.ndarray:
            return np.asarray(array)[: atlas.n_charts].astype(float)

        self.atlas, transfer, self.n_steps = atlas, found.transfer, atlas.t0 / atlas.dt
        self.mean, self.precision = map(own, found.basis)
        self.trust, self.size = own(transfer.trust), self.mean.shape[1] + 1
        self.points = np.asarray(found.cloud.points)[: atlas.n_charts]
        self.points = self.points.reshape(atlas.n_charts, -1, atlas.dim)
        exits = stops * own(transfer.leaving)[..., transfer.links.used.shape[1] :]
        self.matrix = generator(atlas.charts.neighbours, blocks_of(transfer), exits.sum(2))
        self.exits = exits.reshape(self.matrix.shape[0], -1)
        self.one = np.tile(np.eye(self.size)[0], atlas.n_charts)
        # A chain that runs for ever is pinned in its heaviest chart, which makes it regular.
        self.pin = np.zeros(len(self.one))
        self.pin[self.size * np.nan_to_num(own(found.law.mass)).argmax()] = not stops
        self._factors: Any = None

    def solve(self, vectors: Vectors, side: str = "N") -> Vectors:
        """The sum over all steps, of functions or with `side="T"` of laws."""
        if np.iscomplexobj(vectors):
            return self.solve(vectors.real, side) + 1j * self.solve(vectors.imag, side)
        self._factors = self._factors or factorised(self.matrix, self.pin)
        return self._factors.solve(vectors, side)

    def functions(self, state: State) -> sparse.csr_array:
        """What gives the values of a function at states that are in their nearest charts."""
        chart, x = np.asarray(state.chart), np.asarray(state.x, float) / self.atlas.delta
        x = x / np.maximum(np.sqrt(np.einsum("ni,ni->n", x, x)) / KNOWN, 1)[:, None]
        if (damping := self.atlas.charts.damping) is not None:  # the cloud lies after this
            x = np.einsum("nij,nj->ni", np.asarray(damping)[chart], x)
        return self._rows(chart, self.trust[chart, None] * self._centred(chart, x))

    def densities(self, cloud: State) -> sparse.csr_array:
        """What gives the density of a law against each chart's cloud, at some of its points."""
        chart, x = np.asarray(cloud.chart), np.asarray(cloud.x, float) / self.atlas.delta
        tilts = np.einsum("na,nab->nb", self._centred(chart, x), self.precision[chart])
        return self._rows(chart, tilts)

    def sizes(self, laws: Vectors) -> Float[np.ndarray, "charts k"]:
        """The root mean square of each density in each chart."""
        laws = laws.reshape(self.atlas.n_charts, self.size, -1)
        tilts = np.sum(laws[:, 1:].conj() * (self.precision @ laws[:, 1:]), 1).real
        return np.sqrt(abs(laws[:, 0]) ** 2 + tilts.clip(0))

    def spreads(self, functions: Vectors, n_steps: int) -> Float[np.ndarray, "charts k"]:
        """Up to a factor, about how far each function varies over this many steps from a chart."""
        tilts = functions.reshape(self.atlas.n_charts, self.size, -1)[:, 1:]
        within = np.sum(tilts.conj() * np.linalg.solve(self.precision, tilts), 1).real.clip(0)
        leaving, total = sparse.csr_array(self.matrix)[:: self.size][:, :: self.size], 0 * within
        for _ in range(n_steps):
            total, within = total + within, (within - leaving @ within).clip(0)
        return np.sqrt(total)

    def _centred(self, chart: np.ndarray, x: np.ndarray) -> Float[np.ndarray, "n tilts"]:
        return chart_features(x)[:, 1:] - self.mean[chart]

    def _rows(self, chart: Int[np.ndarray, " n"], tilts: np.ndarray) -> sparse.csr_array:
        values = np.ones((len(chart), self.size))
        values[:, 1:] = tilts
        columns = (chart * self.size)[:, None] + np.arange(self.size, dtype=chart.dtype)
        firsts = np.arange(0, values.size + 1, self.size, dtype=chart.dtype)
        return sparse.csr_array(
            (values.ravel(), columns.ravel(), firsts), (len(chart), len(self.one))
        )
