"""Fresh bursts of `t0`, one after another, as the charts see them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Shaped

from atlas_jax._common.compiling import compiled
from atlas_jax.bursts.lost import is_lost
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.embedding import REACH, Observer
from atlas_jax.model.state import State
from atlas_jax.model.step import Stepper, join, multiply, split
from atlas_jax.simulators import Simulator
from atlas_jax.statistics.correction.origins import Origins
from atlas_jax.statistics.correction.space import KNOWN


def source_for(atlas: Atlas, simulator: Simulator, params: PyTree, key: PRNGKeyArray) -> Source:
    """For bursts of `t0` from any states of the atlas's kind."""
    first = jnp.asarray(np.asarray(atlas.net)[:1])
    return Source(simulator, params, first, key, atlas.t0, atlas.recipe.state_dtype)


class Stage(NamedTuple):
    """Where some paths are, and what happened in the burst that took them there.

    Attributes:
        lost: Whether it was not finite. Such a path stays where it was.
        far: Whether it ended where the atlas knows nothing.
        stop: The first region that it met, or -1.
        elapsed: The share of it that came before that.
    """

    y: Shaped[np.ndarray, "n *shape"]
    state: State
    lost: Bool[np.ndarray, " n"]
    far: Bool[np.ndarray, " n"]
    stop: Int[np.ndarray, " n"]
    elapsed: Float[np.ndarray, " n"]


@dataclasses.dataclass(frozen=True)
class Legs:
    origins: Origins
    source: Source
    regions: Observer | None

    def at(self, y: np.ndarray, before: Stage | None = None, known: State | None = None) -> Stage:
        """The paths at `y`, as if nothing had happened on the way. It may be `known` decoded."""
        atlas = self.origins.atlas
        lost = is_lost(y, 1)
        is_exact = known and self.origins.stored is None and atlas.embedding.limits is None
        found: Any = (known, 0.0) if is_exact else atlas.embedding.encode_in_blocks(y)
        state, distance = found
        lost |= is_lost(state.x, 1)
        if before is not None and lost.any():
            y = y.astype(before.y.dtype)
            y[lost], state.x[lost] = before.y[lost], before.state.x[lost]
            state.chart[lost] = before.state.chart[lost]
        x = state.x / atlas.delta
        far = (np.einsum("ni,ni->n", x, x) > KNOWN**2) | (distance > REACH * atlas.delta)
        stop = np.full(len(y), -1, np.int8)
        if self.regions is not None:
            stop = atlas.embedding.in_blocks(self.regions.at, y)
        return Stage(y, state, lost, far, stop, np.ones(len(y)))

    def after(self, before: Stage, number: int, random: np.random.Generator) -> Stage:
        """One burst later. Its noise depends on its `number`."""
        atlas, key = self.origins.atlas, jax.random.fold_in(self.source.key, number)
        source = dataclasses.replace(self.source, key=key)
        stage = self.at(run_once(source, before.y, "the fresh starts", False), before)
        if (regions := self.regions) is None or (n_steps := round(atlas.t0 / atlas.dt)) == 1:
            return stage
        end = atlas.embedding.coordinates_in_blocks(before.state.chart, stage.y)
        xi = random.standard_normal((len(end), n_steps - 1, atlas.dim), end.dtype)  # type: ignore[arg-type]
        stop, step = atlas.embedding.in_blocks(
            lambda rows: _first_stop(self.origins.stepper, regions, *rows),
            (before.state, end, stage.stop, xi),
        )
        return stage._replace(stop=stop, elapsed=(step + 1) / n_steps)


@compiled
def _first_stop(
    stepper: Stepper,
    regions: Observer,
    start: State,
    end: Float[Array, "n dim"],
    last: Int[Array, " n"],
    xi: Float[Array, "n steps dim"],
) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """The region that each burst met first, or -1, and in which of the model's steps.

    The atlas looks for a region after each step, but a burst shows only its end, which is in the
    region `last`. A Brownian bridge with the chart's noise stands in for the steps between. A
    shorter burst would not do: a simulator may take only whole steps of its own.
    """

    def advance(x: list[Array], row: tuple[Array, Array]) -> tuple[list[Array], Array]:
        left, kicks = row[0], multiply(stepper.diffusion, start.chart, split(row[1]))
        rows = zip(x, split(end), kicks, strict=True)
        y = x = [a + (b - a) / left + ((left - 1) / left) ** 0.5 * k for a, b, k in rows]
        y, chart = stepper.switch(y, start.chart, stepper.choose(y, start.chart))
        # A path that ends outside the regions cannot have touched a wall that would have kept it.
        both = zip(stepper.rebound(y, y, chart), y, strict=True)
        return x, regions(State(join([jnp.where(last < 0, a, b) for a, b in both]), chart))

    n_steps = xi.shape[1] + 1
    left: Any = np.arange(n_steps, 1, -1).astype(xi.dtype)
    stops = jnp.concatenate(
        [lax.scan(advance, split(start.x), (left, xi.swapaxes(0, 1)))[1], last[None]]
    )
    step = jnp.argmax((stops >= 0).at[-1].set(True), 0)
    return jnp.take_along_axis(stops, step[None], 0)[0], step
