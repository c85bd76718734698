"""The last step of learning: the atlas is made to agree with walkers, and is given its errors."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax import legacy
from atlas_jax._common import noise
from atlas_jax.bursts import checkpoint
from atlas_jax.ensemble.readings import Doubt
from atlas_jax.learning.agreement.comparison import (
    SIGNIFICANT,
    Comparison,
    NotComparedError,
    compared,
)
from atlas_jax.learning.agreement.matching import with_pace, with_weights
from atlas_jax.learning.agreement.prediction import Prediction
from atlas_jax.learning.agreement.states import Settled
from atlas_jax.learning.agreement.walk import AMPLE_AGE, Allowance
from atlas_jax.learning.refit import refitted
from atlas_jax.learning.tables.fit import fit_tables
from atlas_jax.model.agreement import Errors, Sample
from atlas_jax.model.atlas import Atlas, remarks_of, with_recipe, with_remarks
from atlas_jax.model.records import Choice
from atlas_jax.model.setting import Setting
from atlas_jax.simulators import Simulator

#: Walkers run until their relative errors are this small. For that, cells count by the
#: `_TAIL_POWER` of their weights, since the root would wait for far tails.
_AIM = 0.045
_TAIL_POWER = 0.75

#: They usually run no longer than the charts' bursts did. Where those were few they get twice as
#: long, up to this number. If the model seems to be off they may run so many times as long again,
#: since it will then have their errors.
_FEW_BURSTS = 2**19
_IF_OFF = 3

#: A model is changed only if it is off by more than this share, and by `SIGNIFICANT` errors. Where
#: it is right, its own bursts know better than the walkers.
_MATTERS = 0.05

#: And by so many squares of the error. A noisy estimate rests on a few heavy walkers, and misses by
#: more than its error says.
_WILD = 5.0

#: Matching has failed if the logarithm of a typical weight is still off by this much.
_FAILED = 0.25

#: The weights and the rate are matched to within this share, in at most so many turns.
_CLOSE = 0.02
_TURNS = 2

#: A pace may make the weights worse by this share.
_SPOILED = 0.1

_CAUSES = {
    Doubt.UNSETTLED: ". Some entry of the state is too slow to settle: let the metric see it",
    Doubt.SPLIT: ". They are in parts between which none has moved: lower delta, or add points",
}


class Agreed(NamedTuple):
    """An atlas with its errors.

    Attributes:
        n_bursts: Of the walkers.
        miss: The logarithm of the factor by which a typical weight is still surely off, or zero.
    """

    atlas: Atlas
    n_bursts: int = 0
    miss: float = 0.0


@np.errstate(all="ignore")
def agreed(
    atlas: Atlas,
    simulator: Simulator,
    params: PyTree,
    key: PRNGKeyArray,
    most_bursts: float = math.inf,
    keeps_pool: bool = False,
) -> Agreed:
    """For tables that come straight from their bursts. Only walkers count as `most_bursts`."""
    if atlas.recipe.method == "paper" or legacy.has_no_walkers(checkpoint.form()):
        return Agreed(atlas)

    def attempt(atlas: Atlas, key: PRNGKeyArray, most_bursts: float) -> Agreed:
        walk_key, refit_key = noise.split(key, 2)
        of_charts = atlas.n_charts * atlas.recipe.n_bursts
        usual = max(of_charts, min(2 * of_charts, _FEW_BURSTS))
        usual, most = (int(min(n, most_bursts)) for n in (usual, _IF_OFF * usual))
        setting = Setting.of(atlas, simulator, params)
        try:
            first = compared(
                atlas, setting, walk_key, _is_precise, Allowance(usual, most, AMPLE_AGE)
            )
        except NotComparedError as reason:
            return without_walkers(atlas, str(reason))
        settled = Settled.of(first.windows, atlas.n_charts)
        sample = None if setting.decodes_exactly else settled.as_sample_of(atlas)
        if not (_weights_are_off(first) or _is_off(first.rate_miss, first.rate_noise)):
            return _result(first, None, sample)

        model = first.model
        if atlas.pool is not None and not keeps_pool:
            atlas = settled.as_pool_of(atlas)
            model = Prediction(refitted(atlas, simulator, params, key=refit_key), model.sink)
        return _result(first, _matched(first, model), sample)

    first_key, second_key, tables_key = noise.split(key, 3)
    first = attempt(atlas, first_key, most_bursts)
    if not first.miss > _FAILED:
        return first

    second = attempt(
        _by_the_papers_fit(atlas, tables_key), second_key, most_bursts - first.n_bursts
    )
    best = second if second.n_bursts and second.miss < first.miss else first
    return best._replace(n_bursts=first.n_bursts + second.n_bursts)


def without_walkers(atlas: Atlas, reason: str) -> Agreed:
    unknown = Errors.all(np.inf, atlas.n_charts, atlas.drift.dtype)
    why = f"no walkers were run, so the errors of its statistics are infinite: {reason}"
    return Agreed(_reported(atlas, unknown, why))


def _by_the_papers_fit(atlas: Atlas, key: PRNGKeyArray) -> Atlas:
    """Calibration and the damping make a diffusion reproduce the bursts.

    Where those jump across a whole cell, they do so by barriers that no tilt removes. The tables
    without them also get a floor under their noise.
    """
    embedding = dataclasses.replace(atlas.embedding, pull=None)
    atlas = dataclasses.replace(atlas, charts=atlas.charts.undamped(), embedding=embedding)
    return fit_tables(with_recipe(atlas, uncalibrated=True, affine=False), key)


def _result(first: Comparison, matched: Comparison | None, sample: Sample | None) -> Agreed:
    last = matched or first
    why = f"beside {first.n_bursts:,} bursts of walkers, {_misses(first)}"
    if matched:
        why += f" at first. Now {_misses(matched)}"
    why += _CAUSES.get(Doubt(int(first.windows[-1].doubt)), "")
    if last.model.atlas.recipe.uncalibrated:
        why += ". No diffusion reproduces the bursts, so the tables are not calibrated"
    atlas = _reported(dataclasses.replace(last.model.atlas, sample=sample), last.errors(), why)
    return Agreed(atlas, first.n_bursts, last.weights_miss if _weights_are_off(last) else 0.0)


def _matched(first: Comparison, model: Prediction) -> Comparison:
    """The weights and the rate in turn, since the pace changes the length of the model's steps.

    The weights come first, so a pace is taken back if they cannot be matched with it. An
    oscillation stays as it is, as no one factor mends its decay and its frequency.
    """
    found = first.with_model(with_weights(model, first.target, _CLOSE))
    close = max(_CLOSE, found.weights_miss)
    for _ in range(_TURNS):
        mode = _most_like_the_slowest(first, found.model)
        own = found.model.modes.rates[mode]
        factor = found.measured.rates[mode].real / own.real
        error = found.measured.rate_errors()[0, mode] / (factor * own.real)
        if own.imag or not abs(np.log(factor)) > max(_CLOSE, _WILD * error**2):
            break
        paced = with_pace(found.model, mode, factor, _CLOSE)
        trial = first.with_model(with_weights(paced, first.target, close + _CLOSE))
        if not trial.weights_miss < close + _SPOILED:
            break
        found = trial
    return found


def _most_like_the_slowest(first: Comparison, model: Prediction) -> int:
    """A tilt may make a slower mode of a rare state that the simulator reaches by a jump."""
    old, new = first.model.modes.shapes, model.modes.shapes
    if old is None or new is None:
        return 0
    covariances = np.cov(np.c_[old[:, 0], new].T, aweights=first.target.weights)
    return int(np.nan_to_num(covariances[0, 1:] ** 2 / np.diag(covariances)[1:]).argmax())


def _is_precise(comparison: Comparison) -> bool:
    return comparison.weights_noise(_TAIL_POWER) <= _AIM and comparison.rate_noise <= _AIM


def _is_off(miss: float, error: float) -> bool:
    return miss > max(_MATTERS, SIGNIFICANT * error + _WILD * error**2)


def _weights_are_off(comparison: Comparison) -> bool:
    return _is_off(comparison.weights_miss, comparison.weights_noise())


def _misses(comparison: Comparison) -> str:
    weights = _as_text(comparison.weights_miss, comparison.weights_noise())
    rate = _as_text(comparison.rate_miss, comparison.rate_noise)
    return f"a typical weight is off by {weights}, and the slowest rate by {rate}"


def _as_text(miss: float, error: float) -> str:
    """For the logarithm of a factor."""
    if not np.isfinite(miss + error):
        return "an unknown amount"
    return (
        f"{np.expm1(miss):.0%} +- {error:.0%}" if miss < 0.7 else f"a factor of {np.exp(miss):.3g}"
    )


def _reported(atlas: Atlas, errors: Errors, reason: str) -> Atlas:
    choice = Choice.of("matched", atlas.correction is not None, reason)
    atlas = with_remarks(atlas, choices=choice.among(remarks_of(atlas).choices))
    return dataclasses.replace(atlas, errors=errors)
