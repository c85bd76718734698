"""Coordinates from the pairs of a recording."""

from collections.abc import Iterator

import numpy as np

from atlas_jax._common.progress import task
from atlas_jax.bursts.recordings import Index, Recording
from atlas_jax.learning.coordinates.gap import MOST_DOUBLINGS, Pairs, first_gap
from atlas_jax.learning.coordinates.inputs import inputs_of, n_pairs_for
from atlas_jax.learning.options import Options
from atlas_jax.learning.plan import model_dtype
from atlas_jax.metrics import Learned

#: The pairs are cut into so many stretches, of which every other is held out.
_STRETCHES = 16

#: A fit needs at least so many pairs.
_FEWEST = 64


@task("coordinates")
def fitted_to(recording: Recording, metric: Learned, options: Options) -> tuple[Learned, str]:
    """`metric` with its coordinates, and their reason for the report."""
    coordinates = first_gap(_ladder(recording, metric, options.t0), metric.dim, options.dim or 1)
    dtype = model_dtype(recording.read(recording.excerpt(1)))
    return coordinates.as_metric(metric, dtype), coordinates.reason


def _ladder(recording: Recording, metric: Learned, t0: float | None) -> Iterator[Pairs]:
    state = recording.read(recording.excerpt(1))
    n_pairs = n_pairs_for(inputs_of(metric, state).size, state.size)
    stride = 1 if recording.paired else max(1, recording.n_frames // n_pairs)
    first_lag = 1 if t0 is None else recording.frames_in("t0", t0)

    for doublings in range(MOST_DOUBLINGS):
        lag = first_lag * 2**doublings
        frames = _in_two_halves(recording.excerpt(n_pairs, stride, (lag,)))
        if len(frames) < _FEWEST and doublings:
            return
        if len(frames) < _FEWEST:
            raise ValueError(
                f"trajectories holds only {len(frames)} pairs, too few to learn coordinates from."
            )
        now = inputs_of(metric, recording.read(frames))
        later = inputs_of(metric, recording.read(recording.after(frames, lag)))
        yield Pairs(lag * recording.frame_time, now, later)


def _in_two_halves(frames: Index) -> Index:
    stretches = np.array_split(frames, _STRETCHES)
    return np.concatenate(stretches[0::2] + stretches[1::2])
