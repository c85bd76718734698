"""The states that a simulator's charts are built on."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float, Int

from atlas_jax._common import checks
from atlas_jax._common.memory import check_fits
from atlas_jax._common.progress import task
from atlas_jax.bursts.lost import mended, refuse_identical_ends
from atlas_jax.bursts.runner import end_points, run_once
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.build import Landmarks, States
from atlas_jax.geometry.net import Graph
from atlas_jax.learning.plan import Plan
from atlas_jax.model.atlas import Atlas
from atlas_jax.reactions import Reactions


@task("landmarks")
def draw_landmarks(
    plan: Plan, source: Source, graph: Graph, earlier: Atlas | None, progress: bool | None
) -> Landmarks:
    """Each start of `source`, followed by the ends of bursts from it."""
    first = earlier.n_charts if earlier else 0
    source = dataclasses.replace(source, n_skipped=first)
    check_fits(
        f"{len(graph):,} charts with n_landmarks={plan.n_landmarks:,}",
        source.starts.nbytes * (plan.n_landmarks + 1),
        "Raise delta, or lower n_landmarks.",
    )
    ends = mended(end_points(source, plan.n_landmarks, progress), source.noun, first)
    refuse_identical_ends(ends)
    if isinstance(source.simulator, Reactions) and plan.limits is not None:
        _refuse_counts_below(np.asarray(plan.limits.bounds[0]), ends)

    # Whole numbers stay such only if the simulator keeps them so.
    centres = np.asarray(source.starts)[first:]
    if centres.dtype.kind == "f" or np.array_equal(ends, ends.astype(centres.dtype)):
        ends = ends.astype(centres.dtype)
    states = np.concatenate([centres[:, None].astype(ends.dtype), ends], axis=1)
    if earlier:
        states = np.concatenate([np.asarray(earlier.embedding.frames.landmarks), states])

    if not (plan.scales.thickness or plan.pulls_narrow_axes):
        return Landmarks(states)
    around_new_charts = np.unique(np.concatenate(graph[first:]))
    return Landmarks(states, _one_burst_later(source, states, around_new_charts, progress))


def _one_burst_later(
    source: Source, states: States, charts: Int[np.ndarray, " n"], progress: bool | None
) -> States:
    """`states`, with those of some `charts` run on."""
    again = dataclasses.replace(source, key=jax.random.split(source.key)[0])
    starts = states[charts].reshape(-1, *states.shape[2:])
    ends = run_once(again, starts, "landmarks", progress, charts)
    later = states.copy()
    later[charts] = ends.reshape(len(charts), *states.shape[1:])
    # Another burst's end is a poor stand-in for a lost one, but one among a whole patch.
    return mended(later, source.noun)


def _refuse_counts_below(lower: Float[np.ndarray, " species"], ends: States) -> None:
    """Reactions are exact, so unlike the step of an SDE they cannot overshoot a wall."""
    counts = ends.reshape(-1, len(lower))
    is_below = (counts < lower).any(1)
    if is_below.any():
        raise ValueError(
            f"The reactions reach the state {checks.shown(counts[is_below][0])}, which is below "
            "bounds. A reaction that cannot happen there needs the rate zero."
        )
