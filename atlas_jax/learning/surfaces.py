"""Polynomials through noisy runs in the cube from -1 to 1: where to run, and of what degree.

Runs on the same noise differ smoothly, which gives exact slopes. Runs on other noise average out,
which gives better values. So they fall into a few groups, each with a noise and a level of its own.
"""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.stats import qmc

from atlas_jax._common.polynomials import chebyshev

Points = Float[np.ndarray, "n numbers"]

GROUPS = 3

_DEGREES = (2, 3, 4, 6, 8, 12)
_MOST_TERMS = 130
_RUNS_A_TERM = 1.4

#: A degree is enough if it leaves out this share of how the runs differ.
_ENOUGH = 0.01


class Surface(NamedTuple):
    """A polynomial, and how well it does.

    Attributes:
        predictions: Of each run from all the others, with the noise of its own group.
        error: The size of what these predictions miss.
        leverage: How much of the fit at each run is that run's own. Near one, its prediction has
            to extrapolate.
    """

    powers: Int[np.ndarray, "terms numbers"]
    coefficients: Float[np.ndarray, "terms outputs"]
    points: Points
    predictions: Float[np.ndarray, "n outputs"]
    error: float
    leverage: Float[np.ndarray, " n"]

    @property
    def degree(self) -> int:
        return int(self.powers.max())


def fitted_surface(
    run: Callable[[np.ndarray, int], np.ndarray],
    n_numbers: int,
    size: Callable[[np.ndarray], float],
) -> Surface:
    """Of `run(point, group)`, first at the centre. Runs are added until the error is met."""
    points = np.zeros((1, n_numbers))
    values = list[np.ndarray]()
    for degree in _DEGREES:
        n_terms = math.comb(n_numbers + degree, degree)
        if n_terms > _MOST_TERMS:
            break
        n_runs = math.ceil(_RUNS_A_TERM * (n_terms - 1)) + GROUPS + 1
        points = _with_more(points, n_runs, degree)
        values += [run(points[i], i % GROUPS) for i in range(len(values), n_runs)]
        fits = [_fit(points, np.array(values), lower, size) for lower in range(degree + 1)]
        best = min(fits[1:], key=lambda fit: fit.error)

        # Noise hides what is left out, so that is guessed from how the last terms fall.
        squared_errors = np.array([fit.error for fit in fits]) ** 2
        gain_before, last_gain = np.maximum(-np.diff(squared_errors)[-2:], 1e-30)
        left_out = min(squared_errors[-1], last_gain**2 / gain_before)
        if best.degree < degree - 1 or left_out < _ENOUGH**2 * squared_errors[0]:
            break
    return best


def _powers(n_numbers: int, degree: int) -> Int[np.ndarray, "terms numbers"]:
    factors = combinations_with_replacement(range(n_numbers + 1), degree)
    return np.array([np.bincount(a, minlength=n_numbers + 1)[1:] for a in map(list[int], factors)])


def _design(points: Points, groups: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return np.c_[np.eye(GROUPS)[groups], chebyshev(points, powers[1:], powers.max())]


def _fit(points: Points, values: np.ndarray, degree: int, size: Callable) -> Surface:
    powers = _powers(points.shape[1], max(degree, 1))[: None if degree else 1]
    design = _design(points, np.arange(len(points)) % GROUPS, powers)
    solve = np.linalg.pinv(design)
    solution = solve @ values
    levels, rest = np.split(solution, [GROUPS])
    leverage = np.sum(design * solve.T, 1, keepdims=True)
    left_out = (values - design @ solution) / (1 - leverage)  # each run's error, if left out
    coefficients = np.r_[levels.mean(0, keepdims=True), rest]
    return Surface(powers, coefficients, points, values - left_out, size(left_out), leverage[:, 0])


def _with_more(points: Points, n: int, degree: int) -> Points:
    """Each new one lies where a smooth function is least known from those before it."""
    powers = _powers(points.shape[1], degree + 2)
    candidates = np.cos(np.pi * qmc.Sobol(points.shape[1], seed=0).random_base2(11))
    weights = np.r_[np.ones(GROUPS), 0.5 ** powers[1:].sum(1)]
    covariance = np.diag(weights**2)  # of a Gaussian prior on the coefficients
    rows = _design(candidates, np.zeros(len(candidates), int), powers)
    for i in range(n):
        if i >= len(points):
            rows[:, :GROUPS] = np.eye(GROUPS)[i % GROUPS]
            variances = np.sum(rows @ covariance * rows, 1)
            points = np.r_[points, candidates[None, variances.argmax()]]
        (row,) = _design(points[None, i], np.array([i % GROUPS]), powers)
        gain = covariance @ row
        covariance -= np.outer(gain, gain) / (row @ covariance @ row + 0.01)
    return points
