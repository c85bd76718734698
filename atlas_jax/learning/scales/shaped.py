"""Scales for charts that have sizes and shapes of their own."""

import dataclasses
import itertools

import numpy as np

from atlas_jax.geometry import spectra
from atlas_jax.learning.scales.duration import (
    BALLISTIC,
    rounded,
    step_of,
)
from atlas_jax.learning.scales.even import check_count
from atlas_jax.learning.scales.pilot import Pilot
from atlas_jax.learning.scales.relaxing import relaxing, whole
from atlas_jax.learning.scales.survey import Survey, resolving_duration, survey
from atlas_jax.model.records import Scales

_MOST_DOUBLINGS = 12


def shaped_scales(
    pilot: Pilot, points: np.ndarray, t0: float | None, dim: int | None, relax: float | None
) -> tuple[Scales, Survey]:
    reasons, is_free = {}, t0 is None
    t0, found = resolving_duration(pilot, points, dim) if t0 is None else (t0, None)
    for doublings in itertools.count():
        if (found := found or survey(pilot, points, t0, dim or 1)) is None:
            raise ValueError("simulator returned NaN or infinity. Shorten its time step.")
        pilot = dataclasses.replace(pilot, axes=found.axes)
        if not (look := pilot.look(t0)).spread:
            raise ValueError(
                f"simulator has no randomness: bursts of t0={t0:g} do not spread. If it is "
                "deterministic and chaotic, wrap it in aj.perturb_starts."
            )
        n_slow = dim or max(found.dim, look.n_slow)
        # What the charts leave out, such as a velocity, has to be forgotten within a burst.
        if not (is_free and n_slow < points[0].size and look.exponent > BALLISTIC):
            break
        if doublings > _MOST_DOUBLINGS:
            raise ValueError(f"Found no t0: up to {t0:g}, bursts stay ballistic. Give t0.")
        t0, found = rounded(2 * t0, step_of(pilot)), None
    assert found is not None
    if is_free:
        found = found.widened(n_slow)
        reasons["t0"] = (
            f"the longest bursts that resolve the points, in {found.n_cells(n_slow):.0f} cells"
        )
        if doublings:
            reasons["t0"] = "the shortest bursts that are not ballistic"
    if dim is None:
        check_count(n_slow, t0)
        reasons["dim"] = "this many directions around a point remember their past after t0"

    relax, fast_variance, why = relaxing(pilot, t0, relax, n_slow < points[0].size)
    if why and found.has_fast and relax < whole(pilot, t0 / 2):
        relax, why = whole(pilot, t0 / 2), "some directions forget their past within t0"
    width = 1.0  # of a cell along one axis, in the survey's coordinates
    if is_thick := fast_variance > spectra.THIN**2 * n_slow:
        width = (look.slow_spread**2 / n_slow + np.mean(np.diag(found.floor))) ** 0.5
    delta = float(f"{found.width * width:.2g}")
    thickness = is_thick * delta * float(fast_variance / n_slow) ** 0.5 / width
    reasons["delta"] = "a typical chart's size. Each is as wide as its bursts spread or move"
    reasons |= {"relax": why} if why else {}
    scales = Scales(delta, t0, n_slow, relax, float(thickness), tuple(reasons.items()))
    return scales, found._replace(axes=found.axes / width)
