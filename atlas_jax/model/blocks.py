"""How the tables of an atlas from data would differ, had its blocks counted for more or less."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.motion import plain_tables, units_of
from atlas_jax.model.records import Moments

#: A recording's pairs are summed in so many blocks. These form so many folds, each of which is one
#: unbroken part of the recording.
N_BLOCKS = 64
N_FOLDS = 4


def is_from_data(atlas: Any) -> bool:
    """A pool's starts have blocks too."""
    return (
        isinstance(atlas, Atlas) and atlas.pool is None and atlas.moments.burst_blocks is not None
    )


def fold_of(frames: np.ndarray, n_frames: int) -> np.ndarray:
    return frames * N_FOLDS // n_frames


def without_fold(atlas: Atlas, fold: int) -> Atlas:
    """On the same charts, as if that part of the recording had not been seen."""
    is_in_fold = np.arange(N_BLOCKS) * N_FOLDS // N_BLOCKS == fold
    return reweighted(atlas, is_in_fold * -N_FOLDS / (N_FOLDS - 1))


def reweighted(atlas: Atlas, changes: Float[Any, " blocks"]) -> Atlas:
    """The weight of each block changes by so much. The tables move as the paper's fit would."""
    changes = jnp.asarray(changes, atlas.drift.dtype)
    tables = atlas.drift, atlas.diffusion
    drift, diffusion = _moved(tables, without_derivative(atlas.moments), units_of(atlas), changes)
    return dataclasses.replace(atlas, drift=drift, diffusion=diffusion)


@compiled
def _moved(
    tables: tuple[Array, Array], moments: Moments, units: Array, changes: Array
) -> tuple[Array, Array]:
    assert moments.burst_blocks is not None
    change = moments.burst_change + einsum("b,kbm->km", changes, moments.burst_blocks)
    before = plain_tables(moments, units)
    after = plain_tables(dataclasses.replace(moments, burst_change=change), units)
    return tables[0] + (after[0] - before[0]), tables[1] + (after[1] - before[1])
