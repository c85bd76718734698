"""Means at a fixed time, from paths."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import einsum, even_share, paths_in_flight, root_mean_square
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import first_order_only, known_zero, without_derivative
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.loops import map_rows, repeat
from atlas_jax._common.machine import on_cpu
from atlas_jax._common.memory import bytes_of, check_fits
from atlas_jax._common.progress import task
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.dynamics import Dynamics, stepper_of
from atlas_jax.model.embedding import Observable, Observer
from atlas_jax.model.likelihood import Likelihood
from atlas_jax.model.state import State
from atlas_jax.model.step import Stepper, Walk, split
from atlas_jax.paths.simulate import steps_of_run
from atlas_jax.statistics.chain import chart_features
from atlas_jax.statistics.estimate import (
    Estimate,
    as_starts,
    estimate_of_means,
    joined,
    observe,
    ordinary,
    parted,
    warn_unless,
)

#: A gradient keeps the paths at this many times, however long they are.
_LEGS = 32


class _Legs(NamedTuple):
    """A run, cut into legs. Where it is not `known`, a new duration compiles nothing."""

    firsts: Int[np.ndarray, " legs"]
    lengths: Int[np.ndarray, " legs"]
    known: tuple[int, ...]


@task("expectation")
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
    dynamics = ordinary(atlas)
    start, n_steps = as_starts(atlas, start), steps_of_run(duration, atlas.dt, 31)
    effort, n_starts = checks.positive("effort", effort), start.shape[0]
    repeats, most = (
        max(2, math.ceil(effort * n_paths / n_starts))
        for n_paths in (min(max(2**26 // (n_steps + 1), 2**12), 2**16), 2**16)
    )
    size = repeats * start.shape[0] * _LEGS * (atlas.dim + 1) * start.x.dtype.itemsize
    check_fits(f"{repeats * start.shape[0]:,} paths", size, "Lower effort, or give fewer starts.")
    observer, seed = observe(atlas, observable), noise.seed_from(key)

    transformed = checks.is_transformed(dynamics, start, observer, seed)
    n_legs = max(1, min(_LEGS, n_steps)) if transformed else 1
    bounds = (np.arange(n_legs + 1) * n_steps // n_legs).astype(np.int32)
    flexible = not transformed and on_cpu()
    legs = _Legs(bounds[:-1], np.diff(bounds), () if flexible else tuple(np.diff(bounds).tolist()))
    room = most if flexible else repeats
    check_fits(
        f"The observable's values at the ends of {room * n_starts:,} paths",
        room * n_starts * bytes_of(observer.shapes),
        "Lower effort, or observe fewer numbers at a time.",
    )
    result = _expectation(dynamics, observer, start, seed, legs, np.int32(repeats), room)
    warn_unless(result.converged, "expectation")
    return result


@driver
def _expectation(
    team: Team,
    dynamics: Dynamics,
    observer: Observer,
    start: State,
    seed: noise.Seed,
    legs: _Legs,
    repeats: Int[Array, ""],
    room: int,
) -> Estimate:
    """`repeats` paths run from each start, in arrays with `room` for more."""
    stepper = stepper_of(without_derivative(dynamics))
    final, kept = _paths(team, stepper, without_derivative(start), seed, legs, repeats, room)
    if legs.known == (0,):  # the derivative by the starts is then the observable's own
        final = _repeated(start, room)
    if legs.known == (0,) or not checks.is_traced(dynamics, start):
        return _mean(team, observer, final, repeats, room, legs, None)
    live = first_order_only(
        (dynamics.drift, dynamics.diffusion, _repeated(start, room).x), "expectation"
    )
    held = without_derivative((dynamics, stepper)), kept, seed, legs[:2]
    return _mean(team, observer, final, repeats, room, legs, (live, held))


def _repeated(start: State, n: int) -> State:
    return jax.tree.map(lambda a: jnp.tile(a, (n,) + (1,) * (a.ndim - 1)), start)


@compiled
def _paths(
    team: Team,
    stepper: Stepper,
    start: State,
    seed: noise.Seed,
    legs: _Legs,
    repeats: Array,
    room: int,
) -> tuple[State, State]:
    """The ends, and the states at the start of each leg."""
    n_starts = start.shape[0]
    size = even_share(
        room * n_starts, min(paths_in_flight(), math.ceil(room * n_starts / team.size))
    )

    def block(_: Array, path: Array) -> tuple[State, State]:
        def leg(walk: Walk, length: ArrayLike) -> tuple[Walk, State]:
            return stepper.run(walk, length, legs.known), walk.state

        walk, kept = lax.scan(leg, stepper.begin(start[path % n_starts], seed, path), legs.lengths)
        return walk.state, jax.tree.map(lambda a: a.swapaxes(0, 1), kept)

    paths = jnp.arange(size * math.ceil(room * n_starts / size), dtype=jnp.int32).reshape(-1, size)
    n_used = None if legs.known else -(repeats * n_starts // -size)
    found = map_rows(team, block, paths, cost=paths_in_flight(), n_used=n_used)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: room * n_starts], found)


@compiled
def _mean(
    team: Team,
    observer: Observer,
    final: State,
    repeats: Array,
    room: int,
    legs: _Legs,
    replay: tuple | None,
) -> Estimate:
    """For a derivative, `replay` has the live tables and starts, and what runs the paths again."""
    flat = joined(observer(final), 1)
    values = flat.reshape(room, -1, flat.shape[1])
    used = jnp.arange(room, dtype=jnp.int32) < repeats
    by_start = jnp.mean(values, 0, keepdims=True, where=used[:, None, None])
    value = by_start.mean((0, 1))
    if replay is not None:
        value += _through_tables(
            team, legs.known, *replay[0], (*replay[1], lax.stop_gradient(flat))
        )
    deviation = lax.stop_gradient(jnp.where(used[:, None, None], values - by_start, 0))
    n = repeats.astype(value.dtype)
    stderr = (
        root_mean_square(deviation.reshape(flat.shape))
        * (room / (n * (n - 1) * values.shape[1])) ** 0.5
    )
    value, stderr = (parted(a, observer.shapes) for a in (value, stderr))
    return estimate_of_means(value, stderr, jnp.isfinite(final.x).all())


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _through_tables(
    team: Team, known: tuple[int, ...], drift: Array, diffusion: Array, x: Array, held: tuple
) -> Float[Array, " outputs"]:
    """Zero, with the derivative that the mean has through the tables and the starts."""
    return known_zero(held[-1][0])


@_through_tables.defjvp
def _through_tables_jvp(
    team: Team, known: tuple[int, ...], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    # A Jacobian summed along the replayed paths serves both modes, in memory that does not grow.
    *fixed, values = primals[-1]
    jacobians = lax.map(partial(_slopes, team, known, *fixed), values.T)
    change = sum(
        einsum("q...,...->q...", j, t).reshape(len(j), -1).sum(1)
        for j, t in zip(jacobians, tangents[:3], strict=True)
    )
    return _through_tables(team, known, *primals), jnp.asarray(change)


def _slopes(
    team: Team,
    known: tuple[int, ...],
    model: tuple[Dynamics, Stepper],
    kept: State,
    seed: noise.Seed,
    times: tuple[Array, Array],
    values: Float[Array, " paths"],
) -> tuple[Array, Array, Array]:
    """The derivatives of one mean by the drift, the diffusion and the starts.

    A step's score is weighted by how much its own leg of the path changed the expected outcome.
    Weighting it by the outcome itself would add the noise of all the other legs.
    """
    (dynamics, stepper), path = model, jnp.arange(len(values), dtype=jnp.int32)
    values = values - values.mean()
    expected = lax.map(lambda i: _regress(dynamics, kept[:, i], values), jnp.arange(kept.shape[1]))
    gains = jnp.diff(expected, axis=0, append=values[None]) / len(values)
    likelihood, pull_back = jax.vjp(
        partial(Likelihood.of, dt=dynamics.dt), dynamics.drift, dynamics.diffusion
    )

    def scores(rows: tuple[State, Array, Array], used: Array) -> Likelihood:
        kept, gains, path = rows

        def leg(total: Likelihood, row: tuple) -> tuple[Likelihood, None]:
            state, gain, first, length = row

            def advance(_: Array, carry: tuple, xi: Array) -> tuple:
                total, x, chart = carry
                x, chart = stepper(x, chart, xi)
                score = jax.grad(lambda live: jnp.sum(gain * live.log_ratio(chart, xi)))(likelihood)
                return jax.tree.map(jnp.add, total, score), x, chart

            def draw(i: Array | int) -> Array:
                return noise.packed(seed, first + i, path, dynamics.dim, gain.dtype)

            carry = (total, split(state.x), state.chart), draw(0)
            body = noise.one_ahead(advance, draw, dynamics.dim)
            return repeat(body, carry, length, known)[0][0], None

        by_leg = jax.tree.map(
            lambda a: a.swapaxes(0, 1), (kept, jnp.where(used[:, None], gains, 0))
        )
        return lax.scan(leg, jax.tree.map(jnp.zeros_like, likelihood), (*by_leg, *times))[0]

    def first_step(x: Array) -> Array:
        slot = stepper.choose(split(start.x), start.chart)
        y, chart = stepper.switch(split(x), start.chart, slot)
        return jnp.sum(gains[0] * likelihood.log_ratio(chart, stepper.noise(seed, 0, path), y))

    start = kept[:, 0]
    return *pull_back(team.sum(scores, (kept, gains.T, path))), jax.grad(first_step)(start.x)


def _regress(
    dynamics: Dynamics, state: State, values: Float[Array, " paths"]
) -> Float[Array, " paths"]:
    """The expected value given each state, by a polynomial fitted in each chart."""
    features = chart_features(state.x / dynamics.delta)
    total = partial(jax.ops.segment_sum, segment_ids=state.chart, num_segments=dynamics.n_charts)
    gram = total(features[:, :, None] * features[:, None, :])
    ridge = 1e-5 * (1 + gram[:, :1, :1]) * jnp.eye(features.shape[1], dtype=values.dtype)[None]
    fitted = jnp.linalg.solve(gram + ridge, total(features * values[:, None])[..., None])[..., 0]
    return jnp.sum(fitted[state.chart] * features, axis=1)
