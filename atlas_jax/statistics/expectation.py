"""Means at a fixed time, from paths."""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import einsum, paths_in_flight, root_mean_square
from atlas_jax._common.derivatives import first_order_only
from atlas_jax._common.devices import Team, team_jit
from atlas_jax._common.loops import repeat
from atlas_jax._common.memory import check_fits
from atlas_jax.model.atlas import Atlas, stepper_of
from atlas_jax.model.embedding import Observable
from atlas_jax.model.likelihood import Likelihood
from atlas_jax.model.state import State
from atlas_jax.model.step import Walk, split
from atlas_jax.paths.simulate import steps_in
from atlas_jax.statistics.chain import chart_features
from atlas_jax.statistics.estimate import (
    Estimate,
    as_starts,
    estimate,
    observe,
    ordinary,
    warn_unless,
)

#: A gradient keeps the paths at this many times, however long they are.
_LEGS = 32

#: The steps at which the legs begin and end.
Bounds = tuple[int, ...]


def expectation(
    atlas: Atlas,
    observable: Observable,
    start: State,
    *,
    key: PRNGKeyArray,
    duration: float,
    effort: float = 1.0,
) -> Estimate:
    """The mean of `observable` after `duration`, which is rounded to whole steps.

    Args:
        atlas: The model.
        observable: As for `stationary_mean`.
        start: One state, or several to average over.
        key: A JAX random key.
        duration: The simulated time.
        effort: Scales the number of paths. By default there are 65,536, or down to 4,096 if they
            are long, and at least two from each start.
    """
    atlas = ordinary(atlas)
    start, n_steps = as_starts(atlas, start), steps_in("duration", duration, atlas.dt, 31)
    n_paths = checks.positive("effort", effort) * min(max(2**26 // (n_steps + 1), 2**12), 2**16)
    repeats = max(2, math.ceil(n_paths / start.shape[0]))
    size = repeats * start.shape[0] * _LEGS * (atlas.dim + 1) * start.x.dtype.itemsize
    check_fits(f"{repeats * start.shape[0]:,} paths", size, "Lower effort, or give fewer starts.")
    result = _expectation(atlas, observable, start, noise.seed_from(key), n_steps, repeats)
    warn_unless(result.converged, "expectation")
    return result


@team_jit
def _expectation(
    team: Team,
    atlas: Atlas,
    observable: Observable,
    start: State,
    seed: noise.Seed,
    n_steps: int,
    repeats: int,
) -> Estimate:
    n_starts = start.shape[0]
    start = start[jnp.arange(repeats * n_starts) % n_starts]
    fixed, n_legs = lax.stop_gradient(atlas), min(_LEGS, n_steps)
    bounds = tuple(i * n_steps // max(n_legs, 1) for i in range(n_legs + 1))
    stepper, path = stepper_of(fixed), jnp.arange(repeats * n_starts)

    def run(row: tuple[State, Array]) -> tuple[State, State]:
        def leg(walk: Walk, length: Array) -> tuple[Walk, State]:
            return stepper.run(walk, length, _lengths(bounds)), walk.state

        walk, kept = lax.scan(
            leg, stepper.begin(row[0], seed, row[1]), jnp.array(_lengths(bounds), jnp.int32)
        )
        return walk.state, jax.tree.map(lambda a: a.swapaxes(0, 1), kept)

    final = kept = start
    if n_steps:
        final, kept = team.map(partial(_in_blocks, run), (lax.stop_gradient(start), path))
    leaves, structure = jax.tree.flatten(observe(atlas, observable)(final))
    flat = jnp.concatenate([a.reshape(len(a), -1) for a in leaves], axis=1)
    value = flat.mean(0)
    if n_steps:
        held = fixed, kept, seed, lax.stop_gradient(flat)
        value += _through_tables(
            team,
            bounds,
            *first_order_only((atlas.drift, atlas.diffusion, start.x), "expectation"),
            held,
        )
    by_start = lax.stop_gradient(flat).reshape(repeats, n_starts, -1)
    deviation = by_start - by_start.mean(0, keepdims=True)
    stderr = root_mean_square(deviation.reshape(flat.shape)) / ((repeats - 1) * n_starts) ** 0.5

    def unflatten(a: Array) -> object:
        parts = jnp.split(a, list(accumulate(leaf[0].size for leaf in leaves))[:-1])
        return jax.tree.unflatten(
            structure, [p.reshape(leaf.shape[1:]) for p, leaf in zip(parts, leaves, strict=True)]
        )

    return estimate(
        unflatten(value), unflatten(stderr), jnp.isfinite(value).all() & jnp.isfinite(final.x).all()
    )


def _lengths(bounds: Bounds) -> list[int]:
    return np.diff(bounds).tolist()


def _in_blocks(run: Callable, inputs: tuple[State, Array]) -> tuple[State, State]:
    """`run` on blocks of paths. It returns the ends, and the states at the start of each leg."""
    n = len(inputs[1])
    n_blocks = math.ceil(n / paths_in_flight())
    index = jnp.minimum(jnp.arange(n_blocks * math.ceil(n / n_blocks)), n - 1).reshape(n_blocks, -1)
    found = lax.map(run, jax.tree.map(lambda a: a[index], inputs))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n], found)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _through_tables(
    team: Team, bounds: Bounds, drift: Array, diffusion: Array, x: Array, held: tuple
) -> Float[Array, " outputs"]:
    """Zero, with the derivative that the mean has through the tables and the starts."""
    return jnp.zeros_like(held[-1][0])


@_through_tables.defjvp
def _through_tables_jvp(
    team: Team, bounds: Bounds, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    # A Jacobian summed along the replayed paths serves both modes, in memory that does not grow.
    *fixed, values = primals[-1]
    jacobians = lax.map(partial(_slopes, team, bounds, *fixed), values.T)
    change = sum(
        einsum("q...,...->q...", j, t).reshape(len(j), -1).sum(1)
        for j, t in zip(jacobians, tangents[:3], strict=True)
    )
    return _through_tables(team, bounds, *primals), jnp.asarray(change)


def _slopes(
    team: Team,
    bounds: Bounds,
    atlas: Atlas,
    kept: State,
    seed: noise.Seed,
    values: Float[Array, " paths"],
) -> tuple[Array, Array, Array]:
    """The derivatives of one mean by the drift, the diffusion and the starts.

    A step's score is weighted by how much its own leg of the path changed the expected outcome.
    Weighting it by the outcome itself would add the noise of all the other legs.
    """
    stepper, path = stepper_of(atlas), jnp.arange(len(values))
    values = values - values.mean()
    expected = lax.map(lambda i: _regress(atlas, kept[:, i], values), jnp.arange(kept.shape[1]))
    gains = jnp.diff(expected, axis=0, append=values[None]) / len(values)
    likelihood, pull_back = jax.vjp(
        partial(Likelihood.of, dt=atlas.dt), atlas.drift, atlas.diffusion
    )

    def scores(rows: tuple[State, Array, Array], used: Array) -> Likelihood:
        kept, gains, path = rows

        def leg(total: Likelihood, row: tuple) -> tuple[Likelihood, None]:
            state, gain, first, length = row

            def advance(i: Array, carry: tuple) -> tuple:
                total, x, chart, xi = carry
                x, chart = stepper(x, chart, xi)
                score = jax.grad(lambda live: jnp.sum(gain * live.log_ratio(chart, xi)))(likelihood)
                following = stepper.noise(seed, first + i + 1, path)
                return jax.tree.map(jnp.add, total, score), x, chart, following

            carry = total, split(state.x), state.chart, stepper.noise(seed, first, path)
            return repeat(advance, carry, length, _lengths(bounds))[0], None

        by_leg = jax.tree.map(lambda a: a.swapaxes(0, 1), (kept, gains * used[:, None]))
        times = np.array([bounds[:-1], _lengths(bounds)], np.int32)
        return lax.scan(leg, jax.tree.map(jnp.zeros_like, likelihood), (*by_leg, *times))[0]

    def first_step(x: Array) -> Array:
        slot = stepper.choose(split(start.x), start.chart)
        y, chart = stepper.switch(split(x), start.chart, slot)
        return jnp.sum(gains[0] * likelihood.log_ratio(chart, stepper.noise(seed, 0, path), y))

    start = kept[:, 0]
    return *pull_back(team.sum(scores, (kept, gains.T, path))), jax.grad(first_step)(start.x)


def _regress(atlas: Atlas, state: State, values: Float[Array, " paths"]) -> Float[Array, " paths"]:
    """The expected value given each state, by a polynomial fitted in each chart."""
    features = chart_features(state.x, atlas.delta)
    total = partial(jax.ops.segment_sum, segment_ids=state.chart, num_segments=atlas.n_charts)
    gram = total(features[:, :, None] * features[:, None, :])
    ridge = 1e-5 * (1 + gram[:, :1, :1]) * jnp.eye(features.shape[1], dtype=values.dtype)[None]
    fitted = jnp.linalg.solve(gram + ridge, total(features * values[:, None])[..., None])[..., 0]
    return jnp.sum(fitted[state.chart] * features, axis=1)
