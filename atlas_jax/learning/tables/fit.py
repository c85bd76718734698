"""From the bursts' moments to the tables of drift and diffusion."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import einsum, small_inverse
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, team_jit
from atlas_jax._common.progress import task
from atlas_jax.learning.plan import Plan
from atlas_jax.learning.tables.calibration import Schedule, calibrate
from atlas_jax.learning.tables.slopes import with_slopes
from atlas_jax.model.atlas import Atlas, with_correction
from atlas_jax.model.bursts import ModelBursts, with_model_bursts
from atlas_jax.model.motion import burst_motion, plain_tables, units_of
from atlas_jax.model.padding import by_charts
from atlas_jax.model.records import Moments

#: For each chart, how far calibration still moves its drift, over what counts as settled.
Unrest = Float[Array, " charts"]

#: Calibration has settled if its last rounds move the median chart's drift by less than this share
#: of the noise, which is worth 0.01 kT a chart.
_SETTLED = 0.005

#: The model's own bursts move it by this much over the root of their number.
_BY_CHANCE = 0.15

#: Calibration has failed if the unrest is this large.
_FAILED = 2

#: Tables that could not be calibrated spread a burst over at least this share of `delta`.
_LEAST_SPREAD = 0.7


def first_tables(plan: Plan, atlas: Atlas, key: PRNGKeyArray) -> Atlas:
    """For new charts. This is where the plan's last choice is made: whether it is `steep`."""
    if plan.affine:
        atlas = eqx.tree_at(
            lambda a: a.embedding.pull, atlas, atlas.charts.damping, is_leaf=lambda a: a is None
        )
    if plan.is_calibrated and not plan.steep:
        plan = plan.choose("steep", False, "more rounds of calibration would gain nothing")
    atlas = with_slopes(plan.stamped_on(atlas))
    fitted, unrest = _fitted(atlas, key)

    if _median(unrest) > 1 and not plan.steep:
        plan = plan.choose("steep", True, "a well forgets within a burst, so calibration is slow")
        patient, patient_unrest = _fitted(plan.stamped_on(atlas), key)
        if _median(patient_unrest) < _median(unrest):
            return _checked(patient, patient_unrest)
    return _checked(fitted, unrest)


def checked_tables(atlas: Atlas, key: PRNGKeyArray) -> Atlas:
    """For new moments. Tables that do not reproduce them get a warning, or under jit are NaN."""
    return _checked(*_fitted(with_slopes(atlas), key))


def fit_tables(atlas: Atlas, key: PRNGKeyArray) -> Atlas:
    """The tables alone, unchecked. Any slopes of the drift stay as the charts have them."""
    fitted, _ = _fitted(atlas, key)
    return fitted


def _median(unrest: Unrest | None) -> float:
    return 0.0 if unrest is None else float(np.median(np.asarray(unrest)))


def _checked(atlas: Atlas, unrest: Unrest | None) -> Atlas:
    if unrest is not None and checks.is_traced(unrest):
        has_failed = jnp.median(unrest) > _FAILED
        spoiler = jnp.where(has_failed, jnp.nan, 1).astype(atlas.drift.dtype)
        return dataclasses.replace(atlas, drift=atlas.drift * spoiler)
    if _median(unrest) > _FAILED:
        checks.warn(
            f"The drift changes so much in a burst of t0={atlas.t0:g} that the model does not "
            "reproduce the bursts, so its law and its times may be far off. "
            f"Learn with a lower t0{' or relax' if atlas.recipe.relax else ''}.",
            checks.ConvergenceWarning,
        )
    return atlas


@task("tables")
def _fitted(atlas: Atlas, key: PRNGKeyArray) -> tuple[Atlas, Unrest | None]:
    if atlas.recipe.method == "calibrated" and not atlas.recipe.uncalibrated:
        seed = noise.seed_from(key)
        drift, diffusion, unrest = with_model_bursts(_calibrated, atlas, Schedule.of(atlas), seed)
    else:
        drift, diffusion = by_charts(plain_tables, atlas.moments, units_of(atlas))
        unrest = None
        if atlas.recipe.uncalibrated:
            diffusion = _across_cells(diffusion, _LEAST_SPREAD * atlas.delta / atlas.t0**0.5)
    moments = without_derivative(atlas.moments)
    atlas = dataclasses.replace(atlas, drift=drift, diffusion=diffusion, moments=moments)
    return with_correction(atlas, atlas.correction), unrest


@compiled
def _across_cells(
    diffusion: Float[Array, "charts dim dim"], least: float
) -> Float[Array, "charts dim dim"]:
    """With `C + (C + 1) ** -1` for its square `C`, in units of the `least` spread.

    A tilt acts through the noise, so it cannot steer a direction in which the drift outruns that.
    """
    dim = diffusion.shape[1]
    scaled = diffusion * (dim**0.5 / least)
    square = einsum("kia,kja->kij", scaled, scaled)
    floor, _ = small_inverse(square + jnp.eye(dim, dtype=square.dtype)[None])
    return least / dim**0.5 * jnp.linalg.cholesky(square + floor)


@team_jit
def _calibrated(
    team: Team,
    bursts: ModelBursts,
    moments: Moments,
    units: Array,
    schedule: Schedule,
    seed: noise.Seed,
) -> tuple[Array, Array, Unrest]:
    motion, trend = calibrate(team, schedule, bursts, burst_motion(moments), moments, seed)
    drift, diffusion = motion.tables(units)
    return drift, diffusion, trend / max(_SETTLED, _BY_CHANCE / bursts.n_paths**0.5)
