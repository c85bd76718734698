"""Many laws at once after a number of steps, by whichever way needs fewer products."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from atlas_jax._common.arrays import einsum
from atlas_jax._common.memory import check_fits
from atlas_jax.matrix.rows import N_EXITS, Matrix
from atlas_jax.matrix.stepping import Law, Reader, stepped

Laws = Float[Array, "charts nodes k"]

#: A product of large dense matrices runs this many times as fast as one of many small ones.
_DENSE_SPEED = 3


def advanced(matrix: Matrix, laws: Laws, n_steps: int) -> Laws:
    """For a matrix without padded nodes and without exits."""
    n_charts, n_nodes, n_laws = laws.shape
    size = n_charts * n_nodes
    by_steps = n_steps * n_laws * matrix.chances.size
    by_squaring = size**2 * (size * n_steps.bit_length() + n_laws) / _DENSE_SPEED
    is_stepped = by_steps <= by_squaring
    n_numbers = matrix.chances.shape[2] * n_charts * n_laws if is_stepped else 3 * size**2
    check_fits(
        f"A transition density on {n_charts:,} charts",
        n_numbers * laws.dtype.itemsize,
        "Give fewer states at a time, or learn with a larger delta.",
    )
    if is_stepped:
        law = Law(laws, jnp.zeros(n_laws, laws.dtype))
        no_times = np.zeros(0, np.int32)
        return stepped(lambda _: matrix, law, Reader(None), no_times, n_steps)[0].at_nodes  # type: ignore[arg-type]
    moved = einsum("ij,ik->jk", _power_of(matrix, n_steps), laws.reshape(size, n_laws))
    return moved.reshape(laws.shape)


def _power_of(matrix: Matrix, n: int) -> Float[Array, "size size"]:
    n_charts, n_nodes, _ = matrix.chances.shape
    blocks = matrix.chances[..., :-N_EXITS].reshape(n_charts, n_nodes, -1, n_nodes).swapaxes(1, 2)
    dense = jnp.zeros((n_charts, n_charts, n_nodes, n_nodes), blocks.dtype)
    dense = dense.at[jnp.arange(n_charts)[:, None], matrix.neighbours].add(blocks)
    step = dense.swapaxes(1, 2).reshape(n_charts * n_nodes, -1)

    power = step
    for bit in f"{n:b}"[1:]:
        power = _product(power, power)
        if bit == "1":
            power = _product(power, step)
    return power


def _product(a: Float[Array, "n n"], b: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The rows sum to one again, as each squaring would double their rounding error."""
    product = einsum("ij,jk->ik", a, b)
    return product / product.sum(1, keepdims=True)
