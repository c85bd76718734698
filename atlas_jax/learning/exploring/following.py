"""A net for a stationary law that has moved: grown where it has gone, and cut where it has left."""

import dataclasses
import heapq

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from atlas_jax._common import noise
from atlas_jax._common.arrays import CHUNK_ELEMENTS, like
from atlas_jax._common.compiling import rounded_up
from atlas_jax._common.progress import task
from atlas_jax.bursts.lost import is_lost
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.net import Graph, parts_of
from atlas_jax.learning.build import build
from atlas_jax.learning.fresh.pairs import FreshPairs, local_bursts, plain_bursts
from atlas_jax.learning.fresh.planning import with_further_walls
from atlas_jax.learning.fresh.settling import settled
from atlas_jax.learning.net import Candidates, Net, link_neighbours, place_net, places_among
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.model.agreement import Sample
from atlas_jax.model.atlas import Atlas, with_correction, with_recipe
from atlas_jax.simulators import Simulator

#: So many paths show where the law has gone. They run in stages that double, between these lengths,
#: until they get no further from the net than this factor.
_N_PATHS = 4096
_FIRST_STAGE = 8
_LAST_STAGE = 256
_STILL_MOVING = 1.2

#: Of each stage, the states at this many times are offered to the net.
_LOOKS = 4

#: Spare places are filled in at most so many layers around the new charts.
_MOST_LAYERS = 12

#: The sizes of a net above this come in four steps for each doubling.
_FEWEST_CHARTS = 16
_MOST_CHARTS = 50_000


@task("following")
def followed(
    atlas: Atlas,
    simulator: Simulator,
    params: PyTree,
    law: Float[np.ndarray, " charts"],
    is_needed: Bool[np.ndarray, " charts"] | None,
    key: PRNGKeyArray,
) -> Atlas:
    """`atlas` on a net that covers the simulator's law at `params`, which its `law` is a guess at.

    The net keeps its size if the charts that are not needed make room, and else takes one of a few
    sizes, so that programs can be used again. Without `is_needed`, all the old charts keep their
    numbers, their coordinates and their tables.
    """
    plan = Plan.of(atlas)
    old = Net.of(atlas)
    path_key, net_key, build_key = noise.split(key, 3)
    bursts = plain_bursts(plan, simulator, params, old.centres, key)
    landmarks = np.asarray(atlas.embedding.frames.landmarks)[:, 1:]

    random = np.random.default_rng(np.asarray(noise.seed_from(path_key)))
    n_paths = int(np.clip(CHUNK_ELEMENTS // bursts.entries, 64, _N_PATHS))
    charts = random.choice(atlas.n_charts, n_paths, p=law / law.sum())
    starts = landmarks[charts, random.integers(landmarks.shape[1], size=n_paths)]
    seen = [_beyond_the_net(atlas, bursts.at(starts, path_key), starts)]
    if not len(seen[0]):
        return atlas
    plan = with_further_walls(plan, bursts, np.concatenate([old.centres, seen[0]]))
    net = _covering(plan, bursts, old, seen[0], net_key)

    may_drop = is_needed is not None
    is_needed = np.ones(old.size, bool) if is_needed is None else is_needed
    needed = np.r_[np.flatnonzero(is_needed), old.size : net.size]
    size = old.size
    if len(needed) > size:
        size = rounded_up(len(needed), _FEWEST_CHARTS, _FEWEST_CHARTS)

    # Room that is left goes to a margin around the new charts, since the law is heading that way.
    newest = net.centres[old.size :]
    for layer in range(_MOST_LAYERS):
        if not len(newest) or net.size - np.sum(~is_needed) >= size:
            break
        layer_key = jax.random.fold_in(net_key, layer)
        seen.append(_ends(bursts.at(newest, layer_key), np.resize(newest, starts.shape)))
        wider = _covering(plan, bursts, net, seen[-1], layer_key)
        newest = wider.centres[net.size :]
        net = wider

    spare = np.flatnonzero(~is_needed)
    ranked = np.r_[np.flatnonzero(is_needed), old.size : net.size, spare[np.argsort(-law[spare])]]
    net = net.take(_connected(link_neighbours(plan, net), ranked, len(needed), size, old.size))

    stored = landmarks.reshape(-1, *landmarks.shape[2:])
    if atlas.pool is not None:
        stored = np.asarray(atlas.pool.pooled)
    points = np.concatenate([stored.astype(starts.dtype), *seen])
    source = FreshPairs(bursts, points, points, build_key, False)
    plan = dataclasses.replace(plan, drops_strays=False)
    new = build(plan, source, Candidates(net, None, _MOST_CHARTS), None if may_drop else atlas)
    return _with_agreement_of(atlas, new)


def _with_agreement_of(old: Atlas, new: Atlas) -> Atlas:
    """Each chart gets the correction and the errors of the nearest old one."""
    nearest = old.embedding.encode_in_blocks(np.asarray(new.flat_net))[0].chart

    def moved(table: Array) -> Array:
        return like(np.asarray(table)[nearest], table)

    correction, errors, sample = old.correction, old.errors, old.sample
    if correction:
        correction = dataclasses.replace(correction, tilt=moved(correction.tilt))
    if errors:
        errors = dataclasses.replace(errors, weight_errors=moved(errors.weight_errors))
    if sample:
        sample = Sample.of(
            new.embedding, *map(np.asarray, (sample.sample_states, sample.sample_chances))
        )
    new = with_recipe(with_correction(new, correction), uncalibrated=old.recipe.uncalibrated)
    return dataclasses.replace(new, correction=correction, errors=errors, sample=sample)


def _beyond_the_net(atlas: Atlas, bursts: Source, y: Points) -> Points:
    """The states that paths from `y` reach and no chart covers."""
    seen = []
    reach = 0.0
    length = _FIRST_STAGE
    while True:
        gaps = []
        for i in range(length):
            y = _ends(bursts.at(y[:1], jax.random.fold_in(bursts.key, length + i)), y)
            if (i + 1) % (length // _LOOKS) == 0:
                gaps.append(atlas.embedding.encode_in_blocks(y)[1] / atlas.delta - 1)
                seen.append(y[gaps[-1] > 0])
        earlier = reach
        reach = float(np.nanmean(np.clip(gaps, 0, None)))
        if reach <= _STILL_MOVING * earlier or length == _LAST_STAGE:
            return np.concatenate(seen)
        length *= 2


def _ends(bursts: Source, starts: Points) -> Points:
    """A path that is lost stays where it was."""
    ends = run_once(bursts, starts, "paths", False).astype(starts.dtype)
    lost = is_lost(ends, 1)
    ends[lost] = starts[lost]
    return ends


def _covering(plan: Plan, bursts: Source, net: Net, points: Points, key: PRNGKeyArray) -> Net:
    """`net` with further centres among the `points`."""
    settling_key, size_key = noise.split(key, 2)
    points = settled(plan, bursts, points, settling_key, False)
    offered, _ = places_among(plan, points, local_bursts(bursts, size_key))
    return place_net(Candidates(net, offered if offered.size else None, _MOST_CHARTS))


def _connected(
    graph: Graph, ranked: Int[np.ndarray, " places"], n_needed: int, size: int, n_old: int
) -> Int[np.ndarray, " chosen"]:
    """`size` places that hang together, or as many more as it takes to reach all that are needed.

    Each part that has an old place grows by whichever of its neighbours is `ranked` first.
    """
    rank = np.argsort(ranked)
    part = parts_of(graph)
    needed = ranked[:n_needed]
    old = needed[needed < n_old]
    firsts = old[np.unique(part[old], return_index=True)[1]]
    n_missing = np.isin(part[needed], part[firsts]).sum()

    chosen = list[int]()
    frontier = sorted(rank[firsts].tolist())
    met = set(frontier)
    while frontier and (n_missing or len(chosen) < size):
        best = heapq.heappop(frontier)
        chosen.append(ranked[best])
        n_missing -= best < n_needed
        for neighbour in set(rank[graph[ranked[best]]].tolist()) - met:
            heapq.heappush(frontier, neighbour)
            met.add(neighbour)
    return np.sort(chosen)
