"""The one pipeline from pairs of states to an atlas (figure "Learning Phase" of the paper).

`learn`, `extend`, `explore` and `learn_from_data` differ only in what they hand to `build`.
"""

import dataclasses
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from atlas_jax.geometry.build import Landmarks
from atlas_jax.geometry.net import Graph
from atlas_jax.learning.charts import build_charts
from atlas_jax.learning.edges import with_edges
from atlas_jax.learning.net import Candidates, Net, place_net, refuse_scattered
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.learning.tables.burst_range import warn_if_out_of_range
from atlas_jax.learning.tables.fit import first_tables
from atlas_jax.learning.tables.slopes import choose_affine
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import Moments


class PairSource(Protocol):
    """Pairs of a start and an end: `FreshPairs` runs them, and `StoredPairs` reads them.

    Attributes:
        points: States from all over the region, as the user gave them.
        recorded_ends: If there is no simulator to look for walls, the ends of some pairs.
        tables_key: For the model's own bursts in calibration.
    """

    points: Points
    recorded_ends: Points | None
    tables_key: PRNGKeyArray
    progress: bool | None

    def prune(self, plan: Plan, net: Net, n_placed: int) -> tuple[Plan, Net, Graph]:
        """Drop the centres that have too little behind them, and link the rest."""

    def landmarks(self, plan: Plan, net: Net, graph: Graph, earlier: Atlas | None) -> Landmarks:
        """Of all charts."""

    def with_starts(self, plan: Plan, atlas: Atlas, earlier: Atlas | None) -> tuple[Plan, Atlas]:
        """Give the charts a pool of starts, if they need one."""

    def moments(self, atlas: Atlas, first: int) -> tuple[Moments, int]:
        """Of the charts from `first` on, and the number of pairs that were not finite."""


def build(
    plan: Plan, source: PairSource, candidates: Candidates, earlier: Atlas | None = None
) -> Atlas:
    """The charts of an `earlier` atlas come first, and keep their coordinates and their moments."""
    n_earlier = earlier.n_charts if earlier else 0

    # 1. The net and its graph
    net = place_net(candidates)
    plan, net, graph = source.prune(plan, net, candidates.n_placed)
    if earlier and net.size == n_earlier:
        return earlier
    refuse_scattered(plan, graph, candidates.n_placed, net.centres[0].size)

    # 2. Landmarks, and from them the coordinates, the maps between charts and the walls
    landmarks = source.landmarks(plan, net, graph, earlier)
    atlas = build_charts(plan, net, graph, landmarks, source.points, earlier, source.progress)
    plan, atlas = with_edges(plan, atlas, source.recorded_ends, earlier)

    # 3. The moments of each chart's pairs
    plan, atlas = source.with_starts(_on_a_lattice(plan, net), atlas, earlier)
    moments, n_lost = source.moments(plan.stamped_on(atlas), n_earlier)
    plan = dataclasses.replace(plan, n_lost=plan.n_lost + n_lost)
    if earlier:
        moments = _joined(earlier.moments, moments)
    atlas = dataclasses.replace(atlas, moments=jax.tree.map(jnp.asarray, moments))
    warn_if_out_of_range(atlas)

    # 4. The tables of drift and diffusion
    if not plan.affine:  # further charts may need slopes where the earlier ones did not
        plan = choose_affine(plan, atlas)
    return first_tables(plan, atlas, source.tables_key)


def _on_a_lattice(plan: Plan, net: Net) -> Plan:
    """Counts may come as floats, so only the centres and the search for walls can tell."""
    if not plan.from_centroids:
        return plan
    has_whole_entry = (net.centres == net.centres.round()).all(0).any()
    has_lattice = plan.limits is not None and np.any(plan.limits.lattice)
    if has_whole_entry or has_lattice:
        return plan.choose("from_centroids", False, "the states lie on a lattice")
    return plan


def _joined(earlier: Moments, further: Moments) -> Moments:
    if earlier.burst_blocks is None or further.burst_blocks is None:
        earlier = dataclasses.replace(earlier, burst_blocks=None)
        further = dataclasses.replace(further, burst_blocks=None)
    return jax.tree.map(lambda a, b: np.concatenate([a, b]), earlier, further)
