"""How long paths take to reach a region, and which of two they reach first."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from atlas_jax._common import checks
from atlas_jax._common.arrays import einsum, map_in_chunks
from atlas_jax._common.devices import Team, replicated, team_jit
from atlas_jax.model.atlas import Atlas, as_state
from atlas_jax.model.state import State
from atlas_jax.statistics.chain import GROUPS, Chain, Region
from atlas_jax.statistics.estimate import (
    Estimate,
    as_starts,
    connected,
    estimate,
    warn_unless,
)
from atlas_jax.statistics.transfer import Law, Solution, Transfer, jackknife


def mean_passage_time(
    atlas: Atlas, start: State, region: Region, *, key: PRNGKeyArray, effort: float = 1.0
) -> Estimate:
    """The mean time until a path is first in `region`, which is checked after every step.

    No path is run to its end, so a long time costs no more than a short one.

    Args:
        atlas: The model.
        start: One state, or several to average over. One that is in the region counts as zero.
        region: A function that says whether one state of the original space lies in it.
        key: A JAX random key.
        effort: As for `stationary_mean`.
    """
    atlas = connected(atlas)
    result = _passage_time(
        atlas, as_starts(atlas, start), region, key, checks.positive("effort", effort)
    )
    warn_unless(result.converged, "mean_passage_time (does the region lie within the atlas?)")
    return result


@team_jit
def _passage_time(
    team: Team, atlas: Atlas, start: State, region: Region, key: PRNGKeyArray, effort: float
) -> Estimate:
    chain = Chain(team, atlas, effort, start, [region])
    solution = Solution(chain, key)

    def time(law: Law) -> Array:
        moving = jnp.mean(chain.stopped(start) < 0, dtype=chain.dtype)
        steps = jnp.where(moving > 0, moving + law.mass.sum(), 0)
        return jnp.where(jnp.isnan(start.x).any(), jnp.nan, atlas.dt * steps)

    value = time(solution.law())
    partial = jax.vmap(time)(solution.partial_laws)
    return estimate(value, jackknife(partial), solution.converged & jnp.isfinite(value))


def committor(
    atlas: Atlas,
    start: State,
    source: Region,
    target: Region,
    *,
    key: PRNGKeyArray,
    effort: float = 1.0,
) -> Estimate:
    """For each start, the probability of reaching `target` before `source`.

    One solve serves all starts, and the result has their batch shape. It is 0 in `source`, and 1
    in the rest of `target`. The other arguments are as for `mean_passage_time`.
    """
    atlas = connected(atlas)
    start = replicated(as_state(atlas, start, "start"))
    result = _committor(atlas, start, source, target, key, checks.positive("effort", effort))
    warn_unless(result.converged, "committor (do both regions lie within the atlas?)")
    return result


@team_jit
def _committor(
    team: Team,
    atlas: Atlas,
    start: State,
    source: Region,
    target: Region,
    key: PRNGKeyArray,
    effort: float,
) -> Estimate:
    everywhere = State(jnp.zeros_like(atlas.drift), jnp.arange(atlas.n_charts, dtype=jnp.int32))
    chain = Chain(team, atlas, effort, everywhere, [source, target])
    solution = Solution(chain, key)

    def polynomials(transfer: Transfer, shape: Array) -> Array:
        """What reaches the target is linear in what enters, and the committor is the slope."""

        def reached(entering: Array) -> Array:
            law = solution.law_at(transfer._replace(source=entering), shape)
            return jnp.sum(law.mass * law.flux[:, -1, 0])

        return jax.grad(reached)(transfer.source)

    variants = (solution.transfer, solution.shape), (solution.partial, solution.partial_shapes)
    found = jax.vmap(polynomials)(
        *jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), *variants)
    )
    pooled, partial = found[0], found[1:]

    def one(state: State) -> tuple[Array, Array]:
        first = chain.leave(state[None], solution.seed, 3, chain.n_draws)
        features, ratio = chain.features(first.x)[:, :, 0], first.ratio[:, :, 0]
        chart, slot = first.chart[:, :, 0], first.slot[:, :, 0]

        def chance(coefficients: Array) -> Array:
            onward = einsum("gdf,gdf->gd", coefficients[chart], features)
            return jnp.where(slot < chain.n_slots, onward, slot - chain.n_slots)

        chances = chance(pooled)
        value = chances.mean() + jnp.mean(
            (ratio - 1) * (chances - lax.stop_gradient(chances.mean()))
        )
        kept = (1 - jnp.eye(GROUPS, dtype=chain.dtype)) / (GROUPS - 1)
        error = jackknife(jnp.sum(kept * jax.vmap(chance)(partial).mean(2), axis=1))
        which = chain.stopped(state)
        value = jnp.where(which < 0, jnp.clip(value, 0, 1), which)
        return jnp.where(jnp.isnan(state.x).any(), jnp.nan, value), jnp.where(which < 0, error, 0)

    value, stderr = map_in_chunks(
        one, start, start.shape, GROUPS**2 * chain.n_draws * pooled.shape[1]
    )
    both_met = (solution.transfer.base[:, -2:, 0] > 0).any(0).all()
    return estimate(value, stderr, solution.converged & both_met)
