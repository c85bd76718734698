"""The search for the duration of the bursts. It assumes no unit of time."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from jaxtyping import Shaped

from atlas_jax._common import checks
from atlas_jax.bursts.lost import is_lost
from atlas_jax.geometry.distances import distances
from atlas_jax.learning.scales.pilot import Look, Pilot
from atlas_jax.metrics import Metric
from atlas_jax.simulators import SDE, SimulatorError

T = TypeVar("T")

#: Variance that grows with a higher power of time is still ballistic, and with a lower is confined.
BALLISTIC, _CONFINED = 1.15, 0.5

#: The search gives up after doubling the duration this often without coming nearer.
_STALLS = 11

#: Without a given scale, charts are no finer than needed to cover the points with this many, and
#: no finer than this share of the points' diameter.
_CHARTS, _FINEST = 400, 1 / 25


def unless_refused(function: Callable[..., T], *arguments: Any) -> T | Exception:
    """The result, or an error such as a simulator raises when asked for less than a step."""
    try:
        return function(*arguments)
    except Exception as error:
        cause = error.__cause__ if isinstance(error, SimulatorError) else error
        if not isinstance(cause, ArithmeticError | AssertionError | ValueError):
            raise
        return error


def finest_delta(metric: Metric, features: Shaped[np.ndarray, "n ..."]) -> float:
    """By farthest-point sampling."""
    sample = features[np.random.default_rng(0).permutation(len(features))[: 10 * _CHARTS]]
    gap, radii = distances(metric, sample, sample[:1])[:, 0], []
    for _ in range(max(2, min(_CHARTS, len(sample) // 4))):
        new = distances(metric, sample, sample[[gap.argmax()]])[:, 0]
        gap = np.minimum(gap, new)
        radii.append((gap.max(), new.max()))
    return float(max(radii[-1][0], _FINEST * radii[0][1]))


def spread_of(look: Look) -> float:
    """How far the bursts spread, leaving out fast fluctuations where these dominate."""
    return look.spread if look.slow_spread**2 > look.spread**2 / 2 else look.slow_spread


def find_duration(
    pilot: Pilot, spread: float, most_dim: int, diffusive: bool
) -> tuple[float, Look]:
    """The shortest duration in which bursts spread this far, along at most `most_dim` slow axes.

    Wide fast variables spread that far almost at once. They give themselves away first by the slow
    ones beside them, which are still thin, and then by being confined.
    """
    step, (low, time) = step_of(pilot), first_duration(pilot)
    high, stalls, looks = math.inf, 0, dict[float, Look]()
    settled_at = set[float]()

    def is_settled(look: Look) -> bool:
        ballistic = diffusive and look.exponent > BALLISTIC
        confined = not settled_at and look.exponent < _CONFINED  # or else by a slow mode's well
        return look.n_slow <= most_dim and not (ballistic or confined or look.is_lopsided)

    while low < time < high:
        look = looks[time] = pilot.look(time)
        ratio = spread / max(spread_of(look), 1e-9 * spread)
        settled = is_settled(look)
        if settled and look.spread:
            settled_at.add(time)
        if settled and abs(math.log(ratio)) < 0.1:
            low = high = time
            break
        if settled and ratio < 1:
            high, factor = time, min(ratio**2, 0.7)
        else:
            stalls += high == math.inf and (ratio < 1 or look.exponent < 0.2)
            if look.spread == 0 and time > 1e3 * min(looks) and not pilot.is_random(time):
                raise ValueError(
                    f"simulator has no randomness: bursts of up to {time:g} do not spread. If it "
                    "is deterministic and chaotic, wrap it in aj.perturb_starts."
                )
            # From afar, ballistic bursts would overshoot a step made for diffusive ones.
            low, factor = time, 2 if ratio < 1 else min(ratio**2 if ratio < 2 else 1.5 * ratio, 100)
        if stalls > _STALLS or time > 1e12:
            raise ValueError(
                f"Found no t0: up to {time:g}, bursts do not become a diffusion that spreads by "
                f"{spread:.3g} in at most {most_dim} dimensions. There they spread by "
                f"{spread_of(look):.3g} in {look.n_slow}"
                f"{', and far more slowly in another' * look.is_lopsided}. "
                f"Give t0, or a {'larger' if ratio < 1 else 'smaller'} delta."
            )
        guess = time * factor if low < time * factor < high else math.sqrt(low * high)
        time = rounded(guess, step)
        if time <= low and high == math.inf:
            time = rounded(2 * low, step)
    if low in settled_at:  # rounding may have left the shorter one nearer
        high = low if spread_of(looks[low]) * spread_of(looks[high]) > spread**2 else high
    if not diffusive and spread_of(looks[high]) > 2 * spread:
        checks.warn(
            f"The shortest bursts that look like a diffusion, of t0={high:g}, spread by "
            f"{spread_of(looks[high]):.3g}, far beyond delta={spread:g}. Raise delta, or give t0."
        )
    return high, looks[high]


def rounded(time: float, step: float | None) -> float:
    """To whole steps or, if the step is unknown, to one digit, which it is likely to divide."""
    return max(1, round(time / step)) * step if step else float(f"{time:.0e}")


def _probe(pilot: Pilot, duration: float) -> np.ndarray:
    return pilot.ends(duration, np.asarray(pilot.source.starts))


def step_of(pilot: Pilot) -> float | None:
    simulator = pilot.source.simulator
    return simulator.dt if isinstance(simulator, SDE) else None


def first_duration(pilot: Pilot) -> tuple[float, float]:
    """A duration that is too short for the simulator to resolve, and a longer one that is not."""
    if step := step_of(pilot):
        return 0.0, step
    still, refusal = None, cast(Exception | None, None)
    for power in range(-18, 10, 2):
        ends = unless_refused(_probe, pilot, 10.0**power)
        if isinstance(ends, Exception):
            refusal = ends
        elif is_lost(ends, 1).all():
            refusal = ValueError("simulator returned NaN or infinity. Shorten its time step.")
        elif still is None and refusal is None:
            still = ends
        elif still is None or not np.array_equal(ends, still, equal_nan=ends.dtype.kind == "f"):
            return 10.0 ** (power - 2), 10.0**power
    raise refusal or ValueError("simulator returns the same ends whatever the duration.")
