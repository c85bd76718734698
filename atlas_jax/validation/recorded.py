"""A model against stored data.

The model makes several recordings like the real one, and the same figures are taken from each.
Their scatter shows what difference is chance, however short or far from equilibrium the data is.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.spatial import KDTree

from atlas_jax.model.atlas import Atlas
from atlas_jax.series.coordinates import clusters
from atlas_jax.series.scanner import Scanner
from atlas_jax.series.screening import screened
from atlas_jax.validation.replicas import Stretches, Windows
from atlas_jax.validation.report import Compared, Curves, DataReport

_REPLICAS = 12
_SIGMAS = 3.0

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
    scanner = Scanner(recording, metric, key)
    time = recording.frame_time
    coordinates = scanner.coordinates
    best = scanner.choice()
    skip = round(atlas.recipe.relax / time)
    lag = max(1, round(atlas.t0 / time))
    windows = Windows.of(recording, atlas, time / best.rate if best else 0)
    real = windows.data(coordinates)
    made = windows.replicas(atlas, coordinates, scanner.noise(skip), _REPLICAS, key)
    every = [real, *made]

    lags = np.unique(
        np.geomspace(1, max(1, real.shape[1] // 4, min(real.shape[1] - 1, 32)), 16)
        .round()
        .astype(int)
    )
    lags = lags[[len(_pairs(real, lag)[0]) >= 32 for lag in lags]]
    if not len(lags):
        raise ValueError("There is too little data to check a model: it has under 32 pairs.")
    slow = _slow_directions(real, lags)
    real, *_ = every = [x @ slow for x in every]
    correlations = np.array([[_correlations(x, lag) for lag in lags] for x in every])
    fine, coarse = (
        _labels(every, clusters(coordinates.sample @ slow, n)) for n in (_FINE, _COARSE)
    )
    laws = np.array([_shares(a[:, 1:], _FINE) for a in fine])
    moves = np.array([[_moves(a, lag) for lag in lags] for a in coarse])
    # Weighed by the data's own law, so that a wrong law is not counted again.
    moves *= moves[:1].sum(3, keepdims=True) / np.maximum(moves.sum(3, keepdims=True), 1e-12)
    unlike = _apart(moves.reshape(len(every), len(lags), -1))

    measured = {
        "law": _beyond_chance(_apart(laws), 0),
        "outside": _outside(real, every[1]),
        "autocorrelation": _beyond_chance(correlations, correlations[1:].mean(0)),
        "transitions": _beyond_chance(unlike, 0),
    }
    used = scanner.rates(skip, lag) if scanner.rows else None
    if used:
        other = scanner.memory(used)
        measured |= {"memory": used.ratio_to(other, 0) if other else 1, "length": used.doubt}
    times_ = lags * windows.spacing
    errors = {}
    decays = np.array([_decay_time(times_, own[:, 0]) for own in correlations])
    if np.isfinite(decays).all():
        ratio = decays[1:].mean() / decays[0]
        found = Compared(
            *map(float, (decays[1:].mean(), ratio - 1, decays[1:].std(ddof=1) / decays[0]))
        )
        errors["decay time of the autocorrelation"] = found
        measured["decay"] = found.sure_error
    edges = np.linspace(np.nanmin(real[..., 0]) - 0.5, np.nanmax(real[..., 0]) + 0.5, 41)
    counts = np.array([np.histogram(x[:, 1:, 0], edges)[0] for x in every])
    return DataReport(
        {name: float(value) for name, value in measured.items()},
        errors,
        _curves((edges[1:] + edges[:-1]) / 2, counts / counts[0].sum() / (edges[1] - edges[0])),
        _curves(times_, correlations[..., 0]),
        _curves(times_, 1 - np.trace(moves, axis1=2, axis2=3)),
    )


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
