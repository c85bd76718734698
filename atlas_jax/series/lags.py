"""`scan_lags`: the timescales of stored data against the lag, and whether they have settled."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from atlas_jax._common import checks
from atlas_jax._common.progress import task
from atlas_jax.series.scanner import Scanner
from atlas_jax.series.screening import screened


@dataclasses.dataclass(frozen=True, repr=False)
class LagScan:
    """The result of `scan_lags`. Print it, or pass it to `aj.plot.lags`.

    Attributes:
        lags: In units of time.
        timescales: The three slowest at each lag, as a model without `relax` would have them. One
            that the data does not resolve is NaN.
        stderr: Their standard errors, from resampling blocks of the data.
        relaxed, relaxed_stderr: The slowest with `relax` equal to the lag, which is free of noise.
        t0, relax: The shortest that give the settled timescale, or else the longest that will do.
        settled: Whether longer lags give the same slowest timescale.
        notes: What was read and found.
    """

    lags: Float[np.ndarray, " lags"]
    timescales: Float[np.ndarray, "lags 3"]
    stderr: Float[np.ndarray, "lags 3"]
    relaxed: Float[np.ndarray, " lags"]
    relaxed_stderr: Float[np.ndarray, " lags"]
    t0: float
    relax: float
    settled: bool
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        def cell(value: float, error: float) -> str:
            return f"{value:11.4g} +- {error:<8.2g}" if np.isfinite(value) else " " * 23

        titles = "".join(f"{a:>11}{'':12}" for a in ("slowest", "with relax", "second"))
        lines = [f"{'lag':>9}{titles}"]
        for i, lag in enumerate(self.lags):
            slowest = cell(self.timescales[i, 0], self.stderr[i, 0])
            relaxed = cell(self.relaxed[i], self.relaxed_stderr[i])
            second = cell(self.timescales[i, 1], self.stderr[i, 1])
            lines.append(f"{lag:9.4g}{slowest}{relaxed}{second}")
        return "\n".join(line.rstrip() for line in (*lines, *self.notes))


@task("scan_lags")
def scan_lags(
    trajectories: Any,
    *,
    key: PRNGKeyArray,
    frame_time: Any = None,
    times: Any = None,
    metric: Any = None,
) -> LagScan:
    """The slowest timescales of stored data at many lags, and the lag that a model needs.

    For data without memory they are the same at every lag. The arguments are as for
    `learn_from_data`.
    """
    checks.refuse_tracing("scan_lags", key, trajectories)
    if frame_time is None and times is None:
        raise ValueError("scan_lags needs frame_time or times.")
    recording, metric = screened(trajectories, frame_time, times, None, metric)
    scanner = Scanner(recording, metric, key)
    used = scanner.choice()
    if used is None:
        raise ValueError(
            "trajectories has no lag to scan: it is too short, or one frame says nothing of the "
            "next."
        )
    time = recording.frame_time
    t0 = used.lag * time
    relax = used.skip * time

    notes = list(recording.notes)
    noise = scanner.noise(used.skip)
    if noise:
        notes.append(str(noise))
    longer = scanner.memory(used)
    if longer:
        notes.append(scanner.describe(used, longer))
    else:
        notes.append(f"The slowest timescale has settled at t0={t0:g}, relax={relax:g}.")

    def inverted(rates: list, errors: list) -> tuple[np.ndarray, np.ndarray]:
        positive = np.where(np.array(rates) > 0, rates, np.nan)
        return time / positive, time * np.array(errors) / positive**2

    rows = scanner.rows
    timescales, stderr = inverted([row.plain for row in rows], [row.plain_error for row in rows])
    relaxed, relaxed_stderr = inverted([row.rate for row in rows], [row.error for row in rows])
    return LagScan(
        lags=time * np.array([row.lag for row in rows]),
        timescales=timescales,
        stderr=stderr,
        relaxed=relaxed,
        relaxed_stderr=relaxed_stderr,
        t0=t0,
        relax=relax,
        settled=longer is None,
        notes=tuple(notes),
    )
