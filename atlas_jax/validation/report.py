"""What `validate` found, in words."""

import dataclasses
import textwrap

import numpy as np
from jaxtyping import Float

#: For each check: the most that passes, and what to say otherwise.
CHECKS = {
    "dim": (
        0.25,
        "dim is too small: {:.0%} of the bursts' spreading is in directions that the charts leave "
        "out. Raise dim; or raise t0, if those directions are fast and have not yet settled.",
    ),
    "holes": (
        0.005,
        "There are holes in the net: {:.1%} of bursts end in gaps between its charts. "
        "Add points there.",
    ),
    "edge": (
        0.01,
        "There is mass at the net's edge: {:.1%} of bursts leave the region that it covers. "
        "Learn from points that reach further out.",
    ),
    "wall": (
        0.1,
        "Wall hits are frequent: {:.0%} of steps are cut short by the wall of their chart. "
        "Lower dt or t0, or raise delta.",
    ),
    "t0": (
        0.15,
        "t0 is too short for the fast modes: after t0 the bursts go on spreading at another rate "
        "than the model does, by {:.0%}. Raise t0 and delta with it, or let bursts relax first.",
    ),
    "bursts": (
        0.1,
        "There are too few bursts: their noise alone moves the stationary law by {:.2f} in L1. "
        "Raise n_bursts; four times as many halve this.",
    ),
    "agreement": (
        0.25,
        "Fresh bursts differ from the model's by {:.0%} of their spread. If that is all, check "
        "that params are those of the atlas, and then lower delta and t0.",
    ),
    "convergence": (
        0.0,
        "The stationary law has not converged, so the other checks may have looked in the wrong "
        "places. Some charts are joined only by very rare steps: lower delta.",
    ),
}


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """The result of `validate`. Print it.

    Attributes:
        measured: The figure behind each check, by name.
        multiples: The durations of the fresh bursts, in units of `t0`.
        mean_error: How far the model's mean is from theirs, over their standard deviation.
        spread_ratio: Their standard deviation over the model's.
        note: Anything else that is wrong.
    """

    measured: dict[str, float]
    multiples: tuple[int, ...]
    mean_error: Float[np.ndarray, " multiples"]
    spread_ratio: Float[np.ndarray, " multiples"]
    note: str = ""

    @property
    def problems(self) -> dict[str, str]:
        """What to change, for each check that failed, with likely causes before their effects."""
        found = {
            name: text.format(self.measured[name])
            for name, (limit, text) in CHECKS.items()
            if name in self.measured and not self.measured[name] <= limit
        }
        if self.note:
            found["holes"] = f"There are holes in the net. {self.note}"
        return found

    @property
    def trusted(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        lines = [
            "Trust this model: it passed every check."
            if self.trusted
            else "Do not trust this model."
        ]
        lines += [
            textwrap.fill(text, 88, initial_indent="- ", subsequent_indent="  ")
            for text in self.problems.values()
        ]
        lines += ["", "duration   error of the mean   spread, simulator / model"]
        for multiple, error, ratio in zip(
            self.multiples, self.mean_error, self.spread_ratio, strict=True
        ):
            lines.append(f"{multiple:5} t0 {error:16.2f} sd {ratio:27.2f}")
        return "\n".join(lines)
