"""The choice of the lag and of the charts' size, by how well each model predicts held-out data."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

from atlas_jax._common import checks
from atlas_jax.from_data.histogram import with_the_histogram
from atlas_jax.learning.data.atlas import Task, atlas_from
from atlas_jax.learning.options import Options
from atlas_jax.model.atlas import Atlas, remarks_of, with_remarks
from atlas_jax.series.scanner import Scanner
from atlas_jax.validation.recorded import compared_with
from atlas_jax.validation.replicas import TooLittleDataError
from atlas_jax.validation.report import PREDICTIONS, DataReport

#: While they predict better, further lags are tried, each at least this many times the one before.
_LONGER = 2

#: A lag is tried only if the data is so many lags long, and up to this share of a timescale.
_LAGS_IN_DATA = 200
_LONGEST = 0.4

#: Narrower charts are this share as wide.
_NARROWER = 0.7

#: Among models that all fail, a later one must miss by less than this share of the best so far.
_CLEARLY = 0.85

#: No scale mends these. A coarser model could pass only because its errors are wider.
_BEYOND_SCALES = {"oscillation", "trend"}

_TO_SEE = "aj.plot.validation draws the result of aj.validate on this data."


class _Trial(NamedTuple):
    """The `report` is None if the data is too short for one."""

    atlas: Atlas
    report: DataReport | None
    warnings: checks.Held

    @property
    def misfit(self) -> float:
        return self.report.misfit if self.report else 0.0


def best_atlas(task: Task, options: Options) -> Atlas:
    """The first that predicts the data. If none does, the best, with a warning that says why."""
    best = _tried(task, options, 1.0)
    if options.relax is None and not (best.atlas.recipe.relax or task.scanner.recording.paired):
        best = _better(best, task, options, 1.0, {"t0": best.atlas.t0, "relax": best.atlas.t0})

    for lag in _longer_lags(task.scanner, best.atlas.t0) if options.t0 is None else []:
        shorter = best
        relax = lag if options.relax is None else options.relax
        best = _better(best, task, options, 1.0, {"t0": lag, "relax": relax})
        if best is shorter:
            break

    if best.atlas.gauge is not None:
        lags = {"t0": best.atlas.t0, "relax": best.atlas.recipe.relax}
        best = _better(best, task, options, _NARROWER, lags)

    for warning in best.warnings:
        checks.warn(*warning)
    if best.report is None:
        verdict = "The data is short, or too little of it is in the charts, to check the model."
    elif best.report.trusted:
        return _noted(best.atlas, _passed(best.report))
    else:
        verdict = " ".join(["Do not trust this model.", *best.report.problems.values(), _TO_SEE])
    checks.warn(verdict)
    return _noted(best.atlas, verdict)


def _tried(task: Task, options: Options, width: float) -> _Trial:
    with checks.holding_warnings() as warnings:
        atlas, stored, bins = atlas_from(task, options, width)
        atlas, note = with_the_histogram(atlas, stored, bins)
    atlas = _noted(atlas, note) if note else atlas
    try:
        return _Trial(atlas, compared_with(atlas, task.scanner, task.key, holds_out=True), warnings)
    except TooLittleDataError:
        return _Trial(atlas, None, warnings)


def _better(
    best: _Trial, task: Task, options: Options, width: float, lags: dict[str, float]
) -> _Trial:
    """`best`, unless it fails and the atlas with this `width` and these `lags` does better."""
    if best.report is None or best.misfit <= 1 or _BEYOND_SCALES & best.report.problems.keys():
        return best
    try:
        trial = _tried(task, dataclasses.replace(options, **lags), width)  # type: ignore[arg-type]
    except ValueError:  # the data is too thin for these scales, which nobody has asked for
        return best
    # Narrower charts have fewer pairs, and may hold a trap that no replica happens to find.
    needed = max(1, _CLEARLY * best.misfit) if width == 1 else 1
    if trial.report is None or trial.misfit > needed or len(trial.warnings) > len(best.warnings):
        return best
    if _gap(trial.report) > _gap(best.report):  # then it has only wider errors to thank
        return best

    chosen = [name for name in lags if getattr(options, name) is None] + ["delta"] * (width != 1)
    reasons = dict(trial.atlas.scales.reasons) | dict.fromkeys(
        chosen, "it predicts held-out data best"
    )
    return trial._replace(atlas=with_remarks(trial.atlas, reasons=tuple(reasons.items())))


def _gap(report: DataReport) -> float:
    """Between the two autocorrelations, whatever chance may explain, and at least their margin."""
    curves = report.autocorrelation
    return max(float(abs(curves.data - curves.model).max()), PREDICTIONS["autocorrelation"].most)


def _longer_lags(scanner: Scanner, t0: float) -> Iterator[float]:
    """Those that the data is long enough for, and that resolve its slowest timescale."""
    for row in scanner.rows:
        lag = row.lag * scanner.recording.frame_time
        if row.n_lags < _LAGS_IN_DATA or row.lag * row.rate > _LONGEST:
            return
        if lag >= _LONGER * t0:
            t0 = lag
            yield lag


def _passed(report: DataReport) -> str:
    """A pass is only as sharp as the data is long, so the note says how sharp."""
    sentences = ["The model predicts held-out parts of the data."]
    for name, compared in report.errors.items():
        sentences.append(f"Its {name} is off by {compared.error:+.0%} +- {compared.stderr:.0%}.")
    return " ".join(sentences)


def _noted(atlas: Atlas, note: str) -> Atlas:
    return with_remarks(atlas, notes=(*remarks_of(atlas).notes, note))
