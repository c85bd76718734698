"""The scales that stored bursts show."""

import numpy as np
from scipy.spatial import KDTree

from atlas_jax._common import checks
from atlas_jax._common.progress import task
from atlas_jax.geometry import spectra
from atlas_jax.geometry.distances import distances, features_of, paired_distances
from atlas_jax.learning.data.bursts import Stored
from atlas_jax.learning.scales.choose import check_dim
from atlas_jax.learning.scales.pilot import embed, upper_quartile
from atlas_jax.learning.scales.survey import Survey, survey_of
from atlas_jax.metrics import FlatMetric
from atlas_jax.model.records import Scales

#: A diffusion doubles its squared displacement with the lag. Smooth motion gives more than this.
_BALLISTIC = 2.6

_SURVEYED = 2**14

#: Shapes need at least so many bursts that run on for another `t0`.
_FEWEST = 256


@task("scales")
def shaped_scales(stored: Stored, dim: int | None) -> tuple[Stored, Scales, Survey] | None:
    """For charts as wide as their bursts. A lag that was not given grows while they are many."""
    if (found := _survey(stored, dim)) is None:
        return None
    for _ in range(3 * ("t0" in stored.reasons)):
        power = 1.25 if found.floor.any() else 2
        lag = int(stored.pairing.lag * found.by_number(dim or found.dim) ** power)
        lag = min(lag, stored.recording.lengths.max() // 8)
        longer = stored.with_lag(lag, "the longest lag that resolves the data")
        if lag <= stored.pairing.lag or (again := _survey(longer, dim)) is None:
            break
        stored, found = longer, again
    reasons = {
        "delta": "a typical chart's size. Each is as wide as its bursts, or as its data needs"
    }
    if dim is None:
        reasons["dim"] = "this many directions around a frame remember their past after t0"
    return stored, _scales(stored, float(f"{found.width:.2g}"), dim or found.dim, reasons), found


@task("scales")
def even_scales(stored: Stored, delta: float | None, dim: int | None) -> Scales:
    """For charts of one size."""
    metric, reasons, (start, end) = stored.metric, {}, _bursts(stored, 4096)
    moved = paired_distances(metric.base, start, end)
    if not moved.any():
        raise ValueError("trajectories does not move in t0, as this metric sees it.")
    travelled = float(np.sqrt(np.mean(moved**2)))
    if dim is None:
        scale, clouds = delta or travelled, []
        for apart in distances(metric.base, start, start[:12]).T:
            near = apart.argsort()[: np.clip(np.sum(apart < scale / 2), 64, 512)]
            clouds.append(embed(metric.base, end[None, near])[0])
        dim = upper_quartile([spectra.dimension(cloud, scale) for cloud in clouds])
        reasons["dim"] = "the wide axes of the bursts' MDS spectrum, curvature aside"
    if delta is None:
        delta = float(f"{travelled / dim**0.5:.2g}")
        reasons["delta"] = "the distance moved in t0, along one axis"
    return _scales(stored, delta, dim, reasons)


def warn_if_smooth(stored: Stored) -> None:
    """Motion with inertia, of which the charts see only the position."""
    if len((found := _bursts(stored, 4096, 2))[0]) >= 500:
        one, two = (
            np.mean(paired_distances(stored.metric.base, found[0], a) ** 2) for a in found[1:]
        )
        if two > _BALLISTIC * one:
            checks.warn(
                f"The data does not look like a diffusion at this lag: twice the lag gives "
                f"{two / one:.2f} times the squared displacement. Raise t0."
            )


def _scales(stored: Stored, delta: float, dim: int, reasons: dict[str, str]) -> Scales:
    (recording, _, lag), metric = stored.pairing, stored.metric
    check_dim(dim, metric, features_of(metric, recording.read(np.zeros(1, int))).size)
    t0, relax = (float(f"{a:.12g}") for a in (lag * recording.frame_time, stored.relax))
    return Scales(delta, t0, dim, relax, 0.0, tuple(reasons.items()))


def _bursts(stored: Stored, n: int, n_lags: int = 1) -> list[np.ndarray]:
    """The features of about `n` bursts in random order, after each lag."""
    recording, _, lag = stored.pairing
    n, reach = min(n, recording.size), tuple(lag * np.arange(1, n_lags + 1))
    for stride in (max(1, recording.n_frames // (2 * n)), 1):
        if 8 * len(first := recording.excerpt(n, stride, reach)) > n:
            break
    first = np.random.default_rng(0).permutation(first)
    frames = [first, *(recording.after(first, lag) for lag in reach)]
    return [features_of(stored.metric, stored.recording.read(a)) if len(a) else a for a in frames]


def _survey(stored: Stored, dim: int | None) -> Survey | None:
    """The burst from the nearest other start stands in for a twin."""
    start, end, later = (a.astype(float) for a in _bursts(stored, _SURVEYED, 2))
    if len(start) < _FEWEST:
        return None
    metric, dtype = stored.metric.base, stored.recording.dtype
    assert isinstance(metric, FlatMetric)
    place = metric.measure(start[:1], start)
    moves = metric.measure(start, end)
    place /= np.where(moves.any(0), moves.std(0), 1)
    # The very nearest may be the next frame, whose burst overlaps.
    twin = KDTree(place).query(place, [6], eps=1)[1][:, 0]
    eps = float(np.finfo(dtype if dtype.kind == "f" else float).eps)
    return survey_of(metric, (start, end, later), (start[twin], end[twin]), eps, dim or 1)
