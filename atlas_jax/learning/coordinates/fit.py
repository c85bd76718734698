"""The linear combinations of some inputs that remember most after one lag.

They are the modes of `geometry/slowness.py`. What is added here guards against chance: half of the
pairs are held out, to choose a ridge and to measure the memory.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from atlas_jax.geometry.slowness import memory_along, modes_of
from atlas_jax.geometry.spectra import Cloud

Inputs = Float[np.ndarray, "n inputs"]

#: So many modes are looked at.
_MODES = 16

#: The floors that are tried under the spread of each direction, in typical moves of an input.
_RIDGES = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)

#: More inputs than this are first reduced to as many directions, so that the cost is linear.
_MOST_INPUTS = 256

#: A mode is a function of the earlier ones if, among states that are next to each other in these,
#: it varies by less than this share of its own move. An independent one varies by more than all.
_DETERMINED = 1 / 3

#: This quantile of the moves leaves out the jumps between basins.
_TYPICAL = 0.7

#: So many states show that.
_COMPARED = 2048


class Spectrum(NamedTuple):
    """Modes with the slowest first, none of which is a function of those before it.

    Attributes:
        memory: The share of a displacement that is left after the `lag`, on the held-out pairs.
        weights: The first row has length one, so that its coordinate is a length in the inputs'
            unit. The others move as far as it does.
        mean, spread: Of each input.
    """

    lag: float
    memory: Float[np.ndarray, " modes"]
    weights: Float[np.ndarray, "modes inputs"]
    mean: Float[np.ndarray, " inputs"]
    spread: Float[np.ndarray, " inputs"]

    def coordinates(self, inputs: Inputs) -> Float[np.ndarray, "n modes"]:
        return (inputs - self.mean.astype(inputs.dtype)) @ self.weights.T.astype(inputs.dtype)

    def __str__(self) -> str:
        shares = ", ".join(f"{share:.2f}" for share in self.memory[:10])
        return f"after a time of {self.lag:.3g}, the slowest directions keep the shares {shares}"


def spectrum_of(now: Inputs, later: Inputs, lag: float) -> Spectrum:
    """The two halves of the pairs must be independent of each other."""
    mean = now.mean(0, dtype=float)
    spread = now.std(0, dtype=float)

    # In units of their own moves, no choice depends on the units of the inputs.
    unit = np.sqrt(np.mean((later - now) ** 2, axis=0, dtype=float))
    rounding = 32 * np.finfo(now.dtype).eps * np.hypot(mean, spread)
    unit[unit <= rounding] = np.inf  # what never moves is no coordinate
    now, later = ((a - mean.astype(a.dtype)) / unit.astype(a.dtype) for a in (now, later))

    first = slice(len(now) // 2)
    second = slice(len(now) // 2, None)
    basis = _candidates(now[first], later[first])
    now, later = ((a @ basis).astype(float) for a in (now, later))

    memories = {}
    for ridge in _RIDGES:
        axes = _leading_axes(now[first], later[first], ridge)
        memories[ridge] = memory_along(now[second] @ axes, later[second] @ axes)
    best = max(memories, key=lambda ridge: _score(memories[ridge]))

    axes = _leading_axes(now, later, best)
    is_new = _is_independent(now @ axes, later @ axes)
    axes = axes[:, is_new]
    typical_moves = np.quantile(abs((later - now) @ axes), _TYPICAL, axis=0)
    weights = (basis @ axes / np.where(typical_moves > 0, typical_moves, 1)).T / unit
    return Spectrum(lag, memories[best][is_new], _normalised(weights, spread), mean, spread)


def _leading_axes(now: Cloud, later: Cloud, ridge: float) -> Float[np.ndarray, "directions modes"]:
    return modes_of(now, later, ridge).axes[:, :_MODES]


def _score(memory: Float[np.ndarray, " modes"]) -> float:
    """Twice the information, in nats, that Gaussian modes with this memory hold of their future."""
    return float(-np.log1p(-(memory.clip(0, 1 - 1e-9) ** 2)).sum())


def _candidates(now: Inputs, later: Inputs) -> Float[np.ndarray, "inputs directions"]:
    """An orthonormal basis that holds the slow modes, whatever the ridge.

    A mode is a pattern that lasts, divided by the covariance of the moves plus a ridge. So it lies
    in that covariance's Krylov space, which starts from the patterns.
    """
    does_move = np.asarray(now.any(0))
    if does_move.sum() <= _MOST_INPUTS:
        return (np.arange(len(does_move))[:, None] == np.flatnonzero(does_move)).astype(now.dtype)

    block = np.random.default_rng(0).normal(size=(now.shape[1], _MODES)).astype(now.dtype)
    for _ in range(3):
        block, _ = np.linalg.qr(now.T @ (later @ block) + later.T @ (now @ block))

    moves = later - now
    basis = block
    while basis.shape[1] < _MOST_INPUTS:
        block = moves.T @ (moves @ block)
        for _ in range(2):  # once leaves too much rounding
            block, _ = np.linalg.qr(block - basis @ (basis.T @ block))
        basis = np.concatenate([basis, block], axis=1)
    return basis


def _is_independent(now: Cloud, later: Cloud) -> Bool[np.ndarray, " modes"]:
    """On a line the second mode is a curve over the first, and is no new coordinate.

    The idea is from Dsilva and others, "Parsimonious representation of nonlinear dynamical systems
    through manifold learning" (2018).
    """
    compared = slice(None, None, 1 + len(now) // _COMPARED)
    moves = abs(later - now)[compared]
    places = now[compared] / np.maximum(moves.mean(0), np.finfo(float).tiny)
    is_new = np.arange(now.shape[1]) == 0
    for mode in range(1, now.shape[1]):
        earlier = places[:, is_new]
        _, neighbour = KDTree(earlier).query(earlier, [2], eps=1)
        differences = abs(now[compared, mode] - now[compared, mode][neighbour[:, 0]])
        is_new[mode] = differences.mean() > _DETERMINED * moves[:, mode].mean()
    return is_new


def _normalised(
    weights: Float[np.ndarray, "modes inputs"], spread: Float[np.ndarray, " inputs"]
) -> Float[np.ndarray, "modes inputs"]:
    """So that the first has length one, and each rises with its largest part."""
    largest = abs(weights * spread).argmax(1)
    signs = np.sign(np.take_along_axis(weights, largest[:, None], 1))
    return signs * weights / np.linalg.norm(weights[0])
