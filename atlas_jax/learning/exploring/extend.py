"""Further charts for an atlas, whose old ones stay as they are."""

import dataclasses

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax._common.trees import as_flat
from atlas_jax.bursts.checkpoint import Folder, keeping
from atlas_jax.learning.agreement.agree import agreed
from atlas_jax.learning.build import build
from atlas_jax.learning.fresh.pairs import FreshPairs, local_bursts, plain_bursts
from atlas_jax.learning.fresh.planning import with_further_walls
from atlas_jax.learning.fresh.problem import Problem
from atlas_jax.learning.fresh.settling import settled
from atlas_jax.learning.net import Candidates, Net, places_among
from atlas_jax.learning.plan import Plan
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.simulators import Simulator


@task("extend")
def extend(
    atlas: Atlas,
    simulator: Simulator,
    points: ArrayLike,
    *,
    key: PRNGKeyArray,
    params: PyTree = None,
    max_charts: int = 50_000,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> Atlas:
    """`atlas` with further charts that cover `points`. Only these get bursts, before the walkers.

    The old charts keep their numbers and coordinates, so their states stay valid. `simulator` and
    `params` must be those that `atlas` was learned with, and other `params` get a warning. The
    arguments are as for `learn`.
    """
    checks.refuse_tracing("extend", key, as_atlas(atlas), points, params)
    plan = Plan.of(atlas)
    placed = Net.of(atlas)
    points = as_flat(plan.form, points, "points")
    points = Problem.of(simulator, params, plan.metric, points).points
    if points.shape[1:] != placed.centres.shape[1:]:
        raise ValueError(
            f"points has rows of shape {points.shape[1:]}, not {placed.centres.shape[1:]}."
        )
    max_charts = checks.count("max_charts", max_charts, atlas.n_charts)
    settling_key, build_key = noise.split(key, 2)
    size_key = jax.random.fold_in(key, 2)
    atlas.origin.warn_unless_from(params)

    with keeping(checkpoint, simulator, (atlas, points), key, params, plan.metric, call="extend"):
        bursts = plain_bursts(plan, simulator, params, placed.centres, key)
        settled_points = settled(plan, bursts, points, settling_key, progress)
        plan = with_further_walls(plan, bursts, np.concatenate([placed.centres, settled_points]))
        offered, _ = places_among(plan, settled_points, local_bursts(bursts, size_key), max_charts)
        all_points = np.concatenate([placed.centres, points])
        source = FreshPairs(bursts, all_points, settled_points, build_key, progress)
        extended = build(plan, source, Candidates(placed, offered, max_charts), earlier=atlas)
        if extended is atlas:
            return atlas
        extended = agreed(extended, simulator, params, jax.random.fold_in(key, 3)).atlas
    return dataclasses.replace(extended, origin=atlas.origin)
