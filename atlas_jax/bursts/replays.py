"""Whether the code that made a checkpoint has changed, which running one of its tasks again shows.

Unlike a hash of the code, this sees closures, globals and compiled libraries, and it lets pass a
change that alters no result.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from atlas_jax._common import checks

#: Two runs of the same code may differ by this share of the results' spread, as on another machine.
#: A sum may also hold a burst that rounding has sent another way.
ROUNDING_OF_ENDS = 1e-5
ROUNDING_OF_SUMS = 1e-3

#: So may this share of all the numbers, by any amount.
_STRAYS = 0.01


class ChangedError(ValueError):
    """The results in a checkpoint are those of other code."""


class Replay(NamedTuple):
    """What a finished task gave, and what runs it `again`.

    Attributes:
        reach: How much of the code it tries: the places of its starts, times its duration. In a
            very short burst, a change of the drift would be lost in rounding.
    """

    kept: list[np.ndarray]
    again: Callable[[], list[np.ndarray]]
    tolerance: float
    reach: float = 0.0


def reach_of(starts: np.ndarray, duration: float) -> float:
    """Starts count as one place if they share a box, of which 64 span each entry's range."""
    rows = starts.reshape(len(starts), -1).astype(float)
    boxes = np.floor(64 * (rows - rows.min(0)) / np.maximum(np.ptp(rows, axis=0), 1e-300))
    return len({box.tobytes() for box in boxes}) * duration


def refuse_unless_repeated(replay: Replay, code: str, folder: Path) -> None:
    """`code` is what the message calls it. If it never repeats itself, nothing can be told."""
    result = replay.again()
    if _agree(replay.kept, result, replay.tolerance):
        return
    if _agree(result, replay.again(), replay.tolerance):
        raise ChangedError(
            f"checkpoint {folder} was made with another {code}: a finished task, run again, gives "
            "another result. Its code has changed, or a value that it reads, or the device. "
            "Undo that, or use a new folder. This one is left as it is."
        )
    checks.warn(
        f"checkpoint {folder} cannot tell whether the {code} has changed, since the same seed "
        "gives other noise each time. Its results are used. If it has changed, use a new folder."
    )


def _agree(first: list[np.ndarray], second: list[np.ndarray], tolerance: float) -> bool:
    if [a.shape for a in first] != [b.shape for b in second]:
        return False
    for a, b in zip(first, second, strict=True):
        # A burst that was lost has left nothing to use, and may be what was mended.
        is_known = np.isfinite(a)
        kept = np.where(is_known, a, 0).astype(float)
        rounding = 4 * np.finfo(a.dtype).eps * abs(kept) if a.dtype.kind == "f" else 0
        is_close = abs(b - kept) <= tolerance * kept.std() + rounding
        if np.mean(is_known & ~is_close) > _STRAYS:
            return False
    return True
