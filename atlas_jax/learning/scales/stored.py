"""A sample of a recording, and the scales that it shows."""

import numpy as np

from atlas_jax._common import checks
from atlas_jax.bursts.recordings import Pairs, Recording
from atlas_jax.geometry import spectra
from atlas_jax.geometry.distances import distances, features_of, paired_distances
from atlas_jax.learning.scales.choose import check_dim
from atlas_jax.learning.scales.pilot import embed, upper_quartile
from atlas_jax.metrics import Metric
from atlas_jax.model.records import Scales

#: A diffusion doubles its squared displacement with the lag, or a little less in a well.
_DOUBLING = (1.25, 2.6)


def sample_of(recording: Recording, generator: np.random.Generator) -> Pairs:
    """About one chunk's worth, from all over the recording."""
    share, parts, n_finite = recording.size / recording.n_pairs, [], 0
    for pairs in recording:
        n_finite += len(pairs.origin)
        parts.append(pairs.take(generator.random(len(pairs.origin)) < share))
    if n_lost := recording.n_pairs - n_finite:
        message = f"{n_lost} of {recording.n_pairs} pairs of frames hold NaN or infinity"
        checks.mostly_finite(n_lost, recording.n_pairs, f"trajectories: {message}.")
        recording.notes.append(f"{message}, and are left out.")
    sample = Pairs(*map(np.concatenate, zip(*parts, strict=True)))
    return sample.take(generator.permutation(len(sample.origin)))


def scales_of(
    sample: Pairs, metric: Metric, delta: float | None, t0: float, dim: int | None, relax: float
) -> Scales:
    start, end = (features_of(metric, a) for a in (sample.start, sample.end))
    moved, reasons = (
        paired_distances(metric.base, start[:4096], end[:4096]),
        {} if relax else {"relax": "none was asked for"},
    )
    if not moved.any():
        raise ValueError(f"trajectories does not move in t0={t0:g}, as this metric sees it.")
    if len(both := np.flatnonzero(sample.has_later[:4096])) >= 500:
        further = paired_distances(
            metric.base, start[both], features_of(metric, sample.later[both])
        )
        ratio = np.mean(further**2) / np.mean(moved[both] ** 2)
        if ratio > _DOUBLING[1] or (ratio < _DOUBLING[0] and not relax):
            checks.warn(
                f"The data does not look like a diffusion at t0={t0:g}: twice the lag gives "
                f"{ratio:.2f} times the squared displacement. Near 4, raise t0. Near 1, lower t0 "
                "or, if the frames are noisy, give relax."
            )
    travelled = float(np.sqrt(np.mean(moved**2)))
    if dim is None:
        scale = travelled if delta is None else checks.positive("delta", delta)
        clouds = []
        for apart in distances(metric.base, start, start[:12]).T:
            near = apart.argsort()[: np.clip(np.sum(apart < scale / 2), 64, 512)]
            clouds.append(embed(metric.base, end[None, near])[0])
        dim = upper_quartile([spectra.dimension(cloud, scale) for cloud in clouds])
        reasons["dim"] = "the wide axes of the bursts' MDS spectrum, curvature aside"
    dim = checks.count("dim", dim)
    if delta is None:
        delta = float(f"{travelled / dim**0.5:.2g}")
        reasons["delta"] = "the distance moved in t0, along one axis"
    delta = checks.positive("delta", delta)
    check_dim(dim, metric, start[0].size)
    return Scales(delta, t0, dim, relax, 0.0, tuple(reasons.items()))
