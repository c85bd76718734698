"""What `validate` found, in words."""

import dataclasses
import math
import textwrap
from collections.abc import Mapping
from types import MappingProxyType
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from atlas_jax.series.scanner import MOST_DOUBT


class Check(NamedTuple):
    most: float
    finding: str
    remedy: str
    moves: Mapping[str, int] = MappingProxyType({})  # the settings that the remedy raises or lowers
    if_unmeasured: str = "The check {!r} could not be made: its bursts do not spread."


class Compared(NamedTuple):
    """The model's `value`, by what share it is too large, and the standard error of that."""

    value: float
    error: float
    stderr: float

    @property
    def sure_error(self) -> float:
        """How much of the error is beyond doubt."""
        return max(0.0, abs(self.error) - 3 * self.stderr)

    @property
    def largest_error(self) -> float:
        """How large the error may be. This is infinite if that is unknown."""
        largest = abs(self.error) + 2 * self.stderr
        return largest if math.isfinite(largest) else math.inf


TIMESCALE = "slowest timescale"
LIFETIME = "time until absorption"
DESCENT = "time to the deepest well"

#: A model is not trusted if a time or a weight may be off by more than this share.
LARGE = 0.15

#: Bursts have jumps if their kurtosis is above the model's by this much. That is as for a count
#: that changes in one burst of three.
_JUMPY = 3.0

# Where no diffusion fits, advice on how to learn a better one would mislead. The setting "model"
# stands for that.
CHECKS = {
    "jumps": Check(
        _JUMPY,
        "The simulator jumps: the kurtosis of its bursts is {:.2g} above the model's. No diffusion "
        "gets the tails of its law right.",
        "Pass correct= to the statistics.",
        {"t0": 1, "model": -1},
    ),
    "memory": Check(
        LARGE,
        "The simulator seems to have a memory that the charts do not see, as its slow motion "
        "differs from the model's by {:.0%}, which single bursts do not explain.",
        "Let the metric see more of a state, or pass correct= to the statistics.",
        {"model": -1},
    ),
    "dim": Check(
        0.25,
        "dim is too small: the bursts go on spreading in a direction that the charts leave out, "
        "however narrow it is in the metric's unit.",
        "Leave out delta and dim, so that each direction is measured by its noise, or raise dim.",
    ),
    "holes": Check(
        0.002,
        "There are holes in the net: {:.1%} of bursts end in gaps between its charts.",
        "Add points there.",
    ),
    "edge": Check(
        0.01,
        "There is mass at the net's edge: {:.1%} of bursts leave the region that it covers.",
        "Learn from points that reach further out.",
    ),
    "wall": Check(
        0.1,
        "Steps are too long: {:.0%} of them are cut short by the wall of their chart.",
        "Lower dt or t0, or raise delta.",
        {"t0": -1, "delta": 1},
    ),
    "t0": Check(
        0.15,
        "t0 is too short for the fast modes: after t0 the bursts go on spreading at another rate "
        "than the model does, by {:.0%}.",
        "Raise t0 and delta with it, or let bursts relax first.",
        {"t0": 1, "delta": 1},
    ),
    "bursts": Check(
        0.1,
        "There are too few bursts: their noise alone moves the stationary law by {:.2f} in L1.",
        "Raise n_bursts; four times as many halve this.",
    ),
    "agreement": Check(
        0.25,
        "Fresh bursts differ from the model's by {:.0%} of their spread.",
        "Check that params are those of the atlas, and then lower delta and t0.",
        {"t0": -1, "delta": -1},
    ),
    "timescale": Check(
        LARGE,
        "The slowest time is off by about {:.0%}.",
        "Raise n_bursts or lower delta, or pass correct= to the statistics.",
        {"delta": -1, "model": 1},
    ),
    "weights": Check(
        LARGE,
        "The weight of a well is off by about {:.0%}.",
        "Raise n_bursts or lower delta, or pass correct= to the statistics.",
        {"delta": -1, "model": 1},
    ),
    "law": Check(
        LARGE,
        "The stationary weight of a typical chart is off by at least {:.0%}.",
        "Raise n_bursts or lower delta, or pass correct= to the statistics.",
        {"delta": -1, "model": 1},
    ),
    "unknown": Check(
        LARGE,
        "The model's error is not known well enough: it may be as large as {:.0%}.",
        "Give validate more n_bursts, or pass correct= to the statistics.",
        {"model": 1},
        if_unmeasured="The model's error could not be estimated. Pass correct= to the statistics.",
    ),
    "convergence": Check(
        0.0,
        "The stationary law has not converged, so the other checks may have looked in the wrong "
        "places.",
        "Some charts are joined only by very rare steps: lower delta.",
        {"delta": -1},
    ),
}

#: These only say why another check has failed. A model that agrees with the walkers may well differ
#: from single bursts, since it was matched to the slow motion.
_ONLY_CAUSES = {"jumps", "memory", "wall", "t0", "bursts", "agreement"}

_DELAYS = (
    "Give aj.metrics.Learned each frame with some earlier ones beside it, as under Delays in "
    "docs/data.md."
)

#: How far a model's predictions may miss stored data, beyond three sampling errors.
PREDICTIONS = {
    "outside": Check(
        0.05,
        "The model has {:.0%} of its mass where the data never goes.",
        "Give bounds, or lower t0 and delta.",
        {"model": 1},
    ),
    "law": Check(
        0.06,
        "The model's law misplaces at least {:.0%} of the data's mass.",
        "Lower t0 and delta, or learn from more data.",
        {"model": 1},
    ),
    "decay": Check(0.1, "The autocorrelation's decay time is off by at least {:.0%}.", ""),
    "autocorrelation": Check(
        0.05, "At some lag the autocorrelation is off by at least {:.2f}.", ""
    ),
    "transitions": Check(0.08, "At some lag at least {:.0%} of the transitions differ.", ""),
}

#: Each is measured only if a prediction fails, and only the likeliest.
_CAUSES = {
    "trend": (
        "The data seems to have a trend: time alone explains {:.0%} of its variance.",
        "Subtract it, as scipy.signal.detrend(frames, axis=0) does, or learn from a steady part.",
    ),
    "oscillation": (
        "The data seems to hold an oscillation or a season: its autocorrelation swings by {:.2f}.",
        f"Subtract the mean of each phase of a season. For a free oscillation: {_DELAYS}",
    ),
    "shutter": (
        "The frames seem to be averages, as from a shutter that stays open: the first lag loses "
        "{:.0%} less of the correlation than the next.",
        "Record with a shorter exposure, or with frames that are far closer than the timescale.",
    ),
    "jumps": (
        "The data seems to jump between frames: its moves have a kurtosis of {:.0f}, not 3.",
        "Record more often. The model's law may still be right, but its times are not.",
    ),
    "memory": (
        "The data has memory, it seems: its autocorrelation and the model's differ by {:.2f}.",
        f"Leave out t0 and relax if they are given, or add columns. Or else: {_DELAYS}",
    ),
}

DATA_CHECKS = {
    "length": Check(
        MOST_DOUBT,
        "The data is short: it leaves an error of {:.0%} in the slowest timescale.",
        "Give more data, or subtract any trend.",
    ),
    **{name: Check(0.0, *texts, {"model": -1}) for name, texts in _CAUSES.items()},
    **PREDICTIONS,
}


class Verdict:
    """What the reports share."""

    measured: dict[str, float]
    errors: dict[str, Compared]
    checks: ClassVar[dict[str, Check]]

    @property
    def problems(self) -> dict[str, str]:
        """What to change, for each check that failed, with likely causes before their effects."""
        found = {}
        advised = dict[str, int]()
        for name, check in self.checks.items():
            value = self.measured.get(name, 0)
            if value <= check.most:
                continue
            if not math.isfinite(value):
                found[name] = check.if_unmeasured.format(name)
            elif any(advised.get(setting, way) != way for setting, way in check.moves.items()):
                found[name] = f"{check.finding.format(value)} This may follow from the above."
            else:
                found[name] = f"{check.finding.format(value)} {check.remedy}".strip()
                advised |= check.moves
        return found

    @property
    def trusted(self) -> bool:
        return not self.problems

    def _summary(self) -> list[str]:
        lines = [
            "Trust this model: it passed every check."
            if self.trusted
            else "Do not trust this model."
        ]
        lines += [
            textwrap.fill(text, 88, initial_indent="- ", subsequent_indent="  ")
            for text in self.problems.values()
        ]
        if self.errors:
            width = max(map(len, self.errors))
            lines += ["", f"{'':{width}} {'model':>10}   estimated error"]
            lines += [
                f"{name:{width}} {found.value:10.4g} {found.error:+8.1%} +- {found.stderr:.1%}"
                for name, found in self.errors.items()
            ]
        return lines


@dataclasses.dataclass(frozen=True, repr=False)
class Report(Verdict):
    """The result of `validate`. Print it.

    Attributes:
        measured: The figure behind each check, by name.
        multiples: The durations of the fresh bursts, in units of `t0`.
        mean_error: How far the model's mean is from theirs, over their standard deviation.
        spread_ratio: Their standard deviation over the model's.
        note: Anything else that is wrong.
        errors: For the slowest timescale and the weight of each well, by name: the model's
            `value`, its relative `error` as fresh bursts estimate it, and the `stderr` of that.
    """

    measured: dict[str, float]
    multiples: tuple[int, ...]
    mean_error: Float[np.ndarray, " multiples"]
    spread_ratio: Float[np.ndarray, " multiples"]
    note: str = ""
    errors: dict[str, Compared] = dataclasses.field(default_factory=dict)
    checks = CHECKS

    @property
    def problems(self) -> dict[str, str]:
        holes = {"holes": f"There are holes in the net. {self.note}"} if self.note else {}
        problems = super().problems | holes
        return problems if problems.keys() - _ONLY_CAUSES else {}

    def __repr__(self) -> str:
        lines = self._summary()
        lines += ["", "duration   error of the mean   spread, simulator / model"]
        for multiple, error, ratio in zip(
            self.multiples, self.mean_error, self.spread_ratio, strict=True
        ):
            if math.isfinite(error + ratio):
                lines.append(f"{multiple:5} t0 {error:16.2f} sd {ratio:27.2f}")
        return "\n".join(lines)


class Curves(NamedTuple):
    """A function of `x` for the data and for the model, and by how much chance moves it."""

    x: Float[np.ndarray, " n"]
    data: Float[np.ndarray, " n"]
    model: Float[np.ndarray, " n"]
    stderr: Float[np.ndarray, " n"]


@dataclasses.dataclass(frozen=True, repr=False)
class DataReport(Verdict):
    """The result of `validate` on stored data. Print it, or pass it to `aj.plot.validation`.

    Attributes:
        measured, errors: As for a simulator.
        law: The density along the slowest direction, in standard deviations from the mean.
        autocorrelation: Along that direction, against the lag.
        transitions: The chance to have left one's quarter of the data, against the lag.
    """

    measured: dict[str, float]
    errors: dict[str, Compared]
    law: Curves
    autocorrelation: Curves
    transitions: Curves
    checks = DATA_CHECKS

    @property
    def misfit(self) -> float:
        """The worst prediction's miss, over what is allowed."""
        return max(self.measured.get(name, 0) / check.most for name, check in PREDICTIONS.items())

    def __repr__(self) -> str:
        lines = [*self._summary(), ""]
        lines += [f"Mass where the data never goes: {self.measured['outside']:.1%}", ""]
        lines += [f"{'':9}{'autocorrelation':>20}{'transitions':>20}"]
        lines += [f"{'lag':>9}" + f"{'data':>12}{'model':>8}" * 2]
        rows = list(zip(*self.autocorrelation[:3], *self.transitions[1:3], strict=True))
        for lag, *row in rows[::2]:
            lines.append(f"{lag:9.4g}" + ("{:12.3f}{:8.3f}" * 2).format(*row))
        return "\n".join(lines)
