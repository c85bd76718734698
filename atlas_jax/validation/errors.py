"""The model's error in its slow motion: the comparison that ends learning, on new walkers.

That is its slowest timescale and the weights of its wells. If paths end in an absorbing wall or in
one deep well, it is the time until they do.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PRNGKeyArray, Shaped

from atlas_jax.learning.agreement.comparison import Comparison, NotComparedError, compared
from atlas_jax.learning.agreement.prediction import Prediction
from atlas_jax.learning.agreement.walk import AMPLE_AGE, Allowance
from atlas_jax.markov.sets import likeliest_sets, n_sets_before_gap
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.setting import Setting
from atlas_jax.validation.report import DESCENT, LARGE, LIFETIME, TIMESCALE, Compared

#: Wells are looked for among this many modes.
_N_MODES = 8

#: The lines of older walkers would fill gigabytes.
_MOST_AGE = 4 * AMPLE_AGE

Wells = dict[str, Bool[np.ndarray, " charts"]]


class Findings(NamedTuple):
    """What the walkers have found.

    Attributes:
        compared: By name. It is empty if no error could be estimated.
        misplaced: The share by which the weight of a typical cell is surely off.
        ends: Of the last bursts. They are as dense as a place matters to the errors.
    """

    compared: dict[str, Compared]
    misplaced: float = 0.0
    ends: Shaped[np.ndarray, "1 n *shape"] | None = None


@np.errstate(all="ignore")
def findings_of(atlas: Atlas, setting: Setting, key: PRNGKeyArray, most_bursts: int) -> Findings:
    """Walkers run until all errors are surely small, or one is surely large."""
    wells = list[Wells]()

    def errors_in(comparison: Comparison) -> dict[str, Compared]:
        wells[:] = wells or [_wells_of(comparison.model)]
        weights = {name: _of_weight(comparison, own) for name, own in wells[0].items()}
        return _of_time(comparison) | weights

    def is_decided(comparison: Comparison) -> bool:
        errors = errors_in(comparison).values()
        are_small = all(one.largest_error <= LARGE for one in errors)
        return are_small or any(one.sure_error > LARGE for one in errors)

    try:
        found = compared(
            atlas, setting, key, is_decided, Allowance(most_bursts, most_bursts, _MOST_AGE)
        )
    except NotComparedError:
        return Findings({})
    miss = found.target.misfit(found.model.weights, power=1)
    ends = found.windows[-1].states.astype(setting.stored[0].dtype)
    return Findings(errors_in(found), max(0, miss - 3 * found.weights_noise(power=1)), ends[None])


def _wells_of(model: Prediction) -> Wells:
    """Each is named by the centre of its heaviest chart. Without a barrier there are none."""
    rates, shapes = model.slow_modes(_N_MODES)
    n_wells = n_sets_before_gap(1 / rates.real)
    if shapes is None or n_wells is None or rates[: n_wells - 1].imag.any():
        return {}
    well = np.asarray(likeliest_sets(jnp.asarray(shapes[:, : n_wells - 1])))
    wells = {}
    for number in range(n_wells):
        centre = np.asarray(model.atlas.flat_net)[np.argmax(model.weights * (well == number))]
        entries = [f"{a:.3g}" for a in centre.ravel()[:3]] + ["..."] * (centre.size > 3)
        wells[f"weight of well {number + 1}, at ({', '.join(entries)})"] = well == number
    return wells


def _of_time(comparison: Comparison) -> dict[str, Compared]:
    """A damping that is far below the frequency is hard to measure, so it counts against both."""
    model = comparison.model
    own = model.modes.rates[0]
    rate = comparison.measured.rates[0].real
    stderr = comparison.measured.rate_errors()[0, 0]
    name = TIMESCALE if model.sink is None else LIFETIME if model.atlas.recipe.absorbs else DESCENT
    if not rate > 0:
        return {name: Compared(float(1 / own.real), np.nan, np.inf)}
    return {
        name: Compared(*map(float, (1 / own.real, (rate - own.real) / abs(own), stderr / abs(own))))
    }


def _of_weight(comparison: Comparison, is_in: Bool[np.ndarray, " charts"]) -> Compared:
    measured = comparison.measured
    weight = comparison.model.weights[is_in].sum()
    true = measured.weights[is_in].sum()
    if not true > 0:
        return Compared(float(weight), np.inf, np.inf)
    stderr = np.linalg.norm(measured.weight_deviations @ (measured.weights * is_in))
    return Compared(float(weight), float(weight / true - 1), float(weight * stderr / true**2))
