"""New dynamics on the charts of an existing atlas."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.derivatives import first_order_only, watching_slopes
from atlas_jax._common.progress import task
from atlas_jax.bursts.checkpoint import Folder, keeping
from atlas_jax.learning.settings import checked_bursts
from atlas_jax.learning.tables.differences import Probe, differentiable
from atlas_jax.learning.tables.fit import checked_tables, fit_tables
from atlas_jax.learning.tables.moments import (
    bursts_of,
    displacements,
    measure_bursts,
    traced_moments,
)
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.records import Moments
from atlas_jax.simulators import SDE, HostSimulator, Simulator

_PROBE_CHARTS, _PROBE_BURSTS = 12, 512

_NOT_FINITE = (
    "The gradient through refit is not finite. Unless another warning gives the cause, the "
    "simulator or the loss has an infinite slope somewhere, such as a logarithm at zero, if only "
    "in a branch of jnp.where that is not taken. For the simulator, try gradient='differences'."
)


@task("refit")
def refit(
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
    """Keep the charts of `atlas`, and learn the dynamics again with the same method and effort.

    It works under `jit`, `vmap` and `grad`. Under these, a burst that is not finite makes the
    tables NaN; otherwise it is left out, with a warning.

    Args:
        atlas: The model whose charts are kept.
        simulator: As for `learn`.
        params: Any pytree, passed on to the simulator.
        key: A JAX random key.
        n_bursts: Bursts from each chart, if not as many as before.
        gradient: How the bursts are differentiated. `"likelihood"`, the default for an `SDE`, is
            right for rough and discontinuous drifts too. `"paths"`, the default for a JAX
            function, is for smooth simulators: it is checked, and if it fails there is a warning
            and the gradient is NaN. `"differences"` runs the bursts twice more for each number in
            `params`, with the same noise. It is what a `HostSimulator` or a jump process gets.
        checkpoint, progress: As for `learn`.
    """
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
            return checked_tables(measure_bursts(atlas, source, progress), fit_key)
    source = dataclasses.replace(source, likelihood=gradient == "likelihood")
    if checkpoint is not None:
        raise ValueError("checkpoint cannot be used under jit, grad or vmap. Leave it out.")

    def moments() -> Moments:
        return traced_moments(atlas, source)

    def probe() -> Probe:
        charts = np.unique(np.linspace(0, atlas.n_charts - 1, _PROBE_CHARTS).astype(np.int32))
        return lax.map(
            lambda k: displacements(frames, k, source.run(k, 0, _PROBE_BURSTS))[1],
            jnp.asarray(charts),
        )

    def measured() -> Moments:
        if gradient == "likelihood":
            return moments()
        return differentiable(lambda: (moments(), probe()), gradient == "differences")

    found = measured() if checks.is_staging() else watching_slopes(measured, _NOT_FINITE)
    if checks.is_known_false(jnp.isfinite(found.burst_change).all()):
        checks.warn(
            "Some bursts were not finite, so the tables and their gradient are NaN. Call refit "
            "without grad to see which.",
            checks.GradientWarning,
        )
    return fit_tables(dataclasses.replace(atlas, moments=first_order_only(found, "refit")), fit_key)
