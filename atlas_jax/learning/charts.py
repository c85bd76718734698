"""The charts on a net: an atlas that has geometry, and no dynamics yet."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from atlas_jax._common import checks
from atlas_jax._common.polynomials import n_monomials
from atlas_jax._common.progress import task
from atlas_jax.geometry.build import Earlier, Landmarks, build_geometry
from atlas_jax.geometry.lattices import Lattice
from atlas_jax.geometry.net import Graph
from atlas_jax.learning.net import Net
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.embedding import Embedding
from atlas_jax.model.records import Moments


@task("charts")
def build_charts(
    plan: Plan,
    net: Net,
    graph: Graph,
    landmarks: Landmarks,
    points: Points,
    earlier: Atlas | None,
    progress: bool | None,
) -> Atlas:
    dim = plan.scales.dim
    charts, frames, decoder, overlaps = build_geometry(
        plan.metric,
        net.cells,
        graph,
        landmarks,
        dim=dim,
        thickness=plan.scales.thickness,
        limits=plan.limits,
        pull_step=plan.dt / plan.scales.t0 if plan.pulls_narrow_axes else None,
        with_overlaps=plan.is_calibrated,
        points=points,
        dtype=plan.dtype,
        earlier=_kept_of(earlier) if earlier else None,
        progress=progress,
    )
    if len(charts.parts) > 1:
        checks.warn(charts.describe_parts(frames.centres))

    def blank(*shape: int) -> Array:
        return jnp.asarray(np.zeros((net.size, *shape), plan.dtype))

    lattice = Lattice.of(frames.landmarks, dim)
    n_moments = n_monomials(dim) - 1
    absorbs = charts.walls is not None and bool(np.asarray(charts.walls)[..., -1].any())
    return Atlas(
        drift=blank(dim),
        diffusion=blank(dim, dim),
        charts=charts,
        embedding=Embedding(frames, decoder, overlaps, plan.limits, counts=lattice, form=plan.form),
        moments=Moments(
            burst_start=blank(dim),
            burst_change=blank(n_moments),
            burst_error=blank(n_moments, n_moments),
            burst_spread=blank(dim, dim),
            burst_count=blank(),
        ),
        text=plan.text(),
        t0=plan.scales.t0,
        dt=plan.dt,
        recipe=plan.recipe(absorbs),
        gauge=plan.gauge,
    )


def _kept_of(atlas: Atlas) -> Earlier:
    pull = atlas.embedding.pull if atlas.recipe.affine else atlas.charts.damping
    return Earlier(atlas.embedding.frames, None if pull is None else np.asarray(pull))
