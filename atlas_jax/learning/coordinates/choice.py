"""When coordinates are learned: if the user asks for that, or if the raw state is of no use."""

from collections.abc import Callable
from typing import TypeVar

from jaxtyping import PRNGKeyArray

from atlas_jax._common import checks
from atlas_jax.learning.coordinates.fresh import with_coordinates
from atlas_jax.learning.fresh.problem import Problem
from atlas_jax.learning.options import Options
from atlas_jax.metrics import Learned
from atlas_jax.metrics.learned import is_unfitted

T = TypeVar("T")


def in_useful_coordinates(
    attempt: Callable[[Problem], T],
    problem: Problem,
    options: Options,
    key: PRNGKeyArray,
    tolerance: float | None = None,
) -> T:
    """The result of `attempt`, on a problem whose metric is ready. `tolerance` is `explore`'s."""
    if is_unfitted(problem.metric):
        return attempt(with_coordinates(problem, options, key, tolerance))

    if tolerance and not (options.delta or options.t0):
        fitted = _fitted_unasked(problem, options, key, tolerance, "no scale was given")
        assert isinstance(fitted.metric, Learned)
        # A plane is cheap to cover, and its two modes may turn into each other, which hides one.
        keeps_all = problem.points[0].size <= max(fitted.metric.dim or 0, 2)
        return attempt(problem._replace(points=fitted.points) if keeps_all else fitted)

    try:
        return attempt(problem)
    except checks.TooManyDimensionsError as error:
        if not problem.may_learn_metric:
            raise
        refusal = error
    try:
        fitted = _fitted_unasked(
            problem, options, key, tolerance, "the raw state has too many dimensions"
        )
    except checks.TooManyDimensionsError as error:
        raise ValueError(f"{refusal} Learning coordinates did not help. {error}") from None
    return attempt(fitted)


def _fitted_unasked(
    problem: Problem, options: Options, key: PRNGKeyArray, tolerance: float | None, why: str
) -> Problem:
    fitted = with_coordinates(problem._replace(metric=Learned()), options, key, tolerance)
    return fitted._replace(may_learn_metric=False, why_learned=f"{why}, so {fitted.why_learned}")
