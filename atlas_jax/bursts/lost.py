"""Bursts that ended on NaN or infinity: counted, reported, and refused if they are most."""

import numpy as np
from jaxtyping import Bool, Int, Shaped

from atlas_jax._common import checks

_REMEDY = "Shorten its time step, or leave out points where it is unstable."


def is_lost(states: Shaped[np.ndarray, "..."], n_batch_axes: int) -> Bool[np.ndarray, "*batch"]:
    return ~np.isfinite(states).all(tuple(range(n_batch_axes, states.ndim)))


def is_mostly_lost(ends: Shaped[np.ndarray, "..."], n_start_axes: int = 0) -> bool:
    """From any start. Such a result has failed, so a resumed run must not take it as finished."""
    return bool((is_lost(ends, n_start_axes + 1).mean(-1) > 0.5).any())


def report_losses(n_lost: Int[np.ndarray, " starts"], n: int, noun: str, first: int = 0) -> None:
    """Warn of the losses among `n` bursts from each start, numbered from `first`."""
    if not n_lost.any():
        return
    worst = int(n_lost.argmax())
    message = (
        f"simulator returned NaN or infinity, or the metric did on its output, in {n_lost.sum()} "
        f"of {n * len(n_lost)} bursts; at worst in {n_lost[worst]} of {n} from {noun} "
        f"{first + worst}."
    )
    checks.mostly_finite(n_lost[worst], n, message, _REMEDY)


def mended(
    ends: Shaped[np.ndarray, "starts n ..."], noun: str, first: int = 0
) -> Shaped[np.ndarray, "starts n ..."]:
    """`ends`, with each lost one reported, and replaced by another from the same start."""
    lost = is_lost(ends, 2)
    if not lost.any():
        return ends
    report_losses(lost.sum(1), ends.shape[1], noun, first)
    ends = ends.copy()
    for own, missing in zip(ends, lost, strict=True):
        own[missing] = own[~missing][: missing.sum()]
    return ends


def refuse_identical_ends(ends: Shaped[np.ndarray, "starts n ..."]) -> None:
    if ends.shape[1] > 1 and all((own == own[:1]).all() for own in ends):
        raise ValueError(
            "simulator has no randomness: all bursts from a start ended at the same point. It must "
            "draw its noise from the key or seed that it is given, and t0 must span a step. If it "
            "is deterministic and chaotic, wrap it in aj.perturb_starts."
        )
