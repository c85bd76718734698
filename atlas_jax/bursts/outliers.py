"""Bursts that blew up and stayed finite, told apart from heavy tails and true jumps."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from atlas_jax._common import checks

#: An outlier moves by this many widths of the region, where no other burst of its batch moves by
#: one. A true jump stays within the region, and a heavy tail fills the gap.
_GAP = 10.0

#: Nor may a power law through the other bursts give it more than this chance.
_CHANCE = 1e-8

#: A region counts as at least this many typical moves wide, so that ordinary bursts stay within it.
LEAST_WIDTH = 10.0


def is_outlier(moves: Float[Any, " n"], width: Any) -> Bool[Any, " n"]:
    """From how far each burst of a batch moved, and the region's `width`. For NumPy or JAX.

    Moves of zero say nothing of the tail, so give that for a burst that does not count.
    """
    xp = moves.__array_namespace__()
    counted = (moves > 0) & (moves <= _GAP * width)
    n = xp.maximum(xp.sum(counted), 1).astype(moves.dtype)
    logs = xp.log(xp.where(moves > 0, moves, 1))
    typical = xp.sum(xp.where(counted, logs, 0)) / n
    largest = xp.max(xp.where(counted, logs, typical))
    is_gap_empty = xp.all(~counted | (moves <= width))
    # One of the n reached the largest, so the tail's exponent is log(n) / (largest - typical).
    is_beyond_tail = (logs - largest) * xp.log(n) > -math.log(_CHANCE) * (largest - typical)
    return (moves > _GAP * width) & is_gap_empty & is_beyond_tail


def report_outliers(counts: Int[np.ndarray, " starts"], n: int, starts: np.ndarray) -> None:
    """Warn of any, among `n` bursts from each of `starts`."""
    if not counts.any():
        return
    first = checks.shown(starts[np.flatnonzero(counts)[0]])
    checks.warn(
        f"simulator blew up in {counts.sum()} of {n * len(counts)} bursts, first from the state "
        f"{first}. These outliers are finite, but end over {_GAP:g} times as far away as the "
        "region is wide, and far beyond the tail of the others. They are left out, which can bias "
        "the result. Shorten its time step."
    )
