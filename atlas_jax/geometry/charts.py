"""The neighbour graph with its switching maps (section 3.3 of the paper)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from atlas_jax._common import checks
from atlas_jax.geometry.regression import locality
from atlas_jax.markov.banded import Band


class Charts(eqx.Module):
    """What a step needs to know of the geometry.

    Each chart has a slot for each neighbour. Slot 0 is the chart itself, and so is every unused
    slot, with the identity as its map: padding is a harmless copy, and needs no mask.

    Attributes:
        neighbours: The chart in each slot.
        centres: That chart's centre in this chart's coordinates (the paper's c_kj).
        switch_matrix, switch_offset: The map `matrix @ x + offset` into that chart (S_kj).
        damping: A linear map that each step applies after switching into a chart, or None.
        walls: The planes that paths cannot cross, or None. Each is a unit normal that points
            inwards, its distance from the centre, and one if it absorbs. Padding is all zero.
        band: An order of the charts for the solver, or None.
        parts: The first chart and the size of each connected part of the graph.
    """

    neighbours: Int[Array, "charts slots"]
    centres: Float[Array, "charts slots dim"]
    switch_matrix: Float[Array, "charts slots dim dim"]
    switch_offset: Float[Array, "charts slots dim"]
    damping: Float[Array, "charts dim dim"] | None
    walls: Float[Array, "charts walls dim+2"] | None
    band: Band | None
    parts: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def __init__(
        self,
        neighbours: ArrayLike,
        centres: ArrayLike,
        switch_matrix: ArrayLike,
        switch_offset: ArrayLike,
        damping: ArrayLike | None = None,
        walls: ArrayLike | None = None,
        parts: tuple[tuple[int, int], ...] | None = None,
        band: Band | None = None,
    ) -> None:
        self.neighbours = jnp.asarray(neighbours, jnp.int32)
        self.centres = jnp.asarray(centres)
        self.switch_matrix = jnp.asarray(switch_matrix)
        self.switch_offset = jnp.asarray(switch_offset)
        self.damping = None if damping is None else jnp.asarray(damping, self.centres.dtype)
        self.walls = None if walls is None else jnp.asarray(walls, self.centres.dtype)
        self.parts = _parts(np.asarray(neighbours)) if parts is None else parts
        self.band = Band.of(np.asarray(neighbours)) if parts is None else band

    def ways_back(self) -> tuple[Int[Array, "charts slots"], Bool[Array, "charts slots"]]:
        """The slot in which each neighbour holds this chart, and which slots are not padding."""
        # If a jitted function closes over the atlas, XLA would spend seconds on folding this.
        neighbours = lax.optimization_barrier(self.neighbours)
        home, slot = jnp.indices(neighbours.shape, jnp.int32)
        back = jnp.argmax(neighbours[neighbours] == home[..., None], axis=2)
        return back.astype(jnp.int32), (slot == 0) | (neighbours != home)

    def undamped(self) -> "Charts":
        """These charts with switches that only change coordinates."""
        return self if self.damping is None else eqx.tree_at(lambda c: c.damping, self, None)

    def describe_parts(self, centres: Array) -> str:
        """For a graph in several parts: what they are, and what to do."""
        names = []
        for first, size in self.parts[:8]:
            name = f"{size} chart{'s' * (size > 1)} around chart {first}"
            if not checks.is_traced(centres):
                at = np.array2string(np.asarray(centres)[first].ravel(), precision=3, threshold=6)
                name += f" at {at}"
            names.append(name)
        return (
            f"The atlas falls into {len(self.parts)} disconnected parts, and no path can cross "
            f"between them: {'; '.join(names)}{'; and more' * (len(self.parts) > 8)}. "
            "Add points in the gaps, remove stray points, or raise delta."
        )


def _parts(heads: Int[np.ndarray, "charts slots"]) -> tuple[tuple[int, int], ...]:
    tails = np.indices(heads.shape)[0]
    graph = csr_array((np.ones(heads.size), (tails.ravel(), heads.ravel())), (len(heads),) * 2)
    labels = connected_components(graph, directed=False)[1]
    _, firsts, sizes = np.unique(labels, return_index=True, return_counts=True)
    return tuple(zip(firsts.tolist(), sizes.tolist(), strict=True))


def fit_charts(
    graph: list[Int[np.ndarray, " n"]],
    patches: list[Float[np.ndarray, "n landmarks dim"]],
    trusted: list[Bool[np.ndarray, "n landmarks"]] | None,
    damping: Float[np.ndarray, "charts dim dim"] | None,
    walls: Float[np.ndarray, "charts walls dim+2"] | None,
    delta: float,
    dtype: np.dtype,
) -> Charts:
    """Fit each map by least squares on the landmarks of its two charts.

    `patches[k][s]` holds the landmarks of chart `graph[k][s]` in the coordinates of chart `k`.
    Where coordinates come from distances they bend, so the fit is then a local one around the
    border, on the `trusted` landmarks.
    """
    n_charts = len(graph)
    n_slots = max(map(len, graph))
    dim = patches[0].shape[-1]
    neighbours = np.repeat(np.arange(n_charts)[:, None], n_slots, axis=1)
    centres = np.zeros((n_charts, n_slots, dim), dtype)
    matrix = np.tile(np.eye(dim, dtype=dtype), (n_charts, n_slots, 1, 1))
    offset = np.zeros_like(centres)
    slot_of = [{j: s for s, j in enumerate(own.tolist())} for own in graph]

    def both_sides(values: list[np.ndarray], k: int) -> tuple[np.ndarray, np.ndarray]:
        """For each edge from `k`, the values at both charts' landmarks, as each chart has them."""
        here = np.stack([values[k][[0, s]] for s in range(1, len(graph[k]))])
        return here, np.stack([values[j][[slot_of[j][k], 0]] for j in graph[k][1:]])

    for k, own in enumerate(graph):
        if len(own) == 1:
            continue
        used = slice(1, len(own))
        here, there = (a.reshape(len(a), -1, dim) for a in both_sides(patches, k))
        weight = np.ones(here.shape[:2])
        if trusted is not None:
            middle = patches[k][used, :1] / 2
            weight = np.logical_and(*both_sides(trusted, k)).reshape(weight.shape) + 1e-4
            weight *= locality((here - middle) / delta)
        weight = (weight / weight.sum(1, keepdims=True))[..., None]
        mean_here, mean_there = ((weight * a).sum(1, keepdims=True) for a in (here, there))
        linear = np.linalg.pinv(weight**0.5 * (here - mean_here)) @ (
            weight**0.5 * (there - mean_there)
        )
        neighbours[k, used] = own[used]
        centres[k, used] = patches[k][used, 0]
        matrix[k, used] = linear.swapaxes(1, 2)
        offset[k, used] = (mean_there - mean_here @ linear)[:, 0]
    return Charts(neighbours, centres, matrix, offset, damping, walls)
