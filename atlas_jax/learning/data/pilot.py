"""Some pairs of a recording, from which its scales can be read."""

import dataclasses

import numpy as np
from scipy.spatial import KDTree

from atlas_jax._common.progress import task
from atlas_jax.geometry import spectra
from atlas_jax.geometry.distances import distances, features_of, paired_distances
from atlas_jax.learning.data.bursts import Stored
from atlas_jax.learning.options import Options
from atlas_jax.learning.scales.look import Look, embedded, upper_quartile
from atlas_jax.learning.scales.pilot import Durations, Relaxation
from atlas_jax.learning.scales.survey import Survey, Trials, rounding_of, survey_of
from atlas_jax.metrics.flat import FlatMetric

#: The pairs for a survey, which needs at least so many that run on for another `t0`.
_SURVEYED = 2**14
_FEWEST = 256

#: A look is at so many pairs, around so many places.
_LOOKED_AT = 4096
_PLACES = 12

#: The longest trajectory must hold so many lags, or else few pairs would be left.
_LAGS_IN_A_RUN = 8


class StoredPilot:
    """A `Pilot`. The scan of lags has found the shortest `t0` and `relax`, as `stored` has them.

    Attributes:
        options: With any `t0` as the frames give it.
    """

    may_learn_metric = False

    def __init__(self, stored: Stored, options: Options) -> None:
        self.stored = stored
        self.metric = stored.metric
        self.points = stored.recording.read(stored.recording.excerpt(1))
        self.options = dataclasses.replace(options, t0=options.t0 and stored.t0)
        self._surveys = dict[float, Survey | None]()

    def obstacle_to_sizes(self) -> str | None:
        return None if self.survey(self.stored.t0) else "too few pairs run on for another t0"

    def has_only_seeds(self) -> bool:
        return False

    def durations(self) -> Durations:
        recording = self.stored.recording
        first = self.stored.t0
        longest = recording.lengths.max() // _LAGS_IN_A_RUN * recording.frame_time
        reason = "the shortest lag at which the slowest timescale has settled"
        return Durations(
            first * (1 - 1e-9), first, max(first, longest), recording.frame_time, reason
        )

    def survey(self, duration: float) -> Survey | None:
        if duration not in self._surveys:
            self._surveys[duration] = self._surveyed(duration)
        return self._surveys[duration]

    def relaxation(self, t0: float, survey: Survey | None, has_room: bool) -> Relaxation:
        reason = "the shortest after which the data has no noise or memory"
        return Relaxation(self.stored.relax, 0.0, reason if self.options.relax is None else None)

    @task("scales")
    def look(self, duration: float, survey: Survey | None) -> Look:
        """Pairs that start near each other stand in for bursts from one place.

        Whether they are a diffusion is for the scan of lags to say.
        """
        metric = self.metric.base
        start, end = self.excerpt(duration, _LOOKED_AT, 1)
        if not len(start):
            self.stored.pairing.n_pairs()  # which says why
        travelled = float(np.sqrt(np.mean(paired_distances(metric, start, end) ** 2)))
        if not travelled:
            raise ValueError("trajectories does not move in t0, as this metric sees it.")

        scale = self.options.delta or travelled
        clouds = []
        for gaps in distances(metric, start, start[:_PLACES]).T:
            n_near = np.clip(np.sum(gaps < scale / 2), 64, 512)
            clouds.append(embedded(metric, end[None, gaps.argsort()[:n_near]])[0])

        # Pairs start all over a cell, which blurs a barrier. So cells are as wide as one axis.
        dim = self.options.dim or upper_quartile([spectra.dimension(a, scale) for a in clouds])
        spread = travelled / dim**0.5
        return Look(spread, spread, exponent=1.0, n_slow=1, is_lopsided=False, clouds=clouds)

    def excerpt(self, duration: float, n: int, n_lags: int) -> list[np.ndarray]:
        """The features of about `n` frames in random order, and of those after each lag."""
        recording, _, lag = self.stored.lasting(duration).pairing
        n = min(n, recording.size)
        lags = tuple(lag * np.arange(1, n_lags + 1))
        first = recording.excerpt(n, max(1, recording.n_frames // (2 * n)), lags)
        if 8 * len(first) <= n:  # few frames have all their later ones
            first = recording.excerpt(n, 1, lags)
        if not len(first):
            return [np.zeros(0)] * (1 + n_lags)
        first = np.random.default_rng(0).permutation(first)
        frames = [first, *(recording.after(first, lag) for lag in lags)]
        return [features_of(self.metric, recording.read(index)) for index in frames]

    @task("scales")
    def _surveyed(self, duration: float) -> Survey | None:
        start, end, later = (a.astype(float) for a in self.excerpt(duration, _SURVEYED, 2))
        if len(start) < _FEWEST:
            return None
        metric = self.metric.base
        assert isinstance(metric, FlatMetric)

        # The pair from a start nearby stands in for a twin. The very nearest may be the next frame,
        # whose pair overlaps.
        moves = metric.measure(start, end)
        place = metric.measure(start[:1], start) / np.where(moves.any(0), moves.std(0), 1)
        _, sixth_nearest = KDTree(place).query(place, [6], eps=1)
        twin = sixth_nearest[:, 0]

        rounding = rounding_of(metric, start, self.stored.recording.dtype)
        trials = Trials(start, end, later, start[twin], end[twin], rounding)
        return survey_of(metric, trials, self.options.dim or 1)
