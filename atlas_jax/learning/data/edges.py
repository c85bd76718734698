"""Walls where stored data ends more sharply than a chart can, as at the rim of a disc."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.spatial import ConvexHull, QhullError

from atlas_jax.metrics import Euclidean
from atlas_jax.model.atlas import Atlas

Planes = Float[np.ndarray, "planes dim+1"]

#: A face of the data's hull is a wall if so many frames lie within this share of a cell from it.
_CROWD, _SHARP = 32, 0.2

#: A chart's walls are those that best fence off the points within so many delta of its centre.
_REACH, _PROBES = 1.75, 512


def with_edges(atlas: Atlas, ends: np.ndarray) -> Atlas:
    """`atlas`, with walls where the `ends` of its bursts show some. They bound a convex region."""
    frames, dim, metric = atlas.embedding.frames, atlas.dim, atlas.embedding.frames.metric
    if not isinstance(metric, Euclidean) or not dim == ends[0].size <= 3:
        return atlas
    unit = np.eye(dim) / atlas.delta if atlas.gauge is None else np.asarray(atlas.gauge.axes, float)
    if len(unit) < dim:
        return atlas
    first = ends[:1].astype(float)
    seen, centres = (metric.measure(first, np.asarray(a)) @ unit.T for a in (ends, atlas.net))
    if not len(faces := _sharp_faces(seen)):
        return atlas
    probes = np.random.default_rng(0).uniform(-1, 1, (_PROBES * dim, dim))
    probes = _REACH * atlas.delta * probes[np.sum(probes**2, 1) < 1]
    probes = np.c_[probes, np.ones(len(probes))]
    given = atlas.charts.walls
    known = np.zeros((atlas.n_charts, 0, dim + 2)) if given is None else np.asarray(given, float)
    found, n_new = [], 0
    for weights, centre, old in zip(np.asarray(frames.weights, float), centres, known, strict=True):
        normals = faces[:, :-1] @ unit @ np.linalg.pinv(weights)
        planes = np.c_[normals, faces[:, :-1] @ centre + faces[:, -1]]
        planes /= np.linalg.norm(normals, axis=1, keepdims=True)
        old = old[old[:, :dim].any(1)]
        new = _fence(planes, probes[(probes @ old[:, :-1].T >= 0).all(1)], 2 * dim - len(old))
        found.append(np.r_[old, np.c_[new, np.zeros(len(new))]])
        n_new += len(new)
    if not n_new:
        return atlas
    walls = np.array([np.pad(a, ((0, max(map(len, found)) - len(a)), (0, 0))) for a in found])
    table = jnp.asarray(walls, atlas.drift.dtype)
    atlas = eqx.tree_at(lambda a: a.charts.walls, atlas, table, is_leaf=lambda a: a is None)
    note = "The data ends at a sharp edge, where paths turn back."
    recipe = dataclasses.replace(atlas.recipe, notes=(*atlas.recipe.notes, note))
    return dataclasses.replace(atlas, recipe=recipe)


def _sharp_faces(points: Float[np.ndarray, "n dim"]) -> Planes:
    """Each is a normal that points inwards, and an offset."""
    if len(points) < 8 * _CROWD:
        return np.zeros((0, 1))
    if points.shape[1] == 1:
        faces = np.array([[1, -points.min()], [-1, points.max()]])
    else:
        try:
            faces = -ConvexHull(points).equations
        except QhullError:  # they are flat
            return np.zeros((0, 1))
    return faces[[np.sum(points @ face[:-1] + face[-1] < _SHARP) > _CROWD for face in faces]]


def _fence(planes: Planes, probes: np.ndarray, most: int) -> Planes:
    """Each plane in turn is the one that cuts off most of the remaining probes."""
    is_out, chosen = probes @ planes.T < 0, list[int]()
    while len(chosen) < most and is_out.any():
        chosen.append(int(is_out.sum(0).argmax()))
        is_out = is_out[~is_out[:, chosen[-1]]]
    return planes[chosen]
