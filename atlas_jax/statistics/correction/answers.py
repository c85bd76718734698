"""Bursts until a statistic and its slopes are known as well as was asked, or cannot be."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from atlas_jax._common.progress import task
from atlas_jax.bursts.scores import Scoring, leaves_with_scores
from atlas_jax.bursts.source import Source
from atlas_jax.ensemble.ladder import Measured, Outputs
from atlas_jax.model.atlas import Atlas
from atlas_jax.statistics.correction.causes import likely_cause
from atlas_jax.statistics.correction.differences import Differences
from atlas_jax.statistics.correction.question import Question
from atlas_jax.statistics.correction.stages import Reading, Stages
from atlas_jax.statistics.correction.starts import stored_states

#: If the atlas cannot reach a region either, walkers give up at this age.
_PATIENCE = 128

#: Where slopes need further ensembles, the first gets at most this share of the bursts, and the
#: second share of `rtol`.
_SHARE_OF_BURSTS = 0.3
_SHARE_OF_ERROR = 0.6

#: At most so many stored states show whether a score can be used.
_PROBED = 4096

_NOT_FINITE = "the observable is not finite at some of the simulator's states"
_UNREACHED = "neither the atlas nor any walker reaches the region"
_NO_SLOPE = (
    "a slope is not finite. The simulator must be defined on both sides of params, with finite "
    "slopes: keep a rate or a variance above zero"
)


class Request(NamedTuple):
    """What is asked of the simulator.

    Attributes:
        leaves: The places, among the leaves of its parameters, of those that need slopes.
        has_guide: Whether the atlas has an answer of its own.
    """

    atlas: Atlas
    pose: Callable[[], Question]
    source: Source
    leaves: tuple[int, ...]
    rtol: float
    max_bursts: int
    has_guide: bool


class Answer(NamedTuple):
    """With the fields of an `Estimate`. The `slopes` are flat, with each output's together."""

    values: Measured
    stderr: Outputs
    slopes: Measured
    n_bursts: int = 0
    n_missing: int = 0
    note: str = ""
    age: float = 0.0

    @classmethod
    def exact(cls, values: Outputs, n_numbers: int) -> "Answer":
        return cls(
            Measured.exact(values), 0 * values, Measured.exact(np.zeros(len(values) * n_numbers))
        )


@task("fresh bursts")
def answer_to(request: Request, question: Question) -> Answer:
    source = request.source
    scored = _leaves_with_scores(request)
    others = tuple(leaf for leaf in request.leaves if leaf not in scored)
    source = dataclasses.replace(source, scoring=Scoring(scored) if scored else None)
    most = int(request.max_bursts * (_SHARE_OF_BURSTS if others else 1))

    stages = Stages(request.atlas, question, source, most)
    reading, fault = _run(request, stages, request.rtol * (_SHARE_OF_ERROR if others else 1))
    stages.ensemble.report_losses()
    values = reading.shown(question)
    slopes = reading.slopes
    n_bursts = stages.ensemble.n_bursts
    if others and (fault or not np.isfinite(values.value).all()):
        n_numbers = Scoring(request.leaves).n_numbers(source.params)
        slopes = Measured.exact(np.full(len(values.value) * n_numbers, np.nan))
    elif others:
        slopes, n_further = _with_differences(request, stages, values, slopes, others)
        n_bursts += n_further

    stderr = question.shown(reading.value, reading.error)[1]
    answer = Answer(values, stderr, slopes, n_bursts, age=stages.ensemble.age * request.atlas.t0)
    if fault or (np.isfinite(values.value).all() and not np.isfinite(slopes.value).all()):
        return answer._replace(note=fault or _NO_SLOPE)
    return _with_what_is_missing(answer, request, stages, reading._replace(slopes=slopes))


def _leaves_with_scores(request: Request) -> tuple[int, ...]:
    if not request.leaves:
        return ()
    source = request.source
    states = stored_states(request.atlas, None)
    states = states[:: 1 + len(states) // _PROBED]
    return leaves_with_scores(
        source.simulator, source.params, request.leaves, states, source.duration
    )


def _run(request: Request, stages: Stages, rtol: float) -> tuple[Reading, str]:
    """The last reading, and any fault that more bursts would not mend."""
    while True:
        reading = stages.advance()
        if max(_shortfalls(stages.question, reading, rtol)) <= 1:
            return reading, ""
        if not stages.question.is_finite(reading.value):
            return reading, _NOT_FINITE
        if not request.has_guide and stages.ensemble.age >= _PATIENCE and not stages.has_arrived:
            return reading, _UNREACHED
        if not stages.can_go_on:
            return reading, ""


def _with_differences(
    request: Request, centre: Stages, values: Measured, by_scores: Measured, leaves: tuple[int, ...]
) -> tuple[Measured, int]:
    """All the slopes, with those by `leaves` from further ensembles, and the bursts of these."""

    def begin(source: Source, most: int) -> Stages:
        return Stages(request.atlas, request.pose(), source, most)

    sizes = [Scoring((leaf,)).n_numbers(request.source.params) for leaf in request.leaves]
    has_no_score = np.repeat(np.isin(request.leaves, leaves), sizes)
    order = np.argsort(np.argsort(np.tile(has_no_score, len(values.value)), kind="stable"))
    scales = centre.question.scales(values.value)
    budget = request.max_bursts - centre.ensemble.n_bursts
    with np.errstate(all="ignore"):  # a time is infinite until a walker has arrived
        differences = Differences(centre, values, leaves, begin, budget)
        while True:
            fields = zip(by_scores, differences.measure(), strict=True)
            slopes = Measured(*(np.concatenate(both, -1)[..., order] for both in fields))
            errors, aims = _norms(slopes, scales, request.rtol)
            is_done = _shortfall(errors, aims) <= 1 or not all(differences.pairs)
            if is_done or not differences.advance(aims):
                return slopes, differences.n_bursts


def _with_what_is_missing(
    answer: Answer, request: Request, stages: Stages, reading: Reading
) -> Answer:
    of_value, of_slope = _shortfalls(stages.question, reading, request.rtol)
    shortfall = max(of_value, of_slope)
    if shortfall <= 1:
        return answer
    n_missing = _to_two_digits(max(answer.n_bursts * (min(shortfall, 30) ** 2 - 1), 100))
    is_known = np.isfinite(reading.error).all() and np.isfinite(reading.slopes.error).all()
    note = (
        f"max_bursts={request.max_bursts:,} came before rtol={request.rtol:g}"
        f"{' for its slope' if of_slope > of_value else ''}. "
        f"It needs {'about' if is_known else 'perhaps'} {n_missing:,} more bursts"
    )
    cause = likely_cause(request.atlas, stages, reading)
    return answer._replace(n_missing=n_missing, note=f"{note}. {cause}" if cause else note)


def _shortfalls(question: Question, reading: Reading, rtol: float) -> tuple[float, float]:
    """The largest error over its aim, as users will see them: of the values and of the slopes."""
    value, stderr = question.shown(reading.value, reading.error)
    scales = question.scales(value)
    is_unasked = np.isinf(scales) & np.isfinite(value)
    of_value = _shortfall(np.where(is_unasked, 0, stderr), rtol * scales)
    return of_value, _shortfall(*_norms(reading.slopes, scales, rtol))


def _norms(slopes: Measured, scales: Outputs, rtol: float) -> tuple[Outputs, Outputs]:
    """For each output, the length of its gradient's error, and what that may be."""
    errors = np.linalg.norm(slopes.error.reshape(len(scales), -1), axis=1)
    lengths = np.linalg.norm(slopes.value.reshape(len(scales), -1), axis=1)
    return np.where(np.isinf(scales), 0, errors), rtol * lengths


def _shortfall(errors: Outputs, aims: Outputs) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        shortfalls = np.where(errors == 0, 0, errors / aims)
    return float(np.nan_to_num(shortfalls, nan=np.inf, posinf=np.inf).max())


def _to_two_digits(number: float) -> int:
    return int(float(f"{number:.2g}"))
