"""Warnings about bursts that go further than their chart can measure."""

import numpy as np

from atlas_jax._common import checks
from atlas_jax._common.polynomials import monomials
from atlas_jax.model.atlas import Atlas

#: Relaxing may carry a typical chart's bursts this many delta from its centre, which is about
#: where the next chart's cell begins.
_CARRIED = 0.75

#: They may then move this many delta. On a line, stationary results are 2% off at 3, and 10% at 4.
_MOVED = 3.0


def warn_if_out_of_range(atlas: Atlas) -> None:
    """Of the bursts behind the moments of `atlas`."""
    starts = np.asarray(atlas.moments.burst_start)
    carried = np.median(np.linalg.norm(starts, axis=1))
    if carried > _CARRIED:
        checks.warn(
            f"While they relax, bursts move by a median of {carried:.2g} delta, so they no longer "
            f"measure their own chart. Lower relax={atlas.recipe.relax:g}, or raise delta."
        )

    is_square = monomials(np.eye(atlas.dim))[:, 1 + atlas.dim :].sum(0)
    second_moments = np.asarray(atlas.moments.burst_change)[:, atlas.dim :]
    moved_squared = np.median(second_moments @ is_square)
    if moved_squared > _MOVED**2:
        checks.warn(
            f"In t0={atlas.t0:g}, bursts move by a median of {moved_squared**0.5:.2g} delta, which "
            f"is beyond the reach of their charts. Raise delta={atlas.delta:g}, or lower t0."
        )
