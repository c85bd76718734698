"""Long-lived sets of a chain's states, from its slowest modes."""

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

#: At a gap, one timescale is more than so many times the next. Free diffusion has a ratio of four.
GAP = 5.0

#: A core reaches this far below the typical membership of its set. A rate between two cores is
#: too high by about what their memberships lack.
_SLACK = 0.005


def n_sets_before_gap(timescales: Float[np.ndarray, " modes"]) -> int | None:
    """The last gap counts, so that a long-lived set is not lost beside one that lives longer."""
    gaps = np.flatnonzero(timescales[:-1] > GAP * timescales[1:])
    return int(gaps[-1]) + 2 if len(gaps) else None


def cores_of(
    modes: Float[np.ndarray, "states sets"], law: Float[np.ndarray, " states"]
) -> Int[np.ndarray, " states"]:
    """The set in whose core each state lies, or -1. `modes` spans the constant and the slow modes.

    The states fill a simplex in these, whose corners are the sets (PCCA+, by Deuflhard and Weber).
    That holds without reversibility too.
    """
    n_sets = modes.shape[1]
    basis, _ = np.linalg.qr(modes)
    *_, most_extreme = linalg.qr(basis.T, mode="economic", pivoting=True)
    memberships = basis @ np.linalg.inv(basis[most_extreme[:n_sets]])

    cores = np.full(len(law), -1)
    for i, own in enumerate(memberships.T):
        is_member = memberships.argmax(1) == i
        weights = law[is_member].clip(np.finfo(float).tiny)
        typical = np.quantile(own[is_member], 0.5, weights=weights, method="inverted_cdf")
        cores[is_member & (own >= typical - _SLACK)] = i
    return cores
