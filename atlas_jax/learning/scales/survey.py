"""What pairs from all over the points show. No linear change of coordinates alters any of it.

A cell is as wide as a burst spreads or, along a direction in which drift outruns the noise, as wide
as it moves. That gives a width to a position under inertia, which has no noise of its own.
Directions that forget their past within a burst are left out.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, stats

from atlas_jax._common.polynomials import monomials, symmetric
from atlas_jax.geometry.slowness import modes_of, slow_dimension
from atlas_jax.geometry.spectra import Cloud, principal_axes
from atlas_jax.learning.scales.look import upper_quartile
from atlas_jax.metrics.flat import FlatMetric

Matrix = Float[np.ndarray, "axes axes"]

#: The cells that are wanted in one, two, three and more dimensions.
_CELLS = (40, 800, 2000, 3000)

#: Across a cell, the mean move may bend by this share of the noise. With wider cells, the bursts of
#: an excitable neuron outlast its spikes, and `validate` does not trust the model.
_BEND = 0.08

#: For that there may be so many times the cells.
_MORE_CELLS = (4, 4, 2.5, 2)

#: A straight direction makes up for them by up to this factor, which halves the neuron's charts.
_WIDER = 2.0

#: This share of the starts, those that lie or move furthest, are left out as possible strays.
_TRIMMED = 0.02

#: The points are looked at in so many neighbourhoods, each with that share of them or so many.
_NEIGHBOURHOODS = 16
_FEWEST_NEIGHBOURS = 48

#: A direction that is left out is a fast variable if noise makes up this share of its cell.
_NOISY = 0.3


class Trials(NamedTuple):
    """The features of some bursts at 0, `t0` and `2 t0`, and of others from about the same places.

    Attributes:
        rounding: Of each entry, from `rounding_of` the points.
    """

    start: np.ndarray
    end: np.ndarray
    later: np.ndarray
    twin_start: np.ndarray
    twin_end: np.ndarray
    rounding: Float[np.ndarray, " entries"]


class Survey(NamedTuple):
    """For one duration.

    Attributes:
        axes, floor: As in `Gauge`.
        width: The root mean square size of a typical cell, in the metric's unit.
        extents: Of the points along each axis, in widths of a cell, longest first.
        bends: How far the mean move is from affine over one width along each axis, over the noise.
        dim: How many directions around a point remember their past.
        has_fast: Whether some direction has noise and forgets.
        goes_far: Whether bursts cross a good share of the points in some direction.
        n_states: How many different states were seen, which is few for counts.
    """

    axes: Float[np.ndarray, "axes entries"]
    floor: Matrix
    width: float
    extents: Float[np.ndarray, " axes"]
    bends: Float[np.ndarray, " axes"]
    dim: int
    has_fast: bool
    goes_far: bool
    n_states: int

    def widening_by_number(self, dim: int) -> float:
        """The factor by which cells may grow, and still be as many as are wanted."""
        n_cells = np.prod(np.maximum(self.extents[:dim] / dim**0.5, 1))
        room_on_a_lattice = self.n_states / 1.5**dim
        wanted = min(_for_dim(_CELLS, dim), room_on_a_lattice)
        return float(n_cells / wanted) ** (1 / dim)

    def widening(self, dim: int) -> float:
        """The same, unless the drift would then bend too much across a cell."""
        by_number = self.widening_by_number(dim)
        by_bend = (_BEND / (dim * self.bends[:dim].max() + 1e-9)) ** 0.4
        by_most_cells = by_number / _for_dim(_MORE_CELLS, dim) ** (1 / dim)
        return max(min(by_number, by_bend), by_most_cells)

    def stretched(self, dim: int) -> "Survey":
        """With no more cells than are wanted, if a direction without much noise is straight."""
        factors = np.ones(len(self.bends))
        straightest = self.bends[:dim].argmin()
        if self.floor[straightest, straightest] > 0.5:
            by_bend = (_BEND / (dim * self.bends[straightest] + 1e-9)) ** 0.5
            by_number = self.widening_by_number(dim) ** dim
            factors[straightest] = np.clip(min(by_number, by_bend), 1, _WIDER)
        floor = (self.floor + np.diag(factors**2 - 1)) / np.outer(factors, factors)
        return self._replace(
            axes=self.axes / factors[:, None], floor=floor, extents=self.extents / factors
        )


class _Clouds(NamedTuple):
    """The trials as displacements: from one of the starts, and for the moves from their own."""

    place: Cloud
    now: Cloud
    later: Cloud
    move: Cloud
    twin_move: Cloud

    def seen_by(self, axes: Float[np.ndarray, "axes entries"]) -> "_Clouds":
        return _Clouds(*(cloud @ axes.T for cloud in self))


def rounding_of(
    metric: FlatMetric, features: np.ndarray, dtype: np.dtype
) -> Float[np.ndarray, " entries"]:
    """What some steps in this precision may add up to, in the metric's unit."""
    eps = float(np.finfo(dtype if dtype.kind == "f" else float).eps)
    sizes = np.quantile(abs(features.astype(float)), 0.9, axis=0).ravel()
    return 32 * eps * metric.unit(len(sizes)) * sizes


def survey_of(metric: FlatMetric, trials: Trials, least_dim: int) -> Survey:
    rounding = trials.rounding
    clouds = _typical_clouds(metric, trials)

    # Until they are whitened, the units of the entries could differ by any factor.
    unit = np.sqrt(np.mean(clouds.move**2, axis=0) + rounding**2)
    unit[unit == 0] = np.finfo(float).tiny ** 0.25
    far = np.maximum(clouds.place.std(0) / 30, 10 * rounding)
    goes_far = np.any(unit > far, where=rounding > 0)
    clouds = _Clouds(*(cloud / unit for cloud in clouds))

    # Twins differ by their noise, and agree in their drift.
    difference = clouds.move - clouds.twin_move
    noise = _product(difference, difference) / 2
    noise_or_rounding = noise + np.diag((rounding / unit) ** 2 + 1e-10)
    floor = _excess(_product(clouds.move, clouds.twin_move), noise_or_rounding)
    cell = noise_or_rounding + floor

    axes, variances, left_out = _slow_axes(clouds, cell, least_dim)
    has_fast = np.any(np.linalg.eigvalsh(left_out @ noise @ left_out.T) > _NOISY)

    seen = clouds.seen_by(axes)
    neighbourhoods = _neighbourhoods(seen.place)
    dim = _dimension(seen, neighbourhoods)

    # A manifold's bends span further axes. At their full weight they would be far too sharp.
    least_at_full_weight = variances[min(2 * dim, len(variances)) - 1]
    if least_at_full_weight > 0:
        axes *= np.sqrt(np.clip(variances / least_at_full_weight, 1e-4, 1))[:, None]

    to_noise = np.linalg.inv(np.linalg.cholesky(axes[:dim] @ noise_or_rounding @ axes[:dim].T))
    drift = (clouds.move + clouds.twin_move) / 2 @ (to_noise @ axes[:dim]).T
    states = np.concatenate([trials.start, trials.end, trials.twin_end])
    return Survey(
        axes=axes / unit,
        floor=axes @ floor @ axes.T,
        width=float(np.linalg.norm(unit[:, None] * cell @ axes.T))
        / _kept_variance(len(unit)) ** 0.5,
        extents=np.sqrt(12 * np.maximum(variances, 0)),  # as of a uniform law
        bends=_bends(seen.place, drift, neighbourhoods, dim),
        dim=dim,
        has_fast=bool(has_fast),
        goes_far=bool(goes_far),
        n_states=len(np.unique(states.reshape(len(states), -1), axis=0)),
    )


def _typical_clouds(metric: FlatMetric, trials: Trials) -> _Clouds:
    place = metric.measure(trials.start[:1], trials.start)
    move = metric.measure(trials.start, trials.end)
    twin_move = metric.measure(trials.twin_start, trials.twin_end)
    later = place + move + metric.measure(trials.end, trials.later)
    rows = np.c_[place - np.median(place, axis=0), move, twin_move]
    is_typical = _is_typical(rows, np.tile(trials.rounding, 3))
    return _Clouds(*(cloud[is_typical] for cloud in (place, place + move, later, move, twin_move)))


def _is_typical(rows: np.ndarray, rounding: np.ndarray) -> Bool[np.ndarray, " n"]:
    """By Mahalanobis's distance, several times over, since a far stray hides a nearer one."""
    is_typical = np.ones(len(rows), bool)
    for _ in range(3):
        unit = np.sqrt(np.mean(rows[is_typical] ** 2, axis=0) + rounding**2)
        scaled = rows / np.where(unit > 0, unit, 1)
        second_moment = _product(scaled[is_typical], scaled[is_typical]) + 1e-6 * np.eye(len(unit))
        squared = np.sum(scaled * np.linalg.solve(second_moment, scaled.T).T, axis=1)
        is_typical = squared <= np.quantile(squared, 1 - _TRIMMED)
    return is_typical


def _kept_variance(n_entries: int) -> float:
    """The share of a Gaussian's variance that `_is_typical` leaves of three clouds."""
    cut = stats.chi2.ppf(1 - _TRIMMED, 3 * n_entries)
    return float(stats.chi2.cdf(cut, 3 * n_entries + 2) / (1 - _TRIMMED))


def _excess(drift: Matrix, noise: Matrix) -> Matrix:
    """Of one second moment over the other, in the directions in which there is any."""
    ratios, modes = linalg.eigh(drift, noise)
    directions = noise @ modes
    return (directions * np.maximum(ratios - 1, 0)) @ directions.T


def _slow_axes(
    clouds: _Clouds, cell: Matrix, least_dim: int
) -> tuple[Float[np.ndarray, "axes entries"], np.ndarray, Float[np.ndarray, "others entries"]]:
    """Coordinates in which the `cell` is round, the points' variances in them, and those left out.

    Only how directions forget decides which are kept. The points' spread then puts them in order.
    """
    values, vectors = np.linalg.eigh(cell)
    whiten = (vectors / np.sqrt(values)).T
    # Along its own axes, a cloud that is far longer than it is wide keeps its precision.
    _, own_axes = principal_axes(clouds.now @ whiten.T)
    whiten = own_axes @ whiten
    white = clouds.seen_by(whiten)

    modes = modes_of(white.now, white.later, 1.0)
    n_axes = max(least_dim, modes.n_slow)
    basis, _ = np.linalg.qr(modes.axes[:, :n_axes], mode="complete")
    slow = white.seen_by(basis.T[:n_axes])

    # The lagged covariance is the variance without any fast noise.
    lagged = _product(slow.now - slow.now.mean(0), slow.later - slow.later.mean(0))
    variances, rotation = np.linalg.eigh(lagged)
    longest_first = rotation.T[::-1] @ basis.T[:n_axes] @ whiten
    return longest_first, variances[::-1], basis.T[n_axes:] @ whiten


def _neighbourhoods(place: Cloud) -> list[Int[np.ndarray, " n"]]:
    """Spread evenly over the points, whatever their density, by farthest-point sampling."""
    size = max(len(place) // _NEIGHBOURHOODS, _FEWEST_NEIGHBOURS)
    gaps = np.linalg.norm(place - place[0], axis=1)
    neighbourhoods = []
    for _ in range(_NEIGHBOURHOODS):
        from_furthest = np.linalg.norm(place - place[gaps.argmax()], axis=1)
        gaps = np.minimum(gaps, from_furthest)
        neighbourhoods.append(np.argsort(from_furthest)[:size])
    return neighbourhoods


def _dimension(clouds: _Clouds, neighbourhoods: list[np.ndarray]) -> int:
    counts = []
    for near in neighbourhoods:
        now = clouds.now[near]
        size = now.var(0).sum() ** 0.5
        if size:
            counts.append(slow_dimension(now, modes_of(now, clouds.later[near], size)))
    return upper_quartile(counts or [1])


def _bends(place: Cloud, drift: Cloud, neighbourhoods: list[np.ndarray], dim: int) -> np.ndarray:
    """In a typical neighbourhood. On a manifold that is not flat they count as zero."""
    bends = np.zeros((len(neighbourhoods), place.shape[1]))
    for own, near in zip(bends, neighbourhoods, strict=True):
        x = place[near] - place[near].mean(0)
        is_flat = x[:, dim:].var(0).sum() < 0.1
        if is_flat:
            design = monomials(x[:, :dim])
            ridge = np.full(design.shape[1], len(near) / 4)  # so that noise does not pass for one
            ridge[: 1 + dim] = 1e-6
            fitted = np.linalg.solve(design.T @ design + np.diag(ridge), design.T @ drift[near])
            sizes = abs(symmetric(np.linalg.norm(fitted[1 + dim :], axis=1)))
            own[:dim] = (sizes.sum(1) + np.diag(sizes)) / 2
    return np.median(bends, axis=0)


def _for_dim(values: tuple[float, ...], dim: int) -> float:
    return values[min(dim, len(values)) - 1]


def _product(a: Cloud, b: Cloud) -> Matrix:
    """The mean outer product, made symmetric."""
    product = a.T @ b / len(a)
    return (product + product.T) / 2
