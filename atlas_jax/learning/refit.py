"""New dynamics on the charts of an existing atlas."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.derivatives import first_order_only, watching_slopes
from atlas_jax._common.progress import task
from atlas_jax._common.traces import is_smooth_in_closure
from atlas_jax.bursts.checkpoint import Folder, keeping
from atlas_jax.bursts.source import Source
from atlas_jax.learning.settings import checked_bursts
from atlas_jax.learning.tables.differences import differentiable
from atlas_jax.learning.tables.fit import checked_tables, traced_tables
from atlas_jax.learning.tables.moments import (
    bursts_of,
    displacements,
    measure_bursts,
    traced_moments,
)
from atlas_jax.learning.tables.stencils import Probe
from atlas_jax.metrics import as_float
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.records import Moments, Origin
from atlas_jax.simulators import SDE, HostSimulator, Simulator

_PROBE_CHARTS, _PROBE_BURSTS = 12, 512

_NOT_FINITE = (
    "The gradient through refit is not finite. Unless another warning gives the cause, the "
    "simulator or the loss has an infinite slope somewhere, such as a logarithm at zero, if only "
    "in a branch of jnp.where that is not taken, or it jumps at these params. For the simulator, "
    "try gradient='differences'."
)


@task("refit")
def refitted(
    atlas: Atlas,
    simulator: Simulator,
    params: PyTree,
    *,
    key: PRNGKeyArray,
    n_bursts: int | None = None,
    gradient: str | None = None,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> Atlas:
    """`aj.refit`, for callers that see to it themselves that the charts cover the new law."""
    atlas = as_atlas(atlas)
    choices = ["likelihood"] * isinstance(simulator, SDE)
    choices += ["paths"] * (not isinstance(simulator, HostSimulator)) + ["differences"]
    gradient = checks.one_of("gradient, for this simulator,", gradient or choices[0], choices)
    if n_bursts is not None:
        n_bursts = checked_bursts(n_bursts, atlas.dim)
        atlas = dataclasses.replace(
            atlas, recipe=dataclasses.replace(atlas.recipe, n_bursts=n_bursts)
        )

    burst_key, fit_key = noise.split(key, 2)
    recipe, frames = atlas.recipe, lax.stop_gradient(atlas.embedding.frames)
    source = bursts_of(atlas, simulator, params, burst_key)
    if not source.is_traced():
        options = {"call": "refit", "t0": atlas.t0, "n_bursts": recipe.n_bursts}
        with keeping(checkpoint, simulator, frames, key, params, frames.metric, **options):
            source = bursts_of(atlas, simulator, params, burst_key)  # an old folder has its own
            atlas = dataclasses.replace(atlas, origin=Origin.of(params))
            return checked_tables(measure_bursts(atlas, source, progress), fit_key)
    source = dataclasses.replace(source, likelihood=gradient == "likelihood")
    if checkpoint is not None:
        raise ValueError("checkpoint cannot be used under jit, grad or vmap. Leave it out.")

    def moments() -> Moments:
        return traced_moments(atlas, source)

    def probe_from(chart: Array) -> Array:
        bursts = source.run(chart, 0, _PROBE_BURSTS)
        change = displacements(frames, chart, bursts)[1]
        if bursts.log_ratio is None:
            return change
        # The score multiplies only the deviation, which keeps its noise small.
        deviation = lax.stop_gradient(change - change.mean(0, keepdims=True))
        return change + bursts.log_ratio.astype(change.dtype)[:, None] * deviation

    def probe() -> Probe:
        charts = np.unique(np.linspace(0, atlas.n_charts - 1, _PROBE_CHARTS).astype(np.int32))
        return lax.map(probe_from, jnp.asarray(charts))

    def measured() -> Moments:
        if gradient == "likelihood" and _has_smooth_coefficients(source):
            return moments()
        return differentiable(lambda: (moments(), probe()), gradient)

    found = measured() if checks.is_staging() else watching_slopes(measured, _NOT_FINITE)
    if checks.is_known_false(jnp.isfinite(found.burst_change).all()):
        checks.warn(
            "Some bursts were not finite or blew up, so the tables and their gradient are NaN. "
            "Call refit without grad to see which.",
            checks.GradientWarning,
        )
    atlas = dataclasses.replace(
        atlas, moments=first_order_only(found, "refit"), origin=Origin.unknown()
    )
    return traced_tables(atlas, fit_key)


def _has_smooth_coefficients(source: Source) -> bool:
    """In the parameters. The likelihood's derivative is then right, and needs no check."""
    sde = source.simulator
    assert isinstance(sde, SDE)
    example = as_float(source.starts[0])
    return is_smooth_in_closure(lambda y: sde.coefficients(y, source.params), example)
