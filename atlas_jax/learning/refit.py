"""New dynamics on the charts of an existing atlas."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from atlas_jax import legacy
from atlas_jax._common import checks, noise
from atlas_jax._common.derivatives import first_order_only, forwards_for_one_number, watching_slopes
from atlas_jax._common.progress import task
from atlas_jax._common.traces import is_smooth_in_closure
from atlas_jax.bursts.checkpoint import Folder, form, keeping
from atlas_jax.bursts.source import Source
from atlas_jax.bursts.stencils import Probe
from atlas_jax.learning.fresh.differences import differentiable
from atlas_jax.learning.fresh.sums import bursts_of, displacements, measure_bursts, traced_moments
from atlas_jax.learning.options import checked_bursts
from atlas_jax.learning.tables.burst_range import warn_if_out_of_range
from atlas_jax.learning.tables.fit import checked_tables
from atlas_jax.metrics import Euclidean, Periodic
from atlas_jax.metrics.base import as_float
from atlas_jax.model.atlas import Atlas, as_atlas, remarks_of, with_recipe, with_remarks
from atlas_jax.model.centroids import offsets_over_cells
from atlas_jax.model.records import Choice, Moments, Origin
from atlas_jax.reactions import Reactions
from atlas_jax.simulators import SDE, HostSimulator, Simulator

#: A derivative is checked against differences on so many bursts from each of so many charts.
_PROBE_CHARTS = 32
_PROBE_BURSTS = 512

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
    gradient = _checked_gradient(gradient, simulator)
    atlas = with_recipe(atlas, denoised=False)  # which told of the old moments
    if n_bursts is not None:
        atlas = _with_n_bursts(atlas, checked_bursts(n_bursts, atlas.dim))

    # This is the one place that asks whether the call is traced.
    burst_key, tables_key = noise.split(key, 2)
    source = bursts_of(atlas, simulator, params, burst_key)
    if not source.is_traced():
        atlas = _measured(atlas, source, params, key, checkpoint, progress)
    elif checkpoint is None:
        atlas = _measured_with_derivative(atlas, source, gradient)
    else:
        raise ValueError("checkpoint cannot be used under jit, grad or vmap. Leave it out.")
    return checked_tables(atlas, tables_key)


def _with_n_bursts(atlas: Atlas, n_bursts: int) -> Atlas:
    """For all that is known, the errors are the noise of the bursts. So with fewer they grow."""
    growth = (atlas.recipe.n_bursts / n_bursts) ** 0.5
    if growth > 1:
        atlas = dataclasses.replace(atlas, errors=jax.tree.map(lambda a: growth * a, atlas.errors))
    return with_recipe(atlas, n_bursts=n_bursts)


def _checked_gradient(gradient: str | None, simulator: Simulator) -> str:
    """By default, the best that the simulator allows."""
    allowed = ["differences"]
    if not isinstance(simulator, HostSimulator | Reactions):
        allowed.insert(0, "paths")
    if isinstance(simulator, SDE | Reactions):
        allowed.insert(0, "likelihood")
    return checks.one_of("gradient, for this simulator,", gradient or allowed[0], allowed)


def _measured(
    atlas: Atlas,
    source: Source,
    params: PyTree,
    key: PRNGKeyArray,
    checkpoint: Folder,
    progress: bool | None,
) -> Atlas:
    frames = lax.stop_gradient(atlas.embedding.frames)
    simulator = source.simulator
    origin = Origin.of(params)
    settings = {"call": "refit", "t0": atlas.t0, "n_bursts": atlas.recipe.n_bursts}
    with keeping(checkpoint, simulator, frames, key, params, frames.metric, **settings):
        if atlas.recipe.from_centroids and legacy.is_first_form(form()):
            choice = Choice.of("from_centroids", False, legacy.FIRST_FORM_REASON)
            choices = choice.among(remarks_of(atlas).choices)
            atlas = with_remarks(with_recipe(atlas, from_centroids=False), choices=choices)
            source = bursts_of(atlas, simulator, params, source.key)
        moments, n_lost = measure_bursts(atlas, source, progress)
    atlas = dataclasses.replace(with_remarks(atlas, n_lost=n_lost), moments=moments, origin=origin)
    warn_if_out_of_range(atlas)
    return atlas


def _measured_with_derivative(atlas: Atlas, source: Source, gradient: str) -> Atlas:
    source = dataclasses.replace(source, likelihood=gradient == "likelihood")
    frames = lax.stop_gradient(atlas.embedding.frames)

    def probe_from(source: Source, chart: Array) -> Array:
        bursts = source.run(chart, 0, _PROBE_BURSTS)
        _, change = displacements(frames, chart, bursts)
        if bursts.log_ratio is None:
            return change
        # The score multiplies only the deviation, which keeps its noise small.
        deviation = lax.stop_gradient(change - change.mean(0, keepdims=True))
        return change + bursts.log_ratio.astype(change.dtype)[:, None] * deviation

    def moments_and_probe(is_spread: Array) -> tuple[Moments, Probe]:
        spread = source
        if _may_spread_starts(atlas):
            offsets = jnp.where(is_spread, offsets_over_cells(atlas), 0)
            spread = dataclasses.replace(source, offsets=offsets.astype(source.starts.dtype))
        charts = np.unique(np.linspace(0, atlas.n_charts - 1, _PROBE_CHARTS).astype(np.int32))
        return traced_moments(atlas, spread), lax.map(
            partial(probe_from, spread), jnp.asarray(charts)
        )

    def measure() -> Moments:
        if gradient == "likelihood" and _has_smooth_coefficients(source):
            return forwards_for_one_number(lambda: traced_moments(atlas, source))
        return differentiable(moments_and_probe, gradient)

    moments = measure() if checks.is_staging() else watching_slopes(measure, _NOT_FINITE)
    if checks.is_known_false(jnp.isfinite(moments.burst_change).all()):
        checks.warn(
            "Some bursts were not finite or blew up, so the tables and their gradient are NaN. "
            "Call refit without grad to see which.",
            checks.GradientWarning,
        )
    moments = first_order_only(moments, "refit")
    text = dataclasses.replace(atlas.text, n_lost=jnp.zeros_like(atlas.text.n_lost))
    return dataclasses.replace(atlas, moments=moments, text=text, origin=Origin.unknown())


def _may_spread_starts(atlas: Atlas) -> bool:
    """Whether a chart's bursts all start from one state, and any point of its cell is one too."""
    recipe = atlas.recipe
    is_one_start = not (recipe.relax or atlas.pool or recipe.method == "paper")
    is_whole_state = (
        isinstance(atlas.metric, Euclidean | Periodic) and atlas.dim == atlas.flat_net[0].size
    )
    is_continuous = np.dtype(recipe.state_dtype).kind == "f" and atlas.embedding.counts is None
    return is_one_start and is_whole_state and is_continuous


def _has_smooth_coefficients(source: Source) -> bool:
    """In the parameters. The likelihood's derivative is then right, and needs no check."""
    sde = source.simulator
    if isinstance(sde, Reactions):  # no parameter moves a whole number across a jump
        return True
    assert isinstance(sde, SDE)
    example = as_float(source.starts[0])
    return is_smooth_in_closure(lambda y: sde.coefficients(y, source.params), example)
