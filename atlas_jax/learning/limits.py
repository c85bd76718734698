"""The limits of the states: the bounds that are given, together with any walls that bursts show."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from atlas_jax.geometry.distances import features_of
from atlas_jax.geometry.limits import Limits
from atlas_jax.learning.options import Bounds
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.metrics import Euclidean, Periodic

#: A tenth of Gaussian bursts fill the last 1.5 standard deviations. At a wall they fill this many.
SHARP = 0.45

#: Bursts drift if their mean move is this many of its standard errors.
_SIGMAS = 4

#: The way out through the lower side of a feature, and through the upper.
_OUTWARDS = np.array([[-1], [1]])


class Side(NamedTuple):
    """What bursts show of one side of one feature.

    Attributes:
        last: The value at which they stop, if they do.
        spread: Theirs along this feature.
        is_crossed: Whether the slow motion runs into it. A curved manifold may only touch it.
        starts, moves: Of the bursts that worked their way outwards, along this feature.
    """

    last: float = math.nan
    spread: float = 0.0
    sticks: bool = False
    is_crossed: bool = True
    starts: Float[np.ndarray, " n"] = np.zeros(0)
    moves: Float[np.ndarray, " n"] = np.zeros(0)

    def drifts_away_from(self, bound: Any, outwards: int) -> bool:
        """A step may overshoot a wall, but from beyond it no drift leads further out."""
        gains = outwards * self.moves[outwards * (self.starts - bound) > 0]
        return len(gains) > _SIGMAS**2 and gains.sum() > _SIGMAS * np.linalg.norm(gains)


class Search(NamedTuple):
    """The lower sides of all features and then the upper ones, and each one's lattice, or zero."""

    sides: list[Side]
    lattice: Float[np.ndarray, " features"]


def with_limits(plan: Plan, points: Points, bounds: Bounds | None, search: Search | None) -> Plan:
    """Without a `search` the walls are just the bounds, as far as charts can hold these."""
    n_features = features_of(plan.metric, points[:1]).size
    sees_states = isinstance(plan.metric, Euclidean | Periodic)
    if search is None:
        fills_its_space = plan.scales.dim == n_features
        search = Search([Side(is_crossed=fills_its_space)] * (2 * n_features), np.zeros(n_features))

    clips = _open(points[0].size) if bounds is None else bounds.reshape(2, -1).copy()
    walls = clips.copy() if sees_states else _open(n_features)
    for (row, entry), side in zip(np.ndindex(2, n_features), search.sides, strict=True):
        outwards = _OUTWARDS[row, 0]
        if side.drifts_away_from(walls[row, entry], outwards):
            raise ValueError(
                f"simulator does not keep to bounds: entry {entry} passes {walls[row, entry]:g}, "
                "and goes on drifting away. Make it stop or turn back there, or widen bounds."
            )
        is_before_bound = outwards * (walls[row, entry] - side.last) > SHARP * side.spread
        if not side.is_crossed:
            walls[row, entry] = outwards * np.inf
        elif side.sticks or is_before_bound:
            walls[row, entry] = side.last
            action = "stick" if side.sticks else "turn back"
            plan = plan.note(f"Bursts {action} where entry {entry} is {side.last:.4g}.")
            if sees_states and outwards * (clips[row, entry] - side.last) > 0:
                clips[row, entry] = side.last

    plan = _with_note_on_clipping(plan, clips, walls if sees_states else _open(clips.shape[1]))
    if not (np.isfinite(clips).any() or np.isfinite(walls).any() or search.lattice.any()):
        return dataclasses.replace(plan, limits=None)

    # A state of a lattice stands for the half step to either side of it.
    absorbs = np.reshape([side.sticks for side in search.sides], (2, n_features))
    walls += _OUTWARDS * np.where(absorbs, 0, search.lattice / 2)
    limits = Limits(
        bounds=jnp.asarray(_rounded_inwards(clips, plan.dtype).reshape(2, *points.shape[1:])),
        sides=jnp.asarray(walls.astype(plan.dtype)),
        absorbs=jnp.asarray(absorbs),
        lattice=jnp.asarray(search.lattice.astype(plan.dtype)),
    )
    return dataclasses.replace(plan, limits=limits)


def _open(n: int) -> Float[np.ndarray, "2 n"]:
    return np.tile(np.inf * _OUTWARDS, n)


def _with_note_on_clipping(plan: Plan, clips: np.ndarray, walls: np.ndarray) -> Plan:
    only_clips = (np.isfinite(clips) & ~np.isfinite(walls)).any(0)
    if not only_clips.any():
        return plan
    entries = np.array2string(np.flatnonzero(only_clips), threshold=8, separator=", ")
    return plan.note(
        f"The bounds of entries {entries} only clip decoded states. Paths reflect at a bound if "
        "the metric is Euclidean or periodic, and the slow motion is known to run into it."
    )


def _rounded_inwards(clips: Float[np.ndarray, "2 n"], dtype: np.dtype) -> Float[np.ndarray, "2 n"]:
    """So that rounding lets no state out."""
    rounded = clips.astype(dtype)
    is_outside = _OUTWARDS * rounded > _OUTWARDS * clips
    inwards = (-np.inf * _OUTWARDS).astype(dtype)
    return np.where(is_outside, np.nextafter(rounded, inwards), rounded)
