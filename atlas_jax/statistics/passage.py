"""How long paths take to reach a region, and which of two they reach first."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import map_in_chunks
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver, replicated
from atlas_jax._common.progress import task
from atlas_jax.model.atlas import Atlas, as_atlas, as_state
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.embedding import Observer
from atlas_jax.model.state import State
from atlas_jax.statistics.chain import GROUPS, Chain, Region, checked_effort, stopping_in
from atlas_jax.statistics.correction.eager import refuse_other_slopes
from atlas_jax.statistics.correction.fresh import FreshBursts, as_guide, corrected
from atlas_jax.statistics.correction.guide import chain_of_charts
from atlas_jax.statistics.correction.passages import Committor, PassageTime
from atlas_jax.statistics.correction.starts import Starts
from atlas_jax.statistics.estimate import (
    Estimate,
    as_starts,
    connected,
    estimate,
)
from atlas_jax.statistics.regions import warn_of_regions
from atlas_jax.statistics.sampling import Deviation, Sums, enter
from atlas_jax.statistics.solution import Solution, law_by_group, solve, standard_error
from atlas_jax.statistics.transfer import Law


@task("mean_passage_time")
def mean_passage_time(
    atlas: Atlas,
    start: State | ArrayLike,
    region: Region,
    *,
    key: PRNGKeyArray,
    effort: float = 1.0,
    correct: FreshBursts | None = None,
) -> Estimate:
    """The mean time until a path is first in `region`, which is checked after every step.

    Outside `jit` there is a warning if it is so narrow that paths step over it. No path is run to
    its end, so a long time costs no more than a short one.

    Args:
        atlas: The model.
        start: One state, or several to average over. One that is in the region counts as zero.
            They may be reduced, or states of the original space, which `correct` uses whole.
        region: A function that says whether one state of the original space lies in it.
        key: A JAX random key.
        effort: As for `stationary_mean`.
        correct: The same. The region is then checked after each of the simulator's own steps.
    """
    atlas = as_guide(atlas, correct)
    posed = partial(posed_passage_time, atlas, start, region, key, effort, correct is None)
    name = "mean_passage_time (does the region lie within the atlas?)"
    return corrected(atlas, posed, correct, key, name)


def posed_passage_time(
    atlas: Atlas,
    start: State | ArrayLike,
    region: Region,
    key: PRNGKeyArray,
    effort: float,
    steps_matter: bool,
) -> tuple[Estimate, Callable[[], PassageTime]]:
    """The atlas's answer, and what puts the same question to the simulator."""
    encoded = as_starts(atlas, _encoded(atlas, start))
    seed = noise.seed_from(key)
    dynamics = connected(atlas)
    stops = stopping_in(atlas, [region])
    keep = not checks.is_transformed(dynamics, encoded, stops, seed)
    work = seed, checked_effort(dynamics, effort), keep
    plain, solution = _passage_time(dynamics, encoded, stops, *work)
    warn_of_regions(atlas, dynamics, {"region": region}, solution, seed, steps_matter)

    def pose() -> PassageTime:
        refuse_other_slopes(encoded, stops)
        guide = chain_of_charts(atlas, solution, n_regions=1)
        return PassageTime(guide, stops, Starts.of(atlas, start, encoded, stops), atlas.t0)

    return plain, pose


def _encoded(atlas: Atlas, start: State | ArrayLike) -> State:
    return start if isinstance(start, State) else as_atlas(atlas).encode(start)


@driver
def _passage_time(
    team: Team,
    dynamics: Dynamics,
    start: State,
    region: Observer,
    seed: noise.Seed,
    effort: float,
    keep: bool,
) -> tuple[Estimate, Solution | None]:
    chain = Chain.of(dynamics, effort)
    entrance = enter(chain, region, start, noise.branch(seed, 2))
    found = solve(team, chain, seed, region, entrance)
    result = _time(dynamics.dt, entrance.moving, found.law, law_by_group(found), found.converged)
    return result, found if keep else None


@compiled
def _time(dt: Array, moving: Array, law: Law, by_group: Array, converged: Array) -> Estimate:
    value = dt * jnp.where(moving == 0, 0, moving + law.mass.sum())
    stderr = standard_error(dt * by_group[..., 0].sum(1), value)
    return estimate(value, stderr, converged & jnp.isfinite(value))


@task("committor")
def committor(
    atlas: Atlas,
    start: State | ArrayLike,
    source: Region,
    target: Region,
    *,
    key: PRNGKeyArray,
    effort: float = 1.0,
    correct: FreshBursts | None = None,
) -> Estimate:
    """For each start, the probability of reaching `target` before `source`.

    One solve serves all starts, and the result has their batch shape. It is 0 in `source`, and 1
    in the rest of `target`, with a warning if the two overlap. The other arguments are as for
    `mean_passage_time`.
    """
    atlas = as_guide(atlas, correct)
    posed = partial(_posed_committor, atlas, start, source, target, key, effort, correct is None)
    name = "committor (do both regions lie within the atlas?)"
    return corrected(atlas, posed, correct, key, name)


def _posed_committor(
    atlas: Atlas,
    start: State | ArrayLike,
    source: Region,
    target: Region,
    key: PRNGKeyArray,
    effort: float,
    steps_matter: bool,
) -> tuple[Estimate, Callable[[], Committor]]:
    encoded = replicated(as_state(atlas, _encoded(atlas, start), "start"))
    seed = noise.seed_from(key)
    dynamics = connected(atlas)
    stops = stopping_in(atlas, [source, target])
    keep = not checks.is_transformed(dynamics, encoded, stops, seed)
    work = seed, checked_effort(dynamics, effort, True), keep
    plain, solution = _committor(dynamics, encoded, stops, *work)
    regions = {"source": source, "target": target}
    warn_of_regions(atlas, dynamics, regions, solution, seed, steps_matter)

    def pose() -> Committor:
        refuse_other_slopes(encoded, stops)
        guide = chain_of_charts(atlas, solution, n_regions=2)
        return Committor(guide, stops, Starts.of(atlas, start, encoded, stops), atlas.t0)

    return plain, pose


@driver
def _committor(
    team: Team,
    dynamics: Dynamics,
    start: State,
    regions: Observer,
    seed: noise.Seed,
    effort: float,
    keep: bool,
) -> tuple[Estimate, Solution | None]:
    chain = Chain.of(dynamics, effort)
    entrance = enter(without_derivative(chain), regions, _centres(dynamics), noise.branch(seed, 2))
    found = solve(team, chain, seed, regions, entrance, every_row=True)
    result = _chances(chain, regions, start, *_polynomials(found), noise.branch(seed, 3))
    return result, found if keep else None


@compiled
def _centres(dynamics: Dynamics) -> State:
    """Of all charts, with some again in place of the padding."""
    chart = jnp.arange(dynamics.n_charts, dtype=jnp.int32)
    chart = chart if dynamics.n_used is None else chart % dynamics.n_used
    return State(jnp.zeros_like(dynamics.drift), chart)


@compiled
def _polynomials(found: Solution) -> tuple[Float[Array, "charts features"], Array, Bool[Array, ""]]:
    """The committor in each chart, each group's change to it, and whether it can be trusted."""
    law = without_derivative(found.law)

    def polynomials(sums: Sums, deviation: Deviation | None = None) -> Array:
        """What reaches the target is linear in what enters, and the committor is the slope."""

        def reached(source: Array) -> Array:
            return (
                found.transfer.law_at(law, sums._replace(source=source), deviation)
                .flux[:, -1]
                .sum()
            )

        return jax.grad(reached)(sums.source)

    both_met = (found.transfer.leaving[:, 0, -2:] > 0).any(0).all()
    return polynomials(found.sums), found.by_group(polynomials), found.converged & both_met


@compiled
def _chances(
    chain: Chain,
    regions: Observer,
    start: State,
    pooled: Array,
    by_group: Array,
    converged: Array,
    seed: noise.Seed,
) -> Estimate:
    """One step from each start smooths the polynomials, and meets any region nearby."""
    n_draws = 16 * chain.n_draws

    def one(state: State) -> tuple[Array, Array]:
        exit_, ends, ratio = jax.tree.map(
            lambda a: a[:, :, 0], chain.leave(regions, state[None], seed, n_draws)
        )
        features, alive = chain.features(ends.x), exit_ < chain.n_slots
        stopped = (exit_ - chain.n_slots).astype(chain.dtype)
        chances = jnp.where(alive, jnp.sum(pooled[ends.chart] * features, -1), stopped)
        plain = chances.mean()
        value = plain + jnp.mean((ratio - 1) * (chances - lax.stop_gradient(plain)))
        changes = jnp.sum(by_group[np.arange(GROUPS)[:, None], ends.chart] * features, -1)
        error = standard_error(jnp.mean(chances - plain + jnp.where(alive, changes, 0), 1), value)
        which = regions(lax.stop_gradient(state))
        value = jnp.where(which < 0, jnp.clip(value, 0, 1), which.astype(chain.dtype))
        return jnp.where(jnp.isnan(state.x).any(), jnp.nan, value), jnp.where(which < 0, error, 0)

    cost = 8 * GROUPS * n_draws * pooled.shape[1]
    value, stderr = map_in_chunks(one, start, start.shape, cost)
    return estimate(value, stderr, converged)
