"""The wells that the slow modes of an atlas tell apart."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg

from atlas_jax.markov.spectrum import slowest_modes
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.padding import padded_rows
from atlas_jax.statistics.solution import Solution

#: The slow modes are those of wells if the next one is this much faster. In one well without a
#: barrier the factor is two to four.
_GAP = 5.0


class SlowModes(NamedTuple):
    """An atlas's stationary law and its slowest modes. A conjugate pair is a cosine and a sine.

    Attributes:
        rates: For a unit of time. The first mode is the constant.
        mass, right: In each chart, its stationary weight and each right mode's mean.
    """

    rates: Complex[np.ndarray, " modes"]
    mass: Float[np.ndarray, " charts"]
    right: Float[np.ndarray, "charts modes"]

    @classmethod
    def of(cls, atlas: Atlas, solution: Solution, n: int) -> "SlowModes":
        """With `n` modes beside the law, if there are more charts than that."""
        band = padded_rows(atlas.charts.band)
        modes = slowest_modes(solution.matrix, band, solution.law, min(n, atlas.n_charts - 1))
        log_decay, frequency = np.asarray(modes.rates, float)
        rates = np.r_[0, np.exp(log_decay) + 1j * frequency] / atlas.dt
        shapes = solution.matrix.trimmed(modes.shapes)
        means = np.einsum("kn,knm->km", solution.weights_within(), shapes)
        return cls(rates, np.asarray(solution.shares()), np.c_[np.ones(len(means)), means])


class Wells(NamedTuple):
    """Without a barrier there are none.

    Attributes:
        mass: The stationary weight of each chart.
        members: One where a chart lies in a well.
    """

    mass: Float[np.ndarray, " charts"]
    members: Float[np.ndarray, "charts wells"]

    @classmethod
    def of(cls, modes: SlowModes) -> "Wells":
        mass = modes.mass
        n_wells = _count_wells(modes.rates)
        if n_wells == 1:
            return cls(mass, np.zeros((len(mass), 0)))
        members = _members(mass, modes.right[:, :n_wells])
        return cls(mass, members[:, mass @ members > 0])

    def names(self, atlas: Atlas) -> list[str]:
        """Each with the centre of its heaviest chart."""
        homes = (self.mass[:, None] * self.members).argmax(0)
        names = []
        for number, centre in enumerate(np.asarray(atlas.flat_net)[homes], 1):
            entries = [f"{a:.3g}" for a in centre.ravel()[:3]] + ["..."] * (centre.size > 3)
            names.append(f"weight of well {number}, at ({', '.join(entries)})")
        return names


def _count_wells(rates: Complex[np.ndarray, " modes"]) -> int:
    """The most for which the slower modes do not oscillate, and a gap follows."""
    is_gap = (rates[2:].real > _GAP * rates[1:-1].real) & (np.cumsum(rates[1:-1].imag != 0) == 0)
    return int(np.flatnonzero(is_gap)[-1]) + 2 if is_gap.any() else 1


def _members(mass: np.ndarray, levels: Float[np.ndarray, "charts wells"]) -> np.ndarray:
    """The slow modes are level in each well, and those levels are the corners of a simplex."""
    n_wells = levels.shape[1]
    levels = levels / np.sqrt(mass @ levels**2)
    corners = linalg.qr((levels * np.sqrt(mass)[:, None]).T, mode="r", pivoting=True)[1]
    shares = np.linalg.lstsq(levels[corners[:n_wells]].T, levels.T, rcond=None)[0]
    return np.eye(n_wells)[shares.argmax(0)]
