"""The model's error in its slow motion, by the ensemble that also answers `correct=`.

That is its slowest timescale and the weights of its wells. If paths end in an absorbing wall, it is
the time until they do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, Shaped

from atlas_jax.bursts.source import Source
from atlas_jax.ensemble.ladder import Outputs
from atlas_jax.matrix.levels import Resolution
from atlas_jax.model.atlas import Atlas
from atlas_jax.statistics.correction.guide import SlowModes, chain_of_charts
from atlas_jax.statistics.correction.modes import Rates
from atlas_jax.statistics.correction.question import Question
from atlas_jax.statistics.correction.stages import Stages
from atlas_jax.statistics.estimate import ordinary
from atlas_jax.statistics.passage import posed_passage_time
from atlas_jax.statistics.solution import stationary_solution
from atlas_jax.validation.report import LARGE, LIFETIME, TIMESCALE, Compared
from atlas_jax.validation.wells import Wells

#: Beyond this many unknowns the eigenvectors would take many minutes.
_MOST_UNKNOWNS = 60_000

#: Wells are looked for among this many modes.
_N_MODES = 8

#: Younger walkers have no ancestors far enough back to show a memory.
_LEAST_AGE = 64


class Errors(NamedTuple):
    """What the ensemble has found.

    Attributes:
        compared: By name. It is empty if no error could be estimated.
        depends_on_lag: Whether the slowest rate changes much with the lag it is measured at.
        ends: Of the last bursts. They are as dense as a place matters to the errors.
    """

    compared: dict[str, Compared]
    depends_on_lag: bool = False
    ends: Shaped[np.ndarray, "replicas n *shape"] | None = None


def errors_of_modes(atlas: Atlas, source: Source, most: int) -> Errors:
    """For an atlas with a stationary law, within `most` bursts."""
    n_unknowns = atlas.n_charts * (atlas.dim + 1) * (atlas.dim + 2) // 2
    if atlas.n_charts < 2 or n_unknowns > _MOST_UNKNOWNS:
        return Errors({})
    solution = stationary_solution(ordinary(atlas), Resolution.of(atlas, 1.0)).fine
    modes = SlowModes.of(atlas, solution, _N_MODES)
    wells = Wells.of(modes)
    guide = chain_of_charts(atlas, solution, n_regions=0)
    rates = Rates(guide, modes, 1, atlas.t0, wells.members)
    names = wells.names(atlas)
    weights = wells.mass @ wells.members

    def compare(value: Outputs, error: Outputs) -> dict[str, Compared]:
        compared = {TIMESCALE: _of_time(1 / modes.rates[1].real, value[0], error[0])}
        for name, *numbers in zip(names, weights, value[2:], error[2:], strict=True):
            compared[name] = _of_weight(*numbers)
        return compared

    errors = _until_decided(atlas, rates, source, most, compare)
    return errors._replace(depends_on_lag=rates.change_with_delay() > LARGE)


def errors_of_lifetime(
    atlas: Atlas, source: Source, key: PRNGKeyArray, most: int, starts: Shaped[np.ndarray, "n ..."]
) -> Errors:
    """For an atlas with an absorbing wall, on average over `starts`."""
    limits = atlas.embedding.limits
    assert limits is not None
    metric = atlas.embedding.frames.metric

    def is_stuck(y: Shaped[Array, "*shape"]) -> Bool[Array, ""]:
        return limits.sticks(metric.features(y).reshape(1, -1).astype(atlas.drift.dtype))[0]

    plain, pose = posed_passage_time(atlas, starts, is_stuck, key, effort=1.0, steps_matter=False)
    passage = pose()
    if not plain.converged or not len(passage.starts.y):
        return Errors({})

    def compare(value: Outputs, error: Outputs) -> dict[str, Compared]:
        time = float(plain.value) / passage.moving_share
        return {LIFETIME: _of_time(time, value[0], error[0])}

    return _until_decided(atlas, passage, source, most, compare)


def _until_decided(
    atlas: Atlas,
    question: Question,
    source: Source,
    most: int,
    compare: Callable[[Outputs, Outputs], dict[str, Compared]],
) -> Errors:
    """Walkers run until all errors are surely small, or one is surely large."""
    stages = Stages(atlas, question, source, most, _LEAST_AGE)
    while True:
        reading = stages.advance()
        compared = compare(reading.value, reading.error)
        are_small = all(one.largest_error <= LARGE for one in compared.values())
        is_large = any(one.sure_error > LARGE for one in compared.values())
        if are_small or is_large or not stages.can_go_on:
            stages.ensemble.report_losses()
            return Errors(compared, ends=stages.ensemble.walkers.y)


def _of_time(time: float, rate: float, stderr: float) -> Compared:
    """Few bursts leave the simulator's `rate` near normal, but not its inverse."""
    return Compared(float(time), float(time * rate - 1), float(time * stderr))


def _of_weight(weight: float, true: float, stderr: float) -> Compared:
    if not true > 0:
        return Compared(float(weight), np.inf, np.inf)
    return Compared(float(weight), float(weight / true - 1), float(weight * stderr / true**2))
