"""How many coordinates there are: the lag doubles until a few remember, and the rest do not."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from atlas_jax._common import checks
from atlas_jax.geometry.slowness import SLOW
from atlas_jax.learning.coordinates.fit import Inputs, Spectrum, spectrum_of
from atlas_jax.learning.scales.duration import MOST_DIM
from atlas_jax.metrics import Learned
from atlas_jax.metrics.learned import Fit

#: At a gap, one timescale is so many times the next.
_GAP = 4.0

#: Less memory than this cannot be told from none.
_FORGOTTEN = 0.03

#: Doubling the lag is of no use once moves grow by less than this factor, so many times in a row.
_STOPPED = 1.15
_STALLS = 3

#: The lag doubles at most so often.
MOST_DOUBLINGS = 12


class Pairs(NamedTuple):
    """The inputs of some paths. The first half of the rows is independent of the second."""

    lag: float
    now: Inputs
    later: Inputs


class Coordinates(NamedTuple):
    """The first `dim` modes of a `spectrum`, and whether it has a gap after them."""

    spectrum: Spectrum
    dim: int
    has_gap: bool

    @property
    def is_complete(self) -> bool:
        """Whether no mode is left out."""
        return self.dim == len(self.spectrum.memory)

    @property
    def reason(self) -> str:
        noun = "coordinate was" if self.dim == 1 else "coordinates were"
        n_inputs = len(self.spectrum.mean)
        return f"{self.dim} {noun} fitted to {n_inputs:,} inputs: {self.spectrum}"

    def of(self, inputs: Inputs) -> np.ndarray:
        return self.spectrum.coordinates(inputs)[:, : self.dim]

    def as_metric(self, unfitted: Learned, dtype: np.dtype) -> Learned:
        """Without a gap, leaving a mode out is an error unless the user has asked for that."""
        if not (self.has_gap or self.is_complete or unfitted.dim):
            raise checks.TooManyDimensionsError(
                f"Found no gap after up to {MOST_DIM} slow coordinates: {self.spectrum}. Give "
                "aj.metrics.Learned features that have the system's symmetries, or give it dim to "
                "keep so many in any case, and then check the answers by correct=."
            )
        spectrum = self.spectrum
        arrays = spectrum.weights[: self.dim], spectrum.mean, spectrum.spread, spectrum.memory
        return unfitted.with_fit(Fit(*(jnp.asarray(a, dtype) for a in (*arrays, spectrum.lag))))


def first_gap(ladder: Iterable[Pairs], dim: int | None, least_dim: int) -> Coordinates:
    """At the shortest lag that shows one, so that no slow coordinate is lost to a slower one.

    If there is none, it is the shortest lag at which the modes that are left out have forgotten.
    """
    tried = []
    n_stalls = 0
    shorter: Pairs | None = None
    for pairs in ladder:
        spectrum = spectrum_of(pairs.now, pairs.later, pairs.lag)
        n_modes = len(spectrum.memory)
        if dim and dim > n_modes:
            raise ValueError(f"dim={dim}, but the inputs move in only {n_modes} directions.")
        n_slow = int(np.cumprod(spectrum.memory > SLOW).sum())
        n_kept = dim or min(max(n_slow, least_dim), MOST_DIM, n_modes)
        is_parted = 0 < n_slow <= n_kept < n_modes
        if is_parted and _ratio(spectrum, dim or n_slow) > _GAP:
            return Coordinates(spectrum, n_kept, True)
        tried.append(spectrum)
        if n_slow < (dim or 1) or n_modes == 1:
            break

        # What is still remembered behind a barrier will be so for far longer than a burst.
        watched = spectrum.weights[min(n_slow - 1, dim or MOST_DIM)]
        moved_before = 0.0 if shorter is None else _moved(shorter, watched)
        has_stopped = _moved(pairs, watched) < _STOPPED * moved_before
        n_stalls = n_stalls + 1 if has_stopped else 0
        shorter = pairs
        if n_stalls == _STALLS:
            break
    return _without_gap(tried, dim)


def _without_gap(spectra: list[Spectrum], dim: int | None) -> Coordinates:
    n_modes = min(len(spectrum.memory) for spectrum in spectra)
    dim = dim or min(n_modes, MOST_DIM)
    has_forgotten = [s for s in spectra if dim < n_modes and s.memory[dim] <= SLOW]
    return Coordinates(has_forgotten[0] if has_forgotten else spectra[-1], dim, False)


def _ratio(spectrum: Spectrum, dim: int) -> float:
    """Of the shortest timescale among the first `dim` modes, and the longest among the others."""
    kept, left_out = (
        np.log(np.clip(memory, _FORGOTTEN, 1 - 1e-9))
        for memory in (spectrum.memory[:dim].min(), spectrum.memory[dim:].max())
    )
    return float(left_out / kept)


def _moved(pairs: Pairs, weights: np.ndarray) -> float:
    """The mean square of the moves along one mode."""
    weights = weights.astype(pairs.now.dtype)
    return float(np.mean((pairs.later @ weights - pairs.now @ weights) ** 2))
