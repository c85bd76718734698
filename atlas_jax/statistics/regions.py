"""Regions that give a number with another meaning than the user expects."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team, driver
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.embedding import Observer
from atlas_jax.model.step import split
from atlas_jax.statistics.chain import Chain, Region, as_states, is_in
from atlas_jax.statistics.solution import Solution

#: A region is narrow if the steps that pass over it, seen at their middle, are this share of those
#: that end in it. The share is about one for a very thin region. Below this, one that lies across
#: the way is reached late by a few percent at most.
_PASSED_OVER = 0.4


def warn_of_regions(
    atlas: Atlas,
    dynamics: Dynamics,
    regions: dict[str, Region],
    found: Solution | None,
    seed: noise.Seed,
    steps_matter: bool,
) -> None:
    """If they overlap, or are so narrow that paths step over them. A traced solve cannot tell."""
    if found is None or checks.is_traced(found):
        return
    membership = atlas.embedding.pull_back(
        lambda y: jnp.stack([is_in(region, y) for region in regions.values()])
    )
    counted = _count(dynamics, membership, found.cloud.points, seed)
    entered, passed_over, in_several = jax.tree.map(np.asarray, counted)
    if in_several.any():
        first = next(iter(regions))
        checks.warn(
            f"{' and '.join(regions)} overlap near chart {in_several.argmax()}. States in both "
            f"count as {first}. Make them disjoint."
        )
    visits = np.asarray(found.law.mass)
    for name, over, into in zip(regions, visits @ passed_over, visits @ entered, strict=True):
        if steps_matter and over > _PASSED_OVER * into:
            checks.warn(
                f"{name} is narrower than a step of dt={atlas.dt:g}, and is looked for only after "
                "each step. Paths pass over it unseen, so they seem to reach it late. Widen it, "
                "or let it include what lies beyond."
            )


@driver
def _count(team: Team, dynamics: Dynamics, *arguments: object) -> tuple[Array, Array, Array]:
    return _count_steps(team, Chain.of(dynamics, effort=1.0), *arguments)  # type: ignore[arg-type]


@compiled
def _count_steps(
    team: Team,
    chain: Chain,
    membership: Observer,
    points: Float[Array, "charts groups points dim"],
    seed: noise.Seed,
) -> tuple[Float[Array, "charts regions"], Float[Array, "charts regions"], Bool[Array, " charts"]]:
    """The shares of steps that enter each region or pass over it, and whether any ends in two."""

    def one(chart: Array, x: Array) -> tuple[Array, Array, Array]:
        start = split(x.reshape(1, -1, x.shape[-1]))
        end = chain.move(start, chart, chain.draws(seed, 0, chart, start[0].size, 2))
        stages = [
            jnp.stack(jnp.broadcast_arrays(a, (a + b) / 2, b))
            for a, b in zip(start, end, strict=True)
        ]
        at_start, at_middle, at_end = membership(as_states(stages, chart))
        entered = ~at_start & at_end
        passed_over = ~at_start & at_middle & ~at_end
        shares = (jnp.mean(a, (0, 1), dtype=chain.dtype) for a in (entered, passed_over))
        return *shares, (at_end.sum(-1) > 1).any()  # type: ignore[return-value]

    return chain.map(team, one, points, cost=6 * points.shape[1] * points.shape[2])
