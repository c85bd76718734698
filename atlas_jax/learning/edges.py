"""Walls where stored data ends more sharply than a chart can, as at the rim of a disc.

They are faces of the data's convex hull. Only the charts hold them, so an atlas that is extended
reads them back from there.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.spatial import ConvexHull, QhullError

from atlas_jax.learning.plan import Plan, Points
from atlas_jax.metrics import Euclidean
from atlas_jax.model.atlas import Atlas

#: Each row is a normal that points inwards, and an offset: `plane @ [x, 1]` is positive inside.
Planes = Float[np.ndarray, "planes dim+1"]

#: A face is a wall if more than so many frames lie within this share of a cell from it. A density
#: that fades out leaves only a few by each face.
_CROWD = 32
_SHARP = 0.2

#: A chart's walls are those that best fence off the points within so many delta of its centre,
#: which is as far as a step goes. They are found with so many probes for each dimension.
_REACH = 1.75
_PROBES = 512

#: Planes within this many delta of each other are the same wall.
_REPEAT = 0.02

#: Above this, a convex hull has too many faces.
_MOST_DIM = 3


def with_edges(
    plan: Plan, atlas: Atlas, recorded_ends: Points | None, earlier: Atlas | None
) -> tuple[Plan, Atlas]:
    """`atlas`, with walls where some `recorded_ends` show them or the `earlier` atlas has them."""
    dim = atlas.dim
    to_cells = (
        np.eye(dim) / atlas.delta if plan.gauge is None else np.asarray(plan.gauge.axes, float)
    )
    is_whole_state = dim == np.prod(atlas.embedding.frames.shape) == len(to_cells) <= _MOST_DIM
    if not (plan.is_calibrated and isinstance(plan.metric, Euclidean) and is_whole_state):
        return plan, atlas
    metric = plan.metric
    origin = np.asarray(atlas.flat_net)[:1].astype(float)

    def in_cells(states: Points) -> Float[np.ndarray, "n dim"]:
        return metric.measure(origin, states) @ to_cells.T

    centres = in_cells(np.asarray(atlas.flat_net))
    to_charts = np.asarray(atlas.embedding.frames.weights, float) @ np.linalg.inv(to_cells)
    if recorded_ends is not None:
        faces = _sharp_faces(in_cells(recorded_ends))
    elif earlier and earlier.charts.walls is not None:
        faces = _faces_of(np.asarray(earlier.charts.walls, float), to_charts, centres)
        is_passed = (centres @ faces[:, :-1].T + faces[:, -1] < -_SHARP)[earlier.n_charts :].any(0)
        if is_passed.any():
            plan = plan.note(
                "New charts lie beyond an edge of the data, so it is no wall. The old pairs beside "
                "it still hold paths back, until refit replaces them."
            )
        faces = faces[~is_passed]
    else:
        return plan, atlas

    walls = _fenced(atlas, faces, to_charts, centres)
    if walls is None:
        return plan, atlas
    table = jnp.asarray(walls, plan.dtype)
    atlas = eqx.tree_at(lambda a: a.charts.walls, atlas, table, is_leaf=lambda a: a is None)
    return plan.note("The data ends at a sharp edge, where paths turn back."), atlas


def _sharp_faces(points: Float[np.ndarray, "n dim"]) -> Planes:
    n, dim = points.shape
    none = np.zeros((0, dim + 1))
    if n < 8 * _CROWD:
        return none
    if dim == 1:
        faces = np.array([[1, -points.min()], [-1, points.max()]])
    else:
        try:
            faces = -ConvexHull(points).equations
        except QhullError:  # the points are flat
            return none
    crowds = np.array([np.sum(points @ face[:-1] + face[-1] < _SHARP) for face in faces])
    return faces[crowds > _CROWD]


def _faces_of(
    walls: Float[np.ndarray, "earlier walls dim+2"],
    to_charts: Float[np.ndarray, "charts dim dim"],
    centres: Float[np.ndarray, "charts dim"],
) -> Planes:
    """The walls that reflect, in the coordinates of `centres`."""
    dim = centres.shape[1]
    reflects = walls[..., :dim].any(2) & (walls[..., -1] == 0)
    chart, _ = np.nonzero(reflects)
    normals = np.einsum("wi,wij->wj", walls[reflects, :dim], to_charts[chart])
    offsets = walls[reflects, dim] - np.sum(normals * centres[chart], 1)
    return np.c_[normals, offsets] / np.linalg.norm(normals, axis=1, keepdims=True)


def _fenced(
    atlas: Atlas,
    faces: Planes,
    to_charts: Float[np.ndarray, "charts dim dim"],
    centres: Float[np.ndarray, "charts dim"],
) -> Float[np.ndarray, "charts walls dim+2"] | None:
    """The charts' walls with some of `faces` added, or None if no chart needs any."""
    if not len(faces):
        return None
    dim = atlas.dim
    in_cube = np.random.default_rng(0).uniform(-1, 1, (_PROBES * dim, dim))
    in_ball = _REACH * atlas.delta * in_cube[np.sum(in_cube**2, 1) < 1]
    probes = np.c_[in_ball, np.ones(len(in_ball))]

    known = np.zeros((atlas.n_charts, 0, dim + 2))
    if atlas.charts.walls is not None:
        known = np.asarray(atlas.charts.walls, float)

    walls = np.zeros((atlas.n_charts, 2 * dim, dim + 2))
    n_added = 0
    for k, own in enumerate(known):
        own = own[own[:, :dim].any(1)]
        normals = faces[:, :-1] @ np.linalg.pinv(to_charts[k])
        offsets = faces[:, :-1] @ centres[k] + faces[:, -1]
        planes = np.c_[normals, offsets] / np.linalg.norm(normals, axis=1, keepdims=True)

        # A plane that only repeats a known wall, up to the error of finding it, cuts off nothing.
        is_open = (probes @ own[:, :-1].T >= _REPEAT * atlas.delta).all(1)
        added = _fence(planes, probes[is_open], 2 * dim - len(own))
        walls[k, : len(own)] = own
        walls[k, len(own) : len(own) + len(added), :-1] = added
        n_added += len(added)

    n_used = walls[..., :dim].any((0, 2)).sum()
    return walls[:, :n_used] if n_added else None


def _fence(planes: Planes, probes: np.ndarray, most: int) -> Planes:
    """Each plane in turn is the one that cuts off most of the remaining probes."""
    is_out = probes @ planes.T < 0
    chosen = list[int]()
    while len(chosen) < most and is_out.any():
        best = int(is_out.sum(0).argmax())
        chosen.append(best)
        is_out = is_out[~is_out[:, best]]
    return planes[chosen]
