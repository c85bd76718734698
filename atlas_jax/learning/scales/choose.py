"""The one choice of `t0`, `relax`, `delta` and `dim`, for a simulator and for stored data.

Where it can, a survey of the points gives each chart the size and the shape of its own bursts.
Otherwise the charts are even: balls of `delta` in the metric.
"""

from typing import NamedTuple

import numpy as np

from atlas_jax._common import checks
from atlas_jax.geometry import spectra
from atlas_jax.geometry.distances import features_of, has_few_entries
from atlas_jax.learning.options import Options
from atlas_jax.learning.plan import NOT_IN_THE_PAPER
from atlas_jax.learning.scales.duration import MOST_DIM, choose_duration
from atlas_jax.learning.scales.look import Look, upper_quartile
from atlas_jax.learning.scales.pilot import Pilot
from atlas_jax.learning.scales.survey import Survey
from atlas_jax.metrics.flat import FlatMetric
from atlas_jax.model.records import Choice, Gauge, Scales


class Chosen(NamedTuple):
    """The scales, the gauge if charts have sizes of their own, and why they do or do not."""

    scales: Scales
    gauge: Gauge | None
    sizing: Choice


class _Cell(NamedTuple):
    delta: float
    thickness: float
    gauge: Gauge | None = None


def chosen_scales(pilot: Pilot, options: Options) -> Chosen:
    """Those of `options` are kept. The pilot runs no burst that is not needed."""
    n_features = features_of(pilot.metric, pilot.points[:1]).size
    if isinstance(pilot.metric.base, FlatMetric) and (options.dim or 1) > n_features:
        raise ValueError(
            f"dim={options.dim}, but a state has only {n_features} entries. Lower dim."
        )
    reasons = dict[str, str]()
    obstacle = _obstacle_to_sizes(pilot, options)
    is_surveyed = obstacle is None and not pilot.has_only_seeds()

    t0 = options.t0
    if t0 is None:
        t0, reasons["t0"] = choose_duration(pilot, options, is_surveyed)
    survey = _survey_at(pilot, t0) if is_surveyed else None

    dim = options.dim
    if survey and dim is None:
        # The survey misses a direction in which the points are narrow, and a look from one start
        # misses one without noise.
        dim = max(survey.dim, _spreading(pilot, t0, survey).n_slow)
        reasons["dim"] = "this many directions around a point remember their past after t0"

    has_room = (dim or 1) < pilot.points[0].size
    relax, fast_variance, why_relax = pilot.relaxation(t0, survey, has_room)
    if why_relax:
        reasons["relax"] = why_relax

    if survey and dim:
        look = _spreading(pilot, t0, survey)
        cell = _sized_cell(
            survey if options.t0 else survey.stretched(dim), look, dim, fast_variance
        )
        reasons["delta"] = "a typical chart's size"
    elif options.delta:
        cell = _even_cell(options.delta, fast_variance)
    else:
        look = _spreading(pilot, t0, None)
        spread = look.slow_spread if fast_variance > 0 else look.useful_spread
        cell = _even_cell(_rounded(spread, 2), fast_variance)
        reasons["delta"] = "bursts of t0 spread this far"

    if dim is None:
        dim, reasons["dim"] = _dim_of_even_charts(pilot.look(t0, None), cell, t0)
    if options.dim is None:
        _refuse_too_many(dim, t0)

    gauge = cell.gauge
    if obstacle is None and gauge is None:
        gauge, obstacle = _gauge_from_seeds(cell, dim, n_features)
    why_sized = obstacle or "each chart is as wide as its own bursts spread or move"
    scales = Scales(cell.delta, t0, dim, relax, cell.thickness, tuple(reasons.items()))
    return Chosen(scales, gauge, Choice.of("sized", gauge is not None, why_sized))


def _obstacle_to_sizes(pilot: Pilot, options: Options) -> str | None:
    if options.delta:
        return "delta was given"
    if options.method == "paper":
        return NOT_IN_THE_PAPER
    if not has_few_entries(pilot.metric, pilot.points):
        return "the metric does not compare a few plain numbers"
    return pilot.obstacle_to_sizes()


def _survey_at(pilot: Pilot, t0: float) -> Survey:
    survey = pilot.survey(t0)
    if survey is None:
        raise ValueError("simulator returned NaN or infinity. Shorten its time step.")
    return survey


def _spreading(pilot: Pilot, t0: float, survey: Survey | None) -> Look:
    look = pilot.look(t0, survey)
    if not look.spread:
        raise ValueError(
            f"simulator has no randomness: bursts of t0={t0:g} do not spread. If it is "
            "deterministic and chaotic, wrap it in aj.perturb_starts."
        )
    return look


def _even_cell(delta: float, fast_variance: float) -> _Cell:
    is_thick = fast_variance > (spectra.THIN * delta) ** 2
    return _Cell(delta, float(fast_variance**0.5) if is_thick else 0.0)


def _sized_cell(survey: Survey, look: Look, dim: int, fast_variance: float) -> _Cell:
    """In the survey's coordinates a cell has the width one along each of its axes."""
    if fast_variance <= spectra.THIN**2 * dim:
        return _Cell(_rounded(survey.width, 3), 0.0, Gauge(survey.axes, survey.floor))  # type: ignore[arg-type]

    # The manifold bends through directions that have fast noise. That noise is no part of a cell.
    width = (look.slow_spread**2 / dim + np.mean(np.diag(survey.floor))) ** 0.5
    delta = _rounded(survey.width * width, 3)
    thickness = delta * (fast_variance / dim) ** 0.5 / width
    return _Cell(delta, float(thickness), Gauge(survey.axes / width, survey.floor))  # type: ignore[arg-type]


def _gauge_from_seeds(cell: _Cell, dim: int, n_features: int) -> tuple[Gauge | None, str | None]:
    """Or else the obstacle. A direction that is fast at the seeds may be the slow one elsewhere."""
    if dim < n_features:
        return None, "a few states cannot show which directions count elsewhere"
    axes = np.eye(dim) * dim**0.5 / cell.delta
    return Gauge(axes, np.zeros((dim, dim))), None  # type: ignore[arg-type]


def _dim_of_even_charts(look: Look, cell: _Cell, t0: float) -> tuple[int, str]:
    """Unless fast directions are projected out, the charts need all that are not thin."""
    if cell.thickness:
        return look.n_slow, "this many modes remember their past after t0"
    counts = [spectra.dimension(cloud, cell.delta) for cloud in look.clouds] or [1]
    dim = upper_quartile(counts)
    if look.is_lopsided and dim <= MOST_DIM:
        checks.warn(
            f"dim={dim} leaves out a direction in which bursts of t0={t0:g} spread little, but "
            "go on spreading. If it is a slow variable, the model misses it. Give a longer t0, "
            "or give dim."
        )
    return dim, (
        "the bursts' MDS spectrum has this many axes wider than delta / 8, curvature aside "
        f"({counts.count(dim)} of {len(counts)} starts agree)"
    )


def _refuse_too_many(dim: int, t0: float) -> None:
    if dim > MOST_DIM + 1:
        raise checks.TooManyDimensionsError(
            f"Bursts of t0={t0:g} spread in {dim} dimensions, too many to cover with charts. "
            "If most of these are fast, give a t0 in which they settle. Or else give dim."
        )


def _rounded(value: float, n_digits: int) -> float:
    return float(f"{value:.{n_digits}g}")
