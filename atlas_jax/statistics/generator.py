"""The solve's equations as a sparse matrix on the host, in float64, which eigenvectors need.

`I - Q` acts on a function from the left and on a law from the right, in the coordinates of
`sampling`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from scipy import sparse

from atlas_jax._common.compiling import compiled
from atlas_jax.statistics.transfer import Transfer


@compiled
def blocks_of(transfer: Transfer) -> Float[Array, "charts slots coordinates coordinates"]:
    """What each coordinate of a neighbour's law gives to each of a chart's in one step."""
    arriving = transfer.links.arriving(transfer.flow.swapaxes(1, 2))
    tilts = jax.vmap(jax.vmap(transfer.tilts, 1, 1), 1, 1)(arriving)
    return jnp.concatenate([arriving[..., :1], tilts], -1)


def generator(neighbours: Any, blocks: Any) -> sparse.csc_array:
    """One minus the step's matrix."""
    neighbours = np.asarray(neighbours)
    blocks = np.asarray(blocks)[: len(neighbours), : neighbours.shape[1]].astype(float)
    n_charts, _, size, _ = blocks.shape
    # Mass is conserved to float64, or rounding would hide any timescale beyond a million steps.
    sent = np.zeros((n_charts, size))
    np.add.at(sent, neighbours, blocks[..., 0])
    blocks[:, 0, :, 0] += np.eye(size)[0] - sent
    chart, slot, row, column = np.indices(blocks.shape).reshape(4, -1)
    index = neighbours[chart, slot] * size + row, chart * size + column
    step = sparse.csc_array((blocks.ravel(), index), shape=(n_charts * size,) * 2)
    step.eliminate_zeros()
    return sparse.csc_array(sparse.eye_array(n_charts * size) - step)


def polynomials_of(
    right: Inexact[np.ndarray, "charts coordinates modes"],
    trust: Float[np.ndarray, " charts"],
    mean: Float[np.ndarray, "charts tilts"],
) -> Inexact[np.ndarray, "charts features modes"]:
    """Right eigenvectors as functions, by the `Transfer`'s trust and the `Basis`'s mean."""
    tilts = trust[:, None, None] * right[:, 1:]
    constant = right[:, 0] - np.einsum("ka,kam->km", mean, tilts)
    return np.concatenate([constant[:, None], tilts], 1)
