"""Stretches of stored data, and the model's own versions of them."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from atlas_jax._common import noise
from atlas_jax._common.arrays import padded
from atlas_jax.bursts.recordings import Recording
from atlas_jax.geometry.distances import features_of
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.blocks import N_FOLDS, fold_of
from atlas_jax.model.embedding import REACH
from atlas_jax.model.state import State
from atlas_jax.paths.simulate import simulate
from atlas_jax.series.coordinates import Coordinates
from atlas_jax.series.noise import Noise

#: The coordinates of some stretches. They are NaN where the data has no frame.
Stretches = Float[np.ndarray, "stretches saves axes"]

#: A stretch has at most so many frames, which should span so many of the slowest timescale.
_LONGEST = 1024
_TIMESCALES = 48

_MOST_FRAMES = 2**16


class TooLittleDataError(ValueError):
    """A model cannot be checked on it."""


class Windows(NamedTuple):
    frames: Int[np.ndarray, "stretches saves"]  # or -1
    spacing: float  # in time

    @classmethod
    def of(cls, recording: Recording, atlas: Atlas, timescale: float) -> "Windows":
        time = recording.frame_time
        borders = recording.borders
        spans = recording.elapsed(borders[:-1], np.maximum(borders[1:] - 1, borders[:-1]))
        wanted = max(atlas.t0, atlas.recipe.relax, _TIMESCALES * timescale / _LONGEST) / time
        lags = max(1, round(min(wanted, max(atlas.t0 / time, spans.max() / 8)))) + np.arange(64)
        steps = lags * time / atlas.dt  # the model saves after whole steps
        lag = lags[np.argmax(abs(steps - steps.round()) < 0.02 * steps)]
        longest = min(spans.max(), spans.sum() / N_FOLDS)
        length = int(min(_LONGEST, longest // lag + 1))
        if length < 2:
            raise TooLittleDataError(
                f"The trajectories are too short to check a model of t0={atlas.t0:g}."
            )
        there = np.flatnonzero(~recording.missing)
        run = np.searchsorted(borders, there, "right") - 1
        window = recording.elapsed(borders[run], there) // (lag * length)
        first = there[(np.diff(run, prepend=-1) != 0) | (np.diff(window, prepend=-1) != 0)]
        n = max(4, min(_MOST_FRAMES, 4 * recording.size) // length)
        first = first[np.unique(np.linspace(0, len(first) - 1, n).astype(int))]
        gaps = atlas.embedding.encode_in_blocks(recording.read(first))[1]
        is_inside = gaps <= REACH * atlas.delta
        if is_inside.mean() < 0.5:
            raise TooLittleDataError(
                "Most of the data lies outside the atlas. Check its columns and units."
            )
        # Uneven stamps are each matched to their own time, as near as for the first lag.
        frames = [recording.after(first[is_inside], i * lag, lag) for i in range(length)]
        return cls(np.stack(frames, 1), lag * time)

    def data(self, coordinates: Coordinates) -> Stretches:
        return self._placed(coordinates.at(self.frames[self.frames >= 0]))

    def replicas(
        self,
        models: list[Atlas],
        coordinates: Coordinates,
        blur: Noise | None,
        n: int,
        key: PRNGKeyArray,
    ) -> Iterator[Stretches]:
        """Paths from the same first frames, with the data's own gaps and measurement noise.

        The `models` share their charts. There is one for all stretches, or one for each fold.
        """
        embedding = models[0].embedding
        first = coordinates.recording.read(self.frames[:, 0])
        middles = (self.frames[:, 0] + self.frames.max(1)) // 2
        folds = fold_of(middles, coordinates.recording.n_frames) % len(models)
        states = self._paths(models, folds, embedding.encode_in_blocks(first)[0], n, key)
        generator = np.random.default_rng(np.asarray(noise.seed_from(key)))
        for i in range(n):
            own = State(states.x[:, i][self.frames >= 0], states.chart[:, i][self.frames >= 0])
            features = features_of(coordinates.metric, embedding.in_blocks(embedding.decode, own))
            if blur is not None:
                draws = generator.normal(size=(len(features), len(blur.root))) @ blur.root.T
                features = features + draws.reshape(features.shape)
            found = self._placed(coordinates.of_features(features))
            found[:, 0] = coordinates.of(first)
            yield found

    def _paths(
        self, models: list[Atlas], folds: np.ndarray, starts: State, n: int, key: PRNGKeyArray
    ) -> State:
        """On the host, with the axes of the stretches, their `n` replicas, and the saves."""
        count, length = self.frames.shape
        dt = models[0].dt
        every = round(self.spacing / dt) * dt
        x = np.empty((count, n, length, models[0].dim), starts.x.dtype)
        chart = np.empty((count, n, length), np.int32)
        for fold in np.unique(folds):
            own = np.flatnonzero(folds == fold)
            rows = np.repeat(padded(own, np.bincount(folds).max()), n)  # so all share a program
            states = simulate(
                models[fold],
                jax.device_put(State(starts.x[rows], starts.chart[rows])),
                key=jax.random.fold_in(key, fold),
                duration=every * (length - 1),
                save_every=every,
            ).states
            assert states is not None
            x[own] = np.asarray(states.x).reshape(-1, *x.shape[1:])[: len(own)]
            chart[own] = np.asarray(states.chart).reshape(-1, n, length)[: len(own)]
        return State(x, chart)  # type: ignore[arg-type]

    def _placed(self, rows: np.ndarray) -> Stretches:
        found = np.full((*self.frames.shape, rows.shape[1]), np.nan)
        found[self.frames >= 0] = rows
        return found
