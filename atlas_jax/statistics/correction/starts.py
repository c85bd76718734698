"""True states: those that an atlas has stored, and those that stand for the starts of a passage."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy.spatial import KDTree

from atlas_jax._common import checks
from atlas_jax._common.trees import as_flat
from atlas_jax.geometry.decoders import QuadraticDecoder
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.embedding import Observer
from atlas_jax.model.state import State

States = Shaped[np.ndarray, "n *shape"]

#: A reduced state is replaced by this many true ones, for variety in what it does not see.
_STAND_INS = 16

#: Of a chart's pool at most so many are used, which is as many as it can have walkers.
_MOST_POOLED = 256


class Starts(NamedTuple):
    """The starts of a passage.

    Attributes:
        stop: For each start, the region that it lies in, or -1.
        y: True states for the others, equally many for each.
        owner, chart: For each of those, which of these others it stands for, and its chart.
    """

    stop: Int[np.ndarray, " starts"]
    y: States
    owner: Int[np.ndarray, " n"]
    chart: Int[np.ndarray, " n"]

    @classmethod
    def of(cls, atlas: Atlas, given: Any, encoded: State, regions: Observer) -> "Starts":
        """`given` is the user's own argument, which may be a `State` or else raw states."""
        embedding = atlas.embedding
        chart = np.asarray(encoded.chart).ravel()
        state = State(np.asarray(encoded.x).reshape(len(chart), -1), chart)  # type: ignore[arg-type]
        if not isinstance(given, State):
            y = checks.real("start", as_flat(embedding.form, given, "start"))
            y = y.reshape(len(chart), *embedding.frames.shape)
        elif _decodes_exactly(atlas):
            y = embedding.in_blocks(embedding.decode, state)
            y = y if np.dtype(atlas.recipe.state_dtype).kind == "f" else y.round()
        else:
            return _with_stand_ins(atlas, state, regions)
        stop = embedding.in_blocks(regions.at, y)
        moving = stop < 0
        return cls(stop, y[moving], np.arange(moving.sum()), chart[moving])


def stored_states(atlas: Atlas, regions: Observer | None) -> States:
    """Outside any regions. Centres are left out, since one may be an average that never occurs."""
    landmarks = np.asarray(atlas.embedding.frames.landmarks)
    y = landmarks[:, 1:].reshape(-1, *landmarks.shape[2:])
    if atlas.pool is not None:
        pool = jax.tree.map(np.asarray, atlas.pool)
        rank = np.arange(len(pool.pooled)) - np.repeat(pool.pool_first, pool.pool_size)
        y = np.concatenate([y, pool.pooled[rank < _MOST_POOLED].astype(y.dtype)])
    return y if regions is None else y[atlas.embedding.in_blocks(regions.at, y) < 0]


def _decodes_exactly(atlas: Atlas) -> bool:
    embedding = atlas.embedding
    decodes = isinstance(embedding.decoder, QuadraticDecoder) and not embedding.frames.may_hide()
    return decodes and atlas.dim == np.prod(embedding.frames.shape)


def _with_stand_ins(atlas: Atlas, state: State, regions: Observer) -> Starts:
    embedding = atlas.embedding
    stop = embedding.in_blocks(regions.of, state)
    x = np.asarray(state.x)[stop < 0]
    chart = np.asarray(state.chart)[stop < 0]
    stored = stored_states(atlas, regions)
    home = embedding.encode_in_blocks(stored)[0].chart
    neighbours = np.asarray(atlas.charts.neighbours)

    chosen = np.zeros((len(chart), _STAND_INS), int)
    for own in np.unique(chart):
        near = np.flatnonzero(np.isin(home, neighbours[own]))
        if not len(near):
            raise ValueError(
                f"start lies in chart {own}, around which the atlas has stored no state outside "
                "the regions. Pass the simulator's own states as start, without encoding them."
            )
        places = embedding.coordinates_in_blocks(np.full(len(near), own), stored[near])
        chosen[chart == own] = near[_balanced(x[chart == own], places)]
    owner = np.repeat(np.arange(len(chart)), _STAND_INS)
    return Starts(stop, stored[chosen.ravel()], owner, chart[owner])


def _balanced(
    targets: Float[np.ndarray, "starts dim"], places: Float[np.ndarray, "n dim"]
) -> Int[np.ndarray, "starts stand_ins"]:
    """Places near each target. Each makes up for the offset so far, so that their mean hits it."""
    tree = KDTree(places)
    offset = np.zeros(targets.shape)
    chosen = []
    for _ in range(_STAND_INS):
        chosen.append(tree.query(targets - offset)[1])
        offset += places[chosen[-1]] - targets
    return np.stack(chosen, 1)
