"""Warnings about bursts that go further than their chart can measure."""

import numpy as np

from atlas_jax._common import checks
from atlas_jax._common.polynomials import monomials
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import Moments

#: Relaxing may carry a typical chart's bursts this many delta from its centre.
_CARRIED = 0.75

#: They may then move this many delta. On a line, stationary results are 2% off at 3, and 10% at 4.
_MOVED = 3.0


def warn_if_carried(atlas: Atlas, moments: Moments) -> None:
    if (carried := np.median(np.linalg.norm(np.asarray(moments.burst_start), axis=1))) > _CARRIED:
        checks.warn(
            f"While they relax, bursts move by a median of {carried:.2g} delta, so they no longer "
            f"measure their own chart. Lower relax={atlas.recipe.relax:g}, or raise delta."
        )


def warn_if_too_long(atlas: Atlas, moments: Moments) -> None:
    is_square = monomials(np.eye(atlas.dim))[:, 1 + atlas.dim :].sum(0)
    moved_squared = np.median(np.asarray(moments.burst_change)[:, atlas.dim :] @ is_square)
    if moved_squared > _MOVED**2:
        checks.warn(
            f"In t0={atlas.t0:g}, bursts move by a median of {moved_squared**0.5:.2g} delta, which "
            f"is beyond the reach of their charts. Raise delta={atlas.delta:g}, or lower t0."
        )
