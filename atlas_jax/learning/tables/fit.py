"""From the bursts' moments to the drift and diffusion tables."""

import equinox as eqx
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from atlas_jax._common import noise
from atlas_jax._common.devices import Team, team_jit
from atlas_jax.learning.tables.calibration import calibrate
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.motion import burst_motion, with_motion
from atlas_jax.model.records import Moments


def fit_tables(atlas: Atlas, key: PRNGKeyArray) -> Atlas:
    """`atlas` with the tables that its method gives for its moments."""
    moments = atlas.moments
    new = *_tables(atlas, moments, key), lax.stop_gradient(moments)
    return eqx.tree_at(lambda a: (a.drift, a.diffusion, a.moments), atlas, new)


@team_jit
def _tables(team: Team, atlas: Atlas, moments: Moments, key: PRNGKeyArray) -> tuple[Array, Array]:
    atlas = lax.stop_gradient(atlas)
    motion = burst_motion(moments)
    if atlas.recipe.method == "calibrated":
        motion = calibrate(team, atlas, motion, moments, noise.seed_from(key))
    fitted = with_motion(atlas, motion)
    return fitted.drift, fitted.diffusion
