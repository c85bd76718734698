"""New dynamics on the charts of an existing atlas."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.derivatives import first_order_only
from atlas_jax.learning.checkpoint import Folder, keeping
from atlas_jax.learning.fit import fit
from atlas_jax.learning.moments import burst_moments, measure
from atlas_jax.learning.reach import warn_if_carried, warn_if_too_long
from atlas_jax.learning.sensitivity import Pilot, differentiable
from atlas_jax.learning.source import Source
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.records import Moments
from atlas_jax.simulators import SDE, HostSimulator, Simulator

_PILOT_CHARTS, _PILOT_BURSTS = 12, 512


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
            and the gradient is NaN. `"differences"`, the only choice for a `HostSimulator`, runs
            the bursts twice more for each number in `params`, with the same noise.
        checkpoint, progress: As for `learn`.
    """
    atlas = as_atlas(atlas)
    choices = ["likelihood"] * isinstance(simulator, SDE)
    choices += ["paths"] * (not isinstance(simulator, HostSimulator)) + ["differences"]
    gradient = checks.one_of("gradient, for this simulator,", gradient or choices[0], choices)
    if n_bursts is not None:
        n_bursts = checks.count("n_bursts", n_bursts, atlas.dim + 2)
        atlas = dataclasses.replace(
            atlas, recipe=dataclasses.replace(atlas.recipe, n_bursts=n_bursts)
        )

    burst_key, fit_key = noise.split(key, 2)
    recipe, frames = atlas.recipe, lax.stop_gradient(atlas.embedding.frames)
    source = source_of(atlas, simulator, params, burst_key)
    if not source.is_traced():
        options = {"call": "refit", "t0": atlas.t0, "n_bursts": recipe.n_bursts}
        with keeping(checkpoint, simulator, frames, key, params, frames.metric, **options):
            return refit_from(None, atlas, source, fit_key, progress)
    source = dataclasses.replace(source, likelihood=gradient == "likelihood")
    if checkpoint is not None:
        raise ValueError("checkpoint cannot be used under jit, grad or vmap. Leave it out.")

    def moments() -> Moments:
        return burst_moments(source, frames, recipe.n_bursts, recipe.method != "paper", progress)[0]

    def pilot() -> Pilot:
        charts = np.unique(np.linspace(0, atlas.n_charts - 1, _PILOT_CHARTS).astype(np.int32))
        return lax.map(
            lambda k: measure(frames, k, source.run(k, 0, _PILOT_BURSTS))[1], jnp.asarray(charts)
        )

    if gradient == "likelihood":
        found = moments()
    else:
        found = differentiable(lambda: (moments(), pilot()), gradient == "differences")
    return fit(atlas, first_order_only(found, "refit"), fit_key)


def refit_from(
    old: Atlas | None, atlas: Atlas, source: Source, key: PRNGKeyArray, progress: bool | None
) -> Atlas:
    """`refit` outside any transformation. The first charts keep the bursts that `old` has."""
    recipe = atlas.recipe
    source = dataclasses.replace(source, first_chart=old.n_charts if old else 0)
    moments, note = burst_moments(
        source, atlas.embedding.frames, recipe.n_bursts, recipe.method != "paper", progress
    )
    if old:
        moments = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), old.moments, moments)
    warn_if_carried(atlas, moments)
    warn_if_too_long(atlas, moments)
    notes = (old.recipe.notes if old else ()) + (note,) * bool(note)
    atlas = dataclasses.replace(atlas, recipe=dataclasses.replace(recipe, notes=notes))
    return fit(atlas, moments, key)


def source_of(atlas: Atlas, simulator: Simulator, params: PyTree, key: PRNGKeyArray) -> Source:
    """The bursts that the recipe of `atlas` asks for, from its centres."""
    centres, recipe = lax.stop_gradient(atlas.net), atlas.recipe
    return Source(simulator, params, centres, key, atlas.t0, recipe.state_dtype, recipe.relax)
