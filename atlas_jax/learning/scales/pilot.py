"""A few trial bursts, from which the scales of a system can be read."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Shaped

from atlas_jax.bursts.lost import mended
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.geometry import spectra
from atlas_jax.geometry.distances import distances, features_of
from atlas_jax.metrics import FlatMetric, Metric

_ANCHORS = 64

#: Under free diffusion a mode's correlation between `t` and `2 t` is 2/3. Half of that is slow.
_SLOW = 1 / 3

#: A mode with this correlation has hardly begun to settle. Curvature, a square of modes, has 2/5.
_FREE = 0.55

#: Bursts for each direction that is tested, so that chance cannot make one look slow.
_BURSTS_A_MODE = 21


class Look(NamedTuple):
    """What bursts of one duration look like from a typical start. Lengths are root mean squares."""

    spread: float
    slow_spread: float  # without the directions that have forgotten their past
    exponent: float  # with which the slow variance grows: 1 is diffusive, and 2 ballistic
    n_slow: int
    is_lopsided: bool  # a further mode diffuses freely, but is still too thin to count
    clouds: list[spectra.Cloud]


@dataclasses.dataclass(frozen=True)
class Pilot:
    """`n` paths from each start of `source`, whose own duration is ignored.

    With `axes`, as in `Gauge`, lengths are in those coordinates.
    """

    source: Source
    metric: Metric
    n: int
    axes: np.ndarray | None = None

    def ends(self, duration: float, starts: np.ndarray, leg: int = 0) -> np.ndarray:
        key = jax.random.fold_in(self.source.key, leg)
        moved = dataclasses.replace(self.source, key=key, duration=duration)
        return run_once(moved, starts, "the pilot starts", False)

    def is_random(self, duration: float) -> bool:
        ends = self.ends(duration, np.repeat(np.asarray(self.source.starts), self.n, axis=0))
        return not (ends == np.repeat(ends[:: self.n], self.n, axis=0)).all()

    def clouds(self, leg: float, stops: tuple[int, ...]) -> list[Float[np.ndarray, "stops n _"]]:
        """For each start, its paths after these numbers of legs, in common coordinates."""
        y, seen = np.repeat(np.asarray(self.source.starts), self.n, axis=0), []
        for i in range(stops[-1]):
            y = self.ends(leg, y, i)
            y = mended(y.reshape(-1, self.n, *y.shape[1:]), "pilot start").reshape(y.shape)
            if i + 1 in stops:
                found = features_of(self.metric, y)
                seen.append(found.reshape(-1, self.n, *found.shape[1:]))
        return [self._embed(paths) for paths in map(np.stack, zip(*seen, strict=True))]

    def _embed(self, paths: np.ndarray) -> Float[np.ndarray, "stops n _"]:
        if self.axes is None or not isinstance(self.metric.base, FlatMetric):
            return embed(self.metric.base, paths)
        flat = paths.reshape(-1, *paths.shape[2:]).astype(float)
        return (self.metric.base.measure(flat[:1], flat) @ self.axes.T).reshape(
            *paths.shape[:2], -1
        )

    def variances(self, leg: float, stops: tuple[int, ...]) -> Float[np.ndarray, "starts stops"]:
        return np.array([cloud.var(1).sum(1) for cloud in self.clouds(leg, stops)])

    def look(self, duration: float) -> Look:
        clouds, rows = self.clouds(duration, (1, 2)), []
        for first, second in clouds:
            variance, tested = first.var(0).sum(), slice(max(2, self.n // _BURSTS_A_MODE))
            if np.ptp(first, axis=0).any():
                scale = variance**0.5
                for _ in range(2):  # what counts as thin depends on the slow spread itself
                    correlations, parts = spectra.slow_modes(
                        first[:, tested], second[:, tested], scale
                    )
                    n_slow = max(1, int(np.sum(correlations > _SLOW)))
                    slow, later = parts[..., :n_slow].var(1).sum(1)
                    scale = slow**0.5
                n_slow = spectra.dimension(parts[0, :, :n_slow], scale)
                sharp = spectra.slow_modes(first[:, tested], second[:, tested], scale / 100)[0]
                n_thin = int(np.sum(sharp > _FREE)) - n_slow
                rows.append((variance**0.5, scale, np.log2(later / slow), n_slow, n_thin))
        if not rows:
            return Look(0.0, 0.0, np.nan, 1, False, [])
        spread, slow_spread, exponent, _, n_thin = np.median(rows, axis=0).tolist()
        n_slow = upper_quartile([row[3] for row in rows])
        firsts = [first for first, _ in clouds]
        return Look(spread, slow_spread, exponent, n_slow, n_thin >= 1, firsts)


def upper_quartile(dimensions: list[int]) -> int:
    """Not the median, since too many dimensions do less harm than too few."""
    return int(np.quantile(dimensions, 0.75, method="nearest"))


def embed(
    metric: Metric, paths: Shaped[np.ndarray, "stops n ..."]
) -> Float[np.ndarray, "stops n coordinates"]:
    """Landmark MDS."""
    states = paths.reshape(-1, *paths.shape[2:])
    chosen = np.linspace(0, len(states) - 1, _ANCHORS).astype(int)
    found = distances(metric, states, states[chosen]).astype(float)
    variances, weights = spectra.scaling(found[chosen])
    weights = weights[: spectra.n_sound(variances)] if found.any() else 0 * weights[:1]
    return (found**2 @ weights.T).reshape(*paths.shape[:2], -1)
