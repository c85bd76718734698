"""How many nodes and probes a chart gets, and their patterns."""

import functools
import math

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from atlas_jax._common import checks
from atlas_jax._common.arrays import padded
from atlas_jax._common.memory import check_fits
from atlas_jax.markov.banded import Band
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.padding import capacity_for, padded_rows

#: By `dim`, at an effort of one: the most nodes in a cell, and the coarse level's share of them.
#: That share makes its error about twice as large.
_NODES = {1: (16, 0.5), 2: (14, 0.5), 3: (16, 0.35), 4: (24, 0.35), 5: (48, 0.35)}

#: Where the cells are many they resolve more by themselves. Their nodes are then fewer, down to the
#: first number, so that the matrix has about the second number of entries.
_FEWEST_NODES = 10
_ENTRIES = 2**25

#: The probes of a chart, likewise, and the scale of their logistic law.
_PROBES = {1: (512, 0.4), 2: (1024, 0.4), 3: (1024, 0.33), 4: (2048, 0.3)}

#: Its powers give good lattices of 512 to 4,096 points in up to five dimensions, by a search.
_KOROBOV = 1413


class Layout(eqx.Module):
    """The sizes that the two levels of an atlas share.

    Attributes:
        n_slots: So many of a chart's slots hold all its neighbours.
        n_sticky: The absorbing walls that a chart tells apart. Each set of them is a *layer*.
        lattice: The probes in the unit cube.
    """

    n_slots: int = eqx.field(static=True)
    n_sticky: int = eqx.field(static=True)
    probe_scale: float = eqx.field(static=True)
    lattice: Float[np.ndarray, "probes dim"]

    @property
    def n_layers(self) -> int:
        return 2**self.n_sticky


class Level(eqx.Module):
    """One choice of nodes and probes.

    Attributes:
        pattern: The nodes of a cell, if it were the unit ball.
        layers: For each node, the bits of the absorbing walls on which it lies.
        is_node: False for padding, with which a coarse level shares the fine one's programs.
        spacing: Roughly that of the nodes.
    """

    pattern: Float[np.ndarray, "nodes dim"]
    layers: Int[np.ndarray, " nodes"]
    is_node: Bool[np.ndarray, " nodes"]
    is_probe: Bool[np.ndarray, " probes"]
    spacing: Float[np.ndarray, ""]


class Resolution(eqx.Module):
    """A statistic is that of the `fine` level. What the `coarse` one differs by is its error."""

    layout: Layout
    fine: Level
    coarse: Level
    band: Band

    @classmethod
    def of(cls, atlas: Atlas, effort: float, absorbs: bool = False) -> "Resolution":
        """The cost is about in proportion to `effort`. Unless it `absorbs`, all walls reflect."""
        effort = checks.positive("effort", effort)
        dim = atlas.dim
        dtype = atlas.drift.dtype
        n_slots = _rounded_slots(atlas.charts.neighbours.shape[1], dim)
        most, coarse_share = _NODES[min(dim, 5)]
        affordable = (_ENTRIES / (capacity_for(atlas.n_charts) * n_slots)) ** 0.5
        n_fine = max(round(effort**0.5 * np.clip(affordable, _FEWEST_NODES, most)), 2 * dim + 4)
        n_coarse = max(round(coarse_share * n_fine), 3)
        n_probes, probe_scale = _PROBES[min(dim, 4)]
        n_probes = int(n_probes * 2.0 ** max(round(math.log2(effort) / 2), -1))

        walls = atlas.charts.walls
        is_sticky = absorbs and atlas.recipe.absorbs and walls is not None
        n_sticky = min(dim, walls.shape[1]) if is_sticky else 0  # type: ignore[union-attr]
        per_chart = n_fine * (n_slots * n_fine * 6 + 1) + n_probes * (dim + 2) * 2**n_sticky
        check_fits(
            f"With effort={effort:g}, the matrix of {atlas.n_charts:,} charts",
            atlas.n_charts * per_chart * dtype.itemsize,
            "Lower effort, or learn with a larger delta.",
        )

        layout = Layout(n_slots, n_sticky, probe_scale, _lattice(n_probes, dim).astype(dtype))
        fine = _level(n_fine, layout, probe_stride=1)
        coarse = _level(n_coarse, layout, probe_stride=2)
        return cls(layout, fine, coarse, padded_rows(atlas.charts.band))

    @property
    def levels(self) -> tuple[Level, Level]:
        """Outside a transformation they are of one size, and so are compiled only once."""
        if checks.is_staging():
            return self.fine, self.coarse
        n_nodes = len(self.fine.pattern)
        coarse = self.coarse
        pattern, layers = (padded(np.asarray(a), n_nodes) for a in (coarse.pattern, coarse.layers))
        is_node = np.arange(n_nodes) < len(coarse.pattern)
        return self.fine, Level(pattern, layers, is_node, coarse.is_probe, coarse.spacing)


def _rounded_slots(n_slots: int, dim: int) -> int:
    """So that similar atlases share their programs."""
    return max(n_slots, 5) if dim == 1 else 8 * math.ceil(n_slots / 8)


def _level(n_free: int, layout: Layout, probe_stride: int) -> Level:
    n_probes, dim = layout.lattice.shape
    dtype = layout.lattice.dtype
    on_a_wall = _even_points(math.ceil(n_free ** (1 - 1 / dim)), dim)
    patterns = [_even_points(n_free, dim)] + [on_a_wall] * (layout.n_layers - 1)
    layers = np.repeat(np.arange(layout.n_layers, dtype=np.int32), [len(a) for a in patterns])
    return Level(
        np.concatenate(patterns).astype(dtype),
        layers,
        np.ones(len(layers), bool),
        np.arange(n_probes) % probe_stride == 0,
        np.asarray(1.15 * n_free ** (-1 / dim), dtype),
    )


def _lattice(n: int, dim: int) -> Float[np.ndarray, "n dim"]:
    """Every second point of it is such a lattice too."""
    steps = np.array([pow(_KOROBOV, axis, n) for axis in range(dim)])
    return np.arange(n)[:, None] * steps % n / n


@functools.cache
def _even_points(n: int, dim: int) -> Float[np.ndarray, "n dim"]:
    """The centroids of about equal parts of the unit ball, by Lloyd's algorithm."""
    if dim == 1:
        return (2 * np.arange(n)[:, None] + 1) / n - 1
    on_sphere = np.random.default_rng(0).normal(size=(150 * n, dim + 2))
    ball = (on_sphere / np.linalg.norm(on_sphere, axis=1, keepdims=True))[:, :dim]
    ball = np.concatenate([ball, -ball])
    points = ball[:n]
    for _ in range(40):
        nearest = np.argmin(np.sum(points**2, 1) - 2 * ball @ points.T, 1)
        sums = np.stack([np.bincount(nearest, column, n) for column in ball.T], 1)
        points = sums / np.bincount(nearest, minlength=n)[:, None].clip(1)
    return points
