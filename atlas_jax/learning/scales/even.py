"""Scales for charts that are all balls of `delta` in the metric."""

import functools

import numpy as np

from atlas_jax._common import checks
from atlas_jax.geometry import spectra
from atlas_jax.geometry.distances import features_of
from atlas_jax.learning.scales.duration import (
    find_duration,
    finest_delta,
    spread_of,
)
from atlas_jax.learning.scales.pilot import Pilot, upper_quartile
from atlas_jax.learning.scales.relaxing import relaxing
from atlas_jax.model.records import Scales

#: The search for t0 goes on while bursts look like a diffusion in more dimensions than this.
_MOST_DIM = 5


def even_scales(
    pilot: Pilot,
    points: np.ndarray,
    delta: float | None,
    t0: float | None,
    dim: int | None,
    relax: float | None,
    method: str,
) -> Scales:
    look, reasons, metric = functools.cache(pilot.look), {}, pilot.metric

    if t0 is None:
        aim = delta or finest_delta(metric.base, features_of(metric, points))
        if aim == 0:
            raise ValueError("points are all the same, so they set no scale. Give delta or t0.")
        t0, found = find_duration(pilot, aim, dim or _MOST_DIM, diffusive=delta is None)
        look = functools.cache(lambda _: found)
        reasons["t0"] = f"bursts this long spread by {spread_of(found):.3g}"
        if delta is None:
            reasons["t0"] = (
                f"the shortest bursts that are not ballistic (their variance grows like "
                f"t ** {found.exponent:.2f}) and spread by {aim:.3g}, which the points resolve"
            )

    if relax is None and method == "paper":
        relax, fast_variance, why = 0.0, 0.0, "as in the paper"
    else:
        relax, fast_variance, why = relaxing(pilot, t0, relax, (dim or 1) < points[0].size)
    reasons |= {"relax": why} if why else {}

    if delta is None:
        delta = look(t0).slow_spread if fast_variance > 0 else spread_of(look(t0))
        if delta == 0:
            raise ValueError(f"simulator has no randomness: bursts of t0={t0:g} do not spread.")
        delta, reasons["delta"] = float(f"{delta:.2g}"), "bursts of t0 spread this far"
    thickness = float(fast_variance**0.5) if fast_variance > (spectra.THIN * delta) ** 2 else 0.0

    if dim is None and thickness:
        dim, reasons["dim"] = look(t0).n_slow, "this many modes remember their past after t0"
    elif dim is None:
        counts = [spectra.dimension(cloud, delta) for cloud in look(t0).clouds] or [1]
        check_count(dim := upper_quartile(counts), t0)
        if look(t0).is_lopsided:
            checks.warn(
                f"dim={dim} leaves out a direction in which bursts of t0={t0:g} spread little, but "
                "go on spreading. If it is a slow variable, the model misses it. Give a longer t0, "
                "or give dim."
            )
        reasons["dim"] = (
            f"the bursts' MDS spectrum has this many axes wider than delta / 8, curvature aside "
            f"({counts.count(dim)} of {len(counts)} starts agree)"
        )
    return Scales(delta, t0, dim, relax, thickness, tuple(reasons.items()))


def check_count(dim: int, t0: float) -> None:
    if dim > _MOST_DIM + 1:
        raise ValueError(
            f"Bursts of t0={t0:g} spread in {dim} dimensions, too many to cover with charts. "
            "If most of these are fast, give a t0 in which they settle. Or else give dim."
        )
