"""Means over the stationary law, and samples from it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import CHUNK_ELEMENTS, einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.loops import sum_rows
from atlas_jax._common.memory import check_fits
from atlas_jax._common.progress import task
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.dynamics import Dynamics, stepper_for
from atlas_jax.model.embedding import Observable, Observer
from atlas_jax.model.state import State
from atlas_jax.model.step import Stepper, join, split
from atlas_jax.statistics.chain import GROUPS, Chain, as_states, checked_effort
from atlas_jax.statistics.correction.eager import refuse_other_slopes
from atlas_jax.statistics.correction.fresh import FreshBursts, as_guide, corrected, flattened
from atlas_jax.statistics.correction.guide import chain_of_charts
from atlas_jax.statistics.correction.means import Means
from atlas_jax.statistics.estimate import (
    Estimate,
    ergodic,
    estimate_of_means,
    joined,
    observe,
    parted,
    warn_unless,
)
from atlas_jax.statistics.sampling import Basis
from atlas_jax.statistics.solution import standard_error, stationary, stationary_solution
from atlas_jax.statistics.transfer import Law

#: Steps. Their number is fixed, or a GPU would wait for the host at each.
_PARTING = 24


@task("stationary_mean")
def stationary_mean(
    atlas: Atlas,
    observable: Observable,
    *,
    key: PRNGKeyArray,
    effort: float = 1.0,
    correct: FreshBursts | None = None,
) -> Estimate:
    """The mean of `observable` over the stationary law.

    The cost does not depend on how slowly the system mixes, and nothing assumes reversibility.

    Args:
        atlas: The model.
        observable: A function of one state of the original space. It may return any pytree of
            numbers or truth values.
        key: A JAX random key.
        effort: Scales the number of samples. Four times the effort about halves `stderr`.
        correct: With this, fresh bursts of the simulator turn the atlas's value into the
            simulator's own, and `stderr` covers that. It works under `grad`, but not under `jit`.
    """
    atlas = as_guide(atlas, correct)
    dynamics = ergodic(atlas)
    observer = observe(atlas, observable)
    work = noise.seed_from(key), checked_effort(dynamics, effort)

    def solve() -> tuple[Estimate, Callable[[], Means]]:
        plain = _stationary_mean(dynamics, observer, *work)

        def pose() -> Means:
            refuse_other_slopes(observer)
            guide = chain_of_charts(atlas, stationary_solution(dynamics, *work), n_regions=0)
            return Means(guide, observer, flattened(plain.value))

        return plain, pose

    return corrected(atlas, solve, correct, key, "stationary_mean")


@driver
def _stationary_mean(
    team: Team, dynamics: Dynamics, observer: Observer, seed: noise.Seed, effort: float
) -> Estimate:
    chain, found, by_group = stationary(team, dynamics, seed, effort)
    tables = found.cloud.points, found.basis, found.law.coordinates, by_group()
    return _mean(team, chain, observer, *tables, found.converged, noise.branch(seed, 2))


@compiled
def _mean(
    team: Team,
    chain: Chain,
    observer: Observer,
    points: Float[Array, "charts groups points dim"],
    basis: Basis,
    law: Float[Array, "charts coordinates"],
    by_group: Float[Array, "groups charts coordinates"],
    converged: Bool[Array, ""],
    seed: noise.Seed,
) -> Estimate:
    """The only program that holds the observable, which is seen one move on from the cloud."""
    size = max(1, sum(a.size for a in jax.tree.leaves(observer.shapes)))
    n_points = min(chain.n_points, max(8, CHUNK_ELEMENTS // (GROUPS * size)))
    if n_points < chain.n_points:  # evenly, as they are in the order of their arrival
        points = points[:, :, (np.arange(n_points) * 2 + 1) * chain.n_points // (2 * n_points)]

    def one(chart: Array, x: Array, basis: Basis, law: Array) -> tuple[Array, Array]:
        """The sums of the values and of one, under the law and as each group has it."""
        x = x.reshape(-1, x.shape[-1])
        xi = chain.draws(seed, 0, chart, len(x), 2)
        values = joined(
            (
                observer(as_states(chain.move(split(x[None]), chart, xi), chart)),
                jnp.ones_like(xi[0]),
            ),
            2,
        )
        # The score multiplies only the deviation, which keeps the gradient's noise small.
        deviation = values - lax.stop_gradient(values.mean((0, 1), keepdims=True))
        values = jnp.add(*(values + (chain.ratio(chart, xi) - 1)[..., None] * deviation))
        densities = basis.densities(chain.features(x))
        sums = einsum(
            "gna,gno->gao", *(a.reshape(GROUPS, n_points, -1) for a in (densities, values))
        )
        # As in a `Deviation`, a group differs in the row of the mass alone.
        pooled = sums.mean(0)
        groups = law[0][0] * sums[:, 0] + einsum("ha,ao->ho", law[1], pooled)
        return einsum("a,ao->o", law[0], pooled), lax.stop_gradient(groups)

    tables = points, basis, (law, by_group.swapaxes(0, 1))
    total, groups = sum_rows(
        team, one, *tables, cost=2 * GROUPS * n_points * size, n_used=chain.dynamics.n_used
    )
    value = total[:-1] / total[-1]
    moved = lax.stop_gradient((groups[:, :-1] - groups[:, -1:] * value[None]) / total[-1])
    stderr = standard_error(moved - moved.mean(0, keepdims=True), value)
    value, stderr = (parted(a, observer.shapes) for a in (value, stderr))
    return estimate_of_means(value, stderr, converged)


@task("sample_stationary")
def sample_stationary(atlas: Atlas, n: int, *, key: PRNGKeyArray, effort: float = 1.0) -> State:
    """`n` states from the stationary law.

    As in the paper, each ends on a step of random length between 0 and `dt`, so the law is that of
    the motion between the steps too. If the law has not converged there is a warning, or under
    `jit` the states are NaN. `effort` is as for `stationary_mean`.
    """
    dynamics, n = ergodic(atlas), checks.count("n", n)
    check_fits(f"n={n:,} states", n * (atlas.dim * atlas.drift.dtype.itemsize + 4), "Lower n.")
    state, converged = _sample(dynamics, n, noise.seed_from(key), checked_effort(dynamics, effort))
    warn_unless(converged, "sample_stationary")
    if checks.is_traced(converged):
        return State(jnp.where(converged, state.x, jnp.nan), state.chart)
    return state


@driver
def _sample(
    team: Team, dynamics: Dynamics, n: int, seed: noise.Seed, effort: float
) -> tuple[State, Bool[Array, ""]]:
    found = stationary(team, without_derivative(dynamics), seed, effort)[1]
    state = _picked(found.cloud.points, found.law, n, noise.branch(seed, 2))
    return _parted(*stepper_for(dynamics, state), noise.branch(seed, 3)), found.converged


@compiled
def _picked(
    points: Float[Array, "charts groups points dim"], law: Law, n: int, seed: noise.Seed
) -> State:
    chart_key, point_key = jax.random.split(noise.key_from(seed))
    mass, points = jnp.maximum(law.mass, 0), points.reshape(len(points), -1, points.shape[-1])
    chart = jax.random.choice(chart_key, len(mass), (n,), p=mass / mass.sum()).astype(jnp.int32)
    return State(
        points[chart, jax.random.randint(point_key, (n,), 0, points.shape[1], jnp.int32)], chart
    )


@compiled
def _parted(stepper: Stepper, state: State, seed: noise.Seed) -> State:
    """A short run parts the samples that drew the same point."""
    path = jnp.arange(state.shape[0], dtype=jnp.int32)
    walk = stepper.run(stepper.begin(state, seed, path, 1), _PARTING, [_PARTING])
    fraction = noise.uniform(seed, 0, path, state.x.dtype)
    x, chart = stepper(walk.x, walk.chart, noise.unpack(walk.draws, len(walk.x)), fraction)
    return State(join(x), chart)
