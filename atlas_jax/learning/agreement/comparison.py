"""An atlas beside the walkers of its simulator, as `learn` and `validate` compare them."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from atlas_jax._common import noise
from atlas_jax._common.devices import readable
from atlas_jax._common.polynomials import n_monomials
from atlas_jax._common.progress import counter, task
from atlas_jax._common.traces import uses
from atlas_jax.bursts import checkpoint
from atlas_jax.ensemble.loop import WINDOW
from atlas_jax.learning.agreement.matching import Target
from atlas_jax.learning.agreement.measurement import Measurement
from atlas_jax.learning.agreement.prediction import Prediction
from atlas_jax.learning.agreement.walk import (
    FEWEST_WALKERS,
    LEAST_AGE,
    Allowance,
    Budget,
    Walk,
    Window,
)
from atlas_jax.model.agreement import N_MODES, Errors
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.setting import Setting

#: Walkers are judged each time that their age has grown by this factor.
_GROWTH = 1.3

#: A well is abandoned if after so many windows the walkers give it less than this weight.
_TRIAL_WINDOWS = 8
_ABANDONED = 1e-9

#: A miss of so many errors is no chance.
SIGNIFICANT = 3.0

#: The states of the latest windows are kept, up to so many numbers.
_KEPT_NUMBERS = 2**23

#: Beyond this many unknowns the slow modes would take many minutes.
_MOST_UNKNOWNS = 60_000

#: The pace is fitted to the slowest rate alone. Other times are doubted by this share of its
#: logarithm, since the faster motion may have needed none.
_DOUBT_OF_THE_PACE = 1 / 3


class NotComparedError(Exception):
    """With the reason."""


class Comparison(NamedTuple):
    """A model, and the `windows` of walkers whose bursts had this `duration`."""

    model: Prediction
    windows: list[Window]
    duration: float
    measured: Measurement
    target: Target

    @classmethod
    def of(cls, model: Prediction, windows: list[Window], duration: float) -> "Comparison":
        measured = Measurement.of(windows, model.modes, duration)
        errors = np.linalg.norm(measured.weight_deviations, axis=0)
        target = Target.of(model.atlas, measured.weights, errors)
        return cls(model, windows, duration, measured, target)

    def with_model(self, model: Prediction) -> "Comparison":
        """Another on the same charts. The rates are read off its own modes."""
        return self.of(model, self.windows, self.duration)

    @property
    def n_bursts(self) -> int:
        return sum(own.weights.size for own in self.windows)

    @property
    def weights_miss(self) -> float:
        return self.target.misfit(self.model.weights)

    def weights_noise(self, power: float = 0.5) -> float:
        return self.target.size_of(self._weight_deviations().T, self.model.weights, power)

    @property
    def rate_miss(self) -> float:
        """Of the slowest mode. A damping that is far below the frequency counts against both."""
        return float(abs(np.log(self.measured.rates[0] / self.model.modes.rates[0])))

    @property
    def rate_noise(self) -> float:
        error = np.linalg.norm(self.measured.rate_errors()[:, 0])
        return float(error / abs(self.measured.rates[0]))

    @property
    def seems_off(self) -> bool:
        weights_are_off = self.weights_miss > SIGNIFICANT * self.weights_noise()
        return weights_are_off or self.rate_miss > SIGNIFICANT * self.rate_noise

    def errors(self) -> Errors:
        """What the model misses, and the noise of that."""
        atlas = self.model.atlas
        ratios = self.target.log_ratios(self.model.weights)
        missed = np.where(self.target.is_weighed, np.expm1(ratios), -1)
        of_weights = np.c_[missed, self._weight_deviations()]

        pace = 1.0 if atlas.correction is None else float(atlas.correction.pace)
        of_pace = _DOUBT_OF_THE_PACE * np.log(pace)
        of_times = np.hypot(np.maximum(np.expm1(self.rate_miss), self.rate_noise), of_pace)

        measured, own = (
            np.stack([a.real, a.imag]) for a in (self.measured.rates, self.model.modes.rates)
        )
        apart = np.maximum(abs(measured - own), self.measured.rate_errors())
        of_modes = np.full((2, N_MODES), of_times)
        of_modes[:, : own.shape[1]] = apart / np.stack([measured[0], own[1]])

        errors = (
            np.nan_to_num(a, nan=np.inf, posinf=np.inf)
            for a in (of_weights, abs(of_modes), of_times)
        )
        return Errors(*jax.device_put([np.asarray(a, atlas.drift.dtype) for a in errors]))

    def _weight_deviations(self) -> Float[np.ndarray, "charts batches"]:
        weights = self.target.weights[:, None]
        gathering = self.target.gathering
        return gathering @ (weights * self.measured.weight_deviations.T) / (gathering @ weights)


@task("walkers")
@np.errstate(all="ignore")  # what cannot be measured becomes NaN, and then an infinite error
def compared(
    atlas: Atlas,
    setting: Setting,
    key: PRNGKeyArray,
    is_enough: Callable[[Comparison], bool],
    allowance: Allowance,
) -> Comparison:
    """Walkers run until their comparison `is_enough`, or the `allowance` is spent."""
    if len(atlas.charts.parts) > 1 or atlas.n_charts < 2:
        raise NotComparedError("its charts do not hang together")
    if atlas.n_charts * n_monomials(atlas.dim) > _MOST_UNKNOWNS:
        raise NotComparedError("it has too many charts")
    if uses(setting.space.displacement.jaxpr, "pure_callback"):
        raise NotComparedError("its metric is called pair by pair. Write that in jax.numpy")
    least_bursts = FEWEST_WALKERS * max(LEAST_AGE, setting.known_memory)
    if allowance.usual < least_bursts:
        raise NotComparedError(
            f"that takes at least {least_bursts:,} bursts. Raise n_bursts, and any max_bursts"
        )

    if atlas.recipe.absorbs:
        walk = Walk.of(atlas, setting, np.zeros(atlas.n_charts, bool))
    else:
        model = Prediction(atlas, None)
        if not np.isfinite(model.weights).all():
            raise NotComparedError("its matrix has no solution")
        walk = Walk.of(atlas, setting, None)
        if _is_one_way(walk, model, allowance, jax.random.fold_in(key, 1)):
            walk = Walk.of(atlas, setting, model.weights > model.weights.max() / 2)
    if walk.sink is not None:
        model = Prediction(atlas, walk.sink)
    budget = walk.budget(model, allowance)

    def comparison_of(windows: list[Window]) -> Comparison:
        return Comparison.of(model, windows, budget.duration)

    # A host's bursts are kept one call at a time, so only a JAX simulator's need keeping here.
    store = None if setting.on_host else checkpoint.active()
    name = checkpoint.name_for("walkers", readable((noise.seed_from(key), atlas.drift)), budget)
    if store and (kept := store.get(name)):
        n = len(Window._fields)
        return comparison_of([Window(*kept[i : i + n]) for i in range(0, len(kept), n)])
    found = _until_enough(walk.windows(model, budget, key), budget, comparison_of, is_enough)
    if store and store.folder:
        store.put(name, jax.tree.leaves(found.windows))
    return found


def _is_one_way(walk: Walk, model: Prediction, allowance: Allowance, key: PRNGKeyArray) -> bool:
    """Whether the model has a well to which paths never return, and young walkers agree."""
    well = model.abandoned_well()
    if well is None:
        return False
    windows = walk.windows(model, walk.budget(model, allowance), key)
    last = next(itertools.islice(windows, _TRIAL_WINDOWS, None))
    return bool(last.plain_shares[:-1][well].sum() < _ABANDONED)


def _until_enough(
    running: Iterator[Window],
    budget: Budget,
    comparison_of: Callable[[list[Window]], Comparison],
    is_enough: Callable[[Comparison], bool],
) -> Comparison:
    windows = list[Window]()
    due = budget.least_age
    with counter("walkers", budget.most_age * budget.n_walkers) as show:
        while True:
            window = next(running)
            windows.append(window)
            too_old = len(windows) - 1 - max(1, _KEPT_NUMBERS // window.states.size)
            if too_old >= 0:
                windows[too_old] = windows[too_old]._replace(states=window.states[:0].copy())

            age = WINDOW * len(windows)
            n_found = np.count_nonzero(window.plain_shares[:-1])
            show(age * budget.n_walkers, partial("in {} charts".format, n_found))
            is_spent = age + WINDOW > budget.most_age
            if age >= due or is_spent or age <= budget.usual_age < age + WINDOW:
                comparison = comparison_of(windows)
                may_go_on = age + WINDOW <= budget.usual_age or comparison.seems_off
                if is_spent or not may_go_on or is_enough(comparison):
                    return comparison
                due = int(_GROWTH * age)
