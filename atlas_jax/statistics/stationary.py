"""Means over the stationary law, and samples from it."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import CHUNK_ELEMENTS, einsum
from atlas_jax._common.devices import Team, team_jit
from atlas_jax._common.memory import check_fits
from atlas_jax.model.atlas import Atlas, stepper_for
from atlas_jax.model.embedding import Observable
from atlas_jax.model.state import State
from atlas_jax.model.step import join, split
from atlas_jax.statistics.chain import GROUPS, Chain
from atlas_jax.statistics.estimate import (
    Estimate,
    connected,
    estimate,
    observe,
    warn_unless,
)
from atlas_jax.statistics.sampling import hops_from
from atlas_jax.statistics.transfer import Law, Solution, jackknife


def stationary_mean(
    atlas: Atlas, observable: Observable, *, key: PRNGKeyArray, effort: float = 1.0
) -> Estimate:
    """The mean of `observable` over the stationary law.

    The cost does not depend on how slowly the system mixes, and nothing assumes reversibility.

    Args:
        atlas: The model.
        observable: A function of one state of the original space. It may return any pytree of
            numbers or truth values.
        key: A JAX random key.
        effort: Scales the number of samples. Four times the effort about halves `stderr`.
    """
    atlas = connected(atlas)
    result = _stationary_mean(atlas, observable, key, checks.positive("effort", effort))
    warn_unless(result.converged, "stationary_mean")
    return result


@team_jit
def _stationary_mean(
    team: Team, atlas: Atlas, observable: Observable, key: PRNGKeyArray, effort: float
) -> Estimate:
    chain, function = Chain(team, atlas, effort), observe(atlas, observable)
    shapes = jax.eval_shape(function, State(atlas.drift[0], jnp.int32(0)))
    size = max(1, sum(a.size for a in jax.tree.leaves(shapes)))
    solution = Solution(chain, key)

    def weights(law: Law) -> Array:
        return law.density * (law.mass / law.mass.sum())[:, None]

    pooled = weights(solution.law())
    partial = jax.vmap(weights)(solution.partial_laws)
    group = jnp.arange(chain.n_points) * GROUPS // chain.n_points
    kept = (jnp.arange(GROUPS)[:, None] != group[None]).astype(chain.dtype) / (GROUPS - 1) * GROUPS
    # An observable is seen one step on from the cloud, where the law is smoother still.
    most = CHUNK_ELEMENTS // (chain.n_points * size)
    n_draws = 2 * max(1, min(chain.n_draws // 4, most) // 2)

    @jax.checkpoint
    def one(chart: Array, x: Array, pooled: Array, partial: Array) -> PyTree:
        hop, features = hops_from(chain, chart, x, solution.seed, 2, n_draws), chain.features(x)
        weight = einsum("f,nf->n", pooled, features) / chain.n_points
        others = kept * einsum("gf,nf->gn", partial, features) / chain.n_points

        def sums(values: Array) -> tuple[Array, Array]:
            plain = values.mean(0)
            # The score multiplies only the deviation, which keeps the gradient's noise small.
            deviation = values - lax.stop_gradient(plain.mean(0))[None, None]
            live = plain + einsum("dn,dn...->n...", hop.ratio - 1, deviation) / n_draws
            return einsum("n,n...->...", weight, live), einsum("gn,n...->g...", others, plain)

        return [sums(values) for values in jax.tree.leaves(function(hop.seen))]

    def total(rows: tuple, used: Bool[Array, " charts"]) -> PyTree:
        def add(total: PyTree, row: tuple) -> tuple[PyTree, None]:
            return jax.tree.map(lambda a, b: a + jnp.where(row[1], b, 0), total, one(*row[0])), None

        zero = [
            (jnp.zeros(a.shape, a.dtype), jnp.zeros((GROUPS, *a.shape), a.dtype))
            for a in jax.tree.leaves(shapes)
        ]
        return lax.scan(add, zero, (rows, used))[0]

    charts = jnp.arange(chain.n_charts, dtype=jnp.int32)
    totals = team.sum(total, (charts, solution.cloud, pooled, partial.swapaxes(0, 1)))
    structure = jax.tree.structure(shapes)
    finite = jnp.stack([jnp.isfinite(value).all() for value, _ in totals]).all()
    return estimate(
        jax.tree.unflatten(structure, [value for value, _ in totals]),
        jax.tree.unflatten(structure, [jackknife(values) for _, values in totals]),
        solution.converged & finite,
    )


def sample_stationary(atlas: Atlas, n: int, *, key: PRNGKeyArray, effort: float = 1.0) -> State:
    """`n` states from the stationary law.

    As in the paper, each ends on a step of random length between 0 and `dt`, so the law is that of
    the motion between the steps too. If the law has not converged there is a warning, or under
    `jit` the states are NaN. `effort` is as for `stationary_mean`.
    """
    atlas, n = connected(atlas), checks.count("n", n)
    check_fits(f"n={n:,} states", n * (atlas.dim * atlas.drift.dtype.itemsize + 4), "Lower n.")
    state, converged = _sample(atlas, n, key, checks.positive("effort", effort))
    warn_unless(converged, "sample_stationary")
    if checks.is_traced(converged):
        return State(jnp.where(converged, state.x, jnp.nan), state.chart)
    return state


@team_jit
def _sample(
    team: Team, atlas: Atlas, n: int, key: PRNGKeyArray, effort: float
) -> tuple[State, Bool[Array, ""]]:
    solve_key, chart_key, point_key, fraction_key, step_key = noise.split(key, 5)
    chain = Chain(team, lax.stop_gradient(atlas), effort)
    solution = Solution(chain, solve_key)
    mass = solution.law().mass
    chart = jax.random.choice(chart_key, atlas.n_charts, (n,), p=mass / mass.sum()).astype(
        jnp.int32
    )
    x = solution.cloud[chart, jax.random.randint(point_key, (n,), 0, chain.n_points)]

    # A short run parts the samples that drew the same point.
    stepper, state = stepper_for(atlas, State(x, chart))
    seed, path = noise.seed_from(step_key), jnp.arange(n)
    state = stepper.run(stepper.begin(state, seed, path, 1), chain.n_rounds).state
    fraction = jax.random.uniform(fraction_key, (n,), chain.dtype)
    y, chart = stepper(split(state.x), state.chart, stepper.noise(seed, 0, path), fraction)
    return State(join(y), chart), solution.converged
