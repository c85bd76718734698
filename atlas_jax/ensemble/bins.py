"""Where walkers are wanted: each cell's share of them, and bins for the cells with small shares."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from atlas_jax._common.arrays import padded
from atlas_jax._common.compiling import rounded_up
from atlas_jax.chains.chain import MarkovChain
from atlas_jax.ensemble.resampling import Bins

#: These shares of the walkers go by the law alone and evenly. The first are for what the cells hide
#: and the second for what has not been seen yet, since the needs know of neither.
_BY_LAW = 0.05
_EVENLY = 0.05

#: A bin should have this many walkers. With one it could never split a walker that climbs into it.
_LEAST_WALKERS = 2

#: Cells may share a bin if a burst leads from one to the other with this chance.
_LINKED = 0.02

#: Rounds in which the outputs with the largest errors gain weight. Ten come within a few percent.
_ROUNDS = 20


def shares_for(
    needs: Float[np.ndarray, "cells outputs"], law: Float[np.ndarray, " cells"]
) -> Float[np.ndarray, " cells"]:
    """The shares with which the output that is hardest to tell has the least error.

    An output's variance is the sum of `needs**2 / shares`, so for one output the best shares go as
    its needs (Neyman's allocation).
    """
    needs = np.nan_to_num(needs, posinf=0)
    squares = (needs / max(needs.max(), np.finfo(float).tiny)) ** 2
    fixed = _BY_LAW * normalised(law) + _EVENLY * normalised(1.0 * (law > 0))
    urgency = np.ones(needs.shape[1])
    for _ in range(_ROUNDS):
        shares = fixed + (1 - _BY_LAW - _EVENLY) * normalised(np.sqrt(squares @ urgency))
        variances = ratio(1.0, shares) @ squares
        urgency = normalised(urgency * normalised(variances))
    return normalised(shares)


def levels_between(law: Float[np.ndarray, " cells"], shares: Float[np.ndarray, " cells"]) -> float:
    """By how many factors of e the walkers are lighter than equal ones, on average."""
    is_held = (law > 0) & (shares > 0)
    return float(shares[is_held] @ np.log(shares[is_held] / law[is_held]))


def links_of(chain: MarkovChain) -> sparse.csr_array:
    return chain.chances[:, : chain.size] > _LINKED


def bins_for(
    shares: Float[np.ndarray, " cells"],
    law: Float[np.ndarray, " cells"],
    links: sparse.sparray,
    n_walkers: int,
    dtype: np.dtype,
) -> Bins:
    """Each cell is a bin, unless its share is too small. It then joins cells that it `links` to.

    All walkers of a bin weigh the same, so cells join in the order of how alike theirs should be.
    """
    tiny = np.finfo(float).tiny
    level = np.log(law + tiny) - np.log(shares + tiny)
    tails, heads = links.nonzero()
    order = np.argsort(abs(level[tails] - level[heads]), kind="stable")

    groups = DisjointSet(range(len(shares)))
    held = shares * n_walkers
    for tail, head in zip(tails[order].tolist(), heads[order].tolist(), strict=True):
        one = groups[tail]
        other = groups[head]
        if one != other and min(held[one], held[other]) < _LEAST_WALKERS:
            groups.merge(one, other)
            held[groups[one]] = held[one] + held[other]

    roots = np.array([groups[cell] for cell in range(len(shares))])
    of_cell = _numbered(roots, held, n_walkers // _LEAST_WALKERS)
    bin_shares = np.bincount(of_cell, shares, n_walkers // _LEAST_WALKERS)
    of_cell = padded(of_cell.astype(np.int32), rounded_up(len(shares), 256, 2**13))
    return Bins(of_cell, bin_shares.astype(dtype))  # type: ignore[arg-type]


def ratio(a: np.ndarray | float, b: np.ndarray) -> np.ndarray:
    """Zero where `b` is."""
    return a / np.where(b != 0, b, np.inf)


def normalised(a: np.ndarray) -> np.ndarray:
    return ratio(a, a.sum(0))


def _numbered(roots: Int[np.ndarray, " cells"], held: np.ndarray, most: int) -> np.ndarray:
    """From the largest group on. Any beyond the `most` had nothing to join, and share the last."""
    distinct, group = np.unique(roots, return_inverse=True)
    rank = np.argsort(np.argsort(-held[distinct], kind="stable"))
    return np.minimum(rank, most - 1)[group]
