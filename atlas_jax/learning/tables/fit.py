"""From the bursts' moments to the drift and diffusion tables."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from atlas_jax._common import noise
from atlas_jax._common.arrays import like
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, team_jit
from atlas_jax._common.progress import task
from atlas_jax.learning.tables.calibration import calibrate
from atlas_jax.learning.tables.model_bursts import ModelBursts
from atlas_jax.learning.tables.slopes import with_slopes
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.motion import burst_motion, plain_tables, units_of
from atlas_jax.model.padding import can_pad, padded_table
from atlas_jax.model.records import Moments


@task("tables")
def fit_tables(atlas: Atlas, key: PRNGKeyArray, keep_slopes: bool = False) -> Atlas:
    """`atlas` with the tables that its method gives for its moments."""
    atlas = with_slopes(atlas) if atlas.recipe.affine and not keep_slopes else atlas
    eager = can_pad(atlas, key)
    moments = jax.tree.map(padded_table, atlas.moments) if eager else atlas.moments
    if atlas.recipe.method == "calibrated":
        bursts = ModelBursts.of(atlas, eager)
        tables = _calibrated(bursts, moments, units_of(atlas), noise.seed_from(key))
    else:
        tables = plain_tables(moments, units_of(atlas))
    if eager:
        tables = [like(np.asarray(a)[: atlas.n_charts], a) for a in tables]
    new = {"drift": tables[0], "diffusion": tables[1], "moments": without_derivative(atlas.moments)}
    return dataclasses.replace(atlas, **new)


@team_jit
def _calibrated(
    team: Team, bursts: ModelBursts, moments: Moments, units: Array, seed: noise.Seed
) -> tuple[Array, Array]:
    return calibrate(team, bursts, burst_motion(moments), moments, seed).tables(units)
