"""The reduced chain as the statistics see it: perhaps started somewhere, and stopped somewhere."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common import noise
from atlas_jax._common.devices import Team
from atlas_jax._common.polynomials import monomials
from atlas_jax.model.atlas import Atlas, stepper_of
from atlas_jax.model.likelihood import Likelihood
from atlas_jax.model.state import State
from atlas_jax.model.step import Chart, Noise, Vector, join, split

Region = Callable[[Array], Bool[Array, ""]]

#: Samples fall into this many groups, whose spread gives the standard error.
GROUPS = 16


class Hop(NamedTuple):
    """The step, cut so that it ends in the chart that the next one will move in."""

    seen: State  # after the move: what an observable or a region is given
    slot: Int[Array, "*batch"]  # where it goes next. Past the last slot come the stopping regions
    x: Float[Array, "*batch dim"]  # and where in that chart it arrives
    chart: Chart
    ratio: Float[Array, "*batch"]  # one, with the derivative of the likelihood


class Chain:
    """Paths of `atlas` from `start` until they reach one of `regions`, or else for ever."""

    def __init__(
        self,
        team: Team,
        atlas: Atlas,
        effort: float,
        start: State | None = None,
        regions: Sequence[Region] = (),
    ) -> None:
        fixed = lax.stop_gradient(atlas)
        self.charts, self.delta, self.dtype = fixed.charts, atlas.delta, atlas.drift.dtype
        self.n_charts, self.n_slots, self.dim = atlas.charts.centres.shape
        self.stepper = stepper_of(fixed)
        self.likelihood = Likelihood.of(atlas.drift, atlas.diffusion, atlas.dt)
        self.team, self.start = team, start
        self.regions = [atlas.embedding.pull_back(_checked(region)) for region in regions]
        self.n_exits = self.n_slots + len(regions)

        # The points kept in each chart, and the steps drawn from each point.
        points = min(max(2**17 // self.n_charts, 128), 1024)
        self.n_points = GROUPS * max(2, round(points * math.sqrt(effort) / GROUPS))
        self.n_draws = 2 * max(1, round((16 + points / 64) * math.sqrt(effort)))
        # Iterations converge in a few times the steps that it takes to cross a chart.
        spread = jnp.mean(jnp.sum((fixed.diffusion * (atlas.dt**0.5 / atlas.delta)) ** 2, (1, 2)))
        self.n_rounds = jnp.clip(2.5 * self.dim / spread, 12, 200).astype(jnp.int32)

    def features(self, x: Float[Array, "*batch dim"]) -> Float[Array, "*batch features"]:
        return chart_features(x, self.delta)

    def stopped(self, state: State) -> Int[Array, "*batch"]:
        """The index of the first region that holds each state, or -1."""
        which = jnp.full(state.shape, -1, jnp.int32)
        for i, region in reversed(list(enumerate(self.regions))):
            which = jnp.where(region(lax.stop_gradient(state)), i, which)
        return which

    def hop(self, x: Vector, chart: Chart, xi: Noise, live: bool = False) -> Hop:
        """Move from `x`, which carries a derivative if it is `live`. `chart` may be one number."""
        ratio = jnp.exp(self.likelihood.log_ratio(chart, xi, x if live else None))
        y = self.stepper.confine(self.stepper.move(lax.stop_gradient(x), chart, xi))
        seen = State(join(y), jnp.broadcast_to(chart, y[0].shape))
        slot = self.stepper.choose(y, seen.chart)
        y, chart = self.stepper.switch(y, seen.chart, slot)
        which = self.stopped(seen)
        return Hop(seen, jnp.where(which < 0, slot, self.n_slots + which), join(y), chart, ratio)

    def leave(self, start: State, seed: noise.Seed, step: int | Array, n_draws: int) -> Hop:
        """Draws of the first step from each start, with shape (groups, draws, starts)."""
        n = start.shape[0]
        path = jnp.arange(GROUPS * n).reshape(GROUPS, n)
        xi = noise.even_normal(seed, step, path, self.dim, n_draws, self.dtype).swapaxes(1, 2)
        slot = self.stepper.choose(split(lax.stop_gradient(start.x)), start.chart)
        x, chart = self.stepper.switch(split(start.x), start.chart, slot)
        return self.hop([a[None, None] for a in x], chart[None, None], xi, live=True)


def chart_features(x: Float[Array, "*batch dim"], delta: float) -> Float[Array, "*batch features"]:
    """The polynomials in which a law, or a function, within one chart is described."""
    return monomials(x / delta, 2 if x.shape[-1] <= 2 else 1)


def _checked(region: Region) -> Region:
    def inside(y: Array) -> Array:
        result = jnp.asarray(region(y))
        if result.size != 1:
            raise ValueError(
                f"region must return one truth value, but returned shape {result.shape}."
            )
        return result.reshape(()).astype(bool)

    return inside
