"""Where fresh bursts begin: reduced states from the model's law, and full states for those."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Shaped

from atlas_jax._common.arrays import stored
from atlas_jax._common.compiling import compiled
from atlas_jax.geometry.decoders import QuadraticDecoder
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.dynamics import Dynamics, stepper_of
from atlas_jax.model.state import State
from atlas_jax.model.step import Stepper, join, split

#: A reduced state gets the nearest of this many stored ones. The very nearest would leave little
#: variety in whatever the coordinates do not see.
_CANDIDATES = 6


def is_whole(atlas: Atlas) -> bool:
    """Whether the coordinates determine a state, and learning found nothing that has to settle."""
    embedding = atlas.embedding
    decodes = isinstance(embedding.decoder, QuadraticDecoder) and not embedding.frames.may_hide()
    return decodes and atlas.dim == np.prod(embedding.frames.shape) and not atlas.recipe.relax


class Origins:
    """A decoded state is an average, which the simulator may never visit, unless it `is_whole`.

    So otherwise bursts begin at states that it did produce: the pool, or else the landmarks.

    Attributes:
        stepper: Its switches only change coordinates, and its walls only reflect.
    """

    def __init__(self, atlas: Atlas, dynamics: Dynamics) -> None:
        charts = dynamics.charts.undamped()
        if charts.walls is not None:
            walls = np.asarray(charts.walls) * (np.arange(atlas.dim + 2) <= atlas.dim)
            charts = eqx.tree_at(lambda c: c.walls, charts, walls.astype(charts.walls.dtype))
        self.atlas, self.stepper = atlas, stepper_of(dataclasses.replace(dynamics, charts=charts))
        self.undamping = jax.tree.map(np.linalg.inv, atlas.charts.damping)
        self.stored: np.ndarray | None = None
        if not is_whole(atlas):
            landmarks = np.asarray(atlas.embedding.frames.landmarks)
            self.stored = landmarks.reshape(-1, *landmarks.shape[2:])
            self.stored = self.stored if atlas.pool is None else np.asarray(atlas.pool.pooled)
            self.stored = np.concatenate([landmarks[:, 0], self.stored])
            state = atlas.embedding.encode_in_blocks(self.stored)[0]
            state.chart[: atlas.n_charts], state.x[: atlas.n_charts] = np.arange(atlas.n_charts), 0
            self.x, self.order = state.x, np.argsort(state.chart, kind="stable")
            self.count = np.bincount(state.chart)
            self.first = np.cumsum(self.count) - self.count

    def moved(self, state: State, fraction: Any, random: np.random.Generator) -> State:
        """Points of a cloud after this `fraction` of a step, in their nearest charts."""
        x, chart = np.asarray(state.x), np.asarray(state.chart)
        xi = random.standard_normal(x.shape, x.dtype)
        fraction = np.broadcast_to(fraction, chart.shape).astype(x.dtype)
        if self.undamping is not None:  # they have had the pull of a whole step
            undone = np.einsum("nij,nj->ni", self.undamping[chart], x) - x
            x = x + np.where(fraction > 0, 1 - fraction, 0)[:, None] * undone
        return self.atlas.embedding.in_blocks(
            lambda rows: _moved(self.stepper, *rows),
            (State(x, chart), xi, fraction),  # type: ignore[arg-type]
        )

    def lifted(self, state: State, random: np.random.Generator) -> Shaped[np.ndarray, "n *shape"]:
        embedding, chart = self.atlas.embedding, np.asarray(state.chart)
        if self.stored is None:
            return embedding.in_blocks(embedding.decode, state)
        drawn = random.integers(self.count[chart], size=(_CANDIDATES, len(chart)))
        drawn = self.order[self.first[chart] + drawn]
        nearest = np.sum(((self.x[drawn] - state.x) / self.atlas.delta) ** 2, -1).argmin(0)
        return self.stored[drawn[nearest, np.arange(len(chart))]]


@compiled
def _moved(
    stepper: Stepper, state: State, xi: Float[Array, "n dim"], fraction: Float[Array, " n"]
) -> State:
    x = stepper.move(split(state.x), state.chart, xi.T, fraction)
    x = stored(stepper.rebound(x, x, state.chart))
    x, chart = stepper.switch(x, state.chart, stepper.choose(x, state.chart))
    return State(join(x), chart)
