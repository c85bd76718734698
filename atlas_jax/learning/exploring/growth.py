"""Rounds of scouting and adding centres, until the tolerance is met or a budget is spent."""

import itertools

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from atlas_jax.learning.exploring.scouting import Scouts


def grow(
    scouts: Scouts,
    first_are_learned: bool,
    key: PRNGKeyArray,
    tolerance: float,
    max_charts: int,
    budget: float,
) -> tuple[str, float, int]:
    """What stopped the growth, the chance of leaving, and the bursts with those still to learn.

    Drag from what is hidden makes a slope look steeper than it is. So once the growth ends, any
    walkers settle and scout again, and it may go on.
    """
    walkers = scouts.walkers
    batch = scouts.batch
    cells = np.arange(len(scouts.net.centres))
    spent, each = _costs(scouts, first_are_learned, budget)
    for round_ in itertools.count():
        scouts.send(cells, jax.random.fold_in(key, round_))
        weights = scouts.weights(max(1e-3 * tolerance, 1e-14))
        leaving = float(weights @ scouts.left)
        negligible = tolerance / len(weights)
        # Where bursts left, the estimate has to be renewed once the net has grown.
        doubtful = np.flatnonzero(weights * scouts.left > negligible)
        claim = weights * scouts.uncovered()
        claim[claim <= negligible] = 0

        rooms = {"max_charts": max_charts - len(weights), "max_bursts": (budget - spent) / each}
        limit = min(rooms, key=lambda name: rooms[name])
        size_key = jax.random.fold_in(key, 2**20 + round_)
        new = scouts.grow(claim, max(0, int(rooms[limit])), size_key) if claim.any() else cells[:0]
        spent += len(new) * each
        is_full = not len(new) and claim.any() and rooms[limit] < 1
        again = doubtful[: 0 if is_full else int(min(len(doubtful), (budget - spent) / batch))]
        cells = np.r_[again, new]
        spent = spent + len(again) * batch

        if not len(cells) and walkers and walkers.n_settled < len(weights):
            cells = np.arange(walkers.n_settled, len(weights))
            walk_key = jax.random.fold_in(key, 2**21 + walkers.n_settled)
            spent += walkers.settle(
                scouts.net, scouts.parent, walk_key, budget - spent, scouts.progress
            )
            scouts.forget(cells)
        if not len(cells):
            break
    cause = limit if is_full else "tolerance" if leaving <= tolerance else "max_bursts"
    return cause, leaving, spent


def _costs(scouts: Scouts, first_are_learned: bool, budget: float) -> tuple[int, int]:
    """In bursts: of all the first cells, and of each further one."""
    plan = scouts.plan
    n_first = len(scouts.net.centres)
    scouting = scouts.batch * scouts.n_legs
    learning = plan.n_bursts + 2 * plan.n_landmarks + 1
    each = scouting * (2 if scouts.walkers else 1) + learning
    first = n_first * (scouting + plan.n_landmarks + 1 if first_are_learned else each)
    least = first + (n_first == 1) * each
    if least > budget:
        raise ValueError(
            f"max_bursts={budget} is less than the {least} that the first charts need."
        )
    return first, each
