"""Whether a model predicts stored data: the one criterion for models of recordings.

The model makes several recordings like the real one, and the same figures are taken from each.
Their scatter is the data's sampling error. Unlike the model's stationary statistics, they compare
well with data that is far from equilibrium, has gaps, or holds measurement noise.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.spatial import KDTree

from atlas_jax._common.progress import task
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.blocks import N_FOLDS, without_fold
from atlas_jax.series.coordinates import clusters
from atlas_jax.series.scanner import Scanner
from atlas_jax.series.screening import screened
from atlas_jax.validation.causes import likely_cause
from atlas_jax.validation.replicas import Stretches, TooLittleDataError, Windows
from atlas_jax.validation.report import Compared, Curves, DataReport

#: The replicas have about so many frames together. A short recording gets many, since its verdict
#: turns on their scatter, and one of several trials would pass by the luck of a few.
_REPLICA_FRAMES = 2**19
_FEWEST_REPLICAS = 12
_MOST_REPLICAS = 128

_SIGMAS = 3.0

#: A lag needs so many pairs.
_FEWEST = 32

#: Laws are compared on so many cells, and transitions between so many.
_FINE = 16
_COARSE = 4

#: A direction is compared if it keeps this share of the slowest one's correlation.
_REMEMBERED = 0.3

#: The data never goes where all its frames are further away than this quantile of their own gaps.
_NEAR = 0.99


def validate_on_data(
    atlas: Atlas, data: Any, frame_time: Any, times: Any, key: PRNGKeyArray
) -> DataReport:
    recording, metric = screened(data, frame_time, times, atlas.t0, atlas.embedding.frames.metric)
    shape = atlas.embedding.frames.shape
    if recording.shape != shape:
        raise ValueError(f"The data has states of shape {recording.shape}, but the atlas {shape}.")
    return compared_with(atlas, Scanner(recording, metric, key), key, holds_out=False)


@task("prediction")
def compared_with(atlas: Atlas, scanner: Scanner, key: PRNGKeyArray, holds_out: bool) -> DataReport:
    """If the atlas was learned from this recording, it `holds_out` each fold in turn."""
    time = scanner.recording.frame_time
    skip = round(atlas.recipe.relax / time)
    best = scanner.choice()
    windows = Windows.of(scanner.recording, atlas, time / best.rate if best else 0)
    models = [without_fold(atlas, fold) for fold in range(N_FOLDS)] if holds_out else [atlas]

    # The data comes first in `every`, and then its replicas.
    coordinates = scanner.coordinates
    real = windows.data(coordinates)
    lags = _lags_within(real)
    slow = _slow_directions(real, lags)
    n_replicas = np.clip(_REPLICA_FRAMES // windows.frames.size, _FEWEST_REPLICAS, _MOST_REPLICAS)
    made = windows.replicas(models, coordinates, scanner.noise(skip), int(n_replicas), key)
    every = [x @ slow for x in (real, *made)]
    real = every[0]

    correlations = np.array([[_correlations(x, lag) for lag in lags] for x in every])
    if skip:  # what is forgotten while relaxing is no part of the model
        at_first = np.maximum(correlations[:, :1], _REMEMBERED)
        correlations *= at_first[:1] / at_first
    sample = coordinates.sample @ slow
    laws = np.array([_shares(a[:, 1:], _FINE) for a in _labels(every, clusters(sample, _FINE))])
    moves = _transitions(_labels(every, clusters(sample, _COARSE)), lags)
    measured = {
        "law": _beyond_chance(_apart(laws), 0),
        "outside": _outside(real, np.concatenate(every[1:])),
        "autocorrelation": _beyond_chance(correlations, correlations[1:].mean(0)),
        "transitions": _beyond_chance(_apart(moves.reshape(len(every), len(lags), -1)), 0),
    }

    times = lags * windows.spacing
    errors = {}
    decay = _decays(times, correlations[..., 0])
    if decay:
        errors["decay time of the autocorrelation"] = decay
        measured["decay"] = decay.sure_error
    used = scanner.rates(skip, max(1, round(atlas.t0 / time))) if scanner.rows else None
    if used:
        measured["length"] = used.doubt

    report = DataReport(
        {name: float(value) for name, value in measured.items()} | {"memory": 0.0},
        errors,
        _densities(every),
        _curves(times, correlations[..., 0]),
        _curves(times, 1 - np.trace(moves, axis1=2, axis2=3)),
    )
    if report.misfit <= 1:
        return report
    cause = likely_cause(report, coordinates, slow[:, 0])
    return dataclasses.replace(report, measured=report.measured | cause)


def _lags_within(real: Stretches) -> np.ndarray:
    n_saves = real.shape[1]
    longest = max(1, n_saves // 4, min(n_saves - 1, 32))
    lags = np.unique(np.geomspace(1, longest, 16).round().astype(int))
    lags = lags[[len(_pairs(real, lag)[0]) >= _FEWEST for lag in lags]]
    if not len(lags):
        raise TooLittleDataError(
            f"There is too little data to check a model: it has under {_FEWEST} pairs."
        )
    return lags


def _transitions(
    labels: list[np.ndarray], lags: np.ndarray
) -> Float[np.ndarray, "every lags cells cells"]:
    """Weighed by the data's own law, so that a wrong law is not counted again."""
    moves = np.array([[_moves(own, lag) for lag in lags] for own in labels])
    return moves * moves[:1].sum(3, keepdims=True) / np.maximum(moves.sum(3, keepdims=True), 1e-12)


def _decays(times: np.ndarray, correlations: Float[np.ndarray, "every lags"]) -> Compared | None:
    decays = np.array([_decay_time(times, own) for own in correlations])
    if not np.isfinite(decays).all():
        return None
    model = float(decays[1:].mean())
    return Compared(model, float(model / decays[0] - 1), float(decays[1:].std(ddof=1) / decays[0]))


def _densities(every: list[Stretches]) -> Curves:
    along = every[0][..., 0]
    edges = np.linspace(np.nanmin(along) - 0.5, np.nanmax(along) + 0.5, 41)
    counts = np.array([np.histogram(x[:, 1:, 0], edges)[0] for x in every])
    return _curves((edges[1:] + edges[:-1]) / 2, counts / counts[0].sum() / (edges[1] - edges[0]))


def _curves(x: np.ndarray, values: np.ndarray) -> Curves:
    return Curves(x, values[0], values[1:].mean(0), values[1:].std(0, ddof=1))


def _pairs(x: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    a, b = (own.reshape(-1, x.shape[2]) for own in (x[:, :-lag], x[:, lag:]))
    there = np.isfinite(a[:, 0] + b[:, 0])
    return a[there], b[there]


def _correlations(x: Stretches, lag: int) -> Float[np.ndarray, " axes"]:
    a, b = (own - own.mean(0) for own in _pairs(x, lag))
    return np.sum(a * b, 0) / np.sqrt(np.sum(a * a, 0) * np.sum(b * b, 0) + 1e-300)


def _slow_directions(x: Stretches, lags: np.ndarray) -> Float[np.ndarray, "axes slow"]:
    """The slowest first, and none that the shortest lag forgets."""
    each = np.array([a.T @ b / len(a) for a, b in (_pairs(x, lag) for lag in lags)])
    vectors = np.linalg.eigh(np.sum(each + each.mT, 0))[1][:, ::-1]
    kept = np.diag(vectors.T @ each[0] @ vectors)
    vectors = vectors[:, np.r_[True, kept[1:] > _REMEMBERED * kept[0]]]
    return vectors * np.sign(vectors[abs(vectors).argmax(0), np.arange(vectors.shape[1])])


def _decay_time(times: np.ndarray, correlations: np.ndarray) -> float:
    """In which they fall to 1/e of the first."""
    falling = np.minimum.accumulate(correlations)
    return float(np.interp(-falling[0] / np.e, -falling, times - times[0], right=np.nan))


def _labels(every: list[Stretches], centres: np.ndarray) -> list[np.ndarray]:
    tree = KDTree(centres)
    return [
        np.where(np.isfinite(x[..., 0]), tree.query(np.nan_to_num(x))[1], np.nan) for x in every
    ]


def _shares(labels: np.ndarray, n: int) -> np.ndarray:
    known = labels[np.isfinite(labels)].astype(int)
    return np.bincount(known, minlength=n) / len(known)


def _moves(labels: np.ndarray, lag: int) -> Float[np.ndarray, "cells cells"]:
    return _shares(labels[:, :-lag] * _COARSE + labels[:, lag:], _COARSE**2).reshape(_COARSE, -1)


def _apart(laws: np.ndarray) -> np.ndarray:
    """The total variation distance of each from the mean of the replicas."""
    return abs(laws - laws[1:].mean(0)).sum(-1) / 2


def _beyond_chance(values: np.ndarray, expected: Any) -> float:
    """By how much the data lies further from `expected` than a replica would."""
    chance = abs(values[1:].mean(0) - expected) + _SIGMAS * values[1:].std(0, ddof=1)
    return max(0.0, float(np.max(abs(values[0] - expected) - chance)))


def _outside(real: Stretches, made: Stretches) -> float:
    """The share of the model's frames that are further from the data than the data's own are."""
    real, made = (x[np.isfinite(x[..., 0])] for x in (real, made))
    is_known = np.arange(len(real)) * 64 // len(real) % 2 == 0
    tree = KDTree(np.unique(real[is_known], axis=0))
    own, other = (tree.query(a[:: 1 + len(a) // 4096])[0] for a in (real[~is_known], made))
    lattice = np.median(tree.query(tree.data[:: 1 + tree.n // 4096], [2])[0])
    return max(0.0, np.mean(other > max(np.quantile(own, _NEAR), lattice)) - (1 - _NEAR))
