"""The matrix as a `MarkovChain` on the host, where the solves run in float64."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree
from scipy import sparse
from scipy.sparse.linalg import ArpackError

from atlas_jax._common import checks
from atlas_jax._common.callbacks import call_host
from atlas_jax.chains.chain import MarkovChain
from atlas_jax.chains.modes import Modes
from atlas_jax.chains.wells import Edges
from atlas_jax.matrix.rows import N_EXITS, Matrix

#: So many of the latest chains are kept with their factors, up to so many chances in all.
_KEPT = 4
_MOST_KEPT_CHANCES = 2**25

_latest = list["HostMatrix"]()

_FAILURES = (ArpackError, np.linalg.LinAlgError)

#: SuperLU frees its factors only on the thread that made them, and XLA calls from many. The devices
#: of a mesh also call at the same time, and share those chains.
_solver = ThreadPoolExecutor(1)


class HostMatrix:
    """Without its padding. The states are the nodes, chart by chart."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = jax.tree.map(np.array, matrix)
        self.n_charts = int(matrix.n_used)
        self.n_nodes = int(matrix.n_nodes)
        self.size = self.n_charts * self.n_nodes

        width = matrix.chances.shape[1]
        node = np.minimum(np.arange(width), self.n_nodes - 1)
        heads = self.matrix.neighbours[: self.n_charts, :, None] * self.n_nodes + node
        exits = np.tile(self.size + np.arange(N_EXITS), (self.n_charts, 1))
        heads = np.concatenate([heads.reshape(self.n_charts, -1), exits], 1)
        self._heads = np.repeat(heads.astype(np.int32), self.n_nodes, 0)
        self.chain = self.chain_with(self.trimmed(self.matrix.chances))
        self._modes = dict[int, Modes]()

    def modes(self, n: int) -> Modes:
        if n not in self._modes:
            self._modes[n] = self.chain.modes(n)
        return self._modes[n]

    def chain_with(self, chances: Float[np.ndarray, "states entries+exits"]) -> MarkovChain:
        firsts = np.arange(self.size + 1) * chances.shape[1]
        shape = self.size, self.size + N_EXITS
        table = sparse.csr_array((chances.ravel(), self._heads.ravel(), firsts), shape, copy=True)
        table.eliminate_zeros()
        # On a line, elimination is as cheap as one iteration.
        groups = np.arange(self.size) // self.n_nodes if self.matrix.dim > 1 else None
        return MarkovChain(table, groups=groups)

    @cached_property
    def edges(self) -> Edges:
        """In the order of the `trimmed` chances."""
        tails = np.repeat(np.arange(self.size), self._heads.shape[1])
        return Edges(tails, np.minimum(self._heads.ravel(), self.size))

    def trimmed(self, table: Float[Any, "charts nodes *rest"]) -> Float[np.ndarray, "states *rest"]:
        table = np.asarray(table)[: self.n_charts, : self.n_nodes]
        return table.reshape(self.size, *table.shape[2:]).astype(float)

    def padded(
        self, table: Float[np.ndarray, "states *rest"]
    ) -> Float[np.ndarray, "charts nodes *rest"]:
        whole = np.zeros(self.matrix.chances.shape[:2] + table.shape[1:], table.dtype)
        whole[: self.n_charts, : self.n_nodes] = table.reshape(self.n_charts, -1, *table.shape[1:])
        return whole


def host_matrix(matrix: Matrix) -> HostMatrix:
    """A value, its derivative and the columns of a batch all solve with the same chances."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(matrix)]
    for kept in list(_latest):
        if all(map(np.array_equal, leaves, jax.tree.leaves(kept.matrix))):
            return kept
    host = HostMatrix(matrix)
    newest_first = [host, *_latest][:_KEPT]
    sizes = np.cumsum([kept.matrix.chances.size for kept in newest_first])
    _latest[:] = newest_first[: int(np.sum(sizes <= _MOST_KEPT_CHANCES))]
    return host


def on_host(function: Callable[..., PyTree], shapes: PyTree, matrix: Matrix, *arrays: Any) -> Any:
    """`function(host_matrix(matrix), *arrays)`, also under `jit`.

    It is NaN if an input is, or if a solver fails. The statistic then has not converged.
    """

    def run(matrix: Matrix, *arrays: Any) -> PyTree:
        inputs = [np.asarray(a) for a in arrays]
        if all(np.isfinite(a).all() for a in [np.asarray(matrix.chances), *inputs]):
            with np.errstate(all="ignore"), suppress(*_FAILURES):
                results = function(host_matrix(matrix), *inputs)
                return jax.tree.map(lambda a, like: np.asarray(a, like.dtype), results, shapes)
        return jax.tree.map(lambda like: np.full(like.shape, np.nan, like.dtype), shapes)

    def run_in_turn(*arguments: Any) -> PyTree:
        return _solver.submit(run, *arguments).result()

    if not checks.is_transformed(matrix, arrays):
        return run_in_turn(matrix, *arrays)
    return call_host(run_in_turn, shapes, matrix, *arrays)


def shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)
