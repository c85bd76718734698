"""An atlas's tables as the plain steps read them."""

import jax.numpy as jnp


def plain_tables(atlas):
    """Any damping is folded into the switch, and `dt` into the drift and the diffusion."""
    charts = atlas.charts
    matrix, offset = charts.switch_matrix, charts.switch_offset
    if charts.damping is not None:
        pull = charts.damping[charts.neighbours]
        matrix, offset = pull @ matrix, jnp.einsum("ksij,ksj->ksi", pull, offset)
    moves = atlas.drift * atlas.dt, atlas.diffusion * atlas.dt**0.5
    return charts.neighbours, charts.centres, matrix, offset, *moves
