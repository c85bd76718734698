"""Powers of the matrix between all pairs of nodes."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from atlas_jax._common.arrays import einsum
from atlas_jax.matrix.rows import N_EXITS, Matrix


def power_of(matrix: Matrix, n: int) -> Float[Array, "charts charts nodes nodes"]:
    """By squaring, for a matrix without padded nodes and without exits."""
    n_charts, n_nodes, _ = matrix.chances.shape
    size = n_charts * n_nodes
    blocks = matrix.chances[..., :-N_EXITS].reshape(n_charts, n_nodes, -1, n_nodes).swapaxes(1, 2)
    dense = jnp.zeros((n_charts, n_charts, n_nodes, n_nodes), blocks.dtype)
    dense = dense.at[jnp.arange(n_charts)[:, None], matrix.neighbours].add(blocks)
    step = dense.swapaxes(1, 2).reshape(size, size)

    power = step if n else jnp.eye(size, dtype=step.dtype)
    for bit in f"{n:b}"[1:]:
        power = _product(power, power)
        if bit == "1":
            power = _product(power, step)
    return power.reshape(n_charts, n_nodes, n_charts, n_nodes).swapaxes(1, 2)


def _product(a: Float[Array, "n n"], b: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The rows sum to one again, as each squaring would double their rounding error."""
    product = einsum("ij,jk->ik", a, b)
    return product / product.sum(1, keepdims=True)
