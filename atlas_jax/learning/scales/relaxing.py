"""How long bursts should run before they are measured."""

import functools

import numpy as np

from atlas_jax.learning.scales.duration import (
    step_of,
    unless_refused,
)
from atlas_jax.learning.scales.pilot import Pilot
from atlas_jax.simulators import whole_steps

#: Bursts must relax if this share of their variance is there at once, or if this share comes late.
_AT_ONCE, _LATE = 0.08, 0.05


def whole(pilot: Pilot, time: float) -> float:
    return time if (step := step_of(pilot)) is None else whole_steps(time, step)[0] * step


def relaxing(pilot: Pilot, t0: float, relax: float | None, roomy: bool) -> tuple[float, float, str]:
    """How long bursts relax, the variance of what is fast, and the reason unless it was given.

    A state is `roomy` if it has more entries than the charts, as fast variables need.
    """
    step, in_steps = step_of(pilot), functools.partial(whole, pilot)
    if relax is not None:
        first, second = pilot.variances(relax, (1, 2)).mean(0) if relax and roomy else (0, 0)
        return relax, max(0.0, 2 * first - second), ""
    if roomy and in_steps(t0 / 8):
        variances = unless_refused(pilot.variances, in_steps(t0 / 8), (1, 2, 4, 8))
        if isinstance(variances, Exception):
            return 0.0, 0.0, "the simulator refused t0 / 8, so fast variables were not looked for"
        if len(variances := variances[variances[:, -1] > 0]):
            # Extrapolating to time zero by a parabola leaves out the slow drift's own effect.
            shares = variances @ [8 / 3, -2, 1 / 3, 0] / variances[:, -1]
            share = float(np.median(shares))
            doubt = 3 * np.median(abs(shares - share)) * 1.86 / len(shares) ** 0.5
            if share > max(_AT_ONCE, doubt):
                fast = max(np.mean(variances @ [0, 0, 2, -1]), share * variances[:, -1].mean())
                return (
                    in_steps(t0 / 2),
                    fast,
                    f"{share:.0%} of the bursts' variance is there at once",
                )
            if share < -max(_LATE, doubt):
                return in_steps(t0 / 2), 0.0, "bursts from one start take a while to part"
    if step and in_steps(t0 / 32):
        return in_steps(t0 / 32), 0.0, "enough to forget the start's place on any fine ridges"
    return 0.0, 0.0, "no sign of fast variables"
