"""Regions in which paths stop, and those that give a number with an unexpected meaning."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team, team_jit
from atlas_jax._common.loops import map_rows
from atlas_jax._common.trees import as_flat
from atlas_jax.markov.chain import AtNodes
from atlas_jax.matrix.crossings import Borders
from atlas_jax.matrix.grid import Grid
from atlas_jax.model.agreement import Errors
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.dynamics import Dynamics, stepper_of
from atlas_jax.model.embedding import REACH, Embedding, Observer
from atlas_jax.model.state import State
from atlas_jax.model.step import join, split

Region = Callable[[Array], Bool[Array, ""]]

#: A region is narrow if the steps that pass over it, seen at their middle, are this share of those
#: that end in it. The share is about one for a very thin region. Below this, one that lies across
#: the way is reached late by a few percent at most.
_PASSED_OVER = 0.4

#: That is judged from about so many steps of all nodes together, and within these from each.
_STEPS = 2**20
_STEPS_OF_A_NODE = (8, 1024)


class Core(eqx.Module):
    """The states whose nearest chart is one of some."""

    embedding: Embedding
    is_core: Bool[Array, " charts"]

    @classmethod
    def of(cls, atlas: Atlas, cores: Int[Array, " charts"], number: int) -> "Core":
        """Statistics ask about millions of states, so only the charts at its rim compete."""
        if checks.is_transformed(atlas.charts.neighbours, cores):
            return cls(atlas.embedding, cores == number)
        is_core = np.asarray(cores) == number
        kept = np.unique(np.asarray(atlas.charts.neighbours)[is_core])
        frames = atlas.embedding.frames
        frames = dataclasses.replace(
            frames,
            landmarks=frames.landmarks[kept, :1],
            anchors=0 * frames.anchors[kept],  # they serve only for coordinates
            weights=frames.weights[kept],
            rulers=None if frames.rulers is None else frames.rulers[kept],
        )
        return cls(dataclasses.replace(atlas.embedding, frames=frames), jnp.asarray(is_core[kept]))

    def __call__(self, y: ArrayLike) -> Bool[Array, "*batch"]:
        state, distance = self.embedding.encode(jnp.asarray(as_flat(self.embedding.form, y, "y")))
        is_near = distance <= REACH * self.embedding.frames.delta
        return is_near & self.is_core.at[state.chart].get(mode="clip")


def is_in(region: Region, y: Array) -> Bool[Array, ""]:
    """`region(y)`, checked."""
    inside = jnp.asarray(region(y))
    if inside.size != 1:
        raise ValueError(f"region must return one truth value, but returned shape {inside.shape}.")
    if jnp.issubdtype(inside.dtype, jnp.inexact):
        checks.warn(
            f"region returned a {inside.dtype} and no truth value, so every state at which it is "
            "not exactly zero counts as inside. Return a comparison, such as y[0] > 1."
        )
    return inside.reshape(()).astype(bool)


def first_holding(regions: Sequence[Region]) -> Callable[[Array], Int[Array, ""]]:
    """What gives the number of the first region that holds a state, or -1."""

    def first(y: Array) -> Array:
        which = jnp.int8(-1)
        for i, region in reversed(list(enumerate(regions))):
            which = jnp.where(is_in(region, lax.stop_gradient(y)), jnp.int8(i), which)
        return which

    return first


def stopping_in(atlas: Atlas, regions: Sequence[Region]) -> Borders:
    return Borders.of(atlas, first_holding(regions))


@compiled
def is_outside(borders: Borders, state: State) -> Bool[Array, "*batch"]:
    return borders.regions(lax.stop_gradient(state)) < 0


@compiled
def time_error(errors: Errors, stops: Int[Array, "charts *points"]) -> Float[Array, ""]:
    """The model's relative error in a time until the points that stop.

    A region that weighs too much is reached too soon. Its best-known chart stands for it, since
    that is its heaviest, where most paths arrive.
    """
    has_stops = (stops >= 0).reshape(len(stops), -1).any(1)
    of_region = errors.of_charts.min(where=has_stops, initial=jnp.inf)
    return jnp.hypot(errors.time_error, jnp.where(has_stops.any(), of_region, 0))


def warn_of_regions(
    atlas: Atlas,
    dynamics: Dynamics,
    regions: dict[str, Region],
    grid: Grid,
    visits: AtNodes | None,
) -> None:
    """If they overlap, or are so narrow that paths step over them. By default all nodes count."""
    membership = atlas.embedding.pull_back(
        lambda y: jnp.stack([is_in(region, y) for region in regions.values()])
    )
    are_wide = all(isinstance(region, Core) for region in regions.values())
    n_draws = np.clip(_STEPS // math.prod(grid.nodes.origins.shape[:2]), *_STEPS_OF_A_NODE)
    counted = _count_steps(
        dynamics, membership, grid.nodes.origins, 1 if are_wide else int(n_draws)
    )
    entered, passed_over, in_several = jax.tree.map(np.asarray, counted)
    if in_several.any():
        first = next(iter(regions))
        checks.warn(
            f"{' and '.join(regions)} overlap near chart {in_several.argmax()}. States in both "
            f"count as {first}. Make them disjoint."
        )
    weights = np.ones(entered.shape[:2]) if visits is None else np.asarray(visits, float).clip(0)
    weights = np.where(np.isfinite(weights), weights, 0)
    passing, entering = (np.tensordot(weights, shares, 2) for shares in (passed_over, entered))
    for name, over, into in zip(regions, passing, entering, strict=True):
        if not are_wide and over > _PASSED_OVER * into:
            checks.warn(
                f"{name} is narrower than a step of dt={atlas.dt:g}. Paths may pass over it "
                "unseen, and then seem to reach it late. Widen it, or let it include what "
                "lies beyond."
            )


@team_jit
def _count_steps(
    team: Team,
    dynamics: Dynamics,
    membership: Observer,
    origins: Float[Array, "charts nodes dim"],
    n_draws: int,
) -> tuple[Float[Array, "charts nodes regions"], Array, Bool[Array, " charts"]]:
    """The shares of steps that enter each region or pass over it, and whether any ends in two."""
    stepper = stepper_of(dynamics)
    n_nodes = origins.shape[1]
    path = jnp.arange(n_draws * n_nodes, dtype=jnp.int32).reshape(n_draws, n_nodes)

    def one(chart: Array, origins: Array) -> tuple[Array, Array, Array]:
        start = split(dynamics.delta * origins[None])
        free = stepper.move(
            start, chart, stepper.noise(noise.seed_from(jax.random.key(0)), chart, path)
        )
        end = join(stepper.rebound(start, stepper.confine(free), chart))
        first = jnp.broadcast_to(join(start), end.shape)
        stages = jnp.stack([first, (first + end) / 2, end])
        at_start, at_middle, at_end = membership(State(stages, jnp.full(stages.shape[:-1], chart)))
        entered = ~at_start & at_end
        passed_over = ~at_start & at_middle & ~at_end
        shares = (jnp.mean(a, 0, dtype=origins.dtype) for a in (entered, passed_over))
        return *shares, (at_end.sum(-1) > 1).any()  # type: ignore[return-value]

    return map_rows(team, one, origins, cost=3 * path.size, n_used=dynamics.n_used)
