"""What a recording shows against the lag in use, whoever chose it."""

import dataclasses

import numpy as np

from atlas_jax._common import checks
from atlas_jax.geometry.distances import paired_distances
from atlas_jax.learning.data.bursts import Stored
from atlas_jax.learning.data.pilot import StoredPilot
from atlas_jax.learning.options import Options
from atlas_jax.model.records import Scales
from atlas_jax.series.scanner import MOST_DOUBT, Scanner

#: A diffusion doubles its squared displacement with the lag. Smooth motion gives more than this,
#: which so many pairs can tell from chance.
_BALLISTIC = 2.6
_FEWEST = 500

#: Noise passes for motion if it makes up this share of the squared step over the whole lag.
_AUDIBLE = 0.1


def report_doubts(stored: Stored, scanner: Scanner, options: Options, scales: Scales) -> Scales:
    """The gravest goes to the recording's notes, and may correct the reasons of `scales`."""
    recording = scanner.recording
    skip = recording.frames_in("relax", stored.relax)
    lag = recording.frames_in("t0", stored.t0)
    in_use = scanner.rates(skip, lag) if scanner.rows else None

    def warn(message: str) -> None:
        recording.notes.append(message)
        checks.warn(message)

    longer = scanner.memory(in_use) if in_use else None
    if in_use and longer:
        finding = scanner.describe(in_use, longer)
        if options.t0 is not None or options.relax is not None:
            warn(f"{finding} Leave out t0 and relax, or choose them from aj.scan_lags.")
            return scales
        warn(f"{finding} Add columns that show what is hidden, or give longer t0 and relax.")
        reason = "the longest that the data allows"
        reasons = dict(scales.reasons) | {"t0": reason, "relax": reason}
        return dataclasses.replace(scales, reasons=tuple(reasons.items()))

    change = _change_by_denoising(stored, scanner, lag) if in_use and stored.is_denoised else None
    noise = None if skip else scanner.noise(1)
    if change:
        warn(
            "The noise is too strong for this lag: removing it changes the slowest timescale by a "
            f"factor of {change:.2g}. Record more often or more exactly, or raise t0."
        )
    elif noise and noise.shares.max() > _AUDIBLE * lag:
        finding = f"{noise} At this lag it passes for motion."
        if options.relax is None:
            recording.notes.append(f"{finding} Inertia makes up for it.")
        else:
            warn(f"{finding} Leave out relax.")
    elif in_use and in_use.doubt > MOST_DOUBT:
        warn(
            "The data is short: at this lag it gives the slowest timescale only to within "
            f"{min(in_use.doubt, 1):.0%} or so, and could hide memory. Give more data."
        )
    return scales


def warn_if_smooth(pilot: StoredPilot) -> None:
    """Motion with inertia, of which the charts see only the position."""
    start, end, later = pilot.excerpt(pilot.stored.t0, 4096, 2)
    if len(start) < _FEWEST:
        return
    once = np.mean(paired_distances(pilot.metric.base, start, end) ** 2)
    twice = np.mean(paired_distances(pilot.metric.base, start, later) ** 2)
    if twice > _BALLISTIC * once:
        checks.warn(
            "The data does not look like a diffusion at this lag: twice the lag gives "
            f"{twice / once:.2f} times the squared displacement. Raise t0."
        )


def _change_by_denoising(stored: Stored, scanner: Scanner, lag: float) -> float | None:
    """The factor by which the denoised path's timescale differs from the data's, if it does."""
    clean = scanner.rates_in(stored.recording, lag)
    other = scanner.memory(clean) if clean else None
    return clean.ratio_to(other, 0) if clean and other else None
