"""Rounds of scouting and adding centres, until the tolerance is met or a budget is spent."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from atlas_jax.learning.exploring.restarts import Restarts
from atlas_jax.learning.exploring.scouting import Scouts


class Outcome(NamedTuple):
    """As in `Exploration`. The bursts include those that are still to be run for learning."""

    stopped_by: str
    leaving: float
    n_bursts: int


def grow(
    scouts: Scouts,
    first_are_learned: bool,
    key: PRNGKeyArray,
    tolerance: float,
    max_charts: int,
    max_bursts: float,
) -> Outcome:
    walkers = scouts.walkers
    spent, cost_of_a_cell = _costs(scouts, first_are_learned, max_bursts)
    restarts = Restarts(max(1e-3 * tolerance, 1e-14), np.arange(scouts.net.size))
    none = np.zeros(0, int)
    due = np.arange(scouts.net.size)
    for round_ in itertools.count():
        scouts.send(due, jax.random.fold_in(key, round_))
        weights = restarts.stationary(scouts.chain())
        leaving = float(weights @ scouts.left)
        negligible = tolerance / len(weights)
        doubtful = np.flatnonzero(weights * scouts.left > negligible)

        # Cells whose uncovered ends matter get further centres, as far as the budgets allow.
        claim = weights * scouts.uncovered()
        claim[claim <= negligible] = 0
        rooms = {
            "max_charts": max_charts - len(weights),
            "max_bursts": (max_bursts - spent) / cost_of_a_cell,
        }
        tightest = min(rooms, key=rooms.__getitem__)
        new = none
        if claim.any():
            size_key = jax.random.fold_in(key, 2**20 + round_)
            new = scouts.grow(claim, max(0, int(rooms[tightest])), size_key)
        spent += len(new) * cost_of_a_cell
        is_full = claim.any() and rooms[tightest] < 1

        # Where bursts left, the estimate has to be renewed now that the net has grown.
        n_affordable = int(min(len(doubtful), (max_bursts - spent) / scouts.batch))
        again = none if is_full else doubtful[:n_affordable]
        spent += len(again) * scouts.batch
        due = np.concatenate([again, new])

        # Drag from what is hidden makes a slope look steeper than it is. So once the growth ends,
        # any walkers run a stage. Scouts start again from their states, and it may go on.
        if not len(due) and walkers:
            scouting = len(weights) * scouts.batch
            length = walkers.next_length(weights, max_bursts - spent - scouting)
            if length:
                walk_key = jax.random.fold_in(key, 2**21 + round_)
                spent += walkers.run_stage(
                    scouts.net, scouts.chain(), restarts, length, walk_key, scouts.progress
                )
                spent += scouting
                due = np.arange(len(weights))
                scouts.forget()
        if not len(due):
            break

    if is_full:
        return Outcome(tightest, leaving, spent)
    return Outcome("tolerance" if leaving <= tolerance else "max_bursts", leaving, spent)


def _costs(scouts: Scouts, first_are_learned: bool, max_bursts: float) -> tuple[int, int]:
    """In bursts: of all the first cells, and of each further one."""
    plan = scouts.plan
    landmarks_run_on = plan.n_landmarks + 1
    of_a_cell = scouts.batch + plan.n_landmarks + landmarks_run_on + plan.n_bursts

    n_first = scouts.net.size
    of_first = n_first * (scouts.batch + landmarks_run_on if first_are_learned else of_a_cell)
    least = of_first + (of_a_cell if n_first == 1 else 0)  # an atlas has two charts or more
    if least > max_bursts:
        raise ValueError(
            f"max_bursts={max_bursts} is less than the {least} that the first charts need."
        )
    return of_first, of_a_cell
