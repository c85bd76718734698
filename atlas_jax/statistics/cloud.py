"""Where in each chart the chain spends its time.

Every chart keeps the same number of points, however rarely it is visited. In each round they take
a step, a solve on the chart graph weighs the charts, and each chart draws new points from what
arrived in it. The solve carries weight across barriers at once, so a few rounds are enough. After
those, each further round gives one group of points.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled, driven_if, driven_loop, driven_scan
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team
from atlas_jax._common.machine import on_cpu
from atlas_jax.model.embedding import Observer
from atlas_jax.model.state import State
from atlas_jax.model.step import join, split
from atlas_jax.statistics.chain import GROUPS, Chain, Stops, is_used
from atlas_jax.statistics.elimination import LEAK, eliminate, visits

#: On a GPU, a solve launches as many kernels as this many rounds. It is a power of two.
GPU_PERIOD = 16


class Cloud(NamedTuple):
    points: Float[Array, "charts groups points dim"]
    mass: Float[Array, " charts"]  # roughly, and up to a factor


class Arrivals(NamedTuple):
    """For each chart and each way into it: a run of rows in `x`, and the weight of that run."""

    x: Float[Array, "n dim"]
    first: Int[Array, "charts ways"]
    size: Int[Array, "charts ways"]
    weight: Float[Array, "charts ways"]


def settle(
    team: Team,
    chain: Chain,
    seed: noise.Seed,
    regions: Observer | None = None,
    entering: Arrivals | None = None,
) -> Cloud:
    """For a chain that runs for ever, or else for one that is `entering` and stops in `regions`."""
    chain, regions, entering = without_derivative((chain, regions, entering))
    n_charts, dim = chain.dynamics.drift.shape
    n_rounds = chain.n_rounds if checks.is_staging() else np.int32(chain.n_rounds)
    # A solve costs as much as this many rounds.
    period = (
        1 + chain.dynamics.charts.bandwidth**2 // (1024 * chain.n_points)
        if on_cpu()
        else GPU_PERIOD
    )

    def advance(i: Any, carry: tuple) -> tuple:
        x, chances, mass = carry
        stops = chain.stops(team, regions, x, seed, i, 2)
        moved, counts, chances = _step(team, chain, x, stops, chances, seed, i)
        mass = driven_if(is_solved(i, period), lambda _: _weigh(chain, chances, entering), mass)
        return _resample(chain, x, moved, counts, mass, entering, seed, i), chances, mass

    def group(g: Any, carry: tuple) -> tuple[tuple, Array]:
        first = (g > 0).astype(np.int32) * rounds_until(g - 1, n_rounds)
        last = rounds_until(g, n_rounds)
        carry = driven_loop(last - first, lambda i, carry: advance(first + i, carry), carry)
        return carry, carry[0]

    shapes = (n_charts, chain.n_points, dim), (n_charts, chain.n_exits), (n_charts,)
    zeros: Any = jnp.zeros if checks.is_staging() else np.zeros
    (_, _, mass), points = driven_scan(GROUPS, group, tuple(zeros(s, chain.dtype) for s in shapes))
    return Cloud(points, mass)


def rounds_until(group: Any, n_rounds: Any) -> Any:
    """Groups lie so far apart that each has forgotten the fine detail of the last."""
    return n_rounds + group * (1 + n_rounds // 48)


def is_solved(round_: Any, period: int) -> Any:
    """In every `period`, and before the first in rounds that double."""
    return (round_ % period == period - 1) | (round_ & (round_ + 1) == 0) & (round_ < period)


def entering_arrivals(chain: Chain, ends: State, alive: Array) -> Arrivals:
    """The first steps of a started chain, as one more way into each chart."""
    n = chain.dynamics.n_charts
    x, counts = _grouped(ends.x, jnp.where(alive, ends.chart, n), n + 1)
    counts, firsts = counts[:-1, None], _firsts(counts)[:-1, None]
    return Arrivals(x, firsts, counts, counts.astype(chain.dtype) / alive.size)


@compiled
def _step(
    team: Team, chain: Chain, x: Array, stops: Stops, chances: Array, seed: noise.Seed, i: Array
) -> tuple[Float[Array, "charts 2*points dim"], Int[Array, "charts exits"], Array]:
    """Two steps from each point in the order of their exits, their counts, and the new chances."""

    def one(chart: Array, x: Array, stops: Stops) -> tuple[Array, Array]:
        seen = chain.move(split(x[None]), chart, chain.draws(seed, i, chart, len(x), 2))
        exit_, y, _ = chain.arrive(seen, chart, stops)
        return _grouped(join(y), exit_, chain.n_exits)

    moved, counts = chain.map(team, one, x, stops, cost=2 * chain.n_points)
    # A mean over the rounds, in which the later ones count most.
    latest = counts.astype(chain.dtype) / (2 * chain.n_points)
    return moved, counts, chances + 3 / (i + 3).astype(chain.dtype) * (latest - chances)


def _weigh(chain: Chain, chances: Float[Array, "charts exits"], entering: Arrivals | None) -> Array:
    source = _source(chain, entering)
    return visits(eliminate(chain.dynamics.charts, chances), source)


@compiled
def _source(chain: Chain, entering: Arrivals | None) -> Float[Array, " charts"]:
    """A chain that runs for ever gets back what it leaks."""
    trickle = 1e-3 * LEAK * is_used(chain.dynamics).astype(chain.dtype)
    return trickle if entering is None else trickle + entering.weight[:, 0]


def _grouped(
    x: Float[Array, "*batch dim"], label: Int[Array, "*batch"], n_labels: int
) -> tuple[Float[Array, "n dim"], Int[Array, " labels"]]:
    """The points in the order of their labels, and how many have each."""
    label, n = label.ravel().astype(jnp.int32), label.size
    if n * n_labels < 2**31:  # XLA sorts one array several times as fast as two
        order = lax.sort(label * n + jnp.arange(n, dtype=jnp.int32), is_stable=False) % n
    else:
        order = jnp.argsort(label)
    return x.reshape(n, -1)[order], jnp.zeros(n_labels, jnp.int32).at[label].add(1)


def _firsts(counts: Int[Array, "*batch n"]) -> Int[Array, "*batch n"]:
    return jnp.cumsum(counts, -1, jnp.int32) - counts


@compiled
def _resample(
    chain: Chain,
    old: Float[Array, "charts points dim"],
    moved: Float[Array, "charts 2*points dim"],
    counts: Int[Array, "charts exits"],
    mass: Float[Array, " charts"],
    entering: Arrivals | None,
    seed: noise.Seed,
    i: Array,
) -> Float[Array, "charts points dim"]:
    """Systematic resampling within each chart. One that nothing reached keeps its points."""
    (n_charts, n_points, dim), neighbours = old.shape, chain.dynamics.charts.neighbours
    mass = lax.reduce_precision(
        mass, jnp.finfo(mass.dtype).nexp, 9
    )  # so that rounding seldom matters
    size = chain.links.arriving(counts)
    first = 2 * n_points * neighbours + chain.links.arriving(_firsts(counts))
    weight = mass[neighbours] * size.astype(mass.dtype) / (2 * n_points)
    arrivals = Arrivals(moved.reshape(-1, dim), first, size, weight)
    if entering is not None:
        entering = entering._replace(first=entering.first + len(arrivals.x))
        both = zip(arrivals, entering, (0, 1, 1, 1), strict=True)
        arrivals = Arrivals(*(jnp.concatenate([a, b], axis) for a, b, axis in both))

    after = jnp.cumsum(arrivals.weight, 1)
    total, chart = after[:, -1:], jnp.arange(n_charts, dtype=jnp.int32)
    offset = noise.uniform(seed[::-1], i, chart, mass.dtype)[:, None]
    drawn = (
        (jnp.arange(n_points, dtype=mass.dtype)[None] + offset) * ((1 - 1e-6) / n_points) * total
    )
    way = jnp.sum(drawn[..., None] >= after[:, None], axis=2, dtype=jnp.int32)
    after, weight, first, size = (
        jnp.take_along_axis(a, way, 1, mode="clip")
        for a in (after, arrivals.weight, arrivals.first, arrivals.size)
    )
    within = ((after - drawn) / weight * size.astype(mass.dtype)).astype(jnp.int32)
    chosen = arrivals.x[jnp.where(size > 0, first + jnp.clip(within, 0, size - 1), 0)]
    return jnp.where(((total > 0) & (size > 0))[..., None], chosen, old)
