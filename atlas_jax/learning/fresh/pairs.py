"""A simulator as a source of pairs."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PRNGKeyArray, PyTree

from atlas_jax._common import noise
from atlas_jax.bursts.flattening import on_flat_states
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.build import Landmarks
from atlas_jax.geometry.cells import Cells
from atlas_jax.geometry.net import Graph
from atlas_jax.learning.fresh.landmarks import draw_landmarks
from atlas_jax.learning.fresh.pools import with_pool
from atlas_jax.learning.fresh.screening import outliers_among
from atlas_jax.learning.fresh.sums import bursts_of, measure_bursts
from atlas_jax.learning.net import Net, bridged, link_neighbours, without_strays
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.learning.scales.sizes import BURSTS_A_PLACE, LocalBursts
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import Moments
from atlas_jax.simulators import Simulator


class FreshPairs:
    """A `PairSource`. Checkpoints depend on how its key is split.

    Attributes:
        bursts: From `plain_bursts`.
        settled_points: Those that the net was offered, by which a stray part is known.
        blocks: Of the `points`, for a pool.
    """

    recorded_ends: Points | None = None

    def __init__(
        self,
        bursts: Source,
        points: Points,
        settled_points: Points,
        key: PRNGKeyArray,
        progress: bool | None,
        blocks: Int[np.ndarray, " n"] | None = None,
    ) -> None:
        self.bursts = bursts
        self.points = points
        self.settled_points = settled_points
        self.progress = progress
        self.blocks = blocks
        self._landmark_key, later_key = noise.split(key, 2)
        self._burst_key, self.tables_key = noise.split(later_key, 2)

    def prune(self, plan: Plan, net: Net, n_placed: int) -> tuple[Plan, Net, Graph]:
        graph = link_neighbours(plan, net)
        if plan.drops_strays:
            plan, net = without_strays(plan, net, graph, self.settled_points, n_placed)
        graph = graph if len(graph) == net.size else link_neighbours(plan, net)
        return plan, net, bridged(plan, net, graph, self.points)

    def landmarks(self, plan: Plan, net: Net, graph: Graph, earlier: Atlas | None) -> Landmarks:
        from_centres = self.bursts.at(net.centres, self._landmark_key)
        return draw_landmarks(plan, from_centres, graph, earlier, self.progress)

    def with_starts(self, plan: Plan, atlas: Atlas, earlier: Atlas | None) -> tuple[Plan, Atlas]:
        if not plan.pooled:
            return plan, atlas
        return with_pool(plan, atlas, self.points, self.blocks, earlier)

    def moments(self, atlas: Atlas, first: int) -> tuple[Moments, int]:
        bursts = bursts_of(atlas, self.bursts.simulator, self.bursts.params, self._burst_key)
        return measure_bursts(atlas, dataclasses.replace(bursts, n_skipped=first), self.progress)


def plain_bursts(
    plan: Plan, simulator: Simulator, params: PyTree, starts: Points, key: PRNGKeyArray
) -> Source:
    """Of `t0`. They do not relax, and their outliers are reported."""
    return Source(
        on_flat_states(simulator, plan.form),
        params,
        jnp.asarray(starts),
        key,
        plan.scales.t0,
        plan.state_dtype,
        noun="chart",
        outliers=partial(outliers_among, plan.metric),
    )


def local_bursts(source: Source, key: PRNGKeyArray) -> LocalBursts:
    """For measuring the cells."""

    def run(round_: int, numbers: np.ndarray, places: Points, _: Cells) -> tuple[Points, Points]:
        of_this_round = source.at(places[:1], jax.random.fold_in(key, round_))
        starts = np.repeat(places, BURSTS_A_PLACE, 0)
        return starts, run_once(of_this_round, starts, "sizes", False, numbers)

    return run
