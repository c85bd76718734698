"""Weighted walkers that are shared out evenly over coordinates which are not yet final.

The ensemble of `ensemble/` needs a net. These need only boxes, and serve to find the region.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from atlas_jax.geometry.distances import boxes_of
from atlas_jax.geometry.spectra import Cloud
from atlas_jax.learning.plan import Points

#: Boxes grow until the walkers would fill each with so many.
_IN_A_BOX = 24


class Walkers(NamedTuple):
    """Two independent halves, in each of which the weights add up to one."""

    states: Points
    weights: Float[np.ndarray, " n"]

    @classmethod
    def at(cls, points: Points, n: int) -> "Walkers":
        shuffled = np.random.default_rng(0).permutation(len(points))
        return cls(points[np.resize(shuffled, n)], np.full(n, 2 / n))

    def resampled(self, shares: Float[np.ndarray, " n"], random: np.random.Generator) -> "Walkers":
        """Each gets copies in proportion to its share. No expectation changes."""
        n = len(shares) // 2
        parents = []
        weights = []
        for first in (0, n):
            own = slice(first, first + n)
            copies = n * shares[own] / shares[own].sum()
            chosen = np.searchsorted(copies.cumsum(), np.arange(n) + random.random()).clip(0, n - 1)
            parents.append(first + chosen)
            weights.append(self.weights[own][chosen] / copies[chosen])
        return Walkers(self.states[np.concatenate(parents)], np.concatenate(weights))


def even_shares(
    place: Cloud, widths: np.ndarray, weights: np.ndarray, negligible: float, wanted: Cloud
) -> Float[np.ndarray, " n"]:
    """The same for each box, and within a box by weight, which keeps the law of what is hidden.

    A box gets less if it weighs less than `negligible`, unless it holds one of the `wanted` places.
    """
    box, wanted_boxes = _boxes(place / widths, wanted / widths)
    half = np.arange(len(box)) >= len(box) // 2
    _, group = np.unique(2 * box + half, return_inverse=True)
    of_its_box = np.bincount(group, weights)[group]
    floor = np.where(np.isin(box, wanted_boxes), np.finfo(float).tiny, negligible)
    shares = weights / np.maximum(of_its_box, floor)
    return shares / shares.sum()


def _boxes(place: Cloud, others: Cloud) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " others"]]:
    side = 1.0
    while len(np.unique(boxes_of(place / side))) > len(place) / (2 * _IN_A_BOX):
        side *= 1.25
    return boxes_of(place / side), boxes_of(others / side)
