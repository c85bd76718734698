"""From the bursts' moments to the drift and diffusion tables."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from atlas_jax._common import checks, noise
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

#: Calibration has settled if its last rounds move the median chart's drift by less than this share
#: of the noise, which is worth 0.01 kT a chart. A few model bursts alone move it by the second
#: number over the root of their count.
_SETTLED, _BY_CHANCE = 0.005, 0.15

#: It has failed if they move that drift by this many times as much.
_FAILED = 2


def first_tables(atlas: Atlas, key: PRNGKeyArray) -> Atlas:
    """`checked_tables`, with a recipe that says whether the drift is `steep`."""
    fitted, unrest = _judged(atlas, key)
    if unrest > 1 and not atlas.recipe.steep:
        steep = dataclasses.replace(atlas, recipe=dataclasses.replace(atlas.recipe, steep=True))
        fitted, unrest = min((fitted, unrest), _judged(steep, key), key=lambda found: found[1])
    return _warned(fitted, unrest)


def checked_tables(atlas: Atlas, key: PRNGKeyArray) -> Atlas:
    """`fit_tables` outside jit, with a warning if they do not reproduce the bursts."""
    return _warned(*_judged(atlas, key))


def traced_tables(atlas: Atlas, key: PRNGKeyArray) -> Atlas:
    """The same under jit, grad or vmap, where tables that fail are NaN."""
    fitted, unrest = _fitted(atlas, key)
    if unrest is None:
        return fitted
    unrest = jnp.median(unrest[: atlas.n_charts])
    if not checks.is_traced(unrest):
        return _warned(fitted, float(unrest))
    spoiled = fitted.drift * jnp.where(unrest > _FAILED, jnp.nan, 1).astype(fitted.drift.dtype)
    return dataclasses.replace(fitted, drift=spoiled)


def fit_tables(atlas: Atlas, key: PRNGKeyArray, keep_slopes: bool = False) -> Atlas:
    """`atlas` with the tables that its method gives for its moments."""
    return _fitted(atlas, key, keep_slopes)[0]


def _judged(atlas: Atlas, key: PRNGKeyArray) -> tuple[Atlas, float]:
    fitted, unrest = _fitted(atlas, key)
    return fitted, 0.0 if unrest is None else float(np.median(np.asarray(unrest)[: atlas.n_charts]))


def _warned(atlas: Atlas, unrest: float) -> Atlas:
    if unrest > _FAILED:
        checks.warn(
            f"The drift changes so much in a burst of t0={atlas.t0:g} that the model does not "
            "reproduce the bursts, so its law and its times may be far off. "
            f"Learn with a lower t0{' or relax' * bool(atlas.recipe.relax)}.",
            checks.ConvergenceWarning,
        )
    return atlas


@task("tables")
def _fitted(
    atlas: Atlas, key: PRNGKeyArray, keep_slopes: bool = False
) -> tuple[Atlas, Float[Array, " padded"] | None]:
    """Also, how far calibration still moves each chart, over what counts as settled."""
    atlas = with_slopes(atlas) if atlas.recipe.affine and not keep_slopes else atlas
    eager = can_pad(atlas, key)
    moments = jax.tree.map(padded_table, atlas.moments) if eager else atlas.moments
    if atlas.recipe.method == "calibrated":
        bursts = ModelBursts.of(atlas, eager)
        tables, unrest = _calibrated(bursts, moments, units_of(atlas), noise.seed_from(key))
    else:
        tables, unrest = plain_tables(moments, units_of(atlas)), None
    if eager:
        tables = [like(np.asarray(a)[: atlas.n_charts], a) for a in tables]
    new = {"drift": tables[0], "diffusion": tables[1], "moments": without_derivative(atlas.moments)}
    return dataclasses.replace(atlas, **new), unrest


@team_jit
def _calibrated(
    team: Team, bursts: ModelBursts, moments: Moments, units: Array, seed: noise.Seed
) -> tuple[tuple[Array, Array], Array]:
    motion, trend = calibrate(team, bursts, burst_motion(moments), moments, seed)
    return motion.tables(units), trend / max(_SETTLED, _BY_CHANCE / bursts.n_paths**0.5)
