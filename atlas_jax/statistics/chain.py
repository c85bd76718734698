"""The reduced chain as the statistics see it: perhaps started somewhere, and stopped somewhere."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import rows, stored
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team
from atlas_jax._common.loops import map_rows
from atlas_jax._common.memory import check_fits
from atlas_jax._common.polynomials import monomials, n_monomials
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.dynamics import Dynamics, stepper_of
from atlas_jax.model.embedding import Observer
from atlas_jax.model.likelihood import Likelihood
from atlas_jax.model.state import State
from atlas_jax.model.step import Chart, Noise, Stepper, Vector, join, split

Region = Callable[[Array], Bool[Array, ""]]

#: For each sample, the first region that holds it, or -1.
Stops = Int[Array, "*batch"]

#: Samples fall into this many groups, whose spread gives the standard error.
GROUPS = 16

#: A step leaves its chart by one of the slots, or else ends in one of this many regions.
N_REGIONS = 2


class Links(NamedTuple):
    """The graph seen from where steps arrive."""

    neighbours: Int[Array, "charts slots"]
    back: Int[Array, "charts slots"]  # the slot by which each neighbour leads here
    used: Bool[Array, "charts slots"]

    def arriving(self, sent: Float[Array, "charts exits ..."]) -> Float[Array, "charts slots ..."]:
        found = rows(sent.reshape(-1, *sent.shape[2:]), self.neighbours * sent.shape[1] + self.back)
        return jnp.where(self.used.reshape(self.used.shape + (1,) * (sent.ndim - 2)), found, 0)


class Chain(eqx.Module):
    """An atlas prepared for sampling. Only `dynamics` and `likelihood` carry derivatives.

    Attributes:
        n_rounds: A few times the steps that it takes to cross a chart.
        n_points: The points that each chart has in each group.
        n_draws: The steps from each point.
    """

    dynamics: Dynamics
    stepper: Stepper
    likelihood: Likelihood | None
    links: Links
    n_rounds: Int[Array, ""]
    n_points: int = eqx.field(static=True)
    n_draws: int = eqx.field(static=True)

    @classmethod
    def of(cls, dynamics: Dynamics, effort: float) -> "Chain":
        n_points, n_draws = sample_sizes(dynamics, effort)
        stepper = stepper_of(without_derivative(dynamics))
        likelihood = (
            Likelihood.of(dynamics.drift, dynamics.diffusion, dynamics.dt)
            if checks.is_staging()
            else None
        )
        return cls(
            dynamics,
            stepper,
            likelihood,
            *_prepared(without_derivative(dynamics)),
            n_points,
            n_draws,
        )

    @property
    def n_slots(self) -> int:
        return self.stepper.n_slots

    @property
    def n_exits(self) -> int:
        return self.n_slots + N_REGIONS

    @property
    def dtype(self) -> np.dtype:
        return self.dynamics.drift.dtype

    def features(self, x: Float[Array, "*batch dim"]) -> Float[Array, "*batch features"]:
        return chart_features(x / self.stepper.delta)

    def map(self, team: Team, function: Callable, *tables: Any, cost: int) -> Any:
        """`function(chart, *rows)` for each chart that is not padding."""
        return map_rows(team, function, *tables, cost=cost, n_used=self.dynamics.n_used)

    def draws(self, seed: noise.Seed, step: Any, chart: Chart, n: int, n_draws: int) -> Noise:
        """For the `n` points of one chart, with shape (dim, draws, points)."""
        path = chart * n + jnp.arange(n, dtype=jnp.int32)
        return noise.even_normal(seed, step, path, self.dynamics.dim, n_draws, self.dtype)

    def move(self, x: Vector, chart: Chart, xi: Noise) -> Vector:
        """To where an observable or a region looks. `chart` may be one number."""
        free = stored(self.stepper.move(x := lax.stop_gradient(x), chart, xi))
        return stored(self.stepper.rebound(x, self.stepper.confine(free), chart))

    def arrive(
        self, x: Vector, chart: Chart, stops: Stops
    ) -> tuple[Int[Array, "*batch"], Vector, Chart]:
        """The rest of the step: its exit, and its end in the chart that the next will move in."""
        chart = chart.reshape((1,) * (x[0].ndim - chart.ndim) + chart.shape)
        slot = self.stepper.choose(x, chart)
        exit_ = jnp.where(stops < 0, slot, self.n_slots + stops.astype(jnp.int32))
        x, chart = stored(self.stepper.switch(x, chart, slot))
        return exit_, x, chart

    def ratio(self, chart: Chart, xi: Noise, x: Vector | None = None) -> Float[Array, "*batch"]:
        """One, with the derivative of a move's likelihood. Give its origin `x` if that is live."""
        if self.likelihood is None:
            return jnp.ones_like(xi[0])
        return jnp.exp(self.likelihood.log_ratio(chart, xi, x))

    def leave(
        self, regions: Observer, start: State, seed: noise.Seed, n_draws: int
    ) -> tuple[Int[Array, "groups draws starts"], State, Float[Array, "groups draws starts"]]:
        """First steps from each start: their exits, their ends and their `ratio`."""
        path = jnp.arange(GROUPS * start.shape[0], dtype=jnp.int32).reshape(GROUPS, -1)
        xi = noise.even_normal(seed, 0, path, self.dynamics.dim, n_draws, self.dtype).swapaxes(1, 2)
        slot = self.stepper.choose(split(lax.stop_gradient(start.x)), start.chart)
        x, chart = self.stepper.switch(split(start.x), start.chart, slot)
        x, chart = [a[None, None] for a in x], chart[None, None]
        seen = self.move(x, chart, xi)
        exit_, y, there = self.arrive(seen, chart, regions(as_states(seen, chart)))
        return exit_, State(join(y), there), self.ratio(chart, xi, x)

    def stops(
        self,
        team: Team,
        regions: Observer | None,
        x: Array,
        seed: noise.Seed,
        step: Any,
        n_draws: int,
    ) -> Int[Array, "charts draws points"]:
        """Where the moves from `x` with these `draws` stop. No other program holds the regions."""
        if regions is None:
            return _no_stops((len(x), n_draws, math.prod(x.shape[1:-1])))
        return _stops(team, self, regions, x, seed, step, n_draws)


def as_states(x: Vector, chart: Chart) -> State:
    return State(join(x), jnp.broadcast_to(chart, x[0].shape))


def sample_sizes(dynamics: Dynamics, effort: float) -> tuple[int, int]:
    """Many charts need fewer points each, as their errors average out.

    On a line the noise lies in the steps, and in higher dimensions ever more in the points.
    """
    points = min(max(2**16 // dynamics.capacity, 32), 512)
    draws = (16, 12, 8)[min(dynamics.dim, 3) - 1]
    return 8 * max(2, round(points * effort**0.5 / 8)), 2 * max(1, round(draws * effort**0.5 / 2))


def checked_effort(dynamics: Dynamics, effort: float, every_row: bool = False) -> float:
    n_points, n_draws = sample_sizes(dynamics, effort := checks.positive("effort", effort))
    n_exits, dim = dynamics.charts.neighbours.shape[1] + N_REGIONS, dynamics.dim
    numbers = n_points * dim + n_exits * n_features(dim) * (n_features(dim) if every_row else 3)
    check_fits(
        f"With effort={effort:g}, the samples of {dynamics.n_charts:,} charts",
        dynamics.n_charts * GROUPS * (numbers * dynamics.drift.dtype.itemsize + n_points * n_draws),
        "Lower effort, or learn with a larger delta.",
    )
    return effort


def chart_features(x: Any) -> Float[Any, "*batch features"]:
    """The polynomials in which a law, or a function, within one chart is described.

    In five dimensions, all the quadratic ones would be too many. The squared radius matters most,
    since a cloud that is too narrow or too wide is so in every chart alike.
    """
    if x.shape[-1] <= 4:
        return monomials(x)
    xp = x.__array_namespace__()
    return xp.stack([xp.ones_like(x[..., 0]), *split(x), sum(a * a for a in split(x))], -1)


def n_features(dim: int) -> int:
    return n_monomials(dim) if dim <= 4 else dim + 2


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


def stopping_in(atlas: Atlas, regions: Sequence[Region]) -> Observer:
    """What gives the `Stops` of reduced states."""

    def first(y: Array) -> Array:
        which = jnp.int8(-1)
        for i, region in reversed(list(enumerate(regions))):
            which = jnp.where(is_in(region, lax.stop_gradient(y)), jnp.int8(i), which)
        return which

    return atlas.embedding.pull_back(first)


@compiled
def _prepared(dynamics: Dynamics) -> tuple[Links, Int[Array, ""]]:
    links = Links(dynamics.charts.neighbours, *dynamics.charts.ways_back())
    step = dynamics.diffusion * (dynamics.dt**0.5 / dynamics.delta)
    spread = jnp.mean(jnp.sum(step**2, (1, 2)), where=is_used(dynamics))
    n_rounds = jnp.clip(2.5 * dynamics.dim / jnp.nan_to_num(spread, nan=1e3), 12, 600).astype(
        jnp.int32
    )
    return links, n_rounds


def is_used(dynamics: Dynamics) -> Bool[Array, " charts"]:
    n = dynamics.n_charts
    return jnp.arange(n, dtype=jnp.int32) < (n if dynamics.n_used is None else dynamics.n_used)


def _no_stops(shape: tuple[int, ...]) -> Any:
    return (jnp if checks.is_staging() else np).full(shape, -1, np.int8)


@compiled
def _stops(
    team: Team, chain: Chain, regions: Observer, x: Array, seed: noise.Seed, step: Any, n_draws: int
) -> Int[Array, "charts draws points"]:
    def one(chart: Array, x: Array) -> Array:
        x = x.reshape(1, -1, x.shape[-1])
        xi = chain.draws(seed, step, chart, x.shape[1], n_draws)
        return regions(as_states(chain.move(split(x), chart, xi), chart))

    return chain.map(team, one, x, cost=n_draws * math.prod(x.shape[1:-1]))
