"""The simulator's own flux, put together from its passage times and committors.

One transition is made in each round trip, so the rate is one over the two passage times. Each
passage should begin as paths enter its region. It begins at one typical place instead, and what
the atlas says that the place matters is added to the error.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from atlas_jax.matrix.solves import AtNodes
from atlas_jax.matrix.transitions import Members, Regions, arriving
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.state import State
from atlas_jax.statistics.correction.fresh import FreshBursts, refuse_unless_eager
from atlas_jax.statistics.estimate import Estimate
from atlas_jax.statistics.passage import committor, mean_passage_time
from atlas_jax.statistics.regions import Region
from atlas_jax.statistics.solution import Solution

_SOURCE, _TARGET, _VIA = range(3)


def own_flux(
    atlas: Atlas,
    solution: Solution,
    members: list[Members],
    named: dict[str, Region],
    plain: tuple[Estimate, Estimate | None],
    key: PRNGKeyArray,
    effort: float,
    fresh: FreshBursts,
) -> tuple[Estimate, Estimate | None]:
    """The rate, and any share by way of a third region. The `plain` ones are the atlas's."""
    refuse_unless_eager(atlas, fresh, key)
    regions = list(named.values())
    n_passages = 2 if plain[1] is None else 4
    fresh = dataclasses.replace(fresh, max_bursts=max(100, fresh.max_bursts // n_passages))
    keys = iter(jax.random.split(key, n_passages))
    matrix = solution.matrix

    def among(*numbers: int) -> Regions:
        return Regions(matrix, [members[i] for i in numbers])

    def entering(region: int, after: Regions) -> AtNodes:
        law = arriving(matrix, after.last_in(0, solution.law), members[region])
        if not (np.asarray(law) > 0).any():
            raise ValueError(f"No path of the atlas enters {list(named)[region]}. Widen it.")
        return law

    def time(first: int, second: int) -> Estimate:
        times = atlas.dt * among(second).steps_to_any()
        start, spread = _typical(atlas, solution, entering(first, among(second, first)), times)
        estimate = mean_passage_time(
            atlas, start, regions[second], key=next(keys), effort=effort, correct=fresh
        )
        return _widened(estimate, spread)

    def chance_before(rival: int, entrance: AtNodes) -> Estimate:
        start, spread = _typical(atlas, solution, entrance, among(rival, _TARGET).next_in(1))
        ends = regions[rival], regions[_TARGET]
        estimate = committor(atlas, start, *ends, key=next(keys), effort=effort, correct=for_share)
        return _widened(estimate, spread)

    there = time(_SOURCE, _TARGET)
    back = time(_TARGET, _SOURCE)
    rate = 1 / (there.value + back.value)
    error = rate**2 * jnp.hypot(there.stderr, back.stderr)
    if plain[1] is None:
        return _combined(rate, error, plain[0], [there, back]), None

    # A chance's relative error moves the share by this part of itself. So one near zero, beside a
    # share near one, need not be known well.
    sensitivity = max(float(jax.lax.stop_gradient(plain[1].value * (1 - plain[1].value))), 1e-4)
    for_share = dataclasses.replace(fresh, rtol=fresh.rtol / (4 * sensitivity))

    # From the source a path goes straight to the target, or first to the third region. From there
    # it goes on to the target, or else back to the source for another try.
    straight = chance_before(_VIA, entering(_SOURCE, among(_VIA, _SOURCE)))
    onward = chance_before(_SOURCE, entering(_VIA, among(_SOURCE, _TARGET, _VIA)))
    by_way = (1 - straight.value) * onward.value
    either = straight.value + by_way
    parts = onward.value * straight.stderr, straight.value * (1 - straight.value) * onward.stderr
    share = _combined(by_way / either, jnp.hypot(*parts) / either**2, plain[1], [straight, onward])
    return _combined(rate, error, plain[0], [there, back]), share


def _typical(
    atlas: Atlas, solution: Solution, entrance: AtNodes, values: AtNodes
) -> tuple[State, float]:
    """A likely node of the `entrance` with about its mean of the `values`, and their spread."""
    chances = np.asarray(entrance, float).clip(0)
    chances /= chances.sum()
    deviations = np.asarray(values, float) - np.sum(chances * np.asarray(values))
    spread = np.sum(chances * deviations**2) ** 0.5
    chart, node = np.unravel_index(np.argmax(chances * (abs(deviations) <= spread)), chances.shape)
    x = atlas.delta * np.asarray(solution.grid.nodes.x)[chart, node]
    return State(jnp.asarray(x), jnp.asarray(chart, jnp.int32)), float(spread)


def _widened(estimate: Estimate, spread: float) -> Estimate:
    return dataclasses.replace(estimate, stderr=jnp.hypot(estimate.stderr, spread))


def _combined(value: Array, stderr: Array, plain: Estimate, parts: list[Estimate]) -> Estimate:
    note = next((part.note for part in parts if part.note), "")
    return Estimate(
        value,
        jax.lax.stop_gradient(jnp.nan_to_num(stderr, nan=jnp.inf, posinf=jnp.inf)),
        jnp.asarray(not note),
        jax.lax.stop_gradient(value - plain.value),
        sum(part.n_bursts for part in parts),
        sum(part.n_missing for part in parts),
        note,
        min(part.age for part in parts),
    )
