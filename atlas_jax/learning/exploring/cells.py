"""Walkers whose bins are the cells of a net, in independent replicas.

A chart has one cell for the states that it covers, and one for those beyond the net.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped
from scipy import sparse

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import padded
from atlas_jax._common.compiling import compiled
from atlas_jax._common.traced_functions import TracedFunction
from atlas_jax.bursts.lost import is_lost
from atlas_jax.bursts.runner import run_on_host, run_once
from atlas_jax.bursts.source import Source
from atlas_jax.ensemble.resampling import resample
from atlas_jax.geometry.frames import Frames
from atlas_jax.model.embedding import nearest_charts

#: Replicas never meet, so the states of each are an independent block of a pool.
N_REPLICAS = 16

N_LAYERS = 2

#: A state is beyond the net at this distance from the nearest centre, in units of delta.
_EDGE = 1.5

#: What was known of a cell before the walkers ran counts as much as this many bursts from it.
_PRIOR = 10

#: No walker is made lighter than this, which leaves float32 room to split it.
_LIGHTEST = 1e-30


class Sample(NamedTuple):
    """Some states with their weights."""

    y: Shaped[np.ndarray, "n *shape"]
    cell: Int[np.ndarray, " n"]
    replica: Int[np.ndarray, " n"]
    weight: Float[np.ndarray, " n"]

    @classmethod
    def joined(cls, samples: list["Sample"]) -> "Sample":
        return cls(*map(np.concatenate, zip(*samples, strict=True)))

    def thinned(self, most: int, random: np.random.Generator) -> "Sample":
        """At most so many of each cell, drawn so that they weigh the same."""
        order = np.lexsort((random.random(len(self.cell)), self.cell))
        _, first, size = np.unique(self.cell[order], return_index=True, return_counts=True)
        totals = np.add.reduceat(self.weight[order], first)
        line = np.cumsum(self.weight[order] / np.repeat(totals, size))

        count = np.minimum(size, most)
        unit = np.repeat(np.arange(len(count)), count)
        rank = np.arange(len(unit)) - np.repeat(np.cumsum(count) - count, count)
        place = np.searchsorted(line, unit + (rank + 0.5) / count[unit])
        rows = order[place.clip(first[unit], (first + size - 1)[unit])]
        return Sample(self.y[rows], self.cell[rows], self.replica[rows], (totals / count)[unit])


class Moves(NamedTuple):
    """Some bursts: the cells of their starts and ends, and their weights."""

    start: Int[np.ndarray, " n"]
    end: Int[np.ndarray, " n"]
    weight: Float[np.ndarray, " n"]


class Counts(NamedTuple):
    """The weights of the bursts from each cell to each cell, and the sums of their squares."""

    flux: sparse.csr_array
    squares: Float[np.ndarray, " cells"]

    @classmethod
    def of(cls, moves: list[Moves], n_cells: int) -> "Counts":
        start, end, weight = map(np.concatenate, zip(*moves, strict=True))
        flux = sparse.csr_array((weight, (start, end)), (n_cells, n_cells))
        return cls(flux, np.bincount(start, weight**2, n_cells))

    def plus(self, other: "Counts") -> "Counts":
        return Counts(self.flux + other.flux, self.squares + other.squares)

    def chain(self, prior: sparse.csr_array) -> sparse.csr_array:
        """Cells with few bursts lean on the `prior`."""
        weights = self.flux.sum(1)
        n_effective = _ratio(weights**2, self.squares)
        trust = n_effective / (n_effective + _PRIOR)
        seen = sparse.diags_array(_ratio(trust, weights)) @ self.flux
        chances = seen + sparse.diags_array(1 - trust) @ prior
        return sparse.csr_array(chances)


def chain_of_cells(charts: sparse.csr_array) -> sparse.csr_array:
    """Each cell moves as its chart does."""
    rows = charts[np.repeat(np.arange(charts.shape[0]), N_LAYERS)]
    shape = (N_LAYERS * charts.shape[0],) * 2
    return sparse.csr_array((rows.data, N_LAYERS * rows.indices, rows.indptr), shape)


class CellWalkers:
    """`populate` places `n` of them, and `move` runs a generation.

    If they are `confined`, a walker that would leave its cell stays where it was.
    """

    def __init__(
        self, source: Source, frames: TracedFunction[Frames], n: int, confined: bool
    ) -> None:
        self.source = source
        self.frames = frames
        self.n = n
        self.confined = confined
        self.age = 0
        self.n_lost = 0
        dtype = source.starts.dtype  # a host simulator's states lose no digit between two bursts
        self.dtype = float if source.on_host and dtype.kind == "f" else dtype

    @property
    def n_bursts(self) -> int:
        return self.n * self.age

    def cells_of(self, y: Shaped[np.ndarray, "n *shape"]) -> Int[np.ndarray, " n"]:
        """It is -1 where the metric fails."""
        parts = [
            padded(y[i : i + self.n].astype(self.dtype), self.n) for i in range(0, len(y), self.n)
        ]
        return np.concatenate([_cells(self.frames, part) for part in parts])[: len(y)]

    def populate(
        self,
        y: Shaped[np.ndarray, "n *shape"],
        cell: Int[np.ndarray, " n"],
        law: Float[np.ndarray, " cells"],
        shares: Float[np.ndarray, " cells"],
    ) -> None:
        """Draw each replica from the states `y`, with these `shares` and this `law` of cells."""
        n = self.n // N_REPLICAS
        random = np.random.default_rng(np.asarray(noise.seed_from(self.source.key)))
        order = np.lexsort((random.random(len(cell)), cell))
        line = np.cumsum((shares[cell] / np.bincount(cell)[cell])[order])
        places = (np.arange(n) + random.random((N_REPLICAS, 1))) / n
        drawn = order[np.searchsorted(line, line[-1] * places.ravel()).clip(max=len(order) - 1)]
        weight = _ratio(law, shares)[cell[drawn]].clip(_LIGHTEST)
        replica = np.repeat(np.arange(N_REPLICAS), n)
        self.sample = Sample(y[drawn].astype(self.dtype), cell[drawn], replica, weight)

    def reweight(self, law: Float[np.ndarray, " cells"]) -> None:
        """In all replicas alike, since each alone has too few walkers in a cell."""
        _, cell, _, weight = self.sample
        held = np.bincount(cell, weight, len(law)) / N_REPLICAS
        self.sample = self.sample._replace(
            weight=(weight * _ratio(law, held)[cell]).clip(_LIGHTEST)
        )

    def move(self, shares: Float[np.ndarray, " cells"]) -> Moves:
        y, cell, replica, weight = self.sample
        shares = np.pad(shares, (0, N_LAYERS * len(self.frames.tree.landmarks) - len(shares)))
        by_replica = (a.reshape(N_REPLICAS, -1) for a in (cell.astype(np.int32), weight))
        parent, weight, key = _resampled(self.source.key, np.int32(self.age), shares, *by_replica)
        y, cell = y[np.asarray(parent)], cell[np.asarray(parent)]
        weight = np.asarray(weight, float)

        source = dataclasses.replace(self.source, key=key)
        if source.on_host:
            ends = run_on_host(source, y, "walkers", ())
        else:
            ends = run_once(source, y, "walkers", False)
        next_cell = self.cells_of(ends)
        lost = is_lost(ends, 1) | (next_cell < 0)
        next_cell = np.where(lost, cell, next_cell)
        goes = ~lost & ((next_cell == cell) | (not self.confined))
        y[goes] = ends[goes]
        self.sample = Sample(y, np.where(goes, next_cell, cell), replica, weight)

        self.age += 1
        self.n_lost += int(lost.sum())
        if 2 * self.n_lost > self.n_bursts:
            self.report_losses()
        return Moves(cell, next_cell, weight)

    def report_losses(self) -> None:
        """A warning if any bursts were not finite, and an error if most were."""
        checks.report_lost_bursts(self.n_lost, self.n_bursts)


@compiled
def _cells(frames: TracedFunction[Frames], y: Shaped[Any, "n *shape"]) -> Int[Array, " n"]:
    chart, _, gap = nearest_charts(frames, y)
    return jnp.where(jnp.isfinite(gap), N_LAYERS * chart + (gap > _EDGE).astype(chart.dtype), -1)


@compiled
def _resampled(key: Array, age: Any, shares: Any, cell: Any, weight: Any) -> tuple:
    """Each replica by itself. With the key of the generation's bursts."""
    key, burst_key = jax.random.split(jax.random.fold_in(noise.batchable(key), age))
    uniform = jax.random.uniform(key, (N_REPLICAS, len(shares) + 1), shares.dtype)
    parent, weight = jax.vmap(resample, (None, 0, 0, 0))(shares, cell, weight, uniform)
    first = cell.shape[1] * jnp.arange(N_REPLICAS, dtype=parent.dtype)[:, None]
    return (first + parent).ravel(), weight.ravel(), burst_key


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / np.where(b != 0, b, np.inf)
