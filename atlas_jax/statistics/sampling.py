"""Single steps from the cloud, reduced to sums for each edge of the chart graph.

The law in a chart is the cloud's, tilted by a polynomial. Its coordinates are the chart's mass, and
that mass times the change in the mean of each feature.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from atlas_jax._common import noise
from atlas_jax._common.arrays import einsum, small_inverse, stored
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team
from atlas_jax.model.embedding import Observer
from atlas_jax.model.state import State
from atlas_jax.model.step import join, split
from atlas_jax.statistics.chain import GROUPS, Chain, Stops
from atlas_jax.statistics.cloud import Arrivals, entering_arrivals

#: Added to the variance of each feature, which is of order 0.01, since a chart that nothing
#: reaches has no spread at all.
_RIDGE = 3e-5


class Basis(NamedTuple):
    mean: Float[Array, "*charts tilts"]  # of the cloud's features, without the constant
    precision: Float[Array, "*charts tilts tilts"]

    def densities(self, features: Float[Array, "n features"]) -> Float[Array, "n features"]:
        """At some points of one chart, the density against the cloud that each coordinate gives."""
        tilts = einsum("na,ab->nb", features[:, 1:] - self.mean[None], self.precision)
        return jnp.concatenate([features[:, :1], tilts], axis=1)


class Sums(NamedTuple):
    """What a unit of each coordinate of the law gives, in features.

    Attributes:
        flow: What it sends through each exit in one step.
        source: Whatever the law is, what enters each chart.
    """

    flow: Float[Array, "charts coordinates exits features"]
    source: Float[Array, "charts features"]


class Deviation(NamedTuple):
    """By how much a group of samples differs from all of them.

    The tilts are small, so a law's error needs only the row of the mass. A committor's needs all.

    Attributes:
        flow, source: As in `Sums`.
        held: The features that a unit of each coordinate holds.
    """

    flow: Float[Array, "charts *groups rows exits features"]
    held: Float[Array, "charts *groups rows features"]
    source: Float[Array, "charts *groups features"]


class Entrance(NamedTuple):
    """The first step of a started chain."""

    source: Float[Array, "groups charts features"]
    arrivals: Arrivals
    moving: Float[Array, ""]  # the share of the starts that are in no region, or NaN if one is NaN


@compiled
def enter(chain: Chain, regions: Observer, start: State, seed: noise.Seed) -> Entrance:
    n_draws = 2 * max(1, chain.n_points * chain.n_draws // (2 * start.shape[0]))
    exit_, ends, ratio = chain.leave(regions, start, seed, n_draws)
    moving = regions(lax.stop_gradient(start)) < 0
    alive = (exit_ < chain.n_slots) & moving[None, None]
    weighted = (jnp.where(alive, ratio, 0) / alive[0].size)[..., None] * chain.features(ends.x)
    n_charts, group = chain.dynamics.n_charts, jnp.arange(GROUPS)[:, None, None]
    source = jnp.zeros((GROUPS, n_charts, weighted.shape[-1]), chain.dtype)
    return Entrance(
        source.at[group, ends.chart].add(weighted),
        entering_arrivals(chain, ends, alive),
        jnp.where(jnp.isnan(start.x).any(), jnp.nan, jnp.mean(moving, dtype=chain.dtype)),
    )


@compiled
def sample(
    team: Team,
    chain: Chain,
    points: Float[Array, "charts groups points dim"],
    stops: Stops,
    seed: noise.Seed,
    every_row: bool,
) -> tuple[Basis, Float[Array, "charts coordinates exits features"], Array, Array]:
    """The pooled `flow`, and each group's `Deviation` in `flow` and `held`."""
    dynamics, (n_points, dim) = chain.dynamics, points.shape[2:]

    def one(chart: Array, x: Array, stops: Stops, drift: Array, diffusion: Array) -> tuple:
        x = x.reshape(-1, dim)
        features = chain.features(x)
        mean = features[:, 1:].mean(0)
        centred = features[:, 1:] - mean[None]
        ridge = _RIDGE * jnp.eye(len(mean), dtype=x.dtype)
        basis = Basis(
            mean, small_inverse(einsum("na,nb->ab", centred, centred) / len(x) + ridge)[0]
        )
        here = basis.densities(features)

        xi = chain.draws(seed, 0, chart, len(x), chain.n_draws)
        exit_, y, _ = chain.arrive(chain.move(split(x[None]), chart, xi), chart, stops)
        weight = chain.ratio(chart, xi) / chain.n_draws

        # A control variate: the features after a free move have a known mean. Little noise is then
        # left, in values or derivatives, but that of the steps that leave the chart.
        free = chain.stepper.move(split(x[None]), chart, xi)
        widening = chain.features(diffusion.T * dynamics.dt**0.5).sum(0)
        known = chain.features(x + dynamics.dt * drift[None])
        known += jnp.where(np.arange(len(widening)) > dim, widening, 0)[None]
        control = known - sum(weight[..., None] * chain.features(join(free)))

        # By point and exit. The control belongs to the first exit, which is to stay.
        index = jnp.arange(len(x), dtype=jnp.int32)[None] * chain.n_exits + exit_
        there = jnp.pad(stored(control)[:, None], ((0, 0), (0, chain.n_exits - 1), (0, 0)))
        there = (
            there.reshape(-1, len(widening))
            .at[index]
            .add(weight[..., None] * chain.features(join(y)), mode="promise_in_bounds")
        )

        def means(values: Array) -> tuple[Array, Array]:
            """Of each density times some values at the points, and each group's deviation."""
            values = values.reshape(len(x), -1)
            pooled = einsum("na,nf->af", here, values) / len(x)
            values = lax.stop_gradient(values).reshape(GROUPS, n_points, -1)
            rows = here.reshape(GROUPS, n_points, -1)[..., : None if every_row else 1]
            groups = einsum("gna,gnf->gaf", rows, values) / n_points
            return pooled, groups - groups.mean(0)[None]

        flow, other_flows = (a.reshape(*a.shape[:-1], chain.n_exits, -1) for a in means(there))
        return basis, flow, other_flows, means(features)[1]

    tables = points, stops, dynamics.drift, dynamics.diffusion
    return chain.map(team, one, *tables, cost=GROUPS * n_points * chain.n_draws)
