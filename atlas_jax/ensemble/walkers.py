"""The walkers from block to block: how many there are, where they begin, and their reweighting."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy import sparse

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import CHUNK_ELEMENTS, padded
from atlas_jax._common.compiling import rounded_up
from atlas_jax._common.machine import on_cpu
from atlas_jax.bursts.lost import is_lost
from atlas_jax.bursts.runner import run_on_host, run_once
from atlas_jax.bursts.source import Source
from atlas_jax.ensemble.bins import bins_for, normalised, ratio
from atlas_jax.ensemble.blocks import Block, Entrance, History, Rules, Walkers, locate, run_block

#: Replicas are independent, so their scatter gives the error.
N_REPLICAS = 16

#: A block has at most this many generations, and its history this many numbers.
_LONGEST_BLOCK = 8
_BLOCK_ELEMENTS = 4 * CHUNK_ELEMENTS

#: A score is kept once by itself, and once in its sum for each delay.
_COPIES_OF_A_SCORE = 6

#: The fewest walkers on a CPU and on an accelerator, and the most. Fewer walkers grow older for the
#: same cost, but an accelerator runs thousands in the time of one.
_FEWEST = 2048
_FEWEST_ON_ACCELERATOR = 2**14
_MOST = 2**16

#: No walker is made lighter than this, which leaves float32 room to split it.
_LIGHTEST = 1e-30

_REMEDY = "Shorten its time step."


class Size(NamedTuple):
    """The walkers of all replicas together, and the generations of a block."""

    n_walkers: int
    block_length: int

    @classmethod
    def of(cls, source: Source, wanted: int, most: float) -> "Size":
        """A power of two: about as many as are `wanted`, but within `most` and within memory."""
        fewest = _FEWEST if on_cpu() or source.on_host else _FEWEST_ON_ACCELERATOR
        entries = source.entries + _COPIES_OF_A_SCORE * source.n_scores
        most = min(most, _MOST, _BLOCK_ELEMENTS / entries)
        n_walkers = max(2 * N_REPLICAS, min(rounded_up(wanted, fewest, _MOST), _power_below(most)))
        fitting = _power_below(_BLOCK_ELEMENTS / (n_walkers * entries))
        return cls(n_walkers, min(_LONGEST_BLOCK, fitting))


class Ensemble:
    """Walkers in `N_REPLICAS` replicas. `populate` places them, and `run` moves them on.

    Attributes:
        age: The bursts that each walker's line has run.
        n_bursts, n_lost: Of all walkers so far.
    """

    def __init__(
        self, source: Source, rules: Rules, size: Size, entrance: Entrance | None = None
    ) -> None:
        self.source = source
        self.rules = rules
        self.size = size
        self.entrance = entrance and entrance._replace(y=self.as_states(entrance.y))
        self.dtype = rules.frames.tree.weights.dtype
        self.age = 0
        self.n_bursts = 0
        self.n_lost = 0

    def as_states(self, y: Shaped[np.ndarray, "n *shape"]) -> Shaped[np.ndarray, "n *shape"]:
        """In the walkers' dtype. A host simulator's states lose no digit between two bursts."""
        dtype = self.source.starts.dtype
        return np.asarray(y, float if self.source.on_host and dtype.kind == "f" else dtype)

    def cells_of(self, y: Shaped[np.ndarray, "n *shape"]) -> Int[np.ndarray, " n"]:
        size = self.size.n_walkers
        parts = [padded(self.as_states(y[i : i + size]), size) for i in range(0, len(y), size)]
        return np.concatenate([locate(self.rules.frames, part)[0] for part in parts])[: len(y)]

    def populate(
        self,
        y: Shaped[np.ndarray, "n *shape"],
        cell: Int[np.ndarray, " n"],
        law: Float[np.ndarray, " cells"],
        shares: Float[np.ndarray, " cells"],
    ) -> None:
        """Draw each replica from the states `y`, with these `shares` and this `law` of cells."""
        n = self.size.n_walkers // N_REPLICAS
        random = np.random.default_rng([*np.asarray(noise.seed_from(self.source.key)), self.age])
        order = np.lexsort((random.random(len(cell)), cell))
        chances = normalised(shares[cell] / np.bincount(cell)[cell])
        places = (np.arange(n) + random.random((N_REPLICAS, 1))) / n
        drawn = np.searchsorted(np.cumsum(chances[order]), places)
        drawn = order[drawn.clip(max=len(order) - 1)]
        weight = ratio(law, shares)[cell[drawn]].clip(_LIGHTEST)
        weight = (weight / weight.sum(1, keepdims=True)).astype(self.dtype)
        self.walkers = Walkers(self.as_states(y[drawn]), cell[drawn], weight)

    def aim(
        self,
        law: Float[np.ndarray, " cells"],
        shares: Float[np.ndarray, " cells"],
        links: sparse.sparray,
    ) -> None:
        """From now on cells get these `shares` of the walkers, and weights that start from `law`.

        Whole bins are reweighted, in all replicas alike: a cell alone has too few walkers for their
        weight to mean much. What enters is counted in `law`, and gets its weight from there.
        """
        self.bins = bins_for(shares, law, links, self.size.n_walkers // N_REPLICAS, self.dtype)
        of_cell = np.asarray(self.bins.of_cell)
        n_bins = len(self.bins.shares)
        bin_ = of_cell[self.walkers.cell]
        weight = self.walkers.weight.astype(float)
        wanted = law.copy()
        if self.entrance is not None:
            cell = self.entrance.cell
            each = (law[cell] / np.bincount(cell)[cell]).clip(_LIGHTEST)
            self.entrance = self.entrance._replace(weight=each.astype(self.dtype))
            wanted[cell] = 0
        wanted = np.bincount(of_cell[: len(law)], wanted, n_bins)
        held = np.bincount(bin_.ravel(), weight.ravel(), n_bins) / N_REPLICAS
        weight = np.where(weight > 0, (weight * ratio(wanted, held)[bin_]).clip(_LIGHTEST), 0)
        self.walkers = self.walkers._replace(weight=weight.astype(self.dtype))

    def run(self) -> History:
        """One block."""
        replicas = np.arange(N_REPLICAS, dtype=np.int32)
        block = Block(self.walkers, replicas, np.int32(self.age), self.bins, self.entrance)
        history = run_block(self.source, self.rules, block, self.size.block_length)
        self.walkers = History(*(a[-1] for a in history)).survivors(self.rules)
        self.age += self.size.block_length
        self.n_bursts += history.lost.size
        self.n_lost += int(history.lost.sum())
        if 2 * self.n_lost > self.n_bursts:
            self.report_losses()
        return history

    def piece_from(self, y: Shaped[np.ndarray, "n *shape"], number: int, time: float) -> np.ndarray:
        """One run for a `time`, from states that are no walkers. The `number` sets the noise."""
        key = jax.random.fold_in(jax.random.fold_in(self.source.key, 2**31 + self.age), number)
        source = dataclasses.replace(self.source, key=key, duration=time)
        if source.on_host:
            ends = run_on_host(source, y, "walkers", ())
        else:
            ends = run_once(source, y, "walkers", False).astype(y.dtype)
        ends[is_lost(ends, 1)] = y[is_lost(ends, 1)]
        return ends

    def report_losses(self) -> None:
        """A warning if any bursts were not finite, and an error if most were."""
        if self.n_lost:
            message = (
                "simulator returned NaN or infinity, or the metric did on its output, in "
                f"{self.n_lost} of {self.n_bursts} bursts."
            )
            checks.mostly_finite(self.n_lost, self.n_bursts, message, _REMEDY)


def _power_below(value: float) -> int:
    return 2 ** (max(1, int(value)).bit_length() - 1)
