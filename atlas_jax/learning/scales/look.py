"""What many bursts from one place look like: how far they spread, and in how many slow axes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from atlas_jax.geometry import spectra
from atlas_jax.geometry.distances import distances
from atlas_jax.geometry.slowness import modes_of, slow_dimension
from atlas_jax.geometry.spectra import Cloud
from atlas_jax.metrics import Metric

#: The states that the others are placed by, where only distances are known.
_ANCHORS = 64

#: Bursts for each direction that is tested, so that chance cannot make one look slow.
_BURSTS_A_MODE = 21


class Look(NamedTuple):
    """For one duration and a typical place. Lengths are root mean squares.

    Attributes:
        slow_spread: Without the directions that have forgotten their past.
        exponent: With which the slow variance grows in time: 1 is diffusive, and 2 ballistic.
        is_lopsided: Whether a further mode diffuses freely, but is still too thin to count.
        clouds: The ends from each place.
    """

    spread: float
    slow_spread: float
    exponent: float
    n_slow: int
    is_lopsided: bool
    clouds: list[Cloud]

    @property
    def useful_spread(self) -> float:
        """Without the fast fluctuations, where these dominate."""
        return self.spread if self.slow_spread**2 > self.spread**2 / 2 else self.slow_spread


def look_at(clouds: list[Float[np.ndarray, "2 n coordinates"]]) -> Look:
    """Each has the bursts from one start, after the duration and after twice that."""
    looks = [_from_one_start(now, later) for now, later in clouds if np.ptp(now, axis=0).any()]
    if not looks:
        return Look(0.0, 0.0, np.nan, 1, False, [])
    return Look(
        spread=float(np.median([look.spread for look in looks])),
        slow_spread=float(np.median([look.slow_spread for look in looks])),
        exponent=float(np.median([look.exponent for look in looks])),
        n_slow=upper_quartile([look.n_slow for look in looks]),
        is_lopsided=bool(np.mean([look.is_lopsided for look in looks]) > 0.5),
        clouds=[now for now, _ in clouds],
    )


def _from_one_start(now: Cloud, later: Cloud) -> Look:
    spread = now.var(0).sum() ** 0.5
    n_tested = max(2, len(now) // _BURSTS_A_MODE)
    now = now[:, :n_tested]
    later = later[:, :n_tested]

    # What counts as thin depends on the slow spread itself, which the first round finds.
    slow_spread = spread
    for _ in range(2):
        modes = modes_of(now, later, slow_spread)
        slow_spread = (now @ modes.slow_axes).var(0).sum() ** 0.5
    later_variance = (later @ modes.slow_axes).var(0).sum()

    n_slow = slow_dimension(now, modes)
    is_lopsided = modes_of(now, later, slow_spread / 100).n_free > n_slow
    exponent = np.log2(later_variance / slow_spread**2)
    return Look(spread, slow_spread, exponent, n_slow, is_lopsided, [now])


def upper_quartile(dimensions: list[int]) -> int:
    """Not the median, since too many dimensions do less harm than too few."""
    return int(np.quantile(dimensions, 0.75, method="nearest"))


def embedded(
    metric: Metric, paths: Shaped[np.ndarray, "stops n ..."]
) -> Float[np.ndarray, "stops n coordinates"]:
    """Euclidean coordinates for some features, widest first, by landmark MDS."""
    states = paths.reshape(-1, *paths.shape[2:])
    anchors = np.linspace(0, len(states) - 1, _ANCHORS).astype(int)
    to_anchors = distances(metric, states, states[anchors]).astype(float)
    variances, weights = spectra.scaling(to_anchors[anchors])
    weights = weights[: spectra.n_sound(variances)] if to_anchors.any() else 0 * weights[:1]
    return (to_anchors**2 @ weights.T).reshape(*paths.shape[:2], -1)
