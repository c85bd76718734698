"""The time stamps of stored frames."""

import datetime
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from atlas_jax._common import checks


def in_seconds(name: str, duration: Any, or_zero: bool = False) -> float:
    """A number stays as it is, and a time span of NumPy, pandas or Python becomes seconds."""
    if isinstance(duration, datetime.timedelta):
        duration = duration / datetime.timedelta(seconds=1)
    elif isinstance(duration, np.timedelta64):
        duration = duration / np.timedelta64(1, "s")
    return checks.positive(name, duration, or_zero=or_zero)


def as_stamps(
    times: Any, lengths: Int[np.ndarray, " runs"]
) -> tuple[Float[np.ndarray, " n"], bool]:
    """The time of each frame since its trajectory began, and whether they were dates."""
    is_nested = isinstance(times, list | tuple) and len(times) and np.ndim(times[0])
    parts, are_dates = zip(*map(as_numbers, times if is_nested else [times]), strict=True)
    stamps = np.concatenate([part.ravel() for part in parts])
    if not is_nested and (lengths == len(stamps)).all():
        stamps = np.tile(stamps, len(lengths))
    fits = not is_nested or [part.size for part in parts] == lengths.tolist()
    if len(stamps) != lengths.sum() or not fits:
        raise ValueError(
            f"times has {len(stamps)} stamps in {len(parts)} arrays, but there are {lengths.sum()} "
            f"frames in {len(lengths)} trajectories. Give one stamp for each frame."
        )
    runs = np.split(stamps, np.cumsum(lengths)[:-1])
    for i, run in enumerate(runs):
        known = np.flatnonzero(np.isfinite(run))
        wrong = known[1:][np.diff(run[known]) <= 0]
        if len(wrong):
            raise ValueError(
                f"times must increase, but does not at frame {wrong[0]} of trajectory {i}. Sort "
                "the frames, drop repeated ones, and pass separate runs as a list. For several "
                'particles: [rows for _, rows in table.groupby("particle")].'
            )
        run -= run[known[0]] if len(known) else 0
    return stamps, any(are_dates)


def as_numbers(times: Any) -> tuple[np.ndarray, bool]:
    """And whether they were dates, which become seconds. A missing one is NaN."""
    if np.asarray(times).dtype.kind in "biuf":
        return checks.real("times", times).astype(float), False
    import pandas as pd  # here, since it is slow to import and only dates need it

    stamps = pd.Index(times if np.ndim(times) == 1 else np.ravel(times)).infer_objects()
    if pd.api.types.infer_dtype(stamps.dropna()) in ("integer", "floating", "mixed-integer-float"):
        return stamps.to_numpy(float, na_value=np.nan), False
    if isinstance(stamps, pd.PeriodIndex):
        stamps = stamps.to_timestamp()
    if stamps.dtype.kind != "m":
        try:  # any other format could be read with its days for months
            stamps = pd.to_datetime(stamps, format="ISO8601", utc=True)
        except (TypeError, ValueError) as error:
            raise TypeError(
                "times must hold numbers, or dates such as 2020-01-31 12:00. Convert others by "
                f"pandas.to_datetime with their format. {str(error).partition('You might')[0]}"
            ) from None
    return ((stamps - stamps.min()) / pd.Timedelta(1, "s")).to_numpy(float, na_value=np.nan), True
