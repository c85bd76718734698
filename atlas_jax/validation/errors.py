"""The model's error in its slow motion, by the ensemble that also answers `correct=`.

That is its slowest timescale and the weights of its wells. If paths end in an absorbing wall, it is
the time until they do.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from atlas_jax._common import checks
from atlas_jax._common.traced_functions import Closed
from atlas_jax.ensemble.answers import run_from_python
from atlas_jax.ensemble.loop import Run, broadcasting
from atlas_jax.ensemble.questions import Means, Passage, Question
from atlas_jax.ensemble.readings import Reading, excess
from atlas_jax.matrix.levels import Resolution
from atlas_jax.model.atlas import Atlas
from atlas_jax.statistics.correction import FreshBursts, request_for, setting_of
from atlas_jax.statistics.estimate import ordinary
from atlas_jax.statistics.passage import plain_passage_time
from atlas_jax.statistics.setting import Setting
from atlas_jax.statistics.solution import stationary_solution
from atlas_jax.validation.report import LARGE, LIFETIME, TIMESCALE, Compared
from atlas_jax.validation.wells import SlowModes, Wells

Values = Float[np.ndarray, " values"]

#: Beyond this many unknowns the eigenvectors would take many minutes.
_MOST_UNKNOWNS = 60_000

#: Wells are looked for among this many modes.
_N_MODES = 8


class Errors(NamedTuple):
    """What the ensemble has found.

    Attributes:
        compared: By name. It is empty if no error could be estimated.
        lag_change: The share by which the slowest rate surely changes at lags beyond four bursts.
        ends: Of the last bursts. They are as dense as a place matters to the errors.
    """

    compared: dict[str, Compared]
    lag_change: float = 0.0
    ends: Shaped[np.ndarray, "1 n *shape"] | None = None


class _WithinTheNet(Means):
    """A far tail can have the slowest mode, though nothing observes it and no net covers it."""

    @property
    def rare_pace(self) -> float:
        return 0.01


def errors_of_modes(atlas: Atlas, fresh: FreshBursts, key: PRNGKeyArray) -> Errors:
    """For an atlas with a stationary law."""
    n_unknowns = atlas.n_charts * (atlas.dim + 1) * (atlas.dim + 2) // 2
    if atlas.n_charts < 2 or n_unknowns > _MOST_UNKNOWNS:
        return Errors({})
    solution = stationary_solution(ordinary(atlas), Resolution.of(atlas, 1.0)).fine
    modes = SlowModes.of(atlas, solution, _N_MODES)
    wells = Wells.of(modes)
    names = wells.names(atlas)
    weights = wells.mass @ wells.members

    def is_in_each_well(y: Array) -> Array:
        if not names:
            return jnp.ones(1)
        return jnp.asarray(wells.members, float)[atlas.embedding.encode(setting.seen(y))[0].chart]

    def compare(value: Values, error: Values) -> dict[str, Compared]:
        # Bins cannot resolve a damping that is far below the frequency, so it counts against both.
        rate = modes.rates[1]
        time, miss, stderr = _of_time(1 / rate.real, value[0], error[0])
        share = float(rate.real / abs(rate))
        compared = {TIMESCALE: Compared(time, share * miss, share * stderr)}
        for name, *numbers in zip(names, weights, value[2:], error[2:], strict=False):
            compared[name] = _of_weight(*numbers)
        return compared

    setting = setting_of(atlas, fresh)
    question = _WithinTheNet(Closed.of(is_in_each_well, setting.model.example), atlas.t0, 1)
    errors, reading = _until_decided(setting, question, fresh, key, compare)
    with broadcasting():
        change = excess(reading.variants, reading.variant_deviations)[1, 0]
    return errors._replace(lag_change=float(jnp.nan_to_num(change / abs(reading.variants[1, 0]))))


def errors_of_lifetime(
    atlas: Atlas, fresh: FreshBursts, key: PRNGKeyArray, starts: Shaped[np.ndarray, "n ..."]
) -> Errors:
    """For an atlas with an absorbing wall, on average over `starts`."""
    limits = atlas.embedding.limits
    assert limits is not None
    metric = atlas.embedding.frames.metric

    def is_stuck(y: Shaped[Array, "*shape"]) -> Bool[Array, ""]:
        return limits.sticks(metric.features(y).reshape(1, -1).astype(atlas.drift.dtype))[0]

    with checks.holding_warnings():
        plain = plain_passage_time(atlas, starts, is_stuck, effort=1.0)
    setting = setting_of(atlas, fresh)
    region = setting.regions([is_stuck])
    question = Passage(region, *setting.starts(starts, region)[:2])
    moving_share = np.mean(np.asarray(question.inside) < 0)
    if not plain.converged or not moving_share:
        return Errors({})

    def compare(value: Values, error: Values) -> dict[str, Compared]:
        return {LIFETIME: _of_time(float(plain.value) / moving_share, value[0], error[0])}

    return _until_decided(setting, question, fresh, key, compare)[0]


def _until_decided(
    setting: Setting,
    question: Question,
    fresh: FreshBursts,
    key: PRNGKeyArray,
    compare: Callable[[Values, Values], dict[str, Compared]],
) -> tuple[Errors, Reading]:
    """Walkers run until all errors are surely small, or one is surely large."""

    def compared(run: Run) -> dict[str, Compared]:
        return compare(np.asarray(run.reading.value, float), np.asarray(run.reading.error, float))

    def is_decided(run: Run) -> bool:
        errors = compared(run).values()
        are_small = all(one.largest_error <= LARGE for one in errors)
        return are_small or any(one.sure_error > LARGE for one in errors)

    request, budget = request_for(setting, question, fresh, key)
    run, _ = run_from_python(request, setting.model, budget, None, setting.t0, is_decided)
    ends = np.asarray(run.walkers.y).astype(setting.stored[0].dtype)
    return Errors(compared(run), ends=ends[None]), run.reading


def _of_time(time: float, rate: float, stderr: float) -> Compared:
    """Few bursts leave the simulator's `rate` near normal, but not its inverse."""
    return Compared(float(time), float(time * rate - 1), float(time * stderr))


def _of_weight(weight: float, true: float, stderr: float) -> Compared:
    if not true > 0:
        return Compared(float(weight), np.inf, np.inf)
    return Compared(float(weight), float(weight / true - 1), float(weight * stderr / true**2))
